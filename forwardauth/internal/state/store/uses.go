package store

import (
	"context"
	"encoding/json"
	"fmt"
	"time"
)

// Used is a kind of record that remembers when it was last used.
type Used struct{ table, column string }

// The kinds.
var (
	UsedSessions  = Used{table: "postern_sessions", column: "seen_at"}
	UsedAPITokens = Used{table: "postern_api_tokens", column: "used_at"}
)

// Each statement takes a JSON object of ids and times, and the newest format to which it may write.
// It yields the ids that it passed over.
const (
	recordUsesInSQLite = `UPDATE %[1]s SET %[2]s = uses.value FROM json_each($1) uses
		WHERE %[1]s.id = uses.key AND %[1]s.%[2]s < uses.value AND (` + selectFormat + `) <= $2`
	// It waits for no row, so it is in no deadlock, whatever order others lock them in.
	recordUsesInPostgres = `WITH due AS (
			SELECT id, uses.value::bigint AS at FROM json_each_text($1::text::json) uses JOIN %[1]s ON id = uses.key
			WHERE %[2]s < uses.value::bigint AND (` + selectFormat + `) <= $2
		), free AS (
			SELECT id, at FROM due JOIN %[1]s r USING (id) FOR NO KEY UPDATE OF r SKIP LOCKED
		), written AS (
			UPDATE %[1]s r SET %[2]s = greatest(%[2]s, at) FROM free WHERE r.id = free.id
		) SELECT id FROM due EXCEPT SELECT id FROM free`
)

// RecordUses moves records' times of last use forwards, in one statement. It is no
// update: it changes no verdict, and holds nothing across a round trip. It returns
// the ids of records that another writer held, to be tried again. It writes nothing to a store of a newer format.
func (s *Store) RecordUses(ctx context.Context, kind Used, uses map[string]time.Time) (busy []string, err error) {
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
