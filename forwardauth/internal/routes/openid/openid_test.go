package openid_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const pkceVerifier = "a-code-verifier-of-at-least-forty-three-characters"

func withPKCE(pairs ...string) []string {
	return append(pairs, "code_challenge", oauth2.S256ChallengeFromVerifier(pkceVerifier), "code_challenge_method", "S256")
}

func TestClientCredentials(t *testing.T) {
	w := NewWorld(t, MoreApps)
	got := w.AsClient("/token", "grant_type", "client_credentials", "scope", "foo bar").Expect(200)
	Contains(t, "the type", got.Header.Get("Content-Type"), "application/json")
	access := got.Field("access_token")
	claims := w.Verified(access)
	Equal(t, "the claims", fmt.Sprintf("%q %q %q", claims["aud"], claims["sub"], claims["scope"]), `"grafana" "" "foo"`)
	if left := int64(claims["exp"].(float64)) - w.Now().Unix(); left < 60 || got.Field("refresh_token")+got.Field("id_token") != "" {
		t.Errorf("%d seconds to live, in %s", left, got.Content)
	}
	w.API(access, "GET https://api.example.com/", "").Expect(200)
	w.API(access, "GET "+OtherURL, "").Expect(401)
	w.API(access, "GET /userinfo", "").Expect(401)
	w.API(access, "GET /api/users", "").Expect(403)
	w.API(w.AsClient("/token", "grant_type", "client_credentials", "scope", "bar").Field("access_token"), "GET https://api.example.com/", "").Expect(403)

	other := Form("client_id", "other", "client_secret", "other-secret-0123456789", "token", access)
	Equal(t, "to another app", w.Browser().Post("/introspect", other).Expect(200).JSON()["active"], any(false))
	w.Browser().Post("/revoke", other).Expect(200)
	Equal(t, "after another app revoked it", w.IsActive(access), true)
	w.AsClient("/revoke", "token", access).Expect(200)
	w.API(access, "GET https://api.example.com/", "").Expect(401)
}

func TestClientAuthentication(t *testing.T) {
	w := NewWorld(t, MoreApps, func(c *forwardauth.Config) { c.Apps[1].Secret = "short" })
	request := func(pairs ...string) *Answer {
		return w.Browser().Post("/token", Form(append(pairs, "grant_type", "client_credentials")...))
	}
	request("client_id", "grafana", "client_secret", AppSecret).Expect(200)
	request("client_id", "grafana").Expect(401, "invalid_client")
	request("client_id", "nobody", "client_secret", AppSecret).Expect(401)
	request("client_id", "other", "client_secret", AppSecret).Expect(401)
	request("client_id", "native").Expect(400)
	w.Browser().Post("/token?client_id=grafana&client_secret="+AppSecret, Form("grant_type", "client_credentials")).Expect(400)
	w.AsClient("/token", "grant_type", "password", "username", "bob", "password", GoodPassword).Expect(400, "unsupported_grant_type")
	w.Browser().Post("/introspect", Form("client_id", "native", "token", "x")).Expect(400)
	for range 29 {
		request("client_id", "other", "client_secret", "guess").Expect(401)
		request("client_id", "grafana", "client_secret", "stale").Expect(401)
	}
	request("client_id", "other", "client_secret", "short").Expect(429)
	request("client_id", "grafana", "client_secret", AppSecret).Expect(200) // too long to have been guessed
	w.From("198.51.100.1").Post("/token", Form("grant_type", "client_credentials", "client_id", "other", "client_secret", "short")).Expect(200)
}

func TestAuthorizationCode(t *testing.T) {
	w := NewWorld(t)
	b := w.Browser()
	again := b.Open(AuthURL("scope", "openid foo bar email profile groups", "nonce", "n")).Expect(200, "to continue to grafana").
		Press("Sign in", "username", "bob", "password", "wrong").Expect(401)
	posted := again.Press("Sign in", "password", GoodPassword).Expect(302)
	Contains(t, "the redirect", posted.Location(), CallbackURL+"?code=")
	callback := posted.Follow()
	Equal(t, "state and iss", callback.Query("state")+" "+callback.Query("iss"), "a b&c "+LoginURL)

	tokens := w.Exchange(callback.Query("code")).Expect(200, `"token_type":"Bearer"`, `"expires_in":900`, `"refresh_token":"psr_`)
	Equal(t, "caching", tokens.Header.Get("Cache-Control"), "no-store")
	access := w.Verified(tokens.Field("access_token"))
	id := w.Verified(tokens.Field("id_token"))
	Equal(t, "the access token", fmt.Sprint(access["sub"], " ", access["scope"]), "bob openid foo email profile groups")
	Equal(t, "the ID token", fmt.Sprintln(id["sub"], id["nonce"], id["email"], id["groups"], id["amr"], id["auth_time"] == float64(w.Now().Unix())),
		"bob n bob+x@example.com [staff] [pwd] true\n")
	w.API(tokens.Field("access_token"), "GET /userinfo", "").Expect(200, `"sub":"bob"`, `"preferred_username":"bob"`)
	w.API(tokens.Field("access_token"), "GET https://api.example.com/", "").Expect(200, "hello bob")
	w.API(tokens.Field("id_token"), "GET /userinfo", "").Expect(401)

	Contains(t, "signed in already", b.Step(AuthURL()).Location(), CallbackURL+"?code=")
	Equal(t, "with no scope for them", w.API(b.OAuthTokens("openid").Field("access_token"), "GET /userinfo", "").JSON(), Object{"sub": "bob"})
	w.API(b.OAuthTokens("openid").Field("access_token"), "GET /api/me", "").Expect(403, "needs the scopes")
	w.API(tokens.Field("access_token"), "GET /api/me", "").Expect(200)
	w.SignedIn("guest").Open(AuthURL()).Expect(403, "signed in as guest", "grafana")
}

func TestBadAuthorizationRequests(t *testing.T) {
	w := NewWorld(t, MoreApps)
	b := w.SignedIn("bob")
	for _, pairs := range [][]string{
		{"client_id", "nobody"}, {"redirect_uri", ""}, {"redirect_uri", CallbackURL + "/"}, {"redirect_uri", CallbackURL + "?x"},
		{"redirect_uri", "https://grafana.example.com:8443/callback"}, {"redirect_uri", CallbackURL, "redirect_uri", "https://evil.test"},
		{"client_id", "native", "redirect_uri", "http://localhost:1/cb"}, {"client_id", "native", "redirect_uri", "http://127.0.0.1:1/cb/x"},
		{"client_id", "native", "redirect_uri", "http://127.0.0.1:1@evil.test/cb"}, {"state", strings.Repeat("s", 7000)},
	} {
		Equal(t, fmt.Sprint(pairs), b.Step(AuthURL(pairs...)).Expect(400).Location(), "")
	}
	for want, requests := range map[string][][]string{
		"unsupported_response_type": {{"response_type", "token"}, {"response_type", "code id_token"}},
		"request_not_supported":     {{"request", "x"}},
		"invalid_request": {
			{"code_challenge", strings.Repeat("a", 43)}, {"code_challenge", strings.Repeat("a", 43), "code_challenge_method", "plain"},
			{"client_id", "native", "redirect_uri", "com.example.app:/cb"}, {"prompt", "none login"}, {"max_age", "-1"}, {"scope", "a", "scope", "b"},
		},
	} {
		for _, pairs := range requests {
			location := b.Step(AuthURL(pairs...)).Location()
			Contains(t, fmt.Sprint(pairs), location, "error="+want+"&", "state=a+b%26c")
			Lacks(t, fmt.Sprint(pairs), location, "?code=")
		}
	}
}

func TestCodeIsBoundToItsRequest(t *testing.T) {
	w := NewWorld(t, MoreApps)
	b := w.SignedIn("bob")
	code := func(pairs ...string) string { return b.Open(AuthURL(pairs...)).Query("code") }
	w.Exchange(code(withPKCE()...)).Expect(400, "invalid_grant")
	w.Exchange(code(withPKCE()...), "code_verifier", pkceVerifier+"x").Expect(400, "invalid_grant")
	w.Exchange(code(), "code_verifier", pkceVerifier).Expect(400, "invalid_grant")
	w.AsClient("/token", "grant_type", "authorization_code", "code", code(), "redirect_uri", CallbackURL+"2").Expect(400, "invalid_grant")
	w.Exchange(code("client_id", "other")).Expect(400, "invalid_grant")
	late := code()
	w.Advance(time.Minute)
	w.Exchange(late).Expect(400, "invalid_grant")

	replayed := code(withPKCE()...)
	tokens := w.Exchange(replayed, "code_verifier", pkceVerifier).Expect(200)
	Equal(t, "before the replay", w.IsActive(tokens.Field("access_token")), true)
	w.Exchange(replayed, "code_verifier", pkceVerifier).Expect(400, "invalid_grant")
	Equal(t, "after it", w.IsActive(tokens.Field("access_token")), false)
	w.Refresh(tokens.Field("refresh_token")).Expect(400)

	const loopback = "http://127.0.0.1:49152/cb"
	back, _ := url.Parse(b.Step(AuthURL(withPKCE("client_id", "native", "redirect_uri", loopback)...)).Location())
	public := w.Browser().Post("/token", Form("grant_type", "authorization_code", "client_id", "native", "code", back.Query().Get("code"),
		"redirect_uri", loopback, "code_verifier", pkceVerifier)).Expect(200)
	Equal(t, "a refresh token without the grant", public.Field("refresh_token"), "")
	Equal(t, "the subject", ClaimsOf(t, public.Field("id_token"))["sub"], b.Fetch("/api/me").JSON()["id"])
}

func TestPromptAndMaxAge(t *testing.T) {
	w := NewWorld(t)
	Equal(t, "signed out", w.Browser().Open(AuthURL("prompt", "none")).Query("error"), "login_required")
	Equal(t, "not allowed", w.SignedIn("guest").Open(AuthURL("prompt", "none")).Query("error"), "access_denied")
	b := w.OnWiki("bob")
	w.Advance(time.Hour)
	Contains(t, "recent enough", b.Step(AuthURL("prompt", "none", "max_age", "4000")).Location(), "?code=")
	Equal(t, "too old", b.Open(AuthURL("prompt", "none", "max_age", "3000")).Query("error"), "login_required")
	for _, pairs := range [][]string{{"max_age", "3000"}, {"max_age", "0"}, {"prompt", "login"}} {
		w.Advance(time.Hour)
		b.Open("/login?url="+url.QueryEscape(LoginURL+AuthURL(pairs...))).Expect(200, "signing in again")
		tokens := w.Exchange(b.Open(AuthURL(pairs...)).SignIn("bob").Query("code")).Expect(200)
		Equal(t, "auth_time", ClaimsOf(t, tokens.Field("id_token"))["auth_time"], any(float64(w.Now().Unix())))
	}
	b.Fetch(WikiURL).Expect(200) // proving it again keeps the session
}

func TestRefreshRotation(t *testing.T) {
	w := NewWorld(t, MoreApps)
	b := w.SignedIn("bob")
	first := b.OAuthTokens("openid foo").Field("refresh_token")
	w.Browser().Post("/token", Form("grant_type", "refresh_token", "refresh_token", first, "client_id", "other", "client_secret", "other-secret-0123456789")).Expect(400)
	w.API("", "POST /api/refresh", `{"refresh_token": "`+first+`"}`).Expect(401)
	w.Refresh(first, "scope", "openid email").Expect(400, "invalid_scope")
	w.Refresh(strings.Replace(first, ".0.", ".1.", 1)).Expect(400)

	parallel := make([]*Answer, 2)
	var group sync.WaitGroup
	for i := range parallel {
		group.Go(func() { parallel[i] = w.Refresh(first) })
	}
	group.Wait()
	second := parallel[0].Expect(200).Field("refresh_token")
	Equal(t, "the other call's token", parallel[1].Expect(200).Field("refresh_token"), second)
	third := w.Refresh(second, "scope", "foo").Expect(200, `"scope":"foo"`)
	Equal(t, "which are active", []bool{w.IsActive(second), w.IsActive(third.Field("refresh_token"))}, []bool{false, true})

	w.Advance(11 * time.Second)
	w.Refresh(second).Expect(400, "invalid_grant")
	w.Refresh(third.Field("refresh_token")).Expect(400)
	Equal(t, "the access token, after the reuse", w.IsActive(third.Field("access_token")), false)
	w.ExpectAudit("grant.reuse bob")
}

func TestTokensDoNotOutliveTheirGrant(t *testing.T) {
	for name, end := range map[string]func(*World, *Browser, *Answer){
		"logout":            func(_ *World, b *Browser, _ *Answer) { b.Post("/logout", nil) },
		"disabling":         func(w *World, _ *Browser, _ *Answer) { w.Change("bob", forwardauth.UserChange{Disabled: new(true)}) },
		"leaving the group": func(w *World, _ *Browser, _ *Answer) { w.Change("bob", forwardauth.UserChange{Groups: []string{}}) },
		"the session's end": func(w *World, _ *Browser, _ *Answer) { w.Advance(12 * time.Hour) },
		"revoking refresh": func(w *World, _ *Browser, a *Answer) {
			w.AsClient("/revoke", "token", a.Field("refresh_token")).Expect(200)
		},
		"revoking access": func(w *World, _ *Browser, a *Answer) {
			w.AsClient("/revoke", "token", a.Field("access_token")).Expect(200)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t)
			b := w.SignedIn("bob")
			tokens := b.OAuthTokens("openid foo")
			w.API(tokens.Field("access_token"), "GET https://api.example.com/", "").Expect(200)
			end(w, b, tokens)
			w.API(tokens.Field("access_token"), "GET https://api.example.com/", "").Expect(401)
			Contains(t, "the challenge", w.API(tokens.Field("access_token"), "GET /userinfo", "").Expect(401).Header.Get("WWW-Authenticate"), "invalid_token")
			w.Refresh(tokens.Field("refresh_token")).Expect(400, "invalid_grant")
		})
	}
}

func TestAppsNetworkRuleSeesWhereTheAppWasOpened(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Apps[0].Allow = []string{"network:10.0.0.0/8"} })
	b := w.SignedIn("bob")
	b.Open(AuthURL()).Expect(403)
	b.Address = "10.0.0.1"
	w.Refresh(b.OAuthTokens("openid").Field("refresh_token")).Expect(200)
	w.Verify("serviceToken", b.ServiceLogin()).Expect(200)
}

func TestEndSession(t *testing.T) {
	w := NewWorld(t)
	const back = "https://grafana.example.com/app/bye"
	endURL := func(pairs ...string) string { return "/end-session?" + Form(append(pairs, "state", "s")...).Encode() }
	b := w.SignedIn("bob")
	own := b.OAuthTokens("openid").Field("id_token")
	others := w.SignedIn("alice").OAuthTokens("openid").Field("id_token")
	w.Advance(time.Hour) // an expired hint still counts
	b.Open(endURL("id_token_hint", own, "post_logout_redirect_uri", "https://evil.test/")).Expect(400)
	b.Open(endURL("id_token_hint", others)).Expect(200, "Signing out ends")
	b.Open(endURL()).Expect(200, "Signing out ends")
	b.Fetch("/api/me").Expect(200)
	b.Open(endURL("id_token_hint", own, "post_logout_redirect_uri", back)).ExpectAt(back + "?state=s")
	b.Fetch("/api/me").Expect(401)

	b = w.SignedIn("bob")
	b.Open(endURL("client_id", "grafana", "post_logout_redirect_uri", back)).Submit("Sign out").ExpectAt(back + "?state=s")
	b.Fetch("/api/me").Expect(401)
}

func TestOnePosternSignsInThroughAnother(t *testing.T) {
	var upstream *World
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { upstream.Handler.ServeHTTP(w, r) }))
	t.Cleanup(server.Close)
	var w *World
	backChannel := httptest.NewServer(http.HandlerFunc(func(to http.ResponseWriter, r *http.Request) { w.Handler.ServeHTTP(to, r) }))
	t.Cleanup(backChannel.Close)
	upstream = NewWorld(t, func(c *forwardauth.Config) {
		c.URL, c.Apps[0].RedirectURIs, c.Apps[0].LogoutURL = server.URL, []string{LoginURL + "/auth/hq"}, backChannel.URL+"/auth/hq/logout"
	})
	w = NewWorld(t, func(c *forwardauth.Config) {
		c.Providers = []forwardauth.Provider{{Name: "hq", Issuer: server.URL, ClientID: "grafana", ClientSecret: AppSecret, Allow: []string{"group:staff"}}}
	})
	upstream.Change("bob", forwardauth.UserChange{Email: new("bob@hq.test")})
	b := w.Browser()
	b.Open(WikiURL).Click("Continue with hq").SignIn("bob").Expect(200, "hello bob@hq.test")
	upstream.Advance(15 * time.Minute)
	w.Recheck("hq")
	b.Fetch(WikiURL).Expect(200)
	b.Post(server.URL+"/logout", nil).Expect(303)
	Eventually(t, "the back-channel logout", func() bool { return b.Fetch(WikiURL).StatusCode == 401 })
}
