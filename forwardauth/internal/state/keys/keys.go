// Package keys keeps the installation's keys in the store. [Ensure] creates them, [Load] decrypts them,
// and [Current] holds them for a running server.
//
// One random data key seals (encrypts and authenticates) the signing keys and every other stored secret.
// The data key is itself sealed under the [Master] secret, which is the config's "secret" or, if that
// is not set, a file in data_dir.
//
// Each algorithm has a current key, which signs, and a next key, which is published in advance.
// Replicas, verifiers and apps therefore already know the key that a [Rotation] makes current.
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
	// retiredKeyRetention is how long a retired key is kept. It signs its
	// successors for a verifier that does not know any newer key.
	retiredKeyRetention = 2 * 365 * 24 * time.Hour
)

// Keys holds the installation's decrypted keys.
type Keys struct {
	Ring  *token.Keyring
	Vault *token.Vault
}

// Ensure creates the keys of a new installation. Any number of processes may call it at once.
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
		existing, err := tx.SigningKeys().All()
		if err != nil {
			return err
		}
		if len(existing) > 0 {
			return nil // Another process has created them in the meantime.
		}
		dataKey := token.Random() + token.Random()
		if err := master.seal(tx, dataKey); err != nil {
			return err
		}
		return save(tx, dataKey, fresh, now)
	})
}

// Load reads and decrypts the keys.
func Load(r *store.Reader, master *Master, issuer string) (Keys, error) {
	dataKey, err := master.open(r)
	if err != nil {
		return Keys{}, err
	}
	vault, err := token.NewVault(dataKey)
	if err != nil {
		return Keys{}, err
	}
	stored, err := r.SigningKeys().All()
	if err != nil {
		return Keys{}, err
	}
	ring := &token.Keyring{Issuer: issuer}
	for _, row := range stored {
		var der []byte
		if err := vault.Open(signingKeyPurpose, row.PrivateKey, &der); err != nil {
			return Keys{}, fmt.Errorf("signing key %s: %w", row.ID, err)
		}
		key, err := token.ParsePrivateKey(der)
		if err != nil {
			return Keys{}, fmt.Errorf("signing key %s: %w", row.ID, err)
		}
		key.Signs = row.State == current
		key.Until = row.Until
		ring.Keys = append(ring.Keys, key)
	}
	return Keys{Ring: ring, Vault: vault}, nil
}

// Rotation generates new signing keys and returns the update that installs them. The two steps are separate because
// generating RSA keys is too slow to do inside an update. The replaced keys still verify for the overlap.
// With an overlap of zero, every existing key is retired at once, including the next one.
func Rotation(master *Master, now time.Time, overlap time.Duration) (func(*store.Tx) error, error) {
	states := []string{next}
	if overlap == 0 {
		states = append(states, current)
	}
	fresh, err := generate(states...)
	if err != nil {
		return nil, err
	}
	rotate := func(tx *store.Tx) error {
		dataKey, err := master.open(tx.Reader)
		if err != nil {
			return err
		}
		existing, err := tx.SigningKeys().All()
		if err != nil {
			return err
		}
		for _, key := range existing {
			if err := rotateKey(tx, key, now, overlap); err != nil {
				return err
			}
		}
		return save(tx, dataKey, fresh, now)
	}
	return rotate, nil
}

// rotateKey moves a key to its next state, or deletes it if it is no longer needed.
func rotateKey(tx *store.Tx, key *store.SigningKey, now time.Time, overlap time.Duration) error {
	switch {
	case key.State == old && key.Until.Before(now) && (key.Alg != token.ES256 || now.Sub(key.Until) > retiredKeyRetention):
		return tx.SigningKeys().Delete(key.ID)
	case overlap == 0:
		// The expiry is backdated, so that a replica whose clock is behind also refuses the key.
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

type generatedKey struct {
	state string
	der   []byte
}

func generate(states ...string) ([]generatedKey, error) {
	var fresh []generatedKey
	for _, state := range states {
		for _, alg := range []string{token.ES256, token.RS256} {
			der, err := token.GenerateKey(alg)
			if err != nil {
				return nil, err
			}
			fresh = append(fresh, generatedKey{state: state, der: der})
		}
	}
	return fresh, nil
}

func save(tx *store.Tx, dataKey string, fresh []generatedKey, now time.Time) error {
	vault, err := token.NewVault(dataKey)
	if err != nil {
		return err
	}
	for _, generated := range fresh {
		key, err := token.ParsePrivateKey(generated.der)
		if err != nil {
			return err
		}
		sealed, err := vault.Seal(signingKeyPurpose, generated.der)
		if err != nil {
			return err
		}
		record := &store.SigningKey{ID: key.ID, Alg: key.Alg, State: generated.state, PrivateKey: sealed, CreatedAt: now}
		if err := tx.SigningKeys().Save(record); err != nil {
			return err
		}
	}
	return nil
}

// ExportPEM returns the unexpired keys that verify Postern's own tokens in PEM format, the current one first.
func ExportPEM(ring *token.Keyring, now time.Time) (string, error) {
	var all string
	for _, key := range ring.ValidKeys(now) {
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
