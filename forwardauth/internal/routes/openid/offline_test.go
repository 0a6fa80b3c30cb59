package openid_test

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const (
	day          = 24 * time.Hour
	offlineScope = "openid foo offline_access"
)

func offlineFor(lifetime time.Duration) Tweak {
	return func(c *forwardauth.Config) { c.Apps[0].Offline = forwardauth.Duration(lifetime) }
}

// expectWorking tries a pair of tokens everywhere, and spends neither.
func expectWorking(w *World, tokens *Answer, want bool) {
	w.Helper()
	access := tokens.Field("access_token")
	Equal(w, "at user info", w.API(access, "GET /userinfo", "").StatusCode == 200, want)
	Equal(w, "at a site", w.API(access, "GET https://api.example.com/", "").StatusCode == 200, want)
	Equal(w, "the access token", w.IsActive(access), want)
	Equal(w, "the refresh token", w.IsActive(tokens.Field("refresh_token")), want)
}

func refreshed(w *World, tokens *Answer) *Answer { return w.Refresh(tokens.Field("refresh_token")) }

func TestOfflineGrantOutlivesTheSession(t *testing.T) {
	w := NewWorld(t, offlineFor(30*day), func(c *forwardauth.Config) { c.Session.Idle = forwardauth.Duration(time.Hour) })
	b := w.SignedIn("bob")
	tokens := b.OAuthTokens(offlineScope).Expect(200, "offline_access")
	ordinary := b.OAuthTokens("openid foo")
	first := w.Verified(tokens.Field("id_token"))
	b.Post("/logout", nil).Expect(303)
	expectWorking(w, ordinary, false)
	expectWorking(w, tokens, true)
	for range 3 {
		w.Advance(30*day - time.Second)
		tokens = refreshed(w, tokens).Expect(200, "offline_access", `"expires_in":900`)
		expectWorking(w, tokens, true)
	}
	last := w.Verified(tokens.Field("id_token"))
	Equal(t, "sid and auth_time", []any{last["sid"], last["auth_time"]}, []any{first["sid"], first["auth_time"]})
	w.Advance(30 * day)
	refreshed(w, tokens).Expect(400, "invalid_grant")
}

func TestOfflineAccessNeedsTheSetting(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	tokens := b.OAuthTokens(offlineScope)
	w = w.Reload(offlineFor(day))
	tokens = refreshed(w, tokens).Expect(200)
	b.At(w).Post("/logout", nil).Expect(303)
	expectWorking(w, tokens, false)

	w = w.Reload(func(c *forwardauth.Config) { c.Apps[0].Grants = nil })
	Lacks(t, "with no refresh token", w.SignedIn("bob").OAuthTokens(offlineScope).Content, "offline_access", "refresh_token")
}

func TestWhatEndsAnOfflineGrant(t *testing.T) {
	t.Parallel()
	const newPassword = "another long passphrase"
	command := func(run func(*forwardauth.Admin, context.Context, string) error) func(*World, *Answer) {
		return func(w *World, _ *Answer) {
			w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return run(admin, ctx, "bob") })
		}
	}
	for name, end := range map[string]func(*World, *Answer){
		"the person": func(w *World, _ *Answer) {
			w.SignedIn("bob").Open("/account").Expect(200, "Offline access", "grafana").Submit("End access").Expect(200, "has ended")
			w.ExpectAudit("bob session.end bob offline access of grafana")
		},
		"an admin": func(w *World, _ *Answer) {
			w.SignedIn("alice").Open("/admin/users/bob").Submit("End access").Expect(200)
		},
		"an admin, everywhere": func(w *World, _ *Answer) {
			w.SignedIn("alice").Open("/admin/users/bob").Submit("Sign out everywhere").Expect(200)
		},
		"the API": func(w *World, _ *Answer) {
			id := w.Administer("200 GET /api/sessions?user=bob").Expect(200, `"offline_app":"grafana"`).Find(`"id":"([^"]+)"`)
			w.API(w.Token("mallory"), "DELETE /api/sessions/"+id, "").Expect(404)
			w.API(w.Token("bob"), "DELETE /api/sessions/"+id, "").Expect(204)
		},
		"the app": func(w *World, held *Answer) { w.AsClient("/revoke", "token", held.Field("access_token")).Expect(200) },
		"reuse": func(w *World, held *Answer) {
			refreshed(w, held).Expect(200)
			w.Advance(11 * time.Second)
			refreshed(w, held).Expect(400)
		},
		"sign out everywhere": func(w *World, _ *Answer) { w.SignedIn("bob").Post("/account/logout", nil).Expect(303) },
		"their new password": func(w *World, _ *Answer) {
			w.SignedIn("bob").Post("/account/password", Form("current_password", GoodPassword, "password", newPassword)).Expect(303)
		},
		"an admin's new password": func(w *World, _ *Answer) { w.Change("bob", forwardauth.UserChange{Password: new(newPassword)}) },
		"disabling for a moment": func(w *World, _ *Answer) {
			w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
			w.Change("bob", forwardauth.UserChange{Disabled: new(false)})
		},
		"a reset of factors": command((*forwardauth.Admin).ResetFactors),
		"removal":            command((*forwardauth.Admin).RemoveUser),
		"a new name": command(func(admin *forwardauth.Admin, ctx context.Context, name string) error {
			_, err := admin.RenameUser(ctx, name, "robert")
			return err
		}),
		"an emergency": func(w *World, _ *Answer) { w.Rotate(true) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := NewWorld(t, offlineFor(30*day))
			b := w.SignedIn("bob")
			other := w.Replica()
			tokens := b.OAuthTokens(offlineScope)
			b.Post("/logout", nil).Expect(303)
			expectWorking(w, tokens, true)
			expectWorking(other, tokens, true)
			end(w, tokens)
			for _, at := range []*World{w, other} {
				Must(t, at.CatchUp(t.Context()))
				expectWorking(at, tokens, false)
			}
			refreshed(w, tokens).Expect(400, "invalid_grant")
			Equal(t, "what is left of it", w.Rows("sessions WHERE app <> ''", "grants WHERE NOT ended"), 0)
		})
	}
}

func TestReplayedCodeEndsAnOfflineGrant(t *testing.T) {
	w := NewWorld(t, offlineFor(day))
	code := w.SignedIn("bob").Open(AuthURL("scope", offlineScope)).Query("code")
	tokens := w.Exchange(code).Expect(200)
	for range 2 {
		w.Exchange(code).Expect(400, "invalid_grant")
	}
	expectWorking(w, tokens, false)
}

func TestOfflineGrantIsHeldToTheAppsRules(t *testing.T) {
	for name, tighten := range map[string]func(*forwardauth.App){
		"deny":          func(app *forwardauth.App) { app.Deny = []string{"user:bob"} },
		"second_factor": func(app *forwardauth.App) { app.SecondFactor = true },
		"scope_rules":   func(app *forwardauth.App) { app.ScopeRules = map[string][]string{"offline_access": {"user:alice"}} },
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, offlineFor(day))
			b := w.SignedIn("bob")
			tokens := b.OAuthTokens(offlineScope)
			b.AddTOTP() // later than the grant, which gains nothing by it
			w = w.Reload(offlineFor(day), func(c *forwardauth.Config) { tighten(&c.Apps[0]) })
			expectWorking(w, tokens, false)
			refreshed(w, tokens).Expect(400, "invalid_grant")
		})
	}
}

func TestLessOfflineIsForGood(t *testing.T) {
	// Each makes grafana, and returns how to change its setting.
	for name, begin := range map[string]func(*testing.T) (*World, func(*World, time.Duration) *World){
		"declared": func(t *testing.T) (*World, func(*World, time.Duration) *World) {
			return NewWorld(t, offlineFor(30*day)), func(w *World, lifetime time.Duration) *World { return w.Reload(offlineFor(lifetime)) }
		},
		"stored": func(t *testing.T) (*World, func(*World, time.Duration) *World) {
			w := NewWorld(t, func(c *forwardauth.Config) {
				c.Apps = nil
				c.Sites = nil
			})
			w.API(w.Token("alice"), "PUT /api/apps/grafana", JsonText(Object{
				"public": true, "allow": []string{"signed-in"}, "redirect_uris": []string{CallbackURL}, "grants": []string{"authorization_code", "refresh_token"}, "offline": "30d",
			})).Expect(201)
			return w, func(w *World, lifetime time.Duration) *World {
				setting := map[bool]string{true: "off", false: lifetime.String()}[lifetime == 0]
				w.API(w.Token("alice"), "POST /api/apps/grafana", JsonText(Object{"offline": setting})).Expect(200)
				return w
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, set := begin(t)
			ask := func(pairs ...string) *Answer {
				secret := map[string]string{"declared": AppSecret}[name]
				return w.Browser().Post("/token", Form(append(pairs, "client_id", "grafana", "client_secret", secret)...))
			}
			grant := func() *Answer {
				code := w.SignedIn("bob").Open(AuthURL(withPKCE("scope", offlineScope)...)).Query("code")
				return ask("grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL, "code_verifier", pkceVerifier).Expect(200)
			}
			refresh := func(held *Answer) *Answer {
				return ask("grant_type", "refresh_token", "refresh_token", held.Field("refresh_token"))
			}
			stale := grant()
			w.Advance(5 * day)
			recent := grant()
			w.Advance(day)
			w = set(set(w, 2*day), 30*day)
			refresh(stale).Expect(400, "invalid_grant")
			Equal(t, "grants on the page", strings.Count(w.SignedIn("bob").Open("/account").Text(), "End access"), 1)
			recent = refresh(recent).Expect(200)
			w.Advance(29 * day)
			recent = refresh(recent).Expect(200)
			w = set(set(w, 0), 30*day)
			refresh(recent).Expect(400, "invalid_grant")
		})
	}
}

func TestANewAppInheritsNoOfflineGrant(t *testing.T) {
	w := NewWorld(t, offlineFor(day))
	tokens := w.SignedIn("bob").OAuthTokens(offlineScope)
	w = w.Reload(func(c *forwardauth.Config) {
		c.Apps = nil
		c.Sites = nil
	}).Reload(offlineFor(day))
	expectWorking(w, tokens, false)
	Lacks(t, "the account page", w.SignedIn("bob").Open("/account").Text(), "Offline access")
}

func TestOfflineGrantOutlivesItsSigningKey(t *testing.T) {
	w := NewWorld(t, offlineFor(30*day))
	tokens := w.SignedIn("bob").OAuthTokens(offlineScope)
	w.Rotate(false)
	w.Advance(29 * day)
	expectWorking(w, refreshed(w, tokens).Expect(200), true)
}

func TestOfflineGrantsAreBounded(t *testing.T) {
	w := NewWorld(t, MoreApps, offlineFor(day), func(c *forwardauth.Config) { c.Apps[1].Offline = c.Apps[0].Offline })
	b := w.SignedIn("bob")
	asOther := []string{"client_id", "other", "client_secret", "other-secret-0123456789"}
	code := b.Open(AuthURL("client_id", "other", "scope", "offline_access")).Query("code")
	quiet := b.Post("/token", Form(append(asOther, "grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL)...)).Expect(200)
	var held []string
	for range 100 {
		w.Advance(time.Second)
		held = append(held, b.OAuthTokens("offline_access").Field("refresh_token"))
	}
	Equal(t, "offline grants", w.Rows("sessions WHERE app <> ''"), 100)
	Equal(t, "the two oldest of the busy app", []bool{w.IsActive(held[0]), w.IsActive(held[1])}, []bool{false, true})
	b.Post("/token", Form(append(asOther, "grant_type", "refresh_token", "refresh_token", quiet.Field("refresh_token"))...)).Expect(200)
}

func TestOfflineGrantAndBackChannelLogout(t *testing.T) {
	inbox := NewInbox(t, func(http.ResponseWriter, *http.Request) {})
	w := NewWorld(t, offlineFor(day), func(c *forwardauth.Config) { c.Apps[0].LogoutURL = inbox.URL })
	b := w.SignedIn("bob")
	tokens := refreshed(w, b.OAuthTokens(offlineScope)).Expect(200)
	expectTold := func(times int) {
		for _, body := range inbox.Await(t, times) {
			_, raw, _ := strings.Cut(body, "logout_token=")
			Equal(t, "the sid", w.Verified(raw)["sid"], w.Verified(tokens.Field("id_token"))["sid"])
		}
	}
	b.Step("/end-session?" + url.Values{"id_token_hint": {tokens.Field("id_token")}}.Encode())
	b.Fetch("/api/me").Expect(401)
	expectTold(1)
	expectWorking(w, tokens, true)
	w.SignedIn("bob").Open("/account").Submit("End access").Expect(200)
	expectTold(2)
}
