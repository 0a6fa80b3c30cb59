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

// pageBytes is SQLite's default page size, which every backup uses.
const pageBytes = 4096

// withTempFile calls work with the path of a file in a new directory under parent, and then removes the directory.
func withTempFile(parent string, work func(path string) error) error {
	dir, err := os.MkdirTemp(parent, ".postern-")
	if err != nil {
		return err
	}
	err = work(filepath.Join(dir, "backup.db"))
	return errors.Join(err, os.RemoveAll(dir))
}

// tempDir returns the system's temporary directory, or data_dir if that is not writable, as in some containers.
func tempDir(env *core.Env) string {
	err := withTempFile(os.TempDir(), func(string) error { return nil })
	if err != nil {
		return env.Settings.DataDir
	}
	return os.TempDir()
}

// receive copies a backup to a new file.
func receive(ctx context.Context, path string, from io.Reader) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	if err := transfer(ctx, "Reading the backup", file, from); err != nil {
		return errors.Join(err, file.Close())
	}
	if err := file.Close(); err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	// SQLite detects missing pages, but it would pad a partial page with zeros.
	if info.Size() == 0 || info.Size()%pageBytes != 0 {
		return errors.New("it is empty, cut short, or something else")
	}
	return nil
}

// transfer is like [io.Copy], but reports its progress and stops when ctx ends.
func transfer(ctx context.Context, name string, to io.Writer, from io.Reader) error {
	var done atomic.Int64
	step := progress.Step{Name: name, InBytes: true, Done: done.Load, Total: sizeOf(from)}
	end := progress.Begin(ctx, step)
	defer end()
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		count, err := io.Copy(to, io.LimitReader(from, 1<<20))
		done.Add(count)
		if err != nil {
			return err
		}
		if count == 0 {
			return nil
		}
	}
}

// sizeOf returns the size of a regular file, or 0 for any other reader.
func sizeOf(reader io.Reader) int64 {
	file, isFile := reader.(*os.File)
	if !isFile {
		return 0
	}
	info, err := file.Stat()
	if err != nil {
		return 0
	}
	if !info.Mode().IsRegular() {
		return 0
	}
	return info.Size()
}
