package installation

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// Entrust is for a command that root may run before the service's first start.
// Call it before opening the store. What it returns gives the files made since
// to whoever owns data_dir or, if that is new too, the directory above it.
func Entrust(settings *config.Settings) (handOver func() error) {
	nothing := func() error { return nil }
	if os.Geteuid() != 0 || settings.Database != "" {
		return nothing
	}
	missing := func(path string) bool {
		_, err := os.Lstat(path)
		return errors.Is(err, fs.ErrNotExist)
	}
	var fresh []string
	db := fileOf(settings)
	key := masterOf(settings).File
	for _, path := range []string{db, db + ".lock", db + "-wal", db + "-shm", key} {
		// An empty key file is replaced.
		if info, err := os.Lstat(path); missing(path) || err == nil && path == key && info.Size() <= 2 {
			fresh = append(fresh, path)
		}
	}
	home := filepath.Dir(db)
	for ; missing(home) && home != filepath.Dir(home); home = filepath.Dir(home) {
		fresh = append(fresh, home)
	}
	user, group := ownerOf(home)
	if user == 0 {
		return nothing
	}
	return func() error {
		// The owner must not be able to steer this elsewhere with a link.
		root, err := os.OpenRoot(home)
		if err != nil {
			return err
		}
		defer func() { _ = root.Close() }()
		for _, path := range fresh {
			name, err := filepath.Rel(home, path)
			if err == nil {
				err = root.Lchown(name, user, group)
			}
			// A container's root may lack the right, and is then the service too.
			if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
				return err
			}
		}
		return nil
	}
}
