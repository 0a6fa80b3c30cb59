package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// The reasons why a reachable store refuses writes.
const (
	readOnly = "the database is read-only"
	diskFull = "the store's disk is full"
	// SQLite gives an I/O error for most writes that find no room.
	diskFails = "the store's disk is full, or failing"
)

const (
	// probeBytes is the size of the write that tests for recovery. It is larger than a
	// typical update, so that a few free pages are not mistaken for a recovery.
	probeBytes = 256 << 10

	connectionLife = time.Hour
	// shortConnectionLife applies while the database is read-only, and for recoveryChecks
	// checks afterwards, because a new connection may reach the server that has been promoted.
	shortConnectionLife = 500 * time.Millisecond
	recoveryChecks      = 2
)

type writability struct {
	fault              atomic.Pointer[string]
	recoveryChecksLeft int
}

// faultOf returns the reason why the store refuses writes, or "" if err does not indicate one.
func faultOf(err error) string {
	if failed, isPgError := errors.AsType[*pgconn.PgError](err); isPgError {
		switch failed.Code {
		case "25006": // read_only_sql_transaction
			return readOnly
		case "53100": // disk_full
			return diskFull
		default:
			return ""
		}
	}
	if failed, isSQLiteError := errors.AsType[*sqlite.Error](err); isSQLiteError {
		switch failed.Code() & 0xff { // the primary result code
		case codes.SQLITE_READONLY:
			return readOnly
		case codes.SQLITE_FULL:
			return diskFull
		case codes.SQLITE_IOERR:
			return diskFails
		default:
			return ""
		}
	}
	if errors.Is(err, syscall.ENOSPC) {
		return diskFull
	}
	return ""
}

// Explain adds the cause and the remedy to an error from a read-only or full store. It returns any other error unchanged.
func Explain(err error) error {
	fault := faultOf(err)
	switch fault {
	case "":
		return err
	case readOnly:
		return fmt.Errorf(`%s: name the primary in "database", or let this user write to "data_dir" (%w)`, fault, err)
	default:
		return fmt.Errorf("%s: make room there; nothing stored is lost (%w)", fault, err)
	}
}

// recordWriteFault remembers an update's error if it shows that later updates will fail too. It returns the explained error.
func (s *Store) recordWriteFault(err error) error {
	if fault := faultOf(err); fault != "" {
		s.writes.fault.Store(&fault)
	}
	return Explain(err)
}

// WriteFault returns the reason why the store refuses writes, or "" if none is known.
func (s *Store) WriteFault() string {
	if fault := s.writes.fault.Load(); fault != nil {
		return *fault
	}
	return ""
}

// CheckWritable keeps [Store.WriteFault] up to date. It writes only to test whether
// a known fault is over. Call it every second, from one goroutine.
func (s *Store) CheckWritable(ctx context.Context) error {
	var readOnlySetting string
	if s.postgres != nil {
		// The error is ignored, because the process's poll of the change log reports an outage.
		readOnlySetting, _ = value[string](s.Read(ctx), "SELECT current_setting('transaction_read_only')")
		if readOnlySetting == "on" {
			s.writes.fault.Store(new(readOnly))
		}
		s.renewConnections()
	}
	fault := s.writes.fault.Load()
	if fault == nil {
		return nil
	}
	if readOnlySetting == "on" {
		return errors.New(readOnly)
	}
	if err := s.probeWrite(ctx); err != nil {
		return err
	}
	s.writes.fault.CompareAndSwap(fault, nil)
	return nil
}

// probeWrite writes a large row and deletes it again.
func (s *Store) probeWrite(ctx context.Context) error {
	// The data is random, so that PostgreSQL cannot compress it.
	var filler strings.Builder
	for filler.Len() < probeBytes {
		filler.WriteString(token.Random())
	}
	const insert = "INSERT INTO postern_meta (name, value) VALUES ('trial', $1) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
	err := s.UpdateIn(ctx, TopicScope("trial"), func(tx *Tx) error {
		return tx.exec(insert, filler.String())
	})
	if err != nil {
		return err
	}
	return s.UpdateIn(ctx, TopicScope("trial"), func(tx *Tx) error {
		return tx.exec("DELETE FROM postern_meta WHERE name = 'trial'")
	})
}

// renewConnections shortens the life of connections while the database is read-only, and restores it afterwards.
func (s *Store) renewConnections() {
	life := shortConnectionLife
	switch {
	case s.WriteFault() == readOnly:
		s.writes.recoveryChecksLeft = recoveryChecks
	case s.writes.recoveryChecksLeft == 0:
		return
	default:
		s.writes.recoveryChecksLeft--
		if s.writes.recoveryChecksLeft == 0 {
			life = connectionLife
		}
	}
	s.readers.SetConnMaxLifetime(life)
	s.searchReaders.SetConnMaxLifetime(life)
	s.writer.SetConnMaxLifetime(life)
}
