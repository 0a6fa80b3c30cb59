package forwardauth

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/postern/postern/forwardauth/internal/base/progress"

	"github.com/postern/postern/forwardauth/internal/state/backup"
	"github.com/postern/postern/forwardauth/internal/state/installation"
)

// ErrNotEmpty means that [Restore] would overwrite an installation.
var ErrNotEmpty = backup.ErrNotEmpty

// Backup writes the installation, keys included, to a new file. Engines may keep
// serving meanwhile. If ctx ends first, no file is left behind.
func (a *Admin) Backup(ctx context.Context, file string) error {
	return backup.Write(ctx, a.services.opened, file)
}

// BackupTo is [Admin.Backup] to a writer, and uses a temporary file.
func (a *Admin) BackupTo(ctx context.Context, w io.Writer) error {
	return backup.Stream(ctx, a.services.env, a.services.opened, w)
}

// Restore fills a config's store, SQLite or PostgreSQL, from a backup. Without
// overwrite it refuses a store that already holds an installation, with [ErrNotEmpty].
func Restore(ctx context.Context, c Config, file string, overwrite bool) error {
	opened, err := os.Open(file)
	if err != nil {
		return err
	}
	defer func() { _ = opened.Close() }()
	return restore(ctx, c, file, opened, overwrite)
}

// RestoreFrom is [Restore] from a reader, and uses a temporary file.
func RestoreFrom(ctx context.Context, c Config, r io.Reader, overwrite bool) error {
	return restore(ctx, c, "the input", r, overwrite)
}

func restore(ctx context.Context, c Config, name string, from io.Reader, overwrite bool) error {
	settings, env, err := newEnv(c, collect(nil))
	if err != nil {
		return err
	}
	restoreOwner := installation.PrepareChown(settings)
	target, err := installation.OpenStore(ctx, settings)
	if err != nil {
		return errors.Join(err, restoreOwner())
	}
	err = backup.Restore(ctx, env, target, name, from, overwrite)
	return errors.Join(err, target.Store.Close(), restoreOwner())
}

// Step is a part of an operation that may take long, such as copying the store.
type Step struct {
	// Name describes the step to a person.
	Name string
	// Total is the approximate number of rows or bytes to process, or 0 if that is unknown.
	Total int64
	// InBytes says that Total and Done count bytes, and not rows.
	InBytes bool
	// Done returns the number processed so far. It may be called from any goroutine, and is nil if nothing is counted.
	Done func() int64
}

// WithProgress returns a context for [OpenAdmin], [Admin]'s methods and [Restore]. They call watch when a step begins,
// and the function that it returns when the step ends.
func WithProgress(ctx context.Context, watch func(Step) (end func())) context.Context {
	if watch == nil {
		return progress.With(ctx, nil)
	}
	return progress.With(ctx, func(step progress.Step) func() { return watch(Step(step)) })
}
