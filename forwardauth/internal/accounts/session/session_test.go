package session_test

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/audit"
)

func TestRevocationTakesEffectOnTheNextRequest(t *testing.T) {
	for name, revoke := range map[string]func(w *World, b *Browser, admin string){
		"logout":              func(_ *World, b *Browser, _ string) { b.Open("/").Submit("Sign out") },
		"sign out everywhere": func(w *World, _ *Browser, _ string) { w.SignedIn("bob").Open("/account").Submit("Sign out everywhere") },
		"ending the session":  func(w *World, _ *Browser, _ string) { w.SignedIn("bob").Open("/account").Submit("End") },
		"disabling": func(w *World, _ *Browser, admin string) {
			w.API(admin, "POST /api/users/bob", `{"disabled": true}`).Expect(200)
		},
		"removal": func(w *World, _ *Browser, admin string) { w.API(admin, "DELETE /api/users/bob", "").Expect(204) },
		"a new password": func(w *World, _ *Browser, admin string) {
			w.API(admin, "POST /api/users/bob", `{"password": "something new"}`).Expect(200)
		},
		"their own password change": func(_ *World, b *Browser, _ string) {
			b.Open("/account").Submit("Change password", "current_password", GoodPassword, "password", "something new").Expect(200, "is changed")
		},
		"disabling and enabling": func(w *World, _ *Browser, _ string) {
			w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
			w.Change("bob", forwardauth.UserChange{Disabled: new(false)})
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t)
			b := w.OnWiki("bob", "remember", "on")
			b.Open(OtherURL).Expect(200)
			copied := "__Host-postern_login=" + b.Cookie(LoginURL, "postern_login")
			bystander := w.OnWiki("alice")
			revoke(w, b, w.Token("alice"))
			b.Fetch(WikiURL).Expect(401)
			b.Fetch(OtherURL).Expect(401)
			w.Browser().Fetch("/account", "Cookie", copied).Expect(303)
			bystander.Fetch(WikiURL).Expect(200)
		})
	}
}

func TestGroupsComeFromTheCurrentRecord(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	b := w.OnWiki("bob")
	admin := w.Token("alice")
	w.API(admin, "DELETE /api/groups/staff/members/bob", "").Expect(204)
	b.Fetch(WikiURL).Expect(403)
	w.API(admin, "PUT /api/groups/staff/members/bob", "").Expect(200)
	b.Fetch(WikiURL).Expect(200)
	w.API(admin, "DELETE /api/groups/staff", "").Expect(204)
	b.Fetch(WikiURL).Expect(403)
}

func TestAnotherProcessesChangeArrives(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	admin, err := forwardauth.OpenAdmin(t.Context(), w.Config)
	Must(t, err, admin.SignOut(t.Context(), "bob"), admin.Close())
	Eventually(t, "the logout", func() bool { return b.Fetch(WikiURL).StatusCode == 401 })
}

func TestRevocationNeverLosesToACacheFill(t *testing.T) {
	w := NewWorld(t)
	parts := w.Parts
	for range 60 {
		record, secret, err := parts.Directory.SelfService.CreateToken(t.Context(), audit.CommandLine, directory.Named("bob"), forwardauth.TokenSpec{Name: "raced"})
		Must(t, err)
		request := forwardauth.Request{Method: "GET", Scheme: "https", Host: "wiki.example.com", URI: "/", Header: http.Header{"X-Token": {secret}}}
		var revoked atomic.Bool
		var group sync.WaitGroup
		for range 4 {
			group.Go(func() {
				for after := 0; after < 3; {
					wasRevoked := revoked.Load()
					if w.Engine.Check(t.Context(), request).Allowed() && wasRevoked {
						t.Error("allowed after the revocation had returned")
					}
					if wasRevoked {
						after++
					} else {
						parts.Env.View.Invalidate(record.UserID) // so that a fill is always in flight
					}
				}
			})
		}
		err = parts.Directory.SelfService.RevokeToken(t.Context(), audit.CommandLine, "", directory.Named(record.ID))
		revoked.Store(true)
		group.Wait()
		Must(t, err)
	}
}

func TestLifetimes(t *testing.T) {
	w := NewWorld(t)
	brief := w.OnWiki("bob")
	remembered := w.OnWiki("bob", "remember", "on")
	w.Advance(12*time.Hour - time.Second)
	brief.Fetch(WikiURL).Expect(200)
	w.Advance(time.Second)
	brief.Open(WikiURL).Expect(200, "Sign in")
	remembered.Fetch(WikiURL).Expect(401)
	remembered.Open(WikiURL).Expect(200, "hello bob")
	w.Advance(30*24*time.Hour - 12*time.Hour)
	remembered.Open(WikiURL).Expect(200, "Sign in")

	w = NewWorld(t, func(c *forwardauth.Config) { c.Session.Remember = forwardauth.Off })
	Lacks(t, "the form", w.Browser().Open("/login").Text(), "Remember")
	insistent := w.OnWiki("bob", "remember", "on")
	w.Advance(12 * time.Hour)
	insistent.Open(WikiURL).Expect(200, "Sign in")
}

func TestIdleTimeout(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Session.Idle = forwardauth.Duration(time.Hour) })
	b := w.OnWiki("bob")
	remembered := w.OnWiki("bob", "remember", "on")
	b.Open(OtherURL).Expect(200)
	for range 3 {
		w.Advance(50 * time.Minute)
		b.Fetch(WikiURL).Expect(200)
	}
	b.Fetch(OtherURL).Expect(200) // kept alive by the other site
	w.Advance(time.Hour)
	b.Fetch(WikiURL).Expect(401)
	b.Fetch(OtherURL).Expect(401)
	b.Open("/account").Expect(200, "Sign in")
	remembered.Fetch(WikiURL).Expect(200)
}

func TestBindIP(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Session.BindIP = true })
	for first, others := range map[string]map[string]int{
		"192.0.2.1":   {"::ffff:192.0.2.1": 200, "192.0.2.2": 401, "": 401},
		"2001:db8::1": {"2001:db8::ffff": 200, "2001:db8:0:1::1": 401},
	} {
		b := w.Browser()
		b.Address = first
		b.Open(WikiURL).SignIn("bob").Expect(200, "hello bob")
		for address, want := range others {
			b.Address = address
			Equal(t, address, b.Fetch(WikiURL).StatusCode, want)
		}
		b.Address = "198.51.100.1"
		b.Open(WikiURL).Expect(200, "hello bob") // moving costs a silent redirect
	}
}
