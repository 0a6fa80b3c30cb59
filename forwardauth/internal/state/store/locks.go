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
	// These keep a commit durable, and a frozen replica from holding its locks for long.
	configure = `SELECT set_config('lock_timeout', $1, true), set_config('idle_in_transaction_session_timeout', '10s', true),
	CASE WHEN current_setting('synchronous_commit') = 'off' THEN set_config('synchronous_commit', 'on', true) END`
	// Migrations take this lock to keep out the writes of every earlier version, so its key must stay.
	lockWhole  = "SELECT pg_advisory_xact_lock(hashtext('postern'), hashtext(current_schema()))"
	shareWhole = "SELECT pg_advisory_xact_lock_shared(hashtext('postern'), hashtext(current_schema()))"
	lockScope  = "SELECT pg_advisory_xact_lock($1)"
)

// How long an update waits for a lock before it lets go of all and starts over.
// While one waits for Whole, PostgreSQL queues every other behind it, so it
// gives up soonest, and then stays away for longer than it waited.
const (
	firstPatience = 100 * time.Millisecond
	lastPatience  = 800 * time.Millisecond
	scopePatience = time.Second
)

// updatePostgres returns the subjects of an update that may have been committed.
func (s *Store) updatePostgres(ctx context.Context, scope Scope, change func(*Tx) error) ([]string, error) {
	leave, err := s.lines.join(ctx, scope)
	if err != nil {
		return nil, fmt.Errorf("store: waiting for other updates: %w", err)
	}
	defer leave()
	for patience := firstPatience; ; patience = min(2*patience, lastPatience) {
		wait := patience
		pause := 2 * patience
		if scope != Whole {
			wait = scopePatience
			pause = rand.N(firstPatience)
		}
		changed, again, err := s.try(ctx, scope, wait, change)
		if errors.Is(err, errOutOfScope) {
			return s.updatePostgres(ctx, Whole, change)
		}
		if !again {
			return changed, err
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(pause):
		}
	}
}

// try makes one attempt. Again says that it met another's lock and left nothing behind.
func (s *Store) try(
	ctx context.Context,
	scope Scope,
	wait time.Duration,
	change func(*Tx) error,
) (changed []string, again bool, err error) {
	connection, err := s.writer.Conn(ctx)
	if err != nil {
		return nil, false, fmt.Errorf("store: %w", err)
	}
	p := &pipeline{ctx: ctx, connection: connection}
	defer p.close()
	p.queue(begin)
	p.queue(configure, strconv.FormatInt(wait.Milliseconds(), 10))
	if scope != Whole {
		p.queue(shareWhole)
		p.queue(lockScope, scope.key())
		p.queue(failOnNewerFormat, currentFormat)
	} else {
		p.queue(lockWhole)
		p.queue("SET LOCAL lock_timeout TO DEFAULT")
		p.queue(failOnNewerFormat, currentFormat)
		// Not with the first read: change runs once, and may look elsewhere before it reads.
		if err := p.flush(); err != nil {
			return nil, metLock(err), fmt.Errorf("store: %w", explainNewerFormat(err))
		}
	}
	tx := &Tx{Reader: &Reader{ctx: ctx, db: p, clock: s.Now}, scope: scope, pipeline: p}
	if err = change(tx); err == nil {
		p.ending = true
		err = s.finish(tx)
	}
	if err == nil && p.err == nil {
		changed = tx.changed
		p.commit()
	}
	// What change made of a failed statement does not count.
	if p.err != nil {
		return changed, scope != Whole && metLock(p.err), fmt.Errorf("store: %w", explainNewerFormat(p.err))
	}
	return changed, false, err
}

func metLock(err error) bool {
	const lockNotAvailable, deadlockDetected = "55P03", "40P01"
	failed, answered := errors.AsType[*pgconn.PgError](err)
	return answered && (failed.Code == lockNotAvailable || failed.Code == deadlockDetected)
}
