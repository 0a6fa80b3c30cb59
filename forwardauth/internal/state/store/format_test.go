package store

import (
	"database/sql"
	"errors"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

const recordNextFormat = "INSERT INTO goose_db_version (version_id, is_applied) SELECT MAX(version_id) + 1, true FROM goose_db_version"

func expectNextFormat(t *testing.T, what string, err error) {
	t.Helper()
	newer, isNewer := errors.AsType[*NewerFormatError](err)
	if !isNewer || newer.Format != currentFormat+1 {
		t.Errorf("%s: got %v, want the refusal of format %d", what, err, currentFormat+1)
	}
}

// writeInEveryWay starts an update in the global scope, a scoped update that reads nothing, and a call of RecordUses.
// The function that it returns waits for them, and checks that none has written.
func writeInEveryWay(t *testing.T, s *Store) (expectNothingWritten func()) {
	updates := make(chan error, 2)
	for _, scope := range []Scope{GlobalScope, TopicScope("late")} {
		go func() {
			updates <- s.UpdateIn(t.Context(), scope, func(tx *Tx) error {
				return tx.exec("INSERT INTO postern_meta (name, value) VALUES ('late', '') ON CONFLICT DO NOTHING")
			})
		}()
	}
	uses := make(chan error, 1)
	go func() {
		_, err := s.RecordUses(t.Context(), SessionLastUsed, map[string]time.Time{"s": noon.Add(time.Minute)})
		uses <- err
	}()
	return func() {
		t.Helper()
		expectNextFormat(t, "an update", <-updates)
		expectNextFormat(t, "an update", <-updates)
		ok(t, <-uses)
		if count(t, s, "meta WHERE name = 'late'") != 0 {
			t.Error("an update was committed")
		}
		if !seenAt(t, s, "s").Equal(noon) {
			t.Error("a use was recorded")
		}
	}
}

func TestNothingIsWrittenToANewerFormat(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, fill)
		ok(t, s.CheckFormat(t.Context()))

		write(t, open.must(t), func(tx *Tx) error { return tx.exec(recordNextFormat) })
		expectNextFormat(t, "the check", s.CheckFormat(t.Context()))
		expectNothingWritten := writeInEveryWay(t, s)
		expectNothingWritten()
	})
}

// awaitBlocked waits until a number of connections are waiting, directly or not, for the locks of a transaction.
func awaitBlocked(t *testing.T, db *sql.DB, holder *sql.Tx, connections int) {
	t.Helper()
	const countBlocked = `WITH RECURSIVE blocked (pid) AS (
		SELECT $1::integer UNION SELECT a.pid FROM pg_stat_activity a, blocked b WHERE b.pid = ANY (pg_blocking_pids(a.pid))
	) SELECT count(*) - 1 FROM blocked`
	var process int
	ok(t, holder.QueryRow("SELECT pg_backend_pid()").Scan(&process))
	deadline := time.Now().Add(time.Minute)
	for time.Now().Before(deadline) {
		var blocked int
		ok(t, db.QueryRow(countBlocked, process).Scan(&blocked))
		if blocked >= connections {
			return
		}
		time.Sleep(5 * time.Millisecond)
	}
	t.Fatalf("%d connections never waited", connections)
}

func TestWritesThatWaitedForANewerMigrationAreRefused(t *testing.T) {
	open := backends["postgres"](t)
	s := open.must(t)
	write(t, s, fill)
	// The second use of a statement takes its locks at another stage than the first.
	_, err := s.RecordUses(t.Context(), SessionLastUsed, map[string]time.Time{"s": noon})
	ok(t, err)

	newer := open.must(t)
	migration, err := newer.readers.Begin()
	ok(t, err)
	defer func() { _ = migration.Rollback() }()
	for _, statement := range []string{lockGlobal, lockUsedTables, recordNextFormat} {
		_, err := migration.Exec(statement)
		ok(t, err)
	}
	expectNothingWritten := writeInEveryWay(t, s)
	awaitBlocked(t, newer.readers, migration, 3)
	ok(t, migration.Commit())
	expectNothingWritten()
}

func TestEveryMigrationKeepsWritersOut(t *testing.T) {
	files, err := fs.Glob(migrations, "migrations/*.sql")
	ok(t, err)
	for i, file := range files {
		format := i + 1
		number, err := goose.NumericComponent(file)
		ok(t, err)
		if number != int64(format) {
			t.Errorf("%s must have the number %d", file, format)
		}
		text, err := fs.ReadFile(migrations, file)
		ok(t, err)
		if format > 1 && !strings.Contains(string(text), lockGlobal) {
			t.Errorf("on PostgreSQL, %s must begin with: %s", file, lockGlobal)
		}
		// Format 3 renames those tables, which locks them too.
		if format > 3 && !strings.Contains(string(text), lockUsedTables) {
			t.Errorf("on PostgreSQL, %s must go on with: %s", file, lockUsedTables)
		}
	}
}

func TestAMigrationOutlastsADeadlockWithAnOldReader(t *testing.T) {
	address := storetest.Postgres(t)
	db, err := sql.Open("pgx", address)
	ok(t, err)
	t.Cleanup(func() { ok(t, db.Close()) })
	files, err := fs.Sub(migrations, "migrations")
	ok(t, err)
	provider, err := goose.NewProvider(goose.DialectPostgres, db, dialectFS{FS: files, dialect: goose.DialectPostgres})
	ok(t, err)
	_, err = provider.UpTo(t.Context(), 2)
	ok(t, err)

	reader, err := db.Begin()
	ok(t, err)
	defer func() { _ = reader.Rollback() }()
	// With a long timeout here, it is the migration that PostgreSQL rolls back.
	_, err = reader.Exec("SET LOCAL deadlock_timeout = '1min'; SELECT count(*) FROM sessions")
	ok(t, err)
	opened := make(chan error, 1)
	go func() {
		s, err := OpenPostgres(t.Context(), address)
		if err != nil {
			opened <- err
			return
		}
		opened <- s.Close()
	}()
	awaitBlocked(t, db, reader, 1)
	_, err = reader.Exec("SELECT count(*) FROM users")
	ok(t, err)
	ok(t, reader.Commit())
	ok(t, <-opened)
}
