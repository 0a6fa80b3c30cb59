package backup

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/postern/postern/forwardauth/internal/base/progress"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// pageBytes is SQLite's default, which every backup has.
const pageBytes = 4096

func inScratch(parent string, work func(file string) error) error {
	dir, err := os.MkdirTemp(parent, ".postern-")
	if err != nil {
		return err
	}
	return errors.Join(work(filepath.Join(dir, "backup.db")), os.RemoveAll(dir))
}

// spareDir is the temporary directory, unless a container has none that can be written.
func spareDir(env *core.Env) string {
	if inScratch(os.TempDir(), func(string) error { return nil }) != nil {
		return env.Settings.DataDir
	}
	return os.TempDir()
}

func receive(ctx context.Context, path string, from io.Reader) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(transfer(ctx, "Reading the backup", file, from), file.Close()); err != nil {
		return err
	}
	// SQLite notices missing pages, but would fill up half of one with zeros.
	info, err := os.Stat(path)
	if err == nil && (info.Size() == 0 || info.Size()%pageBytes != 0) {
		err = errors.New("it is empty, cut short, or something else")
	}
	return err
}

// transfer is io.Copy that shows its progress, and stops when ctx ends.
func transfer(ctx context.Context, name string, to io.Writer, from io.Reader) error {
	var done atomic.Int64
	step := progress.Step{Name: name, InBytes: true, Done: done.Load}
	if file, is := from.(*os.File); is {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			step.Total = info.Size()
		}
	}
	defer progress.Begin(ctx, step)()
	for ctx.Err() == nil {
		count, err := io.Copy(to, io.LimitReader(from, 1<<20))
		done.Add(count)
		if count == 0 || err != nil {
			return err
		}
	}
	return ctx.Err()
}
