package store

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// opener opens one database, as many times as it is called.
type opener func() (*Store, error)

var backends = map[string]func(*testing.T) opener{
	"sqlite": func(t *testing.T) opener {
		path := filepath.Join(t.TempDir(), "odd ?#% name", "postern.db")
		return func() (*Store, error) { return OpenSQLite(t.Context(), path) }
	},
	"postgres": func(t *testing.T) opener {
		address := storetest.Postgres(t)
		return func() (*Store, error) { return OpenPostgres(t.Context(), address) }
	},
}

func (open opener) must(t *testing.T) *Store {
	t.Helper()
	s, err := open()
	ok(t, err)
	t.Cleanup(func() { ok(t, s.Close()) })
	return s
}

// conform runs one test against both stores.
func conform(t *testing.T, test func(*testing.T, opener)) {
	for name, backend := range backends {
		t.Run(name, func(t *testing.T) { test(t, backend(t)) })
	}
}

func ok(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, s *Store, change func(*Tx) error) {
	t.Helper()
	ok(t, s.Update(t.Context(), change))
}

func count(t *testing.T, s *Store, table string) int {
	t.Helper()
	rows, err := value[int](s.Read(t.Context()), "SELECT count(*) FROM postern_"+table)
	ok(t, err)
	return rows
}

const note Ticket[string] = "note"

func fromLogin(group string) Membership {
	return Membership{Kind: "group", Name: group, Source: FromLogin, Provider: "work", ProviderGroup: group}
}

// fill writes a row of every kind, each to expire an hour after noon.
func fill(tx *Tx) error {
	later := noon.Add(time.Hour)
	user := &User{ID: "u", Name: "Sam", Email: "Sam@example.com", Disabled: true, CreatedAt: noon, Memberships: []Membership{fromLogin("staff")}}
	ended := &Session{ID: "ended", UserID: "u", ExpiresAt: later}
	return errors.Join(
		tx.Users().Save(nil, user), tx.Metadata().Set("name", "value"), tx.SigningKeys().Save(&SigningKey{ID: "k"}),
		tx.Identities().Save(&Identity{Provider: "work", Subject: "1", UserID: "u"}), tx.Factors().Save(&Factor{ID: "f", UserID: "u"}),
		tx.Sessions().Save(&Session{ID: "s", UserID: "u", Methods: []string{"pwd", "otp"}, SecondFactor: true, SeenAt: noon, ExpiresAt: later}),
		tx.Sessions().Save(ended), tx.Sessions().Delete(ended), tx.Grants().Save(&Grant{ID: "g", UserID: "u", SessionID: "s", ExpiresAt: later}),
		tx.APITokens().Save(&APIToken{ID: "t", UserID: "u", Hash: "h"}), tx.Definitions().Save(RoleDefinition, "r", "body"),
		note.Put(tx, "secret", "u", "text", later), tx.Throttles().Spend(noon, Bucket{Name: "b", Burst: 1, Refill: time.Hour}),
		tx.AccessRequests().Save(&AccessRequest{ID: "a", UserID: "u", ExpiresAt: later}), tx.Events().Add(Event{CreatedAt: noon, Action: "login"}),
		tx.Outbox().Post("kind", "body", noon), tx.SCIM().SaveUser(&ProvisionedUser{UserID: "u"}), tx.SCIM().SaveGroup(&ProvisionedGroup{ID: "g"}),
		tx.Denials().Replace([]Identifier{{Value: "kim@example.com"}}, []Membership{{Kind: Denial, Name: "group:barred", EndsAt: later}}),
		tx.Statistics().Save(&Statistic{Kind: "k", ExpiresAt: later}),
		tx.Links().Save(&Link{SecretHash: "h", Purpose: ResetLink, UserID: "u", Email: "Sam@example.com", ExpiresAt: later}),
	)
}

func TestRecordsComeBackAsWritten(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, fill)
		r := open.must(t).Read(t.Context())
		user, err := r.Users().ByName("sAM")
		session, sessionErr := r.Sessions().ByID("s")
		ok(t, err, sessionErr)
		if user.Name != "Sam" || !user.Disabled || !user.CreatedAt.Equal(noon) || !slices.Equal(user.Memberships, []Membership{fromLogin("staff")}) {
			t.Errorf("user: %+v", user)
		}
		if !session.SecondFactor || !slices.Equal(session.Methods, []string{"pwd", "otp"}) || !session.CreatedAt.IsZero() {
			t.Errorf("session: %+v", session)
		}
		for _, garbage := range []string{"nobody", "a\x00b", "\xff", "' OR 1=1 --"} {
			if _, err := r.Users().ByName(garbage); !errors.Is(err, ErrNotFound) {
				t.Errorf("%q: %v", garbage, err)
			}
		}
	})
}

func TestFailedUpdateWritesNothing(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		failure := errors.New("no")
		s.OnChange = func(context.Context, []string) { t.Error("a change was announced") }
		if err := s.Update(t.Context(), func(tx *Tx) error { return cmp.Or(fill(tx), failure) }); !errors.Is(err, failure) {
			t.Fatal(err)
		}
		if count(t, s, "users")+count(t, s, "changes") != 0 {
			t.Error("rows were left")
		}
	})
}

func TestProcessesStartAndWriteAtOnce(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		stores := make([]*Store, 3)
		errs := make([]error, 3)
		var group sync.WaitGroup
		for i := range stores {
			group.Go(func() { stores[i], errs[i] = open() })
		}
		group.Wait()
		ok(t, errs...)
		write(t, stores[0], fill)

		var taken atomic.Int32
		bucket := Bucket{Name: "shared", Burst: 1, Refill: time.Second}
		for i := range 12 {
			group.Go(func() {
				if err := stores[i%3].Update(t.Context(), func(tx *Tx) error {
					if _, err := note.Take(tx, "secret", noon); err == nil {
						taken.Add(1)
					}
					return tx.Throttles().Spend(noon, bucket)
				}); err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		wait, err := stores[1].Read(t.Context()).Throttles().Wait(noon, bucket)
		ok(t, err, stores[0].Close(), stores[1].Close(), stores[2].Close())
		if taken.Load() != 1 || wait != 12*time.Second {
			t.Errorf("the ticket was taken %d times, and 12 turns cost %v", taken.Load(), wait)
		}
	})
}

func TestChangeLog(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		reader := s.Read(t.Context())
		change := func(subjects ...string) Position {
			write(t, s, func(tx *Tx) error { tx.changed = subjects; return nil })
			head, err := reader.Changes().Head()
			ok(t, err)
			return head
		}
		a := change("a")
		b := change("b", "c")
		last := change("d")
		expect := func(after Position, want ...string) {
			t.Helper()
			got, head, err := reader.Changes().After(after)
			if err != nil || head != last || !slices.Equal(got, want) {
				t.Errorf("after %v: got %q up to %v, %v", after, got, head, err)
			}
		}
		descends := func(want bool, marks ...Position) {
			t.Helper()
			if got, err := reader.Changes().ContainsAll(marks); err != nil || got != want {
				t.Errorf("descends from %v: got %v, %v", marks, got, err)
			}
		}
		expect(Position{}, "a", "b", "c", "d")
		expect(a, "b", "c", "d")
		expect(last)
		descends(true, Position{}, a, b, last)

		// An older copy takes over, makes the very same change, and goes on.
		lost := last
		write(t, s, func(tx *Tx) error {
			return errors.Join(tx.exec("DELETE FROM postern_changes WHERE seq > $1", b.Seq), tx.exec("UPDATE postern_counters SET value = $1 WHERE name = 'changes'", b.Seq))
		})
		last = b
		expect(lost, Everything)
		last = change("d")
		if last.Seq != lost.Seq {
			t.Fatalf("the counter did not repeat: %v, %v", lost, last)
		}
		expect(lost, Everything)
		last = change("e")
		expect(lost, Everything)
		expect(b, "d", "e")
		descends(false, a, lost, last)

		write(t, s, func(tx *Tx) error { return tx.exec("DELETE FROM postern_changes WHERE subject = 'b'") })
		expect(a, Everything)
	})
}

func TestListenerHearsOtherProcesses(t *testing.T) {
	open := backends["postgres"](t)
	writer := open.must(t)
	listener := open.must(t)
	heard := make(chan string, 1000)
	listener.OnChange = func(_ context.Context, subjects []string) { heard <- subjects[0] }
	go func() { _ = listener.Listen(t.Context()) }()
	for range 1000 { // until it has connected
		write(t, writer, func(tx *Tx) error { tx.MarkChanged("someone"); return nil })
		select {
		case subject := <-heard:
			if subject != "someone" {
				t.Errorf("heard %q", subject)
			}
			return
		case <-time.After(10 * time.Millisecond):
		}
	}
	t.Error("heard nothing")
}

func TestSweep(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, fill)
		expiring := []string{"sessions", "grants", "tickets", "links", "throttles", "access_requests", "outbox", "revocations", "audit_events"}
		for want, at := range []time.Time{noon.Add(time.Hour - time.Millisecond), noon.Add(24 * time.Hour)} {
			ok(t, s.Sweep(t.Context(), at, time.Hour))
			for _, table := range expiring {
				if got := count(t, s, table); got != 1-want {
					t.Errorf("%s at %v: %d rows", table, at, got)
				}
			}
		}
		if count(t, s, "users")+count(t, s, "api_tokens")+count(t, s, "teams") != 3 {
			t.Error("something that does not expire was swept")
		}
	})
}

func TestTicketsExpireUnswept(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, fill)
		r := s.Read(t.Context())
		before, err := note.Exists(r, "secret", noon)
		after, afterErr := note.Exists(r, "secret", noon.Add(time.Hour))
		otherKind, otherErr := Ticket[string]("other").Exists(r, "secret", noon)
		ok(t, err, afterErr, otherErr)
		if !before || after || otherKind {
			t.Errorf("before %t, after %t, as another kind %t", before, after, otherKind)
		}
	})
}

func TestSearchAndPaging(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, func(tx *Tx) (err error) {
			for _, name := range []string{"ann", "Bea", "cy_1", "cyx1", "dee100%"} {
				err = errors.Join(err, tx.Users().Save(nil, &User{ID: name, Name: name, Memberships: []Membership{{Kind: "group", Name: name[:1], Source: FromAdmin}}}))
			}
			return err
		})
		for want, query := range map[string]UserQuery{
			"ann Bea": {Page: Page{Limit: 2}}, "cy_1 cyx1": {Kind: "group", Name: "c"}, "cy_1": {Search: "Y_"}, "dee100%": {Search: "%"},
			"Bea": {Page: Page{After: "ANN", Limit: 1}}, "cyx1": {Search: "x", Kind: "group", Name: "c", Page: Page{After: "b"}},
		} {
			query.Limit = cmp.Or(query.Limit, 10)
			users, err := s.Read(t.Context()).Users().List(query)
			var names []string
			for _, user := range users {
				names = append(names, user.Name)
			}
			if got := strings.Join(names, " "); err != nil || got != want {
				t.Errorf("%+v: got %q, %v", query, got, err)
			}
		}
	})
}

func TestDeletingATeamOrARoleTakesOnlyItsOwn(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		user := &User{ID: "u", Name: "sam"}
		user.SetLocal("org", []string{"acme", "acme2"})
		user.SetLocal("group", []string{"acme"})
		user.SetLocal("role", []string{"own", "own@org:acme2", "owner", "owner@org:acme", "owner@org:acme2", "owner@group:acme"})
		write(t, s, func(tx *Tx) error {
			return errors.Join(tx.Users().Save(nil, user), tx.Sessions().Save(&Session{ID: "s", UserID: "u", ExpiresAt: noon}), tx.Teams().Delete("org", "acme"), tx.Memberships().UnbindRole("own", "role"))
		})
		got, err := s.Read(t.Context()).Users().ByID("u")
		told, toldErr := s.Read(t.Context()).Changes().RevocationsAfter(0, 10)
		ok(t, err, toldErr)
		if names := slices.Concat(got.Names("org"), got.Names("group"), got.Names("role")); strings.Join(names, " ") != "acme2 acme owner owner@group:acme owner@org:acme2" {
			t.Errorf("left: %q", names)
		}
		if len(told) != 2 || told[1].Version != got.Version {
			t.Errorf("verifiers are told %+v of version %d", told, got.Version)
		}
	})
}

func TestCopyCarriesEveryTableBothWays(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		first := backends["sqlite"](t).must(t)
		middle := open.must(t)
		last := backends["sqlite"](t).must(t)
		write(t, first, fill)
		nothing := func(*Tx) error { return nil }
		ok(t, middle.Replace(t.Context(), first, nothing, nothing), last.Replace(t.Context(), middle, nothing, nothing))
		tables, err := column[string](first.Read(t.Context()),
			`SELECT substr(name, 9) FROM sqlite_master WHERE type = 'table' AND name LIKE 'postern%'
				AND substr(name, 9) NOT IN ('changes', 'outbox', 'counters', 'member_counts')`)
		ok(t, err)
		for _, table := range tables {
			if want, got := count(t, first, table), count(t, last, table); want == 0 || got != want {
				t.Errorf("%s: %d rows became %d", table, want, got)
			}
		}
		for _, s := range []*Store{middle, last} {
			expectCounts(t, s.Read(t.Context()), []Membership{{Kind: "group", Name: "staff"}})
		}
		want, err := first.Read(t.Context()).Sessions().ByID("s")
		got, gotErr := last.Read(t.Context()).Sessions().ByID("s")
		ok(t, err, gotErr)
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, func(tx *Tx) error {
			return tx.exec("INSERT INTO goose_db_version (version_id, is_applied) VALUES (999, true)")
		})
		before := appliedMigrations(t, s)
		if _, err := open(); err == nil || !strings.Contains(err.Error(), "from a newer Postern") {
			t.Errorf("got %v", err)
		}
		if appliedMigrations(t, s) != before {
			t.Error("the version table changed")
		}
	})
}

func TestFullDatabaseFailsCleanly(t *testing.T) {
	s := backends["sqlite"](t).must(t)
	write(t, s, fill)
	grow := func(tx *Tx) error {
		return errors.Join(tx.Users().Delete("u"), tx.Metadata().Set("big", strings.Repeat("x", 1<<20)))
	}
	write(t, s, func(tx *Tx) error { return tx.exec("PRAGMA max_page_count = 1") })
	if err := s.Update(t.Context(), grow); err == nil || !strings.Contains(err.Error(), "disk is full") {
		t.Fatalf("got %v", err)
	}
	if verdict, err := value[string](s.Read(t.Context()), "PRAGMA integrity_check"); verdict != "ok" || count(t, s, "users") != 1 {
		t.Errorf("damaged: %s, %v", verdict, err)
	}
	write(t, s, func(tx *Tx) error { return tx.exec("PRAGMA max_page_count = 100000") })
	write(t, s, grow)
}

func appliedMigrations(t *testing.T, s *Store) int {
	t.Helper()
	rows, err := value[int](s.Read(t.Context()), "SELECT count(*) FROM goose_db_version")
	ok(t, err)
	return rows
}
