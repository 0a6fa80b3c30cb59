package forwardauth

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/postern/postern/forwardauth/internal/state/backup"
	"github.com/postern/postern/forwardauth/internal/state/installation"
)

// ErrNotEmpty means that [Restore] would overwrite an installation.
var ErrNotEmpty = backup.ErrNotEmpty

// Backup writes the installation, keys included, to a new file. Engines may be
// serving. If ctx ends first, nothing is left.
func (a *Admin) Backup(ctx context.Context, file string) error {
	return backup.Write(ctx, a.services.opened, file)
}

// BackupTo is [Admin.Backup] to a writer, by way of a temporary file.
func (a *Admin) BackupTo(ctx context.Context, w io.Writer) error {
	return backup.Stream(ctx, a.services.env, a.services.opened, w)
}

// Restore fills a config's store, of either kind, from a backup. Without
// overwrite it refuses one that is in use, with [ErrNotEmpty].
func Restore(ctx context.Context, c Config, file string, overwrite bool) error {
	opened, err := os.Open(file)
	if err != nil {
		return err
	}
	defer func() { _ = opened.Close() }()
	return restore(ctx, c, file, opened, overwrite)
}

// RestoreFrom is [Restore] from a reader, by way of a temporary file.
func RestoreFrom(ctx context.Context, c Config, r io.Reader, overwrite bool) error {
	return restore(ctx, c, "the input", r, overwrite)
}

func restore(ctx context.Context, c Config, name string, from io.Reader, overwrite bool) error {
	settings, env, err := newEnv(c, collect(nil))
	if err != nil {
		return err
	}
	handOver := installation.Entrust(settings)
	target, err := installation.OpenStore(ctx, settings)
	if err != nil {
		return errors.Join(err, handOver())
	}
	return errors.Join(backup.Restore(ctx, env, target, name, from, overwrite), target.Store.Close(), handOver())
}
