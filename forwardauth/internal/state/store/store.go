// Package store keeps Postern's records in SQLite or PostgreSQL. Almost all of its SQL is shared by both.
//
// Queries are grouped by subject, and each subject has a file with its record, its reader and its writer.
// [Store.Read] returns a [Reader], which provides the readers:
//
//	user, err := db.Read(ctx).Users().ByID(id)
//
// A write is a function that [Store.Update] or [Store.UpdateIn] runs in a transaction. Its [Tx] provides the
// writers, which can also read:
//
//	err := db.UpdateIn(ctx, store.UserScope(id), func(tx *store.Tx) error {
//		return tx.APITokens().DeleteOfUser(id)
//	})
//
// Updates in the same [Scope] run one at a time across all processes, so what an update has read from its scope
// is still true when it writes. A write that can change an access decision also appends to the change log.
// Every process follows that log with [ChangeReader.After] to invalidate its caches.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

// ErrNotFound means that there is no such record.
var ErrNotFound = errors.New("not found")

const (
	queryTimeout  = 4 * time.Second
	updateTimeout = 20 * time.Second
	// longUpdateTimeout is far more than the largest import takes.
	longUpdateTimeout = 5 * time.Minute
)

// searchConnections is how many lists and searches can run at once. Further ones wait.
const searchConnections = 2

// Store is an open database.
type Store struct {
	readers       *sql.DB
	writer        *sql.DB
	searchReaders *sql.DB         // nil if the store was opened for inspection
	postgres      *pgx.ConnConfig // nil for SQLite
	senderID      string          // identifies this store's own notifications
	writes        writability
	pooled        bool // whether the connections go through a pooler such as PgBouncer
	queues        scopeQueues

	// Now replaces the clock that decides whether memberships, links and similar records have expired.
	// Set it before first use, or leave it nil.
	Now func() time.Time
	// OnChange is called with the subjects that an update changed, before the update returns.
	// Set it before first use.
	OnChange func(ctx context.Context, subjects []string)
}

// Close closes the database.
func (s *Store) Close() error {
	var err error
	if s.searchReaders != nil {
		err = s.searchReaders.Close()
	}
	return errors.Join(err, s.readers.Close(), s.writer.Close())
}

// MaxReaders returns how many reads can run at once.
func (s *Store) MaxReaders() int {
	return s.readers.Stats().MaxOpenConnections
}

// database is a connection pool, a transaction or a [pipeline].
type database interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Reader runs queries with the context of one request.
type Reader struct {
	ctx   context.Context
	db    database
	clock func() time.Time
}

func (r *Reader) now() time.Time {
	if r.clock == nil {
		return time.Now()
	}
	return r.clock()
}

// Read returns a Reader. Each of its queries sees everything that was committed before that query began.
func (s *Store) Read(ctx context.Context) *Reader {
	return &Reader{ctx: ctx, db: s.readers, clock: s.Now}
}

// ReadConsistent calls read with a Reader whose queries all see the same snapshot of the same database server.
func (s *Store) ReadConsistent(ctx context.Context, read func(*Reader) error) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	transaction, err := s.beginConsistentRead(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = transaction.Rollback() }()
	return read(&Reader{ctx: ctx, db: transaction, clock: s.Now})
}

func (s *Store) beginConsistentRead(ctx context.Context) (*sql.Tx, error) {
	options := &sql.TxOptions{ReadOnly: true}
	if s.postgres != nil {
		options.Isolation = sql.LevelRepeatableRead
	}
	transaction, err := s.readers.BeginTx(ctx, options)
	if err != nil {
		return nil, fmt.Errorf("store: %w", err)
	}
	return transaction, nil
}

// Tx is the transaction of an update in progress.
type Tx struct {
	*Reader
	scope          Scope
	pipeline       *pipeline // nil for SQLite
	changed        []string
	pendingInserts []numberedInsert
}

// Update runs change exactly once in a transaction, while no other update runs. The transaction is on disk when
// Update returns nil. If change returns an error, nothing is written unless that error is a [CommitAnyway].
func (s *Store) Update(ctx context.Context, change func(*Tx) error) error {
	return s.UpdateIn(ctx, GlobalScope, change)
}

// UpdateIn is like [Store.Update], but lets updates in other scopes run at the same time. The change may depend only
// on the records of its scope and on those that only updates in [GlobalScope] modify: rules, keys and names.
// UpdateIn may run change more than once, so change must have no side effects other than setting its results.
func (s *Store) UpdateIn(ctx context.Context, scope Scope, change func(*Tx) error) error {
	// A client must not be able to avoid the record of a failed attempt by disconnecting.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), updateTimeout)
	defer cancel()
	var committed CommitAnyway
	err := s.run(ctx, scope, func(tx *Tx) error {
		committed = CommitAnyway{}
		err := change(tx)
		if errors.As(err, &committed) {
			return nil
		}
		return err
	})
	if err != nil {
		return s.recordWriteFault(err)
	}
	return committed.Err
}

// CommitAnyway wraps an error to make an update commit its writes and then return Err.
// For example, a wrong password must be counted although the sign-in fails.
type CommitAnyway struct {
	Err error
}

func (k CommitAnyway) Error() string {
	return k.Err.Error()
}

// update is like [Store.Update], but has no timeout.
func (s *Store) update(ctx context.Context, change func(*Tx) error) error {
	return s.run(ctx, GlobalScope, change)
}

func (s *Store) run(ctx context.Context, scope Scope, change func(*Tx) error) error {
	var changed []string
	var err error
	if s.postgres != nil {
		changed, err = s.updatePostgres(ctx, scope, change)
	} else {
		changed, err = s.updateSQLite(ctx, change)
	}
	// A commit that reports an error may still have succeeded, so caches are invalidated in either case.
	if len(changed) > 0 && s.OnChange != nil {
		s.OnChange(ctx, changed)
	}
	return err
}

// updateSQLite runs an update and returns the subjects that it may have changed.
// It ignores scopes, because SQLite allows only one writer at a time.
func (s *Store) updateSQLite(ctx context.Context, change func(*Tx) error) (changed []string, err error) {
	transaction, err := s.writer.BeginTx(ctx, nil)
	if err != nil {
		return nil, fmt.Errorf("store: %w", err)
	}
	defer func() { _ = transaction.Rollback() }()
	tx := &Tx{Reader: &Reader{ctx: ctx, db: transaction, clock: s.Now}}
	if err := tx.checkFormat(); err != nil {
		return nil, err
	}
	if err := change(tx); err != nil {
		return nil, err
	}
	if err := s.beforeCommit(tx); err != nil {
		return nil, err
	}
	if err := transaction.Commit(); err != nil {
		return tx.changed, fmt.Errorf("store: %w", err)
	}
	return tx.changed, nil
}

// beforeCommit writes the change log, the notifications and the pending numbered rows.
func (s *Store) beforeCommit(tx *Tx) error {
	if err := tx.logChanges(); err != nil {
		return err
	}
	if err := s.notifyChanges(tx); err != nil {
		return err
	}
	return tx.flushNumbered()
}

// UpdateBulk is like [Store.Update] for a change to very many records.
// It may take minutes, and it is rolled back if ctx ends first.
func (s *Store) UpdateBulk(ctx context.Context, change func(*Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, longUpdateTimeout)
	defer cancel()
	return s.recordWriteFault(s.update(ctx, change))
}

// ReadForSearch is like [Store.Read] for lists and searches. They have their own connection pool,
// so that an access check or a sign-in never waits for a search.
func (s *Store) ReadForSearch(ctx context.Context) *Reader {
	if s.searchReaders == nil {
		return s.Read(ctx)
	}
	return &Reader{ctx: ctx, db: s.searchReaders, clock: s.Now}
}
