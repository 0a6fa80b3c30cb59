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
		{table: "postern_sessions", key: "id", condition: expired, arg: now},
		{table: "postern_grants", key: "id", condition: expired, arg: now},
		{table: "postern_tickets", key: "kind, hash", condition: expired, arg: now},
		{table: "postern_links", key: "secret_hash", condition: expired, arg: now},
		{table: "postern_throttles", key: "name", condition: expired, arg: now},
		{table: "postern_access_requests", key: "id", condition: expired, arg: now},
		{table: "postern_outbox", key: "seq", condition: expired, arg: now},
		{table: "postern_tallies", key: "kind, name", condition: expired, arg: now},
		{table: "postern_revocations", key: "seq", condition: expired, arg: now},
		// An expired token stays listed for a while, to explain what stopped working.
		{table: "postern_api_tokens", key: "id", condition: "expires_at > 0 AND " + expired, arg: now.AddDate(0, 0, -30)},
		{table: "postern_audit_events", key: "seq", condition: "created_at <= $1", arg: now.Add(-auditRetention)},
		{table: "postern_audit_events", key: "seq", condition: "seq <= (SELECT value - $1 FROM postern_counters WHERE name = 'audit')", arg: maxEvents},
		{table: "postern_changes", key: "seq", condition: "seq <= (SELECT value - $1 FROM postern_counters WHERE name = 'changes')", arg: keptChanges},
		{table: "postern_denials", key: "provider, identifier_hash, rule", condition: "ends_at > 0 AND ends_at <= $1", arg: now},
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
