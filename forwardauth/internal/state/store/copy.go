package store

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/postern/postern/forwardauth/internal/base/progress"
)

// copied lists the tables of a backup, each after those that it refers to. The
// change log and the outbox concern running processes only.
var copied = []string{
	"postern_meta", "postern_counters", "postern_signing_keys", "postern_users", "postern_teams", "postern_memberships",
	"postern_identities", "postern_factors", "postern_sessions", "postern_grants", "postern_api_tokens", "postern_definitions",
	"postern_tickets", "postern_throttles", "postern_access_requests", "postern_audit_events", "postern_revocations",
	"postern_scim_users", "postern_scim_groups", "postern_tallies", "postern_links", "postern_denials",
}

// insertBatch is rows per statement: fewer round trips, well within both
// databases' limits on parameters.
const insertBatch = 20

// Replace makes s a copy of source as of one instant, in one transaction that
// begins with first and ends with last. Both stores may be serving.
func (s *Store) Replace(ctx context.Context, source *Store, first, last func(*Tx) error) error {
	snapshot, err := source.beginInstant(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = snapshot.Rollback() }()
	var done atomic.Int64
	end, err := beginCopying(ctx, snapshot, &done)
	if err != nil {
		return err
	}
	defer end()
	return s.update(ctx, func(tx *Tx) error {
		if err := first(tx); err != nil {
			return err
		}
		position, err := tx.counter("changes")
		if err != nil {
			return err
		}
		for _, name := range slices.Backward(append(slices.Clone(copied), "postern_outbox")) {
			if err := tx.exec("DELETE FROM " + name); err != nil {
				return err
			}
		}
		for _, name := range copied {
			if err := tx.copyTable(snapshot, name, &done); err != nil {
				return err
			}
		}
		// Servers that run on s go on reading its change log where they were.
		if err := tx.exec("UPDATE postern_counters SET value = $1 WHERE name = 'changes'", position); err != nil {
			return err
		}
		tx.Changed(Everything)
		return last(tx)
	})
}

// beginCopying counts the rows only if somebody is watching.
func beginCopying(ctx context.Context, source *sql.Tx, done *atomic.Int64) (end func(), err error) {
	step := progress.Step{Name: "Copying records", Done: done.Load}
	for i := 0; i < len(copied) && progress.Watched(ctx); i++ {
		var rows int64
		if err := source.QueryRowContext(ctx, "SELECT count(*) FROM "+copied[i]).Scan(&rows); err != nil {
			return nil, fmt.Errorf("store: %w", err)
		}
		step.Total += rows
	}
	return progress.Begin(ctx, step), nil
}

func (tx *Tx) copyTable(source *sql.Tx, name string, done *atomic.Int64) error {
	var types []*sql.ColumnType
	var columns, tuples []string
	var values []any
	flush := func() error {
		if len(tuples) == 0 {
			return nil
		}
		err := tx.exec(fmt.Sprintf("INSERT INTO %s (%s) VALUES %s", name, strings.Join(columns, ", "), strings.Join(tuples, ", ")), values...)
		done.Add(int64(len(tuples)))
		tuples = nil
		values = nil
		return err
	}
	err := eachRow(tx.ctx, source, "SELECT * FROM "+name, nil, func(rows *sql.Rows) (err error) {
		if types == nil {
			if types, err = rows.ColumnTypes(); err != nil {
				return err
			}
			for _, column := range types {
				columns = append(columns, `"`+strings.ReplaceAll(column.Name(), `"`, `""`)+`"`)
			}
		}
		row := make([]any, len(types))
		for i, column := range types {
			switch column.DatabaseTypeName() {
			case "BOOLEAN", "BOOL": // SQLite would hand over 0 and 1
				row[i] = new(bool)
			case "TEXT":
				row[i] = new(string)
			default:
				row[i] = new(int64)
			}
		}
		if err := rows.Scan(row...); err != nil {
			return err
		}
		tuples = append(tuples, "("+placeholders(len(values)+1, len(row))+")")
		values = append(values, row...)
		if len(tuples) == insertBatch {
			return flush()
		}
		return nil
	})
	if err != nil {
		return err
	}
	return flush()
}
