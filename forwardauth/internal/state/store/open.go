package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	_ "modernc.org/sqlite" // the driver

	"github.com/postern/postern/forwardauth/internal/base/token"
)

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
	s.writer, err = openFile(path, durable+"&_txlock=immediate", 1)
	if err != nil {
		return nil, err
	}
	s.readers, err = openFile(path, "_pragma=query_only(1)", 4)
	if err != nil {
		return nil, errors.Join(err, s.writer.Close())
	}
	s.searchReaders, err = openFile(path, "_pragma=query_only(1)", searchConnections)
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if err := s.migrate(ctx, goose.DialectSQLite3); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), s.Close())
	}
	return s, nil
}

// openFile opens a connection pool for a SQLite file, which it creates if necessary.
func openFile(path, options string, connections int) (*sql.DB, error) {
	if err := createIfMissing(path); err != nil {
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

// createIfMissing creates an empty file that only its owner can read.
// It never opens an existing file, because closing that would release this process's SQLite locks on it.
func createIfMissing(path string) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return file.Close()
}

// RenameDurably renames a file and syncs its directory, so that the new name survives a power cut.
func RenameDurably(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(to))
	if err != nil {
		return err
	}
	_ = dir.Sync() // Not every file system can sync a directory.
	return dir.Close()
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
	requirePrimary(config, address)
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
		disablePreparedStatements(config)
	}
	s := &Store{
		pooled:        pooled,
		readers:       stdlib.OpenDB(*config),
		searchReaders: openSearchReaders(*config),
		writer:        sql.OpenDB(batchConnector{Connector: stdlib.GetConnector(*config)}),
		postgres:      config,
		senderID:      token.Random(),
	}
	configurePool(s.searchReaders, searchConnections)
	configurePool(s.readers, 8)
	configurePool(s.writer, 12)
	s.writer.SetConnMaxIdleTime(time.Minute)
	if err := s.migratePostgres(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("database: %w", err), s.Close())
	}
	return s, nil
}

func configurePool(db *sql.DB, connections int) {
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	db.SetConnMaxLifetime(connectionLife)
}

// openSearchReaders opens a pool on which PostgreSQL plans each search for its own text. A prepared statement on a
// large table soon gets a generic plan, which lowercases and escapes the text again for each column of each row,
// and takes twice as long.
func openSearchReaders(config pgx.ConnConfig) *sql.DB {
	disablePreparedStatements(&config)
	return stdlib.OpenDB(config)
}

// requirePrimary makes a URL with several hosts connect only to the primary, unless the URL says otherwise.
// A standby would refuse writes and report revocations late.
func requirePrimary(config *pgx.ConnConfig, address string) {
	severalHosts := slices.ContainsFunc(config.Fallbacks, func(other *pgconn.FallbackConfig) bool {
		return other.Host != config.Host || other.Port != config.Port
	})
	if severalHosts && config.ValidateConnect == nil && !strings.Contains(address, "target_session_attrs=") {
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
}

// isPooled reports whether connections go through a pooler. PgBouncer gives each client an invented process id,
// because any server process may serve it, so that id differs from the one that the server reports.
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

// disablePreparedStatements makes pgx send the text of each statement, so that any server process can run it.
func disablePreparedStatements(config *pgx.ConnConfig) {
	if config.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
}
