package store

import (
	"database/sql"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Bucket is a token bucket that all replicas share. It holds up to Burst tokens and gains one every Refill.
// The store keeps only the time at which it will be full again.
type Bucket struct {
	Name   string
	Burst  int
	Refill time.Duration
}

// ThrottleReader reads rate limits.
type ThrottleReader struct {
	reader *Reader
}

// Throttles returns the reader of rate limits.
func (r *Reader) Throttles() ThrottleReader {
	return ThrottleReader{reader: r}
}

// Wait returns how long it will be until every bucket has a token.
func (r ThrottleReader) Wait(now time.Time, buckets ...Bucket) (time.Duration, error) {
	if len(buckets) == 0 {
		return 0, nil
	}
	names := make([]any, len(buckets))
	byName := map[string]Bucket{}
	for i, bucket := range buckets {
		name := token.Hash(bucket.Name)
		names[i] = name
		byName[name] = bucket
	}
	var longest time.Duration
	query := "SELECT name, expires_at FROM postern_throttles WHERE name IN (" + placeholders(1, len(names)) + ")"
	err := r.reader.query(query, names, func(rows *sql.Rows) error {
		var name string
		var fullAt time.Time
		if err := rows.Scan(&name, millis{Time: &fullAt}); err != nil {
			return err
		}
		bucket := byName[name]
		wait := fullAt.Sub(now) - time.Duration(bucket.Burst-1)*bucket.Refill
		longest = max(longest, wait)
		return nil
	})
	return longest, err
}

// ThrottleWriter reads and changes rate limits.
type ThrottleWriter struct {
	ThrottleReader
	tx *Tx
}

// Throttles returns the writer of rate limits.
func (tx *Tx) Throttles() ThrottleWriter {
	return ThrottleWriter{ThrottleReader: tx.Reader.Throttles(), tx: tx}
}

// Spend takes a token from each bucket. It is atomic, so concurrent updates in other scopes are all counted.
func (w ThrottleWriter) Spend(now time.Time, buckets ...Bucket) error {
	for _, bucket := range buckets {
		err := w.tx.exec(`INSERT INTO postern_throttles (name, expires_at) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE
			SET expires_at = CASE WHEN postern_throttles.expires_at > $3 THEN postern_throttles.expires_at + $4 ELSE excluded.expires_at END`,
			token.Hash(bucket.Name), now.Add(bucket.Refill), now, bucket.Refill.Milliseconds())
		if err != nil {
			return err
		}
	}
	return nil
}

// Refill fills a bucket.
func (w ThrottleWriter) Refill(bucket Bucket) error {
	return w.tx.exec("DELETE FROM postern_throttles WHERE name = $1", token.Hash(bucket.Name))
}
