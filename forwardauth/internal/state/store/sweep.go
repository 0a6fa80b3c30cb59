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

// Sweep deletes expired records. Expiry is also checked on use, so no access decision depends on the sweep.
func (s *Store) Sweep(ctx context.Context, now time.Time, auditRetention time.Duration) error {
	const expired = "expires_at <= $1"
	const surplusEvents = "seq <= (SELECT value - $1 FROM postern_counters WHERE name = 'audit')"
	const surplusChanges = "seq <= (SELECT value - $1 FROM postern_counters WHERE name = 'changes')"
	targets := []sweepTarget{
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
		{table: "postern_audit_events", key: "seq", condition: surplusEvents, arg: maxEvents},
		{table: "postern_changes", key: "seq", condition: surplusChanges, arg: maxChangeLogRows},
		{table: "postern_denials", key: "provider, identifier_hash, rule", condition: "ends_at > 0 AND ends_at <= $1", arg: now},
	}
	for _, target := range targets {
		if err := s.sweepTable(ctx, target); err != nil {
			return err
		}
	}
	return s.compactMemberCounts(ctx)
}

// sweepTarget selects the rows to delete from one table.
type sweepTarget struct {
	table     string
	key       string // the columns of the primary key
	condition string
	arg       any // the condition's $1
}

// sweepTable deletes the selected rows, with one update for each batch.
func (s *Store) sweepTable(ctx context.Context, target sweepTarget) error {
	batch := fmt.Sprintf("SELECT %s FROM %s WHERE %s LIMIT %d", target.key, target.table, target.condition, sweepBatch)
	remove := fmt.Sprintf("DELETE FROM %s WHERE (%s) IN (%s)", target.table, target.key, batch)
	for {
		found, err := value[bool](s.Read(ctx), "SELECT EXISTS ("+batch+")", target.arg)
		if err != nil {
			return err
		}
		if !found {
			return nil
		}
		err = s.Update(ctx, func(tx *Tx) error {
			return tx.exec(remove, target.arg)
		})
		if err != nil {
			return err
		}
	}
}
