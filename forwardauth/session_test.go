package forwardauth_test

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/audit"
)

// onWiki returns a browser that holds a site cookie, which the engine has cached.
func (w *world) onWiki(user string, pairs ...string) *browser {
	w.Helper()
	b := w.browser()
	b.open(wikiURL).signIn(user, pairs...).expect(200, "hello "+user)
	return b
}

func TestRevocationTakesEffectOnTheNextRequest(t *testing.T) {
	for name, revoke := range map[string]func(w *world, b *browser, admin string){
		"logout":              func(_ *world, b *browser, _ string) { b.open("/").submit("Sign out") },
		"sign out everywhere": func(w *world, _ *browser, _ string) { w.signedIn("bob").open("/account").submit("Sign out everywhere") },
		"ending the session":  func(w *world, _ *browser, _ string) { w.signedIn("bob").open("/account").submit("End") },
		"disabling": func(w *world, _ *browser, admin string) {
			w.api(admin, "POST /api/users/bob", `{"disabled": true}`).expect(200)
		},
		"removal": func(w *world, _ *browser, admin string) { w.api(admin, "DELETE /api/users/bob", "").expect(204) },
		"a new password": func(w *world, _ *browser, admin string) {
			w.api(admin, "POST /api/users/bob", `{"password": "something new"}`).expect(200)
		},
		"their own password change": func(_ *world, b *browser, _ string) {
			b.open("/account").submit("Change password", "current_password", goodPassword, "password", "something new").expect(200, "is changed")
		},
		"disabling and enabling": func(w *world, _ *browser, _ string) {
			w.change("bob", forwardauth.UserChange{Disabled: new(true)})
			w.change("bob", forwardauth.UserChange{Disabled: new(false)})
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			b := w.onWiki("bob", "remember", "on")
			b.open(otherURL).expect(200)
			copied, bystander := "__Host-postern_login="+b.cookie(loginURL, "postern_login"), w.onWiki("alice")
			revoke(w, b, w.token("alice"))
			b.fetch(wikiURL).expect(401)
			b.fetch(otherURL).expect(401)
			w.browser().fetch("/account", "Cookie", copied).expect(303)
			bystander.fetch(wikiURL).expect(200)
		})
	}
}

func TestGroupsComeFromTheCurrentRecord(t *testing.T) {
	w := newWorld(t, sharedDomain)
	b, admin := w.onWiki("bob"), w.token("alice")
	w.api(admin, "DELETE /api/groups/staff/members/bob", "").expect(204)
	b.fetch(wikiURL).expect(403)
	w.api(admin, "PUT /api/groups/staff/members/bob", "").expect(200)
	b.fetch(wikiURL).expect(200)
	w.api(admin, "DELETE /api/groups/staff", "").expect(204)
	b.fetch(wikiURL).expect(403)
}

func TestAnotherProcessesChangeArrives(t *testing.T) {
	w := newWorld(t)
	b := w.onWiki("bob")
	admin, err := forwardauth.OpenAdmin(t.Context(), w.config)
	must(t, err, admin.SignOut(t.Context(), "bob"), admin.Close())
	eventually(t, "the logout", func() bool { return b.fetch(wikiURL).StatusCode == 401 })
}

func TestRevocationNeverLosesToACacheFill(t *testing.T) {
	w := newWorld(t)
	parts := w.engine.Parts()
	for range 60 {
		record, secret, err := parts.Directory.CreateToken(t.Context(), audit.CommandLine, directory.Named("bob"), forwardauth.TokenSpec{Name: "raced"})
		must(t, err)
		request := forwardauth.Request{Method: "GET", Scheme: "https", Host: "wiki.example.com", URI: "/", Header: http.Header{"X-Token": {secret}}}
		var revoked atomic.Bool
		var group sync.WaitGroup
		for range 4 {
			group.Go(func() {
				for after := 0; after < 3; {
					wasRevoked := revoked.Load()
					if w.engine.Check(t.Context(), request).Allowed() && wasRevoked {
						t.Error("allowed after the revocation had returned")
					}
					if wasRevoked {
						after++
					} else {
						parts.Env.View.Forget(record.UserID) // so that a fill is always in flight
					}
				}
			})
		}
		err = parts.Directory.RevokeToken(t.Context(), audit.CommandLine, "", directory.Named(record.ID))
		revoked.Store(true)
		group.Wait()
		must(t, err)
	}
}

func TestLifetimes(t *testing.T) {
	w := newWorld(t)
	brief, remembered := w.onWiki("bob"), w.onWiki("bob", "remember", "on")
	w.advance(12*time.Hour - time.Second)
	brief.fetch(wikiURL).expect(200)
	w.advance(time.Second)
	brief.open(wikiURL).expect(200, "Sign in")
	remembered.fetch(wikiURL).expect(401)
	remembered.open(wikiURL).expect(200, "hello bob")
	w.advance(30*24*time.Hour - 12*time.Hour)
	remembered.open(wikiURL).expect(200, "Sign in")

	w = newWorld(t, func(c *forwardauth.Config) { c.Session.Remember = forwardauth.Off })
	lacks(t, "the form", w.browser().open("/login").text(), "Remember")
	insistent := w.onWiki("bob", "remember", "on")
	w.advance(12 * time.Hour)
	insistent.open(wikiURL).expect(200, "Sign in")
}

func TestIdleTimeout(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Session.Idle = forwardauth.Duration(time.Hour) })
	b, remembered := w.onWiki("bob"), w.onWiki("bob", "remember", "on")
	b.open(otherURL).expect(200)
	for range 3 {
		w.advance(50 * time.Minute)
		b.fetch(wikiURL).expect(200)
	}
	b.fetch(otherURL).expect(200) // kept alive by the other site
	w.advance(time.Hour)
	b.fetch(wikiURL).expect(401)
	b.fetch(otherURL).expect(401)
	b.open("/account").expect(200, "Sign in")
	remembered.fetch(wikiURL).expect(200)
}

func TestBindIP(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Session.BindIP = true })
	for first, others := range map[string]map[string]int{
		"192.0.2.1":   {"::ffff:192.0.2.1": 200, "192.0.2.2": 401, "": 401},
		"2001:db8::1": {"2001:db8::ffff": 200, "2001:db8:0:1::1": 401},
	} {
		b := w.browser()
		b.address = first
		b.open(wikiURL).signIn("bob").expect(200, "hello bob")
		for address, want := range others {
			b.address = address
			equal(t, address, b.fetch(wikiURL).StatusCode, want)
		}
		b.address = "198.51.100.1"
		b.open(wikiURL).expect(200, "hello bob") // moving costs a silent redirect
	}
}

func TestLogoutAsksUnlessTheOriginIsKnown(t *testing.T) {
	w := newWorld(t)
	b := w.onWiki("bob")
	b.open("/logout").expect(200, "signed in as bob")
	for _, origin := range []string{"https://evil.test", "null", "https://unlisted.example.com"} {
		b.post("/logout", nil, "Origin", origin, "Sec-Fetch-Site", "cross-site").expect(200, "Signing out ends")
	}
	b.fetch(wikiURL).expect(200)
	got := b.post("/logout", form("app", "grafana"), "Origin", "https://grafana.example.com", "Sec-Fetch-Site", "same-site").expect(303)
	equal(t, "the way on", got.location(), "https://grafana.example.com/app")
	b.fetch(wikiURL).expect(401)
	w.expectAudit("bob login bob pwd", "bob logout bob")
}

func TestFormsRefuseOtherOrigins(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("alice")
	for _, path := range []string{"/login", "/account/tokens", "/account/logout", "/admin/users", "/second-factor", "/passkey", "/access", "/api/tokens", "/api/login"} {
		for _, headers := range [][]string{{"Origin", "https://evil.test"}, {"Origin", wikiURL, "Sec-Fetch-Site", "same-site"}} {
			b.send("POST", path, "{}", headers...).expect(403, "another site")
		}
	}
}

func TestPagesCarryAStrictPolicy(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("guest")
	for _, got := range []*answer{w.browser().open("/login"), b.open("/account"), b.open(wikiURL), b.open("/nowhere")} {
		policy := got.Header.Get("Content-Security-Policy")
		contains(t, got.url, policy, "default-src 'none'", "frame-ancestors 'none'", "base-uri 'none'")
		lacks(t, got.url, policy, "unsafe")
		equal(t, got.url, got.Header.Get("Cache-Control"), "no-store")
	}
}
