package store

import (
	"strconv"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

const epochName = "epoch"

// MetadataReader reads facts about the installation itself.
type MetadataReader struct {
	reader *Reader
}

// Metadata returns the reader of facts about the installation itself.
func (r *Reader) Metadata() MetadataReader {
	return MetadataReader{reader: r}
}

// Get returns the value with a name, or "" if there is none.
func (r MetadataReader) Get(name string) (string, error) {
	return value[string](r.reader, "SELECT value FROM postern_meta WHERE name = $1", name)
}

// Epoch returns the current epoch, which begins with the time of the last restore in Unix seconds.
// It is "" if the installation has never been restored.
func (r MetadataReader) Epoch() (string, error) {
	return r.Get(epochName)
}

// MetadataWriter reads and changes facts about the installation itself.
type MetadataWriter struct {
	MetadataReader
	tx *Tx
}

// Metadata returns the writer of facts about the installation itself.
func (tx *Tx) Metadata() MetadataWriter {
	return MetadataWriter{MetadataReader: tx.Reader.Metadata(), tx: tx}
}

// Set writes a value, and invalidates all caches.
func (w MetadataWriter) Set(name, text string) error {
	w.tx.MarkChanged(Everything)
	return w.tx.exec(
		"INSERT INTO postern_meta (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value",
		name,
		text,
	)
}

// BeginEpoch starts a new epoch. Call it after a restore, which loses both sessions and revocations.
// Verifiers then reload the revocation list, and check every cookie with the login server again.
func (w MetadataWriter) BeginEpoch(now time.Time) error {
	return w.Set(epochName, strconv.FormatInt(now.Unix(), 10)+"."+token.Random())
}
