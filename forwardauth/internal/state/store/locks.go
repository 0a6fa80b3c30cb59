package store

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// Each statement must see what was committed while the one before it waited for a lock.
	begin = "BEGIN ISOLATION LEVEL READ COMMITTED"
	// These settings make the commit durable, and stop a frozen replica from holding its locks for long.
	configure = `SELECT set_config('lock_timeout', $1, true), set_config('idle_in_transaction_session_timeout', '10s', true),
	CASE WHEN current_setting('synchronous_commit') = 'off' THEN set_config('synchronous_commit', 'on', true) END`
	// Migrations take this lock to keep out the writes of every earlier version, so its key must stay.
	lockGlobal  = "SELECT pg_advisory_xact_lock(hashtext('postern'), hashtext(current_schema()))"
	shareGlobal = "SELECT pg_advisory_xact_lock_shared(hashtext('postern'), hashtext(current_schema()))"
	lockScope   = "SELECT pg_advisory_xact_lock($1)"
)

// These limit how long an update waits for a lock before it releases all its locks and starts again.
// While an update waits for the global lock, PostgreSQL queues every other update behind it. Such an update therefore
// has the shortest timeout, which grows from minLockWait to maxLockWait, and it pauses for longer than it waited.
const (
	minLockWait   = 100 * time.Millisecond
	maxLockWait   = 800 * time.Millisecond
	scopeLockWait = time.Second
)

// updatePostgres runs an update, and retries it after a lock conflict. It returns the subjects that it may have changed.
func (s *Store) updatePostgres(ctx context.Context, scope Scope, change func(*Tx) error) ([]string, error) {
	leave, err := s.queues.join(ctx, scope)
	if err != nil {
		return nil, fmt.Errorf("store: waiting for other updates: %w", err)
	}
	defer leave()
	for backoff := minLockWait; ; backoff = min(2*backoff, maxLockWait) {
		wait := backoff
		pause := 2 * backoff
		if scope != GlobalScope {
			wait = scopeLockWait
			pause = rand.N(minLockWait)
		}
		changed, retry, err := s.attemptUpdate(ctx, scope, wait, change)
		if errors.Is(err, errOutOfScope) {
			return s.updatePostgres(ctx, GlobalScope, change)
		}
		if !retry {
			return changed, err
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(pause):
		}
	}
}

// attemptUpdate makes one attempt at an update. It sets retry if the attempt was rolled back because of a lock conflict.
func (s *Store) attemptUpdate(
	ctx context.Context,
	scope Scope,
	wait time.Duration,
	change func(*Tx) error,
) (changed []string, retry bool, err error) {
	connection, err := s.writer.Conn(ctx)
	if err != nil {
		return nil, false, fmt.Errorf("store: %w", err)
	}
	p := &pipeline{ctx: ctx, connection: connection}
	defer p.close()
	if err := beginUpdate(p, scope, wait); err != nil {
		return nil, isLockConflict(err), fmt.Errorf("store: %w", explainNewerFormat(err))
	}
	tx := &Tx{Reader: &Reader{ctx: ctx, db: p, clock: s.Now}, scope: scope, pipeline: p}
	changed, err = s.changeAndCommit(tx, change)
	// The error of a failed statement takes precedence, because change may have ignored or replaced it.
	if p.err != nil {
		retry = scope != GlobalScope && isLockConflict(p.err)
		return changed, retry, fmt.Errorf("store: %w", explainNewerFormat(p.err))
	}
	return changed, false, err
}

// beginUpdate starts a transaction that locks a scope and checks the store's format.
func beginUpdate(p *pipeline, scope Scope, wait time.Duration) error {
	p.queue(begin)
	p.queue(configure, strconv.FormatInt(wait.Milliseconds(), 10))
	if scope != GlobalScope {
		p.queue(shareGlobal)
		p.queue(lockScope, scope.key())
		p.queue(failOnNewerFormat, currentFormat)
		return nil
	}
	p.queue(lockGlobal)
	p.queue("SET LOCAL lock_timeout TO DEFAULT")
	p.queue(failOnNewerFormat, currentFormat)
	// The global lock cannot wait for the first read. The change runs only once,
	// and it may look at something outside the database before it reads.
	return p.flush()
}

// changeAndCommit runs change in a PostgreSQL transaction. It returns the changed subjects
// if it tried to commit. The caller must also check the pipeline's error, which covers the commit.
func (s *Store) changeAndCommit(tx *Tx, change func(*Tx) error) ([]string, error) {
	if err := change(tx); err != nil {
		return nil, err
	}
	tx.pipeline.ending = true
	if err := s.beforeCommit(tx); err != nil {
		return nil, err
	}
	if tx.pipeline.err != nil {
		return nil, tx.pipeline.err
	}
	tx.pipeline.commit()
	return tx.changed, nil
}

// isLockConflict reports whether PostgreSQL ended a statement because of a lock timeout or a deadlock.
func isLockConflict(err error) bool {
	const lockNotAvailable = "55P03"
	const deadlockDetected = "40P01"
	failed, isPgError := errors.AsType[*pgconn.PgError](err)
	return isPgError && (failed.Code == lockNotAvailable || failed.Code == deadlockDetected)
}
