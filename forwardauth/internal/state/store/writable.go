package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Why a store that answers takes no writes.
const (
	readOnly = "the database is read-only"
	diskFull = "the store's disk is full"
	// SQLite gives an I/O error for most writes that find no room.
	diskFails = "the store's disk is full, or failing"
)

const (
	// trialBytes is more than a usual update writes, so that a few free pages do not pass for a recovery.
	trialBytes = 256 << 10
	// While the database is read-only, and for a few checks after, connections
	// are short-lived: a new one may lead to the server that has been promoted.
	connectionLife, shortConnectionLife = time.Hour, 500 * time.Millisecond
	settlingChecks                      = 2
)

type writability struct {
	fault    atomic.Pointer[string]
	settling int
}

func faultOf(err error) string {
	if failed, is := errors.AsType[*pgconn.PgError](err); is {
		return map[string]string{"25006": readOnly, "53100": diskFull}[failed.Code]
	}
	if failed, is := errors.AsType[*sqlite.Error](err); is {
		return map[int]string{codes.SQLITE_READONLY: readOnly, codes.SQLITE_FULL: diskFull, codes.SQLITE_IOERR: diskFails}[failed.Code()&0xff]
	}
	if errors.Is(err, syscall.ENOSPC) {
		return diskFull
	}
	return ""
}

// Explain puts the cause and the way out before an error of a store that takes no writes.
func Explain(err error) error {
	switch fault := faultOf(err); fault {
	case "":
		return err
	case readOnly:
		return fmt.Errorf(`%s: name the primary in "database", or let this user write to "data_dir" (%w)`, fault, err)
	default:
		return fmt.Errorf("%s: make room there; nothing stored is lost (%w)", fault, err)
	}
}

// noted remembers an update's error if it says that the next will fail too.
func (s *Store) noted(err error) error {
	if fault := faultOf(err); fault != "" {
		s.writes.fault.Store(&fault)
	}
	return Explain(err)
}

// Unwritable says why the store takes no writes, or "" if nothing speaks against it.
func (s *Store) Unwritable() string {
	if fault := s.writes.fault.Load(); fault != nil {
		return *fault
	}
	return ""
}

// CheckWritable keeps [Store.Unwritable] current. It writes only to see whether
// a fault is over. Call it every second, from one goroutine.
func (s *Store) CheckWritable(ctx context.Context) error {
	var setting string
	if s.postgres != nil {
		setting, _ = value[string](s.Read(ctx), "SELECT current_setting('transaction_read_only')") // an outage is the follower's to report
		if setting == "on" {
			s.writes.fault.Store(new(readOnly))
		}
		s.renewConnections()
	}
	fault := s.writes.fault.Load()
	if fault == nil {
		return nil
	}
	if setting == "on" {
		return errors.New(readOnly)
	}
	var filler strings.Builder
	for filler.Len() < trialBytes {
		filler.WriteString(token.Random()) // PostgreSQL would compress anything else
	}
	err := s.UpdateIn(ctx, OfTopic("trial"), func(tx *Tx) error {
		return tx.exec(
			"INSERT INTO postern_meta (name, value) VALUES ('trial', $1) ON CONFLICT (name) DO UPDATE SET value = excluded.value",
			filler.String(),
		)
	})
	if err == nil {
		err = s.UpdateIn(ctx, OfTopic("trial"), func(tx *Tx) error { return tx.exec("DELETE FROM postern_meta WHERE name = 'trial'") })
	}
	if err == nil {
		s.writes.fault.CompareAndSwap(fault, nil)
	}
	return err
}

func (s *Store) renewConnections() {
	life := shortConnectionLife
	switch {
	case s.Unwritable() == readOnly:
		s.writes.settling = settlingChecks
	case s.writes.settling == 0:
		return
	default:
		s.writes.settling--
		if s.writes.settling == 0 {
			life = connectionLife
		}
	}
	s.readers.SetConnMaxLifetime(life)
	s.browsers.SetConnMaxLifetime(life)
	s.writer.SetConnMaxLifetime(life)
}

// seekPrimary keeps a list of hosts from leading to a standby, which would take
// no writes and tell of revocations late.
func seekPrimary(config *pgx.ConnConfig, address string) {
	several := slices.ContainsFunc(
		config.Fallbacks,
		func(other *pgconn.FallbackConfig) bool { return other.Host != config.Host || other.Port != config.Port },
	)
	if several && config.ValidateConnect == nil && !strings.Contains(address, "target_session_attrs=") {
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
}
