// Package keys keeps the installation's keys in the store.
//
// One random data key seals the signing keys and every other stored secret. It
// is itself sealed under the master secret: the config's "secret" or, without
// one, a file in data_dir.
//
// Each algorithm has a current key and a next one that is published before it
// signs. So replicas, verifiers and apps already know the key that a rotation
// brings in.
package keys

import (
	"context"
	"fmt"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// The states of a signing key, which sort in this order.
const (
	current = "current"
	next    = "next"
	old     = "old"
)

const (
	signingKeyPurpose = "signing key"
	// keptRetired is how long a retired key may still vouch for its successors
	// to a verifier that knows no newer one.
	keptRetired = 2 * 365 * 24 * time.Hour
)

// Keys is the installation's keys, opened.
type Keys struct {
	Ring  *token.Keyring
	Vault *token.Vault
}

// Ensure makes the keys of a new installation. Any number of processes may call it at once.
func Ensure(ctx context.Context, db *store.Store, master *Master, now time.Time) error {
	existing, err := db.Read(ctx).SigningKeys().All()
	if err != nil {
		return err
	}
	if len(existing) > 0 {
		return master.adoptSecret(ctx, db)
	}
	fresh, err := generate(current, next)
	if err != nil {
		return err
	}
	return db.Update(ctx, func(tx *store.Tx) error {
		if existing, err := tx.SigningKeys().All(); err != nil || len(existing) > 0 {
			return err
		}
		dataKey := token.Random() + token.Random()
		if err := master.seal(tx, dataKey); err != nil {
			return err
		}
		return save(tx, dataKey, fresh, now)
	})
}

// Load opens the keys.
func Load(r *store.Reader, master *Master, issuer string) (Keys, error) {
	dataKey, err := master.open(r)
	if err != nil {
		return Keys{}, err
	}
	keys := Keys{Ring: &token.Keyring{Issuer: issuer}}
	if keys.Vault, err = token.NewVault(dataKey); err != nil {
		return Keys{}, err
	}
	stored, err := r.SigningKeys().All()
	if err != nil {
		return Keys{}, err
	}
	for _, row := range stored {
		var der []byte
		if err := keys.Vault.Open(signingKeyPurpose, row.PrivateKey, &der); err != nil {
			return Keys{}, fmt.Errorf("signing key %s: %w", row.ID, err)
		}
		key, err := token.ParsePrivateKey(der)
		if err != nil {
			return Keys{}, fmt.Errorf("signing key %s: %w", row.ID, err)
		}
		key.Signs = row.State == current
		key.Until = row.Until
		keys.Ring.Keys = append(keys.Ring.Keys, key)
	}
	return keys, nil
}

// Rotation prepares a change of signing keys; making RSA keys is too slow to do
// inside an update. Old keys verify for overlap. With none, every key that
// existed is retired at once, the next one too.
func Rotation(master *Master, now time.Time, overlap time.Duration) (func(*store.Tx) error, error) {
	states := []string{next}
	if overlap == 0 {
		states = append(states, current)
	}
	fresh, err := generate(states...)
	return func(tx *store.Tx) error {
		dataKey, err := master.open(tx.Reader)
		if err != nil {
			return err
		}
		existing, err := tx.SigningKeys().All()
		if err != nil {
			return err
		}
		for _, key := range existing {
			if err := age(tx, key, now, overlap); err != nil {
				return err
			}
		}
		return save(tx, dataKey, fresh, now)
	}, err
}

func age(tx *store.Tx, key *store.SigningKey, now time.Time, overlap time.Duration) error {
	switch {
	case key.State == old && key.Until.Before(now) && (key.Alg != token.ES256 || now.Sub(key.Until) > keptRetired):
		return tx.SigningKeys().Delete(key.ID)
	case overlap == 0:
		// Dated back, so that a replica whose clock is behind refuses it too.
		key.State = old
		key.Until = now.Add(-24 * time.Hour)
	case key.State == current:
		key.State = old
		key.Until = now.Add(overlap)
	case key.State == next:
		key.State = current
	}
	return tx.SigningKeys().Save(key)
}

type freshKey struct {
	state string
	der   []byte
}

func generate(states ...string) ([]freshKey, error) {
	var fresh []freshKey
	for _, state := range states {
		for _, alg := range []string{token.ES256, token.RS256} {
			der, err := token.GenerateKey(alg)
			if err != nil {
				return nil, err
			}
			fresh = append(fresh, freshKey{state: state, der: der})
		}
	}
	return fresh, nil
}

func save(tx *store.Tx, dataKey string, fresh []freshKey, now time.Time) error {
	vault, err := token.NewVault(dataKey)
	if err != nil {
		return err
	}
	for _, f := range fresh {
		key, err := token.ParsePrivateKey(f.der)
		if err != nil {
			return err
		}
		sealed, err := vault.Seal(signingKeyPurpose, f.der)
		if err != nil {
			return err
		}
		if err := tx.SigningKeys().Save(
			&store.SigningKey{ID: key.ID, Alg: key.Alg, State: f.state, PrivateKey: sealed, CreatedAt: now},
		); err != nil {
			return err
		}
	}
	return nil
}

// ExportPEM returns the live keys that sign Postern's own tokens, the current one first.
func ExportPEM(ring *token.Keyring, now time.Time) (string, error) {
	var all string
	for _, key := range ring.Live(now) {
		if key.Alg != token.ES256 {
			continue
		}
		block, err := key.PEM()
		if err != nil {
			return "", err
		}
		all += block
	}
	return all, nil
}
