package store

import (
	"context"
	"encoding/json"
	"fmt"
	"time"
)

// LastUsedColumn is the column in which a kind of record keeps the time of its last use.
type LastUsedColumn struct {
	table  string
	column string
}

// The columns that [Store.RecordUses] can write.
var (
	SessionLastUsed  = LastUsedColumn{table: "postern_sessions", column: "seen_at"}
	APITokenLastUsed = LastUsedColumn{table: "postern_api_tokens", column: "used_at"}
)

// Each statement takes a JSON object of ids and times, and the newest format to which it may write.
// It returns the ids that it skipped because their rows were locked.
const (
	recordUsesInSQLite = `UPDATE %[1]s SET %[2]s = uses.value FROM json_each($1) uses
		WHERE %[1]s.id = uses.key AND %[1]s.%[2]s < uses.value AND (` + selectFormat + `) <= $2`
	// This statement never waits for a row, so it cannot deadlock, in whatever order others lock the rows.
	recordUsesInPostgres = `WITH due AS (
			SELECT id, uses.value::bigint AS at FROM json_each_text($1::text::json) uses JOIN %[1]s ON id = uses.key
			WHERE %[2]s < uses.value::bigint AND (` + selectFormat + `) <= $2
		), free AS (
			SELECT id, at FROM due JOIN %[1]s r USING (id) FOR NO KEY UPDATE OF r SKIP LOCKED
		), written AS (
			UPDATE %[1]s r SET %[2]s = greatest(%[2]s, at) FROM free WHERE r.id = free.id
		) SELECT id FROM due EXCEPT SELECT id FROM free`
)

// RecordUses advances the times at which records were last used, in one statement. It does not run as an update,
// because it changes no access decision and holds no lock across a round trip. It returns the ids of the records that
// another writer had locked, which the caller should retry. It writes nothing to a store with a newer format.
func (s *Store) RecordUses(ctx context.Context, kind LastUsedColumn, uses map[string]time.Time) (busy []string, err error) {
	times := make(map[string]int64, len(uses))
	for id, at := range uses {
		times[id] = at.UnixMilli()
	}
	encoded, err := json.Marshal(times)
	if err != nil {
		return nil, err
	}
	statement := recordUsesInSQLite
	if s.postgres != nil {
		statement = recordUsesInPostgres
	}
	return column[string](&Reader{ctx: ctx, db: s.writer}, fmt.Sprintf(statement, kind.table, kind.column), string(encoded), currentFormat)
}
