package store

import (
	"context"
	"database/sql"
	"fmt"
	"testing"

	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

// counting counts the statements that pass through it.
type counting struct {
	database
	statements *int
}

func (c counting) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	*c.statements++
	return c.database.ExecContext(ctx, query, args...)
}

func (c counting) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	*c.statements++
	return c.database.QueryContext(ctx, query, args...)
}

// writeInFew runs a change with each statement sent singly, and holds it to a number of them.
func writeInFew(t *testing.T, s *Store, what string, most int, change func(*Tx) error) {
	t.Helper()
	statements := 0
	write(t, s, func(tx *Tx) error {
		db := tx.db
		pipeline := tx.pipeline
		tx.db = counting{database: db, statements: &statements}
		tx.pipeline = nil
		defer func() {
			tx.db = db
			tx.pipeline = pipeline
		}()
		return change(tx)
	})
	if statements == 0 || statements > most {
		t.Errorf("%s took %d statements", what, statements)
	}
}

func TestATeamOrARoleGoesInAFewStatements(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		ok(t, storetest.Crowd(t.Context(), s.writer, 2000, noon))
		writeInFew(t, s, "retiring a role", 7, func(tx *Tx) error { return tx.Memberships().RebindRole("reader", "role", FormerRole) })
		writeInFew(t, s, "forgetting it", 6, func(tx *Tx) error { return tx.Memberships().UnbindRole("reader", FormerRole) })
		writeInFew(t, s, "removing a group", 7, func(tx *Tx) error { return tx.Teams().Delete("group", "staff") })
		r := s.Read(t.Context())
		told, err := r.Changes().RevocationsAfter(0, 5000)
		current, currentErr := value[int](r, `SELECT count(*) FROM postern_revocations r WHERE session_id = '' AND version = (SELECT version FROM postern_users WHERE id = r.user_id)
			AND expires_at = (SELECT expires_at FROM postern_sessions WHERE user_id = r.user_id)`)
		head, headErr := r.counter("revocations")
		ok(t, err, currentErr, headErr)
		if len(told) != 2400 || told[0].Seq != 1 || told[2399].Seq != head || head != 2400 || current != 2000 {
			t.Errorf("verifiers are told %d things up to %d, and the version of %d users", len(told), head, current)
		}
		if left := count(t, s, "memberships"); left != 2000 {
			t.Errorf("%d memberships are left", left)
		}
	})
}

func TestOneUsersThousandsGoInBatches(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		before := User{ID: "u", Name: "sam"}
		var names []string
		var all []*Session
		for i := range 1001 {
			names = append(names, fmt.Sprint(i))
			all = append(all, &Session{ID: fmt.Sprint(i), UserID: "u", ExpiresAt: noon})
		}
		for _, name := range names {
			before.AddMemberships(fromLogin(name))
		}
		before.AddLocal("group", FromAdmin, "7")
		writeInFew(t, s, "joining groups", 7, func(tx *Tx) error { return tx.Users().Save(nil, &before) })
		after := before
		after.RemoveMemberships(func(m Membership) bool { return m.Source == FromLogin && m.Name != names[0] })
		writeInFew(t, s, "leaving them", 4, func(tx *Tx) error { return tx.Users().Save(&before, &after) })
		if teams, memberships := count(t, s, "teams"), count(t, s, "memberships"); teams != 1001 || memberships != 2 {
			t.Errorf("%d teams and %d memberships", teams, memberships)
		}
		expectCounts(t, s.Read(t.Context()), []Membership{{Kind: "group", Name: "0"}, {Kind: "group", Name: "7"}, {Kind: "group", Name: "8"}})

		write(t, s, func(tx *Tx) error {
			for _, one := range all {
				ok(t, tx.Sessions().Save(one), tx.Grants().Save(&Grant{ID: one.ID, UserID: "u", SessionID: one.ID}))
			}
			return nil
		})
		writeInFew(t, s, "ending sessions", 14, func(tx *Tx) error {
			held, err := tx.Grants().OfSessions(all[1:])
			ok(t, err, tx.Grants().End(held), tx.Outbox().PostAll("logout", make([]Outgoing, len(held)), noon))
			return tx.Sessions().Delete(all[1:]...)
		})
		r := s.Read(t.Context())
		told, err := r.Changes().RevocationsAfter(0, 5000)
		live, liveErr := r.Grants().OfUser("u", "")
		ok(t, err, liveErr)
		if len(told) != 1000 || len(live) != 1 || count(t, s, "sessions") != 1 || count(t, s, "outbox") != 1000 {
			t.Fatalf("%d revocations, and %d grants live", len(told), len(live))
		}
		for i, revocation := range told {
			if revocation.Seq != int64(i+1) || revocation.SessionID != all[i+1].ID || !revocation.ExpiresAt.Equal(noon) {
				t.Fatalf("revocation %d is %+v", i, revocation)
			}
		}
	})
}
