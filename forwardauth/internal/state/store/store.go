// Package store keeps Postern's records in SQLite or PostgreSQL, with one body
// of SQL for both.
//
// Read with [Store.Read] and write with [Store.Update] or [Store.UpdateIn].
// Updates in one [Scope] run one at a time across all processes, so whatever an
// update reads of its scope still holds when it writes. A write that can change
// a verdict also appends to the change log ([ChangeReader.After]), by which
// every process learns what to forget.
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
)

// Store is an open database.
type Store struct {
	readers, writer *sql.DB
	browsers        *sql.DB         // nil in a store that is only inspected
	postgres        *pgx.ConnConfig // nil for SQLite
	name            string          // tells this store's announcements from others'
	writes          writability
	pooled          bool
	lines           lines

	// Now, if set before first use, replaces the clock by which memberships end.
	Now func() time.Time
	// OnChange hears the subjects that an Update touched, before Update returns.
	// Set it before first use.
	OnChange func(ctx context.Context, subjects []string)
}

// Close closes the database.
func (s *Store) Close() (err error) {
	if s.browsers != nil {
		err = s.browsers.Close()
	}
	return errors.Join(err, s.readers.Close(), s.writer.Close())
}

// Readers is how many reads can run at once.
func (s *Store) Readers() int { return s.readers.Stats().MaxOpenConnections }

type database interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Reader answers questions on behalf of one request.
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

// Read returns a Reader whose every query sees all that was committed before it.
func (s *Store) Read(ctx context.Context) *Reader {
	return &Reader{ctx: ctx, db: s.readers, clock: s.Now}
}

// ReadInstant runs read with a Reader whose queries all see one instant of one database.
func (s *Store) ReadInstant(ctx context.Context, read func(*Reader) error) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	instant, err := s.beginInstant(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = instant.Rollback() }()
	return read(&Reader{ctx: ctx, db: instant, clock: s.Now})
}

func (s *Store) beginInstant(ctx context.Context) (*sql.Tx, error) {
	options := &sql.TxOptions{ReadOnly: true}
	if s.postgres != nil {
		options.Isolation = sql.LevelRepeatableRead
	}
	instant, err := s.readers.BeginTx(ctx, options)
	if err != nil {
		return nil, fmt.Errorf("store: %w", err)
	}
	return instant, nil
}

// Tx is an update in progress.
type Tx struct {
	*Reader
	scope    Scope
	pipeline *pipeline // nil for SQLite
	changed  []string
	numbered []numbered
}

// Update runs change once, alone, in a transaction, which is on disk when Update
// returns nil. If change fails, nothing is written, unless its error is [Kept].
func (s *Store) Update(ctx context.Context, change func(*Tx) error) error {
	return s.UpdateIn(ctx, Whole, change)
}

// UpdateIn is Update for a change that decides by one scope, and by what only
// updates in [Whole] change: rules, keys and names. It may run change again, so
// change must leave nothing behind but its results.
func (s *Store) UpdateIn(ctx context.Context, scope Scope, change func(*Tx) error) error {
	// A client that hangs up must not cancel the record of its failed guess.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), updateTimeout)
	defer cancel()
	var kept Kept
	err := s.run(ctx, scope, func(tx *Tx) error {
		kept = Kept{}
		if err := change(tx); !errors.As(err, &kept) {
			return err
		}
		return nil
	})
	if err != nil {
		return s.noted(err)
	}
	return kept.Err
}

// Kept marks an error of an update whose writes must stand all the same, such
// as the record of a wrong guess.
type Kept struct{ Err error }

func (k Kept) Error() string { return k.Err.Error() }

// update is Update with no limit on its time.
func (s *Store) update(ctx context.Context, change func(*Tx) error) error {
	return s.run(ctx, Whole, change)
}

func (s *Store) run(ctx context.Context, scope Scope, change func(*Tx) error) (err error) {
	var changed []string
	if s.postgres != nil {
		changed, err = s.updatePostgres(ctx, scope, change)
	} else {
		changed, err = s.updateSQLite(ctx, change)
	}
	// A commit that reports an error may still have happened.
	if len(changed) > 0 && s.OnChange != nil {
		s.OnChange(ctx, changed)
	}
	return err
}

// updateSQLite knows no scopes, since SQLite has one writer.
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
	if err := s.finish(tx); err != nil {
		return nil, err
	}
	if err := transaction.Commit(); err != nil {
		return tx.changed, fmt.Errorf("store: %w", err)
	}
	return tx.changed, nil
}

// finish writes what comes just before a commit.
func (s *Store) finish(tx *Tx) error {
	if err := tx.logChanges(); err != nil {
		return err
	}
	if err := s.announce(tx); err != nil {
		return err
	}
	return tx.writeNumbered()
}
