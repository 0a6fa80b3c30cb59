package store

import (
	"context"
	"errors"
	"os"

	"github.com/postern/postern/forwardauth/internal/base/progress"
)

// Snapshot writes one instant of s, and then what finish does, to a new SQLite
// file. It keeps no journal, so after an error the file is worthless.
func (s *Store) Snapshot(ctx context.Context, path string, finish func(*Tx) error) (err error) {
	if s.postgres == nil {
		if err := s.vacuumInto(ctx, path); err != nil {
			return err
		}
	}
	file, err := OpenSQLite(ctx, path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if _, err := file.writer.ExecContext(ctx, "PRAGMA journal_mode = OFF; PRAGMA secure_delete = ON; PRAGMA cache_size = -32768"); err != nil {
		return err
	}
	if s.postgres != nil {
		return file.Replace(ctx, s, func(*Tx) error { return nil }, finish)
	}
	return file.update(ctx, func(tx *Tx) error { return errors.Join(tx.exec("DELETE FROM postern_outbox"), finish(tx)) })
}

// vacuumInto is slower than copying pages would be, but takes along nothing that was deleted.
func (s *Store) vacuumInto(ctx context.Context, path string) error {
	var source string
	step := progress.Step{Name: "Copying the store", InBytes: true, Done: func() int64 {
		if info, err := os.Stat(path); err == nil {
			return info.Size()
		}
		return 0
	}}
	err := s.readers.QueryRowContext(ctx, `SELECT file, (page_count - freelist_count) * page_size
		FROM pragma_database_list, pragma_page_count, pragma_freelist_count, pragma_page_size WHERE name = 'main'`).Scan(&source, &step.Total)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	// The readers may write no file at all, and the writer must stay free.
	db, err := openFile(source, "mode=rw", 1)
	if err != nil {
		return err
	}
	defer progress.Begin(ctx, step)()
	_, err = db.ExecContext(ctx, "VACUUM INTO $1", path)
	return errors.Join(err, db.Close())
}
