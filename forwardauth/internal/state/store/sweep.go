package store

import (
	"context"
	"fmt"
	"time"
)

// Limits on what is kept, and on how long one sweep holds up other writers.
const (
	maxEvents  = 1_000_000
	sweepBatch = 2000
)

// Sweep removes what has expired. Nothing relies on it to refuse anything.
func (s *Store) Sweep(ctx context.Context, now time.Time, auditRetention time.Duration) error {
	const expired = "expires_at <= $1"
	for _, garbage := range []struct {
		table, key, condition string
		arg                   any
	}{
		{"postern_sessions", "id", expired, now},
		{"postern_grants", "id", expired, now},
		{"postern_tickets", "kind, hash", expired, now},
		{"postern_links", "secret_hash", expired, now},
		{"postern_throttles", "name", expired, now},
		{"postern_access_requests", "id", expired, now},
		{"postern_outbox", "seq", expired, now},
		{"postern_tallies", "kind, name", expired, now},
		{"postern_revocations", "seq", expired, now},
		// An expired token stays listed for a while, to explain what stopped working.
		{"postern_api_tokens", "id", "expires_at > 0 AND " + expired, now.AddDate(0, 0, -30)},
		{"postern_audit_events", "seq", "created_at <= $1", now.Add(-auditRetention)},
		{"postern_audit_events", "seq", "seq <= (SELECT value - $1 FROM postern_counters WHERE name = 'audit')", maxEvents},
		{"postern_changes", "seq", "seq <= (SELECT value - $1 FROM postern_counters WHERE name = 'changes')", keptChanges},
		{"postern_denials", "provider, identifier_hash, rule", "ends_at > 0 AND ends_at <= $1", now},
	} {
		batch := fmt.Sprintf("SELECT %s FROM %s WHERE %s LIMIT %d", garbage.key, garbage.table, garbage.condition, sweepBatch)
		for {
			found, err := value[bool](s.Read(ctx), "SELECT EXISTS ("+batch+")", garbage.arg)
			if found && err == nil {
				err = s.Update(ctx, func(tx *Tx) error {
					return tx.exec(fmt.Sprintf("DELETE FROM %s WHERE (%s) IN (%s)", garbage.table, garbage.key, batch), garbage.arg)
				})
			}
			if err != nil {
				return err
			}
			if !found {
				break
			}
		}
	}
	return s.foldCounts(ctx)
}
