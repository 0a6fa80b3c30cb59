package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/postern/postern/forwardauth/internal/base/progress"
)

// backupTables lists the tables of a backup, each after those that it refers to.
// The change log and the outbox are left out, because they matter only to running processes.
var backupTables = []string{
	"postern_meta", "postern_counters", "postern_signing_keys", "postern_users", "postern_teams", "postern_memberships",
	"postern_identities", "postern_factors", "postern_sessions", "postern_grants", "postern_api_tokens", "postern_definitions",
	"postern_tickets", "postern_throttles", "postern_access_requests", "postern_audit_events", "postern_revocations",
	"postern_scim_users", "postern_scim_groups", "postern_tallies", "postern_links", "postern_denials",
}

// insertBatch is how many rows a copy inserts with one statement.
// That saves round trips, and is well within both databases' limits on parameters.
const insertBatch = 20

// Replace makes s a consistent copy of source, in one transaction. It calls first at the start of that
// transaction and last at its end. Both stores may be in use meanwhile.
func (s *Store) Replace(ctx context.Context, source *Store, first, last func(*Tx) error) error {
	snapshot, err := source.beginConsistentRead(ctx)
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
		for _, name := range slices.Backward(append(slices.Clone(backupTables), "postern_outbox")) {
			if err := tx.exec("DELETE FROM " + name); err != nil {
				return err
			}
		}
		for _, name := range backupTables {
			if err := tx.copyTable(snapshot, name, &done); err != nil {
				return err
			}
		}
		// Keep the change log's counter, so that running servers can continue from their positions.
		if err := tx.exec("UPDATE postern_counters SET value = $1 WHERE name = 'changes'", position); err != nil {
			return err
		}
		tx.MarkChanged(Everything)
		return last(tx)
	})
}

// beginCopying starts the progress report of a copy. It counts the rows only if the progress is displayed.
func beginCopying(ctx context.Context, source *sql.Tx, done *atomic.Int64) (end func(), err error) {
	step := progress.Step{Name: "Copying records", Done: done.Load}
	if progress.Watched(ctx) {
		for _, name := range backupTables {
			var rows int64
			if err := source.QueryRowContext(ctx, "SELECT count(*) FROM "+name).Scan(&rows); err != nil {
				return nil, fmt.Errorf("store: %w", err)
			}
			step.Total += rows
		}
	}
	return progress.Begin(ctx, step), nil
}

// copyTable inserts all rows of a table in source, and adds their number to done.
func (tx *Tx) copyTable(source *sql.Tx, name string, done *atomic.Int64) error {
	var types []*sql.ColumnType
	var tuples []string
	var values []any
	flush := func() error {
		if len(tuples) == 0 {
			return nil
		}
		insert := fmt.Sprintf("INSERT INTO %s (%s) VALUES %s", name, quotedNames(types), strings.Join(tuples, ", "))
		err := tx.exec(insert, values...)
		done.Add(int64(len(tuples)))
		tuples = nil
		values = nil
		return err
	}
	err := eachRow(tx.ctx, source, "SELECT * FROM "+name, nil, func(rows *sql.Rows) error {
		if types == nil {
			var err error
			types, err = rows.ColumnTypes()
			if err != nil {
				return err
			}
		}
		row := scanTargets(types)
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

// quotedNames returns the columns' names as a list of SQL identifiers.
func quotedNames(columns []*sql.ColumnType) string {
	names := make([]string, len(columns))
	for i, column := range columns {
		names[i] = `"` + strings.ReplaceAll(column.Name(), `"`, `""`) + `"`
	}
	return strings.Join(names, ", ")
}

// scanTargets returns a new variable for each column, of a type that both databases accept for it.
func scanTargets(columns []*sql.ColumnType) []any {
	targets := make([]any, len(columns))
	for i, column := range columns {
		switch column.DatabaseTypeName() {
		case "BOOLEAN", "BOOL": // SQLite would otherwise return 0 and 1.
			targets[i] = new(bool)
		case "TEXT":
			targets[i] = new(string)
		default:
			targets[i] = new(int64)
		}
	}
	return targets
}

// Snapshot writes a consistent copy of s to a new SQLite file, and then runs finish as an update of that file.
// The file has no journal, so the caller must discard it after an error.
func (s *Store) Snapshot(ctx context.Context, path string, finish func(*Tx) error) (err error) {
	if s.postgres == nil {
		if err := s.vacuumInto(ctx, path); err != nil {
			return err
		}
	}
	file, err := OpenSQLite(ctx, path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	const pragmas = "PRAGMA journal_mode = OFF; PRAGMA secure_delete = ON; PRAGMA cache_size = -32768"
	if _, err := file.writer.ExecContext(ctx, pragmas); err != nil {
		return err
	}
	if s.postgres != nil {
		return file.Replace(ctx, s, func(*Tx) error { return nil }, finish)
	}
	return file.update(ctx, func(tx *Tx) error {
		if err := tx.exec("DELETE FROM postern_outbox"); err != nil {
			return err
		}
		return finish(tx)
	})
}

// vacuumInto copies a SQLite store to a file. It is slower than copying pages, but leaves out deleted data.
func (s *Store) vacuumInto(ctx context.Context, path string) error {
	bytesWritten := func() int64 {
		info, err := os.Stat(path)
		if err != nil {
			return 0
		}
		return info.Size()
	}
	var source string
	step := progress.Step{Name: "Copying the store", InBytes: true, Done: bytesWritten}
	err := s.readers.QueryRowContext(ctx, `SELECT file, (page_count - freelist_count) * page_size
		FROM pragma_database_list, pragma_page_count, pragma_freelist_count, pragma_page_size WHERE name = 'main'`).Scan(&source, &step.Total)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	// This needs its own connection: the readers cannot write any file, and the writer must stay available.
	db, err := openFile(source, "mode=rw", 1)
	if err != nil {
		return err
	}
	defer progress.Begin(ctx, step)()
	_, err = db.ExecContext(ctx, "VACUUM INTO $1", path)
	return errors.Join(err, db.Close())
}
