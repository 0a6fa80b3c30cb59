// Package backup copies an installation to a file and back. A backup is itself
// a SQLite database, so the migrations that open an old installation open an old
// backup too.
package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/installation"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// ErrNotEmpty means that a restore would overwrite an installation.
var ErrNotEmpty = errors.New("this installation has users or sites, which a restore would replace")

// Write saves one instant of an installation, keys included, in a new file.
func Write(ctx context.Context, i *installation.Installation, path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists: name a new file", path)
	}
	// A backup of the wrong data_dir would look like a good one until it was needed.
	if used, err := inUse(i.Store.Read(ctx)); !used {
		return cmp.Or(err, errors.New(`this installation is empty, so there is nothing to back up: check "data_dir" or "database"`))
	}
	// Built beside its place, so that it appears whole or not at all.
	return inScratch(filepath.Dir(path), func(scratch string) error {
		copied, err := store.OpenSQLite(ctx, scratch)
		if err != nil {
			return err
		}
		err = copied.Replace(ctx, i.Store, func(*store.Tx) error { return nil }, i.Master.Export)
		if err == nil {
			err = copied.Consolidate(ctx)
		}
		if err := errors.Join(err, copied.Close()); err != nil {
			return fmt.Errorf("writing %s: %w", path, err)
		}
		return store.RenameDurably(scratch, path)
	})
}

// Restore replaces an installation with a backup, wholly or not at all. It leaves the file as it is.
func Restore(ctx context.Context, env *core.Env, i *installation.Installation, path string, overwrite bool) error {
	return inScratch("", func(scratch string) (err error) {
		if err := copyFile(scratch, path); err != nil {
			return err
		}
		source, err := store.OpenSQLite(ctx, scratch)
		if err != nil {
			return fmt.Errorf("%s cannot be read as a backup: %w", path, cmp.Or(errors.Unwrap(err), err))
		}
		defer func() { err = errors.Join(err, source.Close()) }()
		if found, err := source.Read(ctx).SigningKeys(); err != nil || len(found) == 0 {
			return errors.Join(fmt.Errorf("%s is not a Postern backup", path), err)
		}
		return i.Store.Replace(ctx, source, func(tx *store.Tx) error {
			used, err := inUse(tx.Reader)
			if used && !overwrite {
				return ErrNotEmpty
			}
			return err
		}, func(tx *store.Tx) error {
			if err := i.Master.Import(tx); err != nil {
				return err
			}
			return errors.Join(tx.BeginEpoch(env.Now()), audit.NewLog(env).Record(tx, audit.CommandLine, "restore", filepath.Base(path), ""))
		})
	})
}

func inUse(r *store.Reader) (bool, error) {
	users, err := r.HasUsers()
	definitions, definitionsErr := r.Definitions()
	return users || len(definitions) > 0, errors.Join(err, definitionsErr)
}

func inScratch(parent string, work func(file string) error) error {
	dir, err := os.MkdirTemp(parent, ".postern-")
	if err != nil {
		return err
	}
	return errors.Join(work(filepath.Join(dir, "backup.db")), os.RemoveAll(dir))
}

func copyFile(to, from string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()
	target, err := os.OpenFile(to, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}
