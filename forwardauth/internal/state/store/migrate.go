package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"

	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
	_ "modernc.org/sqlite" // the driver
)

//go:embed migrations/*.sql
var migrations embed.FS

// migrationWait is how long a process waits for another to finish migrating.
const migrationWait = 2 * time.Minute

// migrate brings the store to the current format. The caller must hold the migration lock.
func (s *Store) migrate(ctx context.Context, dialect goose.Dialect) error {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(dialect, s.writer, dialectFS{FS: files, dialect: dialect}, goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	current, err := provider.GetDBVersion(ctx)
	if err != nil {
		return err
	}
	if current > int64(currentFormat) {
		return &NewerFormatError{Format: int(current)}
	}
	// A replica that is still serving reads tables in another order than a migration locks them.
	// If PostgreSQL ends that deadlock by rolling the migration back, it can simply run again.
	deadline := time.Now().Add(migrationWait)
	for {
		_, err = provider.Up(ctx)
		if !isLockConflict(err) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("other connections kept its tables locked for two minutes: stop the old replicas and start again: %w", err)
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(minLockWait):
		}
	}
}

func (s *Store) migratePostgres(ctx context.Context) error {
	unlock, err := s.lockMigrations(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	return s.migrate(ctx, goose.DialectPostgres)
}

// lockFile stops two processes from migrating a SQLite store at once.
// It uses SQLite's own file lock, which works on every system and is released when its process dies.
func lockFile(ctx context.Context, path string) (unlock func(), err error) {
	db, err := openFile(path, "_pragma=journal_mode(OFF)&_txlock=immediate", 1)
	if err != nil {
		return nil, err
	}
	held, err := db.BeginTx(ctx, nil)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w (run Postern as the user who owns data_dir)", path, err), db.Close())
	}
	return func() {
		_ = held.Rollback()
		_ = db.Close()
	}, nil
}

// lockMigrations stops two processes from migrating a PostgreSQL store at once.
func (s *Store) lockMigrations(ctx context.Context) (unlock func(), err error) {
	deadline := time.Now().Add(migrationWait)
	for time.Now().Before(deadline) {
		transaction, err := s.readers.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
		if err != nil {
			return nil, err
		}
		unlock = func() { _ = transaction.Rollback() }
		locked, err := tryMigrationLock(ctx, transaction)
		if err != nil {
			unlock()
			return nil, err
		}
		if locked {
			return unlock, nil
		}
		// Waiting inside the transaction could take the pooler's last connection from the process that is migrating.
		unlock()
		time.Sleep(minLockWait)
	}
	return nil, errors.New("another process has been migrating it for two minutes: start again when it has finished")
}

// tryMigrationLock tries to take goose's advisory lock for the length of a transaction. Goose would take it for the
// session, but behind a pooler a session's lock stays with a connection that is then given to another client.
func tryMigrationLock(ctx context.Context, transaction *sql.Tx) (bool, error) {
	var locked bool
	err := transaction.QueryRowContext(ctx, "SELECT pg_try_advisory_xact_lock($1)", lock.DefaultLockID).Scan(&locked)
	if err != nil {
		return false, err
	}
	if !locked {
		return false, nil
	}
	if _, err := transaction.ExecContext(ctx, "SET LOCAL idle_in_transaction_session_timeout = 0"); err != nil {
		return false, err
	}
	return true, nil
}

// dialectFS filters migrations for one database, because the two have no common syntax for triggers. The lines after
// "-- only DIALECT" apply to that dialect alone, up to the next such line or to "-- both".
type dialectFS struct {
	fs.FS
	dialect goose.Dialect
}

func (d dialectFS) Open(name string) (fs.File, error) {
	file, err := d.FS.Open(name)
	if err != nil {
		return nil, err
	}
	if !strings.HasSuffix(name, ".sql") {
		return file, nil
	}
	text, err := fs.ReadFile(d.FS, name)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	var filtered strings.Builder
	applies := true
	for line := range strings.Lines(string(text)) {
		trimmed := strings.TrimSpace(line)
		dialect, isMarker := strings.CutPrefix(trimmed, "-- only ")
		switch {
		case isMarker:
			applies = dialect == string(d.dialect)
		case trimmed == "-- both":
			applies = true
		case applies:
			filtered.WriteString(line)
		}
	}
	return filteredFile{File: file, text: strings.NewReader(filtered.String())}, nil
}

type filteredFile struct {
	fs.File
	text io.Reader
}

func (r filteredFile) Read(p []byte) (int, error) {
	return r.text.Read(p)
}
