package store

import (
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Bucket limits how often something happens, across all replicas: Burst times
// at once, then once every Refill. It is stored as the time at which it will be
// full again.
type Bucket struct {
	Name   string
	Burst  int
	Refill time.Duration
}

func (r *Reader) fullAt(bucket Bucket, now time.Time) (time.Time, error) {
	stored, err := value[int64](r, "SELECT expires_at FROM throttles WHERE name = $1", token.Hash(bucket.Name))
	return time.UnixMilli(max(stored, now.UnixMilli())), err
}

// Wait returns how long it is until every bucket has a turn left.
func (r *Reader) Wait(now time.Time, buckets ...Bucket) (longest time.Duration, err error) {
	for _, bucket := range buckets {
		full, err := r.fullAt(bucket, now)
		if err != nil {
			return 0, err
		}
		longest = max(longest, full.Sub(now)-time.Duration(bucket.Burst-1)*bucket.Refill)
	}
	return longest, nil
}

// Spend takes a turn from each bucket.
func (tx *Tx) Spend(now time.Time, buckets ...Bucket) error {
	for _, bucket := range buckets {
		full, err := tx.fullAt(bucket, now)
		if err == nil {
			err = tx.exec(`INSERT INTO throttles (name, expires_at) VALUES ($1, $2)
				ON CONFLICT (name) DO UPDATE SET expires_at = excluded.expires_at`, token.Hash(bucket.Name), full.Add(bucket.Refill))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Refill fills a bucket.
func (tx *Tx) Refill(bucket Bucket) error {
	return tx.exec("DELETE FROM throttles WHERE name = $1", token.Hash(bucket.Name))
}
