package store

import (
	"strconv"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// SigningKey is a private key, sealed.
type SigningKey struct {
	ID         string
	Alg        string
	State      string
	PrivateKey string
	CreatedAt  time.Time
	Until      time.Time // when it stops verifying, once it no longer signs
}

var signingKeys = table[SigningKey]{"postern_signing_keys", "id, alg, state, private_key, created_at, until", 1, func(k *SigningKey) []any {
	return []any{&k.ID, &k.Alg, &k.State, &k.PrivateKey, millis{&k.CreatedAt}, millis{&k.Until}}
}}

// SigningKeys lists the keys by state, then newest first.
func (r *Reader) SigningKeys() ([]*SigningKey, error) {
	return signingKeys.all(r, "ORDER BY state, created_at DESC, id")
}

// SaveSigningKey writes a key.
func (tx *Tx) SaveSigningKey(key *SigningKey) error {
	tx.Changed(Everything)
	return signingKeys.put(tx, key)
}

// DeleteSigningKey removes a key.
func (tx *Tx) DeleteSigningKey(id string) error {
	tx.Changed(Everything)
	return tx.exec("DELETE FROM postern_signing_keys WHERE id = $1", id)
}

// Meta returns a value about the installation itself, or "".
func (r *Reader) Meta(name string) (string, error) {
	return value[string](r, "SELECT value FROM postern_meta WHERE name = $1", name)
}

// SetMeta writes what Meta reads.
func (tx *Tx) SetMeta(name, text string) error {
	tx.Changed(Everything)
	return tx.exec("INSERT INTO postern_meta (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value", name, text)
}

const epochName = "epoch"

// BeginEpoch follows a restore, which forgets sessions and revocations alike.
// Verifiers then read the list afresh, and ask again about every cookie.
func (tx *Tx) BeginEpoch(now time.Time) error {
	return tx.SetMeta(epochName, strconv.FormatInt(now.Unix(), 10)+"."+token.Random())
}

// Epoch is "" until the first restore, and then begins with its time in Unix seconds.
func (r *Reader) Epoch() (string, error) { return r.Meta(epochName) }
