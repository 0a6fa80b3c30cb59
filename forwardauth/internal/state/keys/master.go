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

const (
	dataKeyName = "data key"
	// plainDataKeyName is used only in the backup of an installation with no "secret".
	plainDataKeyName = "plain data key"
)

var errWrongSecret = errors.New(`the stored keys were encrypted under another secret: set "secret" to the one used before`)

// Master is the secret that seals the data key.
type Master struct {
	// Secret is the operator's. Without it, File is used, and made if need be.
	Secret string
	File   string
}

func (m *Master) vault() (*token.Vault, error) {
	if m.Secret != "" {
		return token.NewVault(m.Secret)
	}
	text, err := os.ReadFile(m.File)
	if err != nil {
		return nil, fmt.Errorf(`the stored keys need their key file, or the "secret" used before: %w`, err)
	}
	return token.NewVault(strings.TrimSpace(string(text)))
}

func (m *Master) open(r *store.Reader) (dataKey string, err error) {
	sealed, err := r.Meta(dataKeyName)
	if err != nil {
		return "", err
	}
	vault, err := m.vault()
	if err != nil {
		return "", err
	}
	if vault.Open(dataKeyName, sealed, &dataKey) != nil {
		return "", errWrongSecret
	}
	return dataKey, nil
}

func (m *Master) seal(tx *store.Tx, dataKey string) error {
	vault, err := m.vault()
	if errors.Is(err, fs.ErrNotExist) {
		if err = m.createFile(); err == nil {
			vault, err = m.vault()
		}
	}
	if err != nil {
		return err
	}
	sealed, err := vault.Seal(dataKeyName, dataKey)
	if err != nil {
		return err
	}
	return tx.SetMeta(dataKeyName, sealed)
}

// createFile runs inside an update, so no other process does the same. The file
// is whole and on disk before anything depends on it.
func (m *Master) createFile() error {
	file, err := os.CreateTemp(filepath.Dir(m.File), ".key-*")
	if err != nil {
		return err
	}
	_, err = file.WriteString(token.Random() + token.Random() + "\n")
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return store.RenameDurably(file.Name(), m.File)
}

// adoptSecret moves an installation from its key file to a newly set "secret".
func (m *Master) adoptSecret(ctx context.Context, db *store.Store) error {
	if _, err := m.open(db.Read(ctx)); m.Secret == "" || !errors.Is(err, errWrongSecret) {
		return err
	}
	dataKey, err := (&Master{File: m.File}).open(db.Read(ctx))
	if err != nil {
		return errWrongSecret
	}
	return db.Update(ctx, func(tx *store.Tx) error { return m.seal(tx, dataKey) })
}

// Export finishes a backup. A key file stays behind on the machine, so the data
// key goes along in its place; an operator's secret is needed again to restore.
func (m *Master) Export(backup *store.Tx) error {
	dataKey, err := m.open(backup.Reader)
	if err != nil || m.Secret != "" {
		return err
	}
	return backup.SetMeta(plainDataKeyName, dataKey)
}

// Import finishes a restore, by sealing the backup's data key under this master.
func (m *Master) Import(tx *store.Tx) error {
	dataKey, err := tx.Meta(plainDataKeyName)
	if err != nil {
		return err
	}
	if dataKey == "" {
		if _, err := m.open(tx.Reader); err != nil {
			return errWrongSecret
		}
		return nil
	}
	if err := m.seal(tx, dataKey); err != nil {
		return err
	}
	return tx.SetMeta(plainDataKeyName, "")
}
