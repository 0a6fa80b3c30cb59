package store

import (
	"context"
	"errors"
	"testing"
)

func TestReadsDoNotWaitForBrowsing(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, fill)
		// Rows that are left open hold their connection, as a long search does.
		for range searchConnections {
			rows, err := s.ReadForSearch(t.Context()).db.QueryContext(context.Background(), "SELECT id FROM postern_users")
			ok(t, err)
			t.Cleanup(func() { ok(t, rows.Err(), rows.Close()) })
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		waited := make(chan error)
		go func() {
			_, err := s.ReadForSearch(ctx).Users().List(UserQuery{Page: Page{Limit: 1}})
			waited <- err
		}()
		for s.searchReaders.Stats().WaitCount == 0 {
			select {
			case err := <-waited:
				t.Fatalf("one more search did not wait its turn: %v", err)
			default:
			}
			_, err := s.Read(t.Context()).Sessions().ByID("s")
			ok(t, err)
		}
		write(t, s, func(tx *Tx) error { return tx.Metadata().Set("name", "other") })
		_, err := s.Read(t.Context()).Sessions().ByID("s")
		ok(t, err)
		if s.readers.Stats().InUse != 0 {
			t.Error("browsing holds a connection of the readers")
		}
		cancel()
		if !errors.Is(<-waited, context.Canceled) {
			t.Error("the search that waited was not given up")
		}
	})
}

func TestSearchesKeepNoPlan(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		r := s.ReadForSearch(t.Context())
		_, err := r.Users().Search(UserQuery{Page: Page{Limit: 1}, Search: "text"})
		ok(t, err)
		if s.postgres == nil {
			return
		}
		kept, err := column[string](r, "SELECT statement FROM pg_prepared_statements")
		ok(t, err)
		if len(kept) > 0 {
			t.Errorf("PostgreSQL keeps a plan for %q", kept)
		}
	})
}
