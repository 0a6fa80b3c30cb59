package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	_ "modernc.org/sqlite" // the driver

	"github.com/postern/postern/forwardauth/internal/base/token"
)

//go:embed migrations/*.sql
var migrations embed.FS

// OpenSQLite opens a database file, creating and migrating it as needed. Only
// its owner can read what it creates.
func OpenSQLite(ctx context.Context, path string) (*Store, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	unlock, err := lockFile(ctx, path+".lock")
	if err != nil {
		return nil, err
	}
	defer unlock()
	const durable = "_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=foreign_keys(1)&_pragma=journal_size_limit(16777216)"
	s := &Store{}
	if s.writer, err = openFile(path, durable+"&_txlock=immediate", 1); err != nil {
		return nil, err
	}
	if s.readers, err = openFile(path, "_pragma=query_only(1)", 4); err != nil {
		return nil, errors.Join(err, s.writer.Close())
	}
	if s.browsers, err = openFile(path, "_pragma=query_only(1)", browsingConnections); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if err := s.migrate(ctx, goose.DialectSQLite3); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), s.Close())
	}
	return s, nil
}

func openFile(path, options string, connections int) (*sql.DB, error) {
	// Never open a file that exists: closing it would drop this process's SQLite locks.
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err == nil {
		err = file.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+"?_pragma=busy_timeout(15000)&"+options)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	return db, nil
}

// RenameDurably puts a finished file in its place, so that it stays there after a power cut.
func RenameDurably(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(to))
	if err != nil {
		return err
	}
	_ = dir.Sync() // not every file system can
	return dir.Close()
}

// lockFile keeps two processes from migrating at once. It borrows SQLite's
// file lock, which works on every system and dies with its holder.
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

func parsePostgres(address string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(address)
	if err != nil {
		// The driver's message would quote the address, password and all.
		return nil, errors.New("database: the URL cannot be read; percent-encode any special characters in its password")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = queryTimeout
	}
	seekPrimary(config, address)
	return config, nil
}

// OpenPostgres connects to a database and migrates it as needed.
func OpenPostgres(ctx context.Context, address string) (*Store, error) {
	config, err := parsePostgres(address)
	if err != nil {
		return nil, err
	}
	pooled, err := isPooled(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("database: %w", err)
	}
	if pooled {
		prepareNothing(config)
	}
	s := &Store{
		pooled:   pooled,
		readers:  stdlib.OpenDB(*config),
		writer:   sql.OpenDB(batching{Connector: stdlib.GetConnector(*config)}),
		postgres: config,
		name:     token.Random(),
	}
	s.browsers = openBrowsers(*config)
	for db, connections := range map[*sql.DB]int{s.browsers: browsingConnections, s.readers: 8, s.writer: 12} {
		db.SetMaxOpenConns(connections)
		db.SetMaxIdleConns(connections)
		db.SetConnMaxLifetime(connectionLife)
	}
	s.writer.SetConnMaxIdleTime(time.Minute)
	unlock, err := s.lockMigrations(ctx)
	if err == nil {
		err = s.migrate(ctx, goose.DialectPostgres)
		unlock()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("database: %w", err), s.Close())
	}
	return s, nil
}

func (s *Store) migrate(ctx context.Context, dialect goose.Dialect) error {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(dialect, s.writer, inDialect{FS: files, dialect: dialect}, goose.WithDisableGlobalRegistry(true))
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
		if !metLock(err) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("other connections kept its tables locked for two minutes: stop the old replicas and start again: %w", err)
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(firstPatience):
		}
	}
}
