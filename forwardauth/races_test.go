package forwardauth_test

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

// pair is two replicas on one store.
type pair [2]*World

func newPair(t *testing.T) pair {
	w := NewWorld(t)
	return pair{w, w.Replica()}
}

// race runs a request on each replica. On PostgreSQL it lets both read and neither write
// until both wait. So unless a lock keeps them apart, each decides by what the other changes.
func (p pair) race(request func(i int, w *World) *Answer) (answers [2]*Answer) {
	var group sync.WaitGroup
	start := func() {
		for i, w := range p {
			group.Go(func() { answers[i] = request(i, w) })
		}
	}
	if w := p[0]; w.Config.Database == "" {
		start()
	} else {
		gate, err := w.DB().Begin()
		Must(w, err)
		_, err = gate.Exec(`LOCK postern_counters, postern_factors, postern_grants, postern_links, postern_memberships,
			postern_sessions, postern_throttles, postern_tickets, postern_users IN EXCLUSIVE MODE`)
		Must(w, err)
		start()
		Eventually(w, "two updates that wait", func() bool {
			var waiting int
			Must(w, gate.QueryRow(`SELECT count(*) FROM pg_locks l JOIN pg_database d ON d.oid = l.database
				WHERE d.datname = current_database() AND NOT granted`).Scan(&waiting))
			return waiting >= 2
		})
		Must(w, gate.Rollback())
	}
	group.Wait()
	return answers
}

func statuses(answers [2]*Answer) []int {
	return slices.Sorted(slices.Values([]int{answers[0].StatusCode, answers[1].StatusCode}))
}

func TestRaceForOneUseCodes(t *testing.T) {
	p := newPair(t)
	w := p[0]
	b := w.SignedIn("bob")

	withCode := b.Halfway(WikiURL + "/")
	cookies := 0
	site, err := url.Parse(WikiURL)
	Must(t, err)
	copies := [2]*Browser{p[0].Browser(), p[1].Browser()}
	for _, twin := range copies {
		twin.Jar.SetCookies(site, b.Jar.Cookies(site))
	}
	p.race(func(i int, _ *World) *Answer { return copies[i].Step(withCode) })
	for _, twin := range copies {
		if twin.Cookie(WikiURL, "postern_site") != "" {
			cookies++
		}
	}
	Equal(t, "cookies for a hand-off code", cookies, 1)

	code := b.Open(AuthURL()).Query("code")
	answers := p.race(func(_ int, w *World) *Answer { return w.Exchange(code) })
	Equal(t, "an authorization code", statuses(answers), []int{200, 400})

	link, err := w.Parts.Directory.Credentials.PasswordLink(t.Context(), FromCommandLine, directory.Named("guest"))
	Must(t, err)
	pages := [2]*Answer{p[0].Browser().Open(link.URL), p[1].Browser().Open(link.URL)}
	answers = p.race(func(i int, _ *World) *Answer {
		return pages[i].Submit("Set it", "password", fmt.Sprint("chosen at ", i))
	})
	Equal(t, "a password link", statuses(answers), []int{200, 404})

	app, recovery := b.AddTOTP()
	for what, code := range map[string]string{"an app's code": app.Code(), "a recovery code": recovery[0]} {
		answers = p.race(func(_ int, w *World) *Answer {
			return w.API("", "POST /api/login", JsonText(Object{"username": "bob", "password": GoodPassword, "code": code}))
		})
		Equal(t, what, statuses(answers), []int{200, 401})
	}
}

func TestRaceForTheLastGuess(t *testing.T) {
	p := newPair(t)
	for i, name := range []string{"bob", "nobody"} {
		address := fmt.Sprint("203.0.113.", i)
		for range 4 {
			p[0].From(address).Guess(name, "wrong").Expect(401)
		}
		answers := p.race(func(_ int, w *World) *Answer { return w.From(address).Guess(name, "wrong") })
		Equal(t, "guesses at "+name, statuses(answers), []int{401, 429})
	}
}

func TestRaceToRefresh(t *testing.T) {
	p := newPair(t)
	w := p[0]
	b := w.SignedIn("bob")
	first := b.OAuthTokens("openid").Field("refresh_token")
	answers := p.race(func(_ int, w *World) *Answer { return w.Refresh(first) })
	second := answers[0].Expect(200).Field("refresh_token")
	Equal(t, "the other successor", answers[1].Expect(200).Field("refresh_token"), second)

	// A rotation must not write over the end that a copy brings.
	w.Advance(time.Minute)
	p.race(func(i int, w *World) *Answer { return w.Refresh([]string{first, second}[i]) })
	Equal(t, "live grants after a reuse", w.Rows("grants WHERE NOT ended"), 0)

	next := b.OAuthTokens("openid").Field("refresh_token")
	p.race(func(i int, w *World) *Answer {
		if i == 0 {
			return w.AsClient("/revoke", "token", next).Expect(200)
		}
		return w.Refresh(next)
	})
	Equal(t, "live grants after a revocation", w.Rows("grants WHERE NOT ended"), 0)
}

func TestRaceToBeTheLastAdmin(t *testing.T) {
	for _, call := range [][2]string{{"POST", `{"roles": []}`}, {"POST", `{"disabled": true}`}, {"DELETE", ""}} {
		p := newPair(t)
		w := p[0]
		names := []string{"guest", "bob"}
		for _, name := range names {
			w.Change(name, forwardauth.UserChange{Roles: []string{"admin"}})
		}
		w.Change("alice", forwardauth.UserChange{Roles: []string{}})
		tokens := []string{w.Token(names[0]), w.Token(names[1])}
		p.race(func(i int, w *World) *Answer { return w.API(tokens[i], call[0]+" /api/users/"+names[1-i], call[1]) })
		Equal(t, fmt.Sprint("admins after ", call), w.Rows("memberships m JOIN postern_users u ON u.id = m.user_id WHERE m.name = 'admin' AND NOT u.disabled"), 1)
	}
}

func TestRaceForAName(t *testing.T) {
	p := newPair(t)
	var errs [2]error
	p.race(func(i int, w *World) *Answer {
		_, errs[i] = w.Parts.Directory.Users.Rename(t.Context(), FromCommandLine, directory.Named([]string{"bob", "guest"}[i]), "robert")
		return nil
	})
	Contains(t, "the loser's error", fmt.Sprint(errs), "<nil>", "already exists")
}

func TestRaceALoginAgainstItsAccount(t *testing.T) {
	p := newPair(t)
	admin := p[0].Token("alice")
	calls := map[string][2]string{"new": {"POST", `{"password": "something else"}`}, "disabled": {"POST", `{"disabled": true}`}, "removed": {"DELETE", ""}}
	for _, name := range slices.Sorted(maps.Keys(calls)) {
		p[0].API(admin, "PUT /api/users/"+name, JsonText(Object{"password": GoodPassword})).Expect(201)
		answers := p.race(func(i int, w *World) *Answer {
			if i == 0 {
				return w.Browser().Guess(name, GoodPassword)
			}
			return w.API(admin, calls[name][0]+" /api/users/"+name, calls[name][1])
		})
		login := answers[0].StatusCode
		change := answers[1].StatusCode
		if login != 303 && login != 401 || change/100 != 2 {
			t.Errorf("%s: the login got %d, and the change %d", name, login, change)
		}
		Equal(t, name+": sessions", p[0].Rows("sessions"), 0)
	}
}

// TestAFrozenReplicaHoldsUpNobodyElse would wait for ever at any step that ran alone.
func TestAFrozenReplicaHoldsUpNobodyElse(t *testing.T) {
	frozen := NewWorld(t, func(c *forwardauth.Config) {
		if c.Database == "" {
			c.Database = storetest.Postgres(t)
			c.Secret = "the operator's own secret"
		}
	})
	w := frozen.Replica()
	db := frozen.Parts.Installation.Store
	admin := w.Token("alice")
	guest, err := db.Read(t.Context()).Users().ByName("guest")
	Must(t, err)
	ctx, thaw := context.WithCancel(t.Context())
	held := make(chan struct{})
	done := make(chan error, 1)
	go func() {
		done <- db.UpdateIn(ctx, store.UserScope(guest.ID), func(tx *store.Tx) error {
			err := tx.Users().Save(guest, guest)
			for close(held); err == nil && ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
				_, err = tx.Users().Exist() // or PostgreSQL would end it, and so let the others pass
			}
			return err
		})
	}()
	<-held

	w.Browser().Guess("bob", "wrong").Expect(401)
	b := w.OnWiki("bob")
	w.Refresh(b.OAuthTokens("openid").Field("refresh_token")).Expect(200)
	b.ServiceLogin()
	b.AddTOTP()
	w.Token("bob")
	b.Post("/logout", nil)
	w.API(admin, "POST /api/users/bob", `{"display_name": "Robert", "disabled": true}`).Expect(200)

	thaw()
	Must(t, <-done)
}
