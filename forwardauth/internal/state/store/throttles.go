package store

import (
	"database/sql"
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

// Wait returns how long it is until every bucket has a turn left.
func (r ThrottleReader) Wait(now time.Time, buckets ...Bucket) (longest time.Duration, err error) {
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
	err = r.reader.query(
		"SELECT name, expires_at FROM postern_throttles WHERE name IN ("+placeholders(1, len(names))+")",
		names,
		func(rows *sql.Rows) error {
			var name string
			var full time.Time
			err := rows.Scan(&name, millis{Time: &full})
			longest = max(longest, full.Sub(now)-time.Duration(byName[name].Burst-1)*byName[name].Refill)
			return err
		},
	)
	return longest, err
}

// Spend takes a turn from each bucket. None is lost if updates in other scopes do so at once.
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
