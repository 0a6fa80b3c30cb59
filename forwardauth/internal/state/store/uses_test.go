package store

import (
	"errors"
	"slices"
	"testing"
	"time"
)

func seenAt(t *testing.T, s *Store, id string) time.Time {
	t.Helper()
	session, err := s.Read(t.Context()).Sessions().ByID(id)
	ok(t, err)
	return session.SeenAt
}

func TestUsesOnlyMoveForwards(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		later := noon.Add(time.Minute)
		write(t, s, fill)
		changes := count(t, s, "changes")
		for _, at := range []time.Time{later, noon} {
			for _, kind := range []LastUsedColumn{SessionLastUsed, APITokenLastUsed} {
				if busy, err := s.RecordUses(t.Context(), kind, map[string]time.Time{"s": at, "t": at, "ended": at}); err != nil || len(busy) > 0 {
					t.Fatal(busy, err)
				}
			}
			token, err := s.Read(t.Context()).APITokens().ByID("t")
			ok(t, err)
			if seen := seenAt(t, s, "s"); !seen.Equal(later) || !token.UsedAt.Equal(later) {
				t.Errorf("after a use at %v: %v and %v", at, seen, token.UsedAt)
			}
		}
		if count(t, s, "sessions") != 1 || count(t, s, "changes") != changes {
			t.Error("a use made a session, or was logged as a change")
		}
	})
}

func TestUsesWaitForNoUpdate(t *testing.T) {
	open := backends["postgres"](t)
	later := noon.Add(time.Minute)
	s := open.must(t)
	other := open.must(t)
	write(t, s, func(tx *Tx) error {
		return errors.Join(fill(tx), tx.Sessions().Save(&Session{ID: "free", UserID: "u"}))
	})
	uses := map[string]time.Time{"s": later, "free": later}
	write(t, other, func(tx *Tx) error {
		_, err := column[string](tx.Reader, "SELECT id FROM postern_sessions WHERE id = 's' FOR UPDATE")
		busy, useErr := s.RecordUses(t.Context(), SessionLastUsed, uses)
		if !slices.Equal(busy, []string{"s"}) || !seenAt(t, s, "free").Equal(later) {
			t.Errorf("beside an update: %q were busy", busy)
		}
		return errors.Join(err, useErr)
	})
	if busy, err := s.RecordUses(t.Context(), SessionLastUsed, uses); err != nil || len(busy) > 0 || !seenAt(t, s, "s").Equal(later) {
		t.Errorf("after it: %q were busy, %v", busy, err)
	}
}
