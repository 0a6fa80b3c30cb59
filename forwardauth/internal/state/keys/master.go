package keys

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	dataKeyName = "data key"
	// plainDataKeyName is used only in the backup of an installation with no "secret".
	plainDataKeyName = "plain data key"
)

var errWrongSecret = errors.New(
	`the stored keys were encrypted under another secret: set "secret" to the one used before or, to change it, "previous_secret"`,
)

// Master is the secret that seals the data key.
type Master struct {
	// Secret is the "secret" in the config. If it is empty, the secret is read from File, which is created if necessary.
	Secret string
	File   string
	// Previous is the "previous_secret" in the config. It is used only to decrypt.
	Previous string

	last atomic.Pointer[openedKey]
}

// openedKey caches the decrypted data key, so that a running server keeps working if its key file is lost.
type openedKey struct {
	sealed  string
	dataKey string
}

// open returns the decrypted data key.
func (m *Master) open(r *store.Reader) (string, error) {
	sealed, err := r.Metadata().Get(dataKeyName)
	if err != nil {
		return "", err
	}
	if last := m.last.Load(); last != nil && last.sealed == sealed {
		return last.dataKey, nil
	}
	dataKey, err := m.unseal(sealed)
	if err != nil {
		return "", err
	}
	m.last.Store(&openedKey{sealed: sealed, dataKey: dataKey})
	return dataKey, nil
}

func (m *Master) unseal(sealed string) (string, error) {
	if m.Secret == "" {
		return m.unsealWithFile(sealed)
	}
	if dataKey, ok := unsealWith(m.Secret, sealed); ok {
		return dataKey, nil
	}
	if dataKey, ok := unsealWith(m.Previous, sealed); ok && m.Previous != "" {
		return dataKey, nil
	}
	return "", errWrongSecret
}

func unsealWith(secret, sealed string) (dataKey string, ok bool) {
	vault, err := token.NewVault(secret)
	if err != nil {
		return "", false
	}
	if err := vault.Open(dataKeyName, sealed, &dataKey); err != nil {
		return "", false
	}
	return dataKey, true
}

// seal stores the data key, encrypted under the current secret.
func (m *Master) seal(tx *store.Tx, dataKey string) error {
	secret := m.Secret
	if secret == "" {
		var err error
		secret, err = m.readOrCreateFile()
		if err != nil {
			return err
		}
	}
	vault, err := token.NewVault(secret)
	if err != nil {
		return err
	}
	sealed, err := vault.Seal(dataKeyName, dataKey)
	if err != nil {
		return err
	}
	return tx.Metadata().Set(dataKeyName, sealed)
}

// adoptSecret checks that the data key can be decrypted. If the key file decrypts it
// and the config has since been given a "secret", it encrypts the key under that secret.
func (m *Master) adoptSecret(ctx context.Context, db *store.Store) error {
	_, err := m.open(db.Read(ctx))
	if m.Secret == "" || !errors.Is(err, errWrongSecret) {
		return err
	}
	keyFile := &Master{File: m.File}
	dataKey, err := keyFile.open(db.Read(ctx))
	if err != nil {
		return errWrongSecret
	}
	return db.Update(ctx, func(tx *store.Tx) error {
		return m.seal(tx, dataKey)
	})
}

// NeedsPrevious reports whether the data key is still sealed under the previous secret.
func (m *Master) NeedsPrevious(r *store.Reader) (bool, error) {
	sealed, err := r.Metadata().Get(dataKeyName)
	if err != nil {
		return false, err
	}
	if m.Previous == "" {
		return false, nil
	}
	_, ok := unsealWith(m.Previous, sealed)
	return ok, nil
}

// Reseal encrypts the data key under the current secret if it is still under the previous one, and reports whether
// it was. The data key itself does not change, so everything that it protects stays valid.
func (m *Master) Reseal(tx *store.Tx) (bool, error) {
	dataKey, err := m.open(tx.Reader)
	if err != nil {
		return false, err
	}
	needed, err := m.NeedsPrevious(tx.Reader)
	if err != nil {
		return false, err
	}
	if !needed {
		return false, nil
	}
	return true, m.seal(tx, dataKey)
}

// Export completes a backup. A key file is not part of the backup, so an installation that uses one gets its data key
// stored unencrypted in the backup. If the config has a "secret", that secret is needed to restore the backup.
func (m *Master) Export(backup *store.Tx) error {
	dataKey, err := m.open(backup.Reader)
	if err != nil {
		return err
	}
	if m.Secret != "" {
		return nil
	}
	return backup.Metadata().Set(plainDataKeyName, dataKey)
}

// Import completes a restore by sealing the backup's data key under this master secret.
func (m *Master) Import(tx *store.Tx) error {
	dataKey, err := tx.Metadata().Get(plainDataKeyName)
	if err != nil {
		return err
	}
	if dataKey == "" {
		if _, err := m.open(tx.Reader); err != nil {
			return errWrongSecret
		}
		_, err := m.Reseal(tx) // The replicas may no longer have the secret that the backup used.
		return err
	}
	if err := m.seal(tx, dataKey); err != nil {
		return err
	}
	return tx.Metadata().Set(plainDataKeyName, "")
}
