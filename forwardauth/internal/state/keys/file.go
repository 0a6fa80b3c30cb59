package keys

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

func (m *Master) readFile() (string, error) {
	text, err := os.ReadFile(m.File)
	return strings.TrimSpace(string(text)), err
}

func (m *Master) unsealWithFile(sealed string) (string, error) {
	secret, err := m.readFile()
	if dataKey, opens := unsealWith(secret, sealed); opens && err == nil {
		return dataKey, nil
	}
	fault := "is not this store's"
	switch {
	case errors.Is(err, fs.ErrNotExist):
		fault = "is missing"
	case err != nil:
		return "", fmt.Errorf("the stored keys need their key file: %w: give it to the user that Postern runs as", err)
	case secret == "":
		fault = "is empty"
	}
	return "", fmt.Errorf(
		`the stored keys need their key file, and %s %s: put the right one back, or run "postern restore --force" with a backup; `+
			`if the config once had a "secret", set that again`,
		m.File,
		fault,
	)
}

// CheckFile says whether the key file would still open the store at the next start.
func (m *Master) CheckFile(ctx context.Context, db *store.Store) error {
	sealed, err := db.Read(ctx).Metadata().Get(dataKeyName)
	if err == nil {
		_, err = m.unsealWithFile(sealed)
	}
	return err
}

// readOrCreateFile runs inside an update, so no other process does the same. The
// file is whole and on disk before anything depends on it.
func (m *Master) readOrCreateFile() (string, error) {
	secret, err := m.readFile()
	if secret != "" || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	file, err := os.CreateTemp(filepath.Dir(m.File), ".key-*")
	if err != nil {
		return "", err
	}
	secret = token.Random() + token.Random()
	_, err = file.WriteString(secret + "\n")
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = store.RenameDurably(file.Name(), m.File)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // the first error is the news
	}
	return secret, err
}
