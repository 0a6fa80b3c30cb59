// Package backup copies an installation to a file and back. [Write] and [Stream] make a backup on request,
// [Schedule] makes them periodically, and [Restore] reads one.
//
// A backup is a SQLite database, so the migrations that upgrade an old installation also upgrade an old backup.
package backup

import (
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

// Write saves a consistent copy of an installation, including its keys, in a new file.
func Write(ctx context.Context, i *installation.Installation, path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists: name a new file", path)
	}
	// The file is built in the target directory and then renamed, so that it never appears incomplete.
	return build(ctx, i, filepath.Dir(path), func(built string) error {
		return store.RenameDurably(built, path)
	})
}

// Stream is like [Write], but sends the backup to a writer. It writes nothing until the backup is complete.
func Stream(ctx context.Context, env *core.Env, i *installation.Installation, to io.Writer) error {
	return build(ctx, i, tempDir(env), func(built string) error {
		file, err := os.Open(built)
		if err != nil {
			return err
		}
		err = transfer(ctx, "Sending the backup", to, file)
		return errors.Join(err, file.Close())
	})
}

// build writes a backup to a temporary file under parent, and passes that file to deliver.
func build(ctx context.Context, i *installation.Installation, parent string, deliver func(built string) error) error {
	used, err := inUse(i.Store.Read(ctx))
	if err != nil {
		return err
	}
	if !used {
		// A backup of the wrong data_dir would look like a good one until it was needed.
		return errEmpty
	}
	return withTempFile(parent, func(path string) error {
		if err := i.Store.Snapshot(ctx, path, i.Master.Export); err != nil {
			return fmt.Errorf("writing a backup in %s: %w", parent, err)
		}
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("writing a backup in %s: %w", parent, err)
		}
		return deliver(path)
	})
}

// Restore replaces an installation with a backup, in one transaction. The name appears in errors and in the audit log.
// Unless overwrite is set, it returns [ErrNotEmpty] for an installation that is in use.
func Restore(ctx context.Context, env *core.Env, i *installation.Installation, name string, from io.Reader, overwrite bool) error {
	// The transaction repeats this check. Doing it now avoids reading a large backup only to refuse it.
	if err := checkReplaceable(i.Store.Read(ctx), overwrite); err != nil {
		return err
	}
	begin := func(tx *store.Tx) error {
		return checkReplaceable(tx.Reader, overwrite)
	}
	finish := func(tx *store.Tx) error {
		if err := i.Master.Import(tx); err != nil {
			return err
		}
		if err := tx.Metadata().BeginEpoch(env.Now()); err != nil {
			return err
		}
		return audit.NewLog(env).Record(tx, audit.CommandLine, "restore", filepath.Base(name), "")
	}
	return withTempFile(tempDir(env), func(path string) error {
		if err := receive(ctx, path, from); err != nil {
			return fmt.Errorf("%s cannot be read as a backup: %w", name, err)
		}
		source, err := openBackup(ctx, path, name)
		if err != nil {
			return err
		}
		err = i.Store.Replace(ctx, source, begin, finish)
		return errors.Join(err, source.Close())
	})
}

func checkReplaceable(r *store.Reader, overwrite bool) error {
	used, err := inUse(r)
	if err != nil {
		return err
	}
	if used && !overwrite {
		return ErrNotEmpty
	}
	return nil
}

// openBackup opens and migrates the temporary copy of a backup.
func openBackup(ctx context.Context, path, name string) (*store.Store, error) {
	source, err := store.OpenSQLite(ctx, path)
	if err != nil {
		if cause := errors.Unwrap(err); cause != nil {
			err = cause
		}
		return nil, fmt.Errorf("%s cannot be read as a backup: %w", name, err)
	}
	notBackup := fmt.Errorf("%s is not a Postern backup", name)
	signingKeys, err := source.Read(ctx).SigningKeys().All()
	if err != nil {
		return nil, errors.Join(notBackup, err, source.Close())
	}
	if len(signingKeys) == 0 {
		return nil, errors.Join(notBackup, source.Close())
	}
	return source, nil
}

// inUse reports whether a store has any user, site, role or app.
func inUse(r *store.Reader) (bool, error) {
	hasUsers, err := r.Users().Exist()
	if err != nil {
		return false, err
	}
	definitions, err := r.Definitions().All()
	if err != nil {
		return false, err
	}
	return hasUsers || len(definitions) > 0, nil
}
