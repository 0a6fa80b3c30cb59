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
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil, ErrMissing
	} else if err != nil {
		return nil, err
	}
	// With mode=ro, SQLite would leave its -wal and -shm files behind.
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+"?mode=rw&_pragma=busy_timeout(4000)&_pragma=query_only(1)")
	if err != nil {
		return nil, err
	}
	return (&Store{readers: db, writer: db}).ifCurrent(ctx)
}

// InspectPostgres is [InspectSQLite] for PostgreSQL.
func InspectPostgres(ctx context.Context, address string) (*Store, error) {
	config, err := parsePostgres(address)
	if err != nil {
		return nil, err
	}
	prepareNothing(config)
	db := stdlib.OpenDB(*config)
	return (&Store{readers: db, writer: db, postgres: config}).ifCurrent(ctx)
}

// ifCurrent reads goose's table itself, since goose would create it.
func (s *Store) ifCurrent(ctx context.Context) (*Store, error) {
	const undefinedTable = "42P01"
	ctx, cancel := context.WithTimeout(ctx, 2*queryTimeout)
	defer cancel()
	var format int
	err := s.readers.QueryRowContext(ctx, selectFormat).Scan(&format)
	failed, answered := errors.AsType[*pgconn.PgError](err)
	switch {
	case answered && failed.Code == undefinedTable, err == nil && format == 0:
		err = ErrMissing
	case err != nil:
	case format < currentFormat:
		err = fmt.Errorf("%w (format %d, not %d)", ErrOld, format, currentFormat)
	case format > currentFormat:
		err = fmt.Errorf("%w (format %d, not %d)", ErrNewer, format, currentFormat)
	default:
		return s, nil
	}
	return nil, errors.Join(err, s.Close())
}
