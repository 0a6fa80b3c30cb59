package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// A newer Postern may migrate the store while this process has it open. From then on this process must write nothing,
// because it does not know what the rows mean. Every write therefore checks the format inside its own transaction.
//
// On SQLite that is enough, since there is one writer. On PostgreSQL a migration must also keep writers out until it
// commits: it begins with lockGlobal, which every update takes before it checks, and then with lockUsedTables.

// lockUsedTables keeps out [Store.RecordUses], the one write that takes no advisory lock.
const lockUsedTables = "LOCK TABLE postern_sessions, postern_api_tokens IN SHARE MODE"

// currentFormat is the format that this version reads and writes. It is the number of the last migration.
var currentFormat = countMigrations()

func countMigrations() int {
	files, err := fs.Glob(migrations, "migrations/*.sql")
	if err != nil {
		panic(err) // only a malformed pattern is an error
	}
	return len(files)
}

// selectFormat reads the table in which goose records each migration, in the migration's own transaction.
const selectFormat = "SELECT COALESCE(MAX(version_id), 0) FROM goose_db_version"

// newerFormatMarker begins the text that failOnNewerFormat cannot convert to a number.
const newerFormatMarker = "postern_format_"

// failOnNewerFormat aborts a PostgreSQL transaction if the format is newer than $1. An update may be sent in one batch
// with its COMMIT, so the server has to refuse it: a result would be read too late.
const failOnNewerFormat = "SELECT ('" + newerFormatMarker + "' || MAX(version_id))::integer FROM goose_db_version WHERE version_id > $1"

// NewerFormatError means that a newer Postern has migrated the store. It matches [ErrNewer].
type NewerFormatError struct {
	Format int
}

func (e *NewerFormatError) Error() string {
	return fmt.Sprintf("the store has format %d, from a newer Postern; "+
		"this one reads up to format %d and has changed nothing: upgrade Postern",
		e.Format, currentFormat)
}

// Unwrap returns [ErrNewer].
func (e *NewerFormatError) Unwrap() error {
	return ErrNewer
}

// CheckFormat returns a [NewerFormatError] if a newer Postern has migrated the store.
func (s *Store) CheckFormat(ctx context.Context) error {
	return s.Read(ctx).checkFormat()
}

func (r *Reader) checkFormat() error {
	format, err := value[int](r, selectFormat)
	if err != nil {
		return err
	}
	if format > currentFormat {
		return &NewerFormatError{Format: format}
	}
	return nil
}

// explainNewerFormat turns the failure of failOnNewerFormat into a [NewerFormatError]. It returns any other error unchanged.
func explainNewerFormat(err error) error {
	const invalidTextRepresentation = "22P02"
	failed, isPgError := errors.AsType[*pgconn.PgError](err)
	if !isPgError || failed.Code != invalidTextRepresentation {
		return err
	}
	// The message is in the server's language, but always quotes the text.
	_, quoted, found := strings.Cut(failed.Message, newerFormatMarker)
	if !found {
		return err
	}
	afterDigits := strings.TrimLeft(quoted, "0123456789")
	format, parseErr := strconv.Atoi(strings.TrimSuffix(quoted, afterDigits))
	if parseErr != nil {
		return err
	}
	return &NewerFormatError{Format: format}
}
