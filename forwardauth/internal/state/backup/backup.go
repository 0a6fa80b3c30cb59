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

var errEmpty = errors.New(`this installation is empty, so there is nothing to back up: check "data_dir" or "database"`)

// Write saves one instant of an installation, keys included, in a new file.
func Write(ctx context.Context, i *installation.Installation, path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists: name a new file", path)
	}
	// Built beside its place, so that it appears whole or not at all.
	return build(ctx, i, filepath.Dir(path), func(built string) error { return store.RenameDurably(built, path) })
}

// Stream is [Write] to a writer, which gets nothing until the whole has been built.
func Stream(ctx context.Context, env *core.Env, i *installation.Installation, to io.Writer) error {
	return build(ctx, i, spareDir(env), func(built string) error {
		file, err := os.Open(built)
		if err != nil {
			return err
		}
		return errors.Join(transfer(ctx, "Sending the backup", to, file), file.Close())
	})
}

func build(ctx context.Context, i *installation.Installation, parent string, deliver func(built string) error) error {
	// A backup of the wrong data_dir would look like a good one until it was needed.
	if used, err := inUse(i.Store.Read(ctx)); !used {
		return cmp.Or(err, errEmpty)
	}
	return inScratch(parent, func(scratch string) error {
		if err := cmp.Or(i.Store.Snapshot(ctx, scratch, i.Master.Export), ctx.Err()); err != nil {
			return fmt.Errorf("writing a backup in %s: %w", parent, err)
		}
		return deliver(scratch)
	})
}

// Restore replaces an installation with a backup, wholly or not at all. The name is for errors and the audit log.
func Restore(ctx context.Context, env *core.Env, i *installation.Installation, name string, from io.Reader, overwrite bool) error {
	mayReplace := func(r *store.Reader) error {
		used, err := inUse(r)
		if used && !overwrite {
			return ErrNotEmpty
		}
		return err
	}
	// Look first, so that a refusal does not wait for a gigabyte.
	if err := mayReplace(i.Store.Read(ctx)); err != nil {
		return err
	}
	return inScratch(spareDir(env), func(scratch string) (err error) {
		if err := receive(ctx, scratch, from); err != nil {
			return fmt.Errorf("%s cannot be read as a backup: %w", name, err)
		}
		source, err := store.OpenSQLite(ctx, scratch)
		if err != nil {
			return fmt.Errorf("%s cannot be read as a backup: %w", name, cmp.Or(errors.Unwrap(err), err))
		}
		defer func() { err = errors.Join(err, source.Close()) }()
		if found, err := source.Read(ctx).SigningKeys().All(); err != nil || len(found) == 0 {
			return errors.Join(fmt.Errorf("%s is not a Postern backup", name), err)
		}
		return i.Store.Replace(ctx, source, func(tx *store.Tx) error { return mayReplace(tx.Reader) }, func(tx *store.Tx) error {
			if err := i.Master.Import(tx); err != nil {
				return err
			}
			return errors.Join(
				tx.Metadata().BeginEpoch(env.Now()),
				audit.NewLog(env).Record(tx, audit.CommandLine, "restore", filepath.Base(name), ""),
			)
		})
	})
}

func inUse(r *store.Reader) (bool, error) {
	users, err := r.Users().Exist()
	definitions, definitionsErr := r.Definitions().All()
	return users || len(definitions) > 0, errors.Join(err, definitionsErr)
}
