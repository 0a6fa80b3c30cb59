package installation

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// PrepareChown is for a command that root may run before the service first starts. Call it before opening the store.
// The function that it returns gives the files created since then to the owner of data_dir or,
// if data_dir is new too, to the owner of its nearest existing parent.
func PrepareChown(settings *config.Settings) (chown func() error) {
	nothing := func() error { return nil }
	if os.Geteuid() != 0 || settings.Database != "" {
		return nothing
	}
	var created []string
	db := databasePath(settings)
	for _, path := range []string{db, db + ".lock", db + "-wal", db + "-shm"} {
		if isMissing(path) {
			created = append(created, path)
		}
	}
	keyFile := masterKey(settings).File
	if isMissing(keyFile) || isEmpty(keyFile) { // An empty key file will be replaced.
		created = append(created, keyFile)
	}
	parent := filepath.Dir(db)
	for isMissing(parent) && parent != filepath.Dir(parent) {
		created = append(created, parent)
		parent = filepath.Dir(parent)
	}
	user, group := ownerOf(parent)
	if user == 0 {
		return nothing
	}
	return func() error {
		return chownAll(parent, created, user, group)
	}
}

func isMissing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// isEmpty reports whether a file is too short to hold more than a line ending.
func isEmpty(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	return info.Size() <= 2
}

// chownAll changes the owner of paths that lie under dir.
func chownAll(dir string, paths []string, user, group int) error {
	// An os.Root stops the directory's owner from redirecting the change with a symbolic link.
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	for _, path := range paths {
		name, err := filepath.Rel(dir, path)
		if err != nil {
			return err
		}
		err = root.Lchown(name, user, group)
		// Root in a container may lack the permission. In that case the service runs as root too.
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}
