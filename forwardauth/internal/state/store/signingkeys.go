package store

import (
	"time"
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

// SigningKeyReader reads signing keys.
type SigningKeyReader struct {
	reader *Reader
}

// SigningKeys returns the reader of signing keys.
func (r *Reader) SigningKeys() SigningKeyReader {
	return SigningKeyReader{reader: r}
}

// All lists the keys by state, then newest first.
func (r SigningKeyReader) All() ([]*SigningKey, error) {
	return signingKeys.all(r.reader, "ORDER BY state, created_at DESC, id")
}

// SigningKeyWriter reads and changes signing keys.
type SigningKeyWriter struct {
	SigningKeyReader
	tx *Tx
}

// SigningKeys returns the writer of signing keys.
func (tx *Tx) SigningKeys() SigningKeyWriter {
	return SigningKeyWriter{SigningKeyReader: tx.Reader.SigningKeys(), tx: tx}
}

// Save writes a key.
func (w SigningKeyWriter) Save(key *SigningKey) error {
	w.tx.MarkChanged(Everything)
	return signingKeys.put(w.tx, key)
}

// Delete removes a key.
func (w SigningKeyWriter) Delete(id string) error {
	w.tx.MarkChanged(Everything)
	return w.tx.exec("DELETE FROM postern_signing_keys WHERE id = $1", id)
}
