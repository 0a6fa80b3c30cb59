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
	// Secret is the operator's. Without it, File is used, and made if need be.
	Secret string
	File   string
	// Previous opens what it sealed, and seals nothing.
	Previous string

	last atomic.Pointer[openedKey]
}

// openedKey keeps a running server going when its key file is lost.
type openedKey struct{ sealed, dataKey string }

func (m *Master) open(r *store.Reader) (dataKey string, err error) {
	sealed, err := r.Metadata().Get(dataKeyName)
	if err != nil {
		return "", err
	}
	if last := m.last.Load(); last != nil && last.sealed == sealed {
		return last.dataKey, nil
	}
	if dataKey, err = m.unseal(sealed); err == nil {
		m.last.Store(&openedKey{sealed: sealed, dataKey: dataKey})
	}
	return dataKey, err
}

func (m *Master) unseal(sealed string) (string, error) {
	if m.Secret == "" {
		return m.unsealWithFile(sealed)
	}
	if dataKey, opens := unsealWith(m.Secret, sealed); opens {
		return dataKey, nil
	}
	if dataKey, opens := unsealWith(m.Previous, sealed); opens && m.Previous != "" {
		return dataKey, nil
	}
	return "", errWrongSecret
}

func unsealWith(secret, sealed string) (dataKey string, opens bool) {
	vault, err := token.NewVault(secret)
	opens = err == nil && vault.Open(dataKeyName, sealed, &dataKey) == nil
	return dataKey, opens
}

func (m *Master) seal(tx *store.Tx, dataKey string) (err error) {
	secret := m.Secret
	if secret == "" {
		if secret, err = m.readOrCreateFile(); err != nil {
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

// NeedsPrevious reports whether the store is still sealed under the previous secret.
func (m *Master) NeedsPrevious(r *store.Reader) (bool, error) {
	sealed, err := r.Metadata().Get(dataKeyName)
	_, opens := unsealWith(m.Previous, sealed)
	return opens && m.Previous != "", err
}

// Reseal moves the data key from the previous secret to the present one, unless
// it is there. The data key stays the same, and so does all that rests on it.
func (m *Master) Reseal(tx *store.Tx) (moved bool, err error) {
	dataKey, err := m.open(tx.Reader)
	if err != nil {
		return false, err
	}
	if needed, err := m.NeedsPrevious(tx.Reader); !needed || err != nil {
		return false, err
	}
	return true, m.seal(tx, dataKey)
}

// Export finishes a backup. A key file stays behind on the machine, so the data
// key goes along in its place; an operator's secret is needed again to restore.
func (m *Master) Export(backup *store.Tx) error {
	dataKey, err := m.open(backup.Reader)
	if err != nil || m.Secret != "" {
		return err
	}
	return backup.Metadata().Set(plainDataKeyName, dataKey)
}

// Import finishes a restore, by sealing the backup's data key under this master.
func (m *Master) Import(tx *store.Tx) error {
	dataKey, err := tx.Metadata().Get(plainDataKeyName)
	if err != nil {
		return err
	}
	if dataKey == "" {
		if _, err := m.open(tx.Reader); err != nil {
			return errWrongSecret
		}
		_, err := m.Reseal(tx) // the replicas may no longer know the backup's secret
		return err
	}
	if err := m.seal(tx, dataKey); err != nil {
		return err
	}
	return tx.Metadata().Set(plainDataKeyName, "")
}
