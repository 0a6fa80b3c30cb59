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

var signingKeys = table[SigningKey]{
	name:    "postern_signing_keys",
	columns: "id, alg, state, private_key, created_at, until",
	key:     1,
	fields: func(k *SigningKey) []any {
		return []any{&k.ID, &k.Alg, &k.State, &k.PrivateKey, millis{Time: &k.CreatedAt}, millis{Time: &k.Until}}
	},
}

// All lists the keys by state, then newest first.
func (r SigningKeyReader) All() ([]*SigningKey, error) {
	return signingKeys.all(r.reader, "ORDER BY state, created_at DESC, id")
}

// Save writes a key.
func (w SigningKeyWriter) Save(key *SigningKey) error {
	w.tx.Changed(Everything)
	return signingKeys.put(w.tx, key)
}

// Delete removes a key.
func (w SigningKeyWriter) Delete(id string) error {
	w.tx.Changed(Everything)
	return w.tx.exec("DELETE FROM postern_signing_keys WHERE id = $1", id)
}

// Get returns a value about the installation itself, or "".
func (r MetadataReader) Get(name string) (string, error) {
	return value[string](r.reader, "SELECT value FROM postern_meta WHERE name = $1", name)
}

// Set writes what Meta reads.
func (w MetadataWriter) Set(name, text string) error {
	w.tx.Changed(Everything)
	return w.tx.exec(
		"INSERT INTO postern_meta (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value",
		name,
		text,
	)
}

const epochName = "epoch"

// BeginEpoch follows a restore, which forgets sessions and revocations alike.
// Verifiers then read the list afresh, and ask again about every cookie.
func (w MetadataWriter) BeginEpoch(now time.Time) error {
	return w.Set(epochName, strconv.FormatInt(now.Unix(), 10)+"."+token.Random())
}

// Epoch is "" until the first restore, and then begins with its time in Unix seconds.
func (r MetadataReader) Epoch() (string, error) { return r.Get(epochName) }
