package store

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/pressly/goose/v3/lock"
)

// migrationWait is how long a process waits for another to finish migrating.
const migrationWait = 2 * time.Minute

// isPooled reports whether a pooler stands before the server. PgBouncer greets a
// client with a process id of its own making, since any process may serve it.
func isPooled(ctx context.Context, config *pgx.ConnConfig) (bool, error) {
	connection, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, updateTimeout)
	defer cancel()
	var process uint32
	err = connection.QueryRow(ctx, "SELECT pg_backend_pid()", pgx.QueryExecModeSimpleProtocol).Scan(&process)
	return process != connection.PgConn().PID(), errors.Join(err, connection.Close(ctx))
}

// prepareNothing has each statement sent whole, so that any process can run it.
func prepareNothing(config *pgx.ConnConfig) {
	if config.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
}

// lockMigrations keeps two processes from migrating at once. The lock is that
// which goose would take, but a transaction holds it: behind a pooler, a session's
// would stay with a connection that has passed to someone else.
func (s *Store) lockMigrations(ctx context.Context) (unlock func(), err error) {
	for deadline := time.Now().Add(migrationWait); time.Now().Before(deadline); time.Sleep(firstPatience) {
		held, err := s.readers.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
		if err != nil {
			return nil, err
		}
		unlock = func() { _ = held.Rollback() }
		var got bool
		err = held.QueryRowContext(ctx, "SELECT pg_try_advisory_xact_lock($1)", lock.DefaultLockID).Scan(&got)
		if got {
			if _, err = held.ExecContext(ctx, "SET LOCAL idle_in_transaction_session_timeout = 0"); err == nil {
				return unlock, nil
			}
		}
		// Waiting in the transaction could take the pooler's last connection from the holder.
		unlock()
		if err != nil {
			return nil, err
		}
	}
	return nil, errors.New("another process has been migrating it for two minutes: start again when it has finished")
}
