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

// unsealWithFile decrypts the data key with the secret in the key file.
func (m *Master) unsealWithFile(sealed string) (string, error) {
	secret, err := m.readFile()
	if errors.Is(err, fs.ErrNotExist) {
		return "", m.keyFileError("is missing")
	}
	if err != nil {
		return "", fmt.Errorf("the stored keys need their key file: %w: give it to the user that Postern runs as", err)
	}
	dataKey, ok := unsealWith(secret, sealed)
	switch {
	case ok:
		return dataKey, nil
	case secret == "":
		return "", m.keyFileError("is empty")
	default:
		return "", m.keyFileError("is not this store's")
	}
}

func (m *Master) keyFileError(problem string) error {
	const advice = `put the right one back, or run "postern restore --force" with a backup; if the config once had a "secret", set that again`
	return fmt.Errorf("the stored keys need their key file, and %s %s: %s", m.File, problem, advice)
}

// CheckFile returns an error if the key file would not decrypt the store's keys at the next start.
func (m *Master) CheckFile(ctx context.Context, db *store.Store) error {
	sealed, err := db.Read(ctx).Metadata().Get(dataKeyName)
	if err != nil {
		return err
	}
	_, err = m.unsealWithFile(sealed)
	return err
}

// readOrCreateFile returns the secret in the key file, and creates the file if it is missing or empty.
// It must run inside an update, so that no other process creates the file at the same time.
func (m *Master) readOrCreateFile() (string, error) {
	secret, err := m.readFile()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if secret != "" {
		return secret, nil
	}
	secret = token.Random() + token.Random()
	if err := writeAtomically(m.File, secret+"\n"); err != nil {
		return "", err
	}
	return secret, nil
}

// writeAtomically replaces a file, which is complete and on disk when the function returns nil.
func writeAtomically(path, text string) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".key-*")
	if err != nil {
		return err
	}
	// After a successful rename there is nothing left to remove.
	defer func() { _ = os.Remove(file.Name()) }()
	if _, err := file.WriteString(text); err != nil {
		return errors.Join(err, file.Close())
	}
	if err := file.Sync(); err != nil {
		return errors.Join(err, file.Close())
	}
	if err := file.Close(); err != nil {
		return err
	}
	return store.RenameDurably(file.Name(), path)
}
