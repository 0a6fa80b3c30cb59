package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// Why a store cannot be inspected.
var (
	ErrMissing = errors.New("there is no installation there")
	ErrOld     = errors.New("it is from an older Postern")
	ErrNewer   = errors.New("it is from a newer Postern")
)

// InspectSQLite opens a database file for reading. It creates and migrates nothing.
func InspectSQLite(ctx context.Context, path string) (*Store, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrMissing
	}
	if err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		return nil, ErrMissing
	}
	// With mode=ro, SQLite would leave its -wal and -shm files behind.
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+"?mode=rw&_pragma=busy_timeout(4000)&_pragma=query_only(1)")
	if err != nil {
		return nil, err
	}
	return (&Store{readers: db, writer: db}).requireCurrentFormat(ctx)
}

// InspectPostgres is [InspectSQLite] for PostgreSQL.
func InspectPostgres(ctx context.Context, address string) (*Store, error) {
	config, err := parsePostgres(address)
	if err != nil {
		return nil, err
	}
	disablePreparedStatements(config)
	db := stdlib.OpenDB(*config)
	return (&Store{readers: db, writer: db, postgres: config}).requireCurrentFormat(ctx)
}

// requireCurrentFormat returns s if it has the current format. Otherwise it closes s and returns an error.
func (s *Store) requireCurrentFormat(ctx context.Context) (*Store, error) {
	if err := s.inspectFormat(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// inspectFormat reads goose's version table directly, because goose would create the table if it were missing.
func (s *Store) inspectFormat(ctx context.Context) error {
	const undefinedTable = "42P01"
	ctx, cancel := context.WithTimeout(ctx, 2*queryTimeout)
	defer cancel()
	var format int
	err := s.readers.QueryRowContext(ctx, selectFormat).Scan(&format)
	failed, isPgError := errors.AsType[*pgconn.PgError](err)
	switch {
	case isPgError && failed.Code == undefinedTable:
		return ErrMissing
	case err != nil:
		return err
	case format == 0:
		return ErrMissing
	case format < currentFormat:
		return fmt.Errorf("%w (format %d, not %d)", ErrOld, format, currentFormat)
	case format > currentFormat:
		return fmt.Errorf("%w (format %d, not %d)", ErrNewer, format, currentFormat)
	default:
		return nil
	}
}
