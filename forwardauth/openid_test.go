package forwardauth_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth"
)

const pkceVerifier = "a-code-verifier-of-at-least-forty-three-characters"

func authURL(pairs ...string) string {
	query := form("response_type", "code", "client_id", "grafana", "redirect_uri", callbackURL, "scope", "openid", "state", "a b&c")
	maps.Copy(query, form(pairs...))
	return "/auth?" + query.Encode()
}

func withPKCE(pairs ...string) []string {
	return append(pairs, "code_challenge", oauth2.S256ChallengeFromVerifier(pkceVerifier), "code_challenge_method", "S256")
}

// asClient posts to an OAuth endpoint with grafana's Basic authentication.
func (w *world) asClient(path string, pairs ...string) *answer {
	w.Helper()
	return w.browser().post(path, form(pairs...), "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("grafana:"+appSecret)))
}

func (w *world) exchange(code string, pairs ...string) *answer {
	w.Helper()
	return w.asClient("/token", append(pairs, "grant_type", "authorization_code", "code", code, "redirect_uri", callbackURL)...)
}

func (w *world) refresh(refreshToken string, pairs ...string) *answer {
	w.Helper()
	return w.asClient("/token", append(pairs, "grant_type", "refresh_token", "refresh_token", refreshToken)...)
}

func (w *world) isActive(value string) bool {
	w.Helper()
	return w.asClient("/introspect", "token", value).expect(200).json()["active"] == true
}

func (b *browser) oauthTokens(scope string) *answer {
	b.Helper()
	return b.exchange(b.open(authURL("scope", scope)).query("code")).expect(200)
}

// verified checks a token against the published keys.
func (w *world) verified(raw string) jwt.MapClaims {
	w.Helper()
	var keys jose.JSONWebKeySet
	must(w, json.Unmarshal([]byte(w.browser().fetch(w.browser().fetch("/.well-known/openid-configuration").field("jwks_uri")).body), &keys))
	claims := jwt.MapClaims{}
	_, err := jwt.ParseWithClaims(raw, claims, func(t *jwt.Token) (any, error) { return keys.Key(t.Header["kid"].(string))[0].Key, nil },
		jwt.WithValidMethods([]string{"RS256"}), jwt.WithIssuer(loginURL), jwt.WithAudience("grafana"), jwt.WithTimeFunc(w.now))
	must(w, err)
	return claims
}

func moreApps(c *forwardauth.Config) {
	c.Apps = append(c.Apps,
		forwardauth.App{Name: "other", Secret: "other-secret-0123456789", URL: "https://grafana.other.test", Allow: []string{"signed-in"}, RedirectURIs: []string{callbackURL}, Grants: c.Apps[0].Grants},
		forwardauth.App{Name: "native", Allow: []string{"signed-in"}, RedirectURIs: []string{"http://127.0.0.1/cb", "com.example.app:/cb"}})
}

func TestClientCredentials(t *testing.T) {
	w := newWorld(t, moreApps)
	got := w.asClient("/token", "grant_type", "client_credentials", "scope", "foo bar").expect(200)
	contains(t, "the type", got.Header.Get("Content-Type"), "application/json")
	access := got.field("access_token")
	claims := w.verified(access)
	equal(t, "the claims", fmt.Sprintf("%q %q %q", claims["aud"], claims["sub"], claims["scope"]), `"grafana" "" "foo"`)
	if left := int64(claims["exp"].(float64)) - w.now().Unix(); left < 60 || got.field("refresh_token")+got.field("id_token") != "" {
		t.Errorf("%d seconds to live, in %s", left, got.body)
	}
	w.api(access, "GET https://api.example.com/", "").expect(200)
	w.api(access, "GET "+otherURL, "").expect(401)
	w.api(access, "GET /userinfo", "").expect(401)
	w.api(access, "GET /api/users", "").expect(403)
	w.api(w.asClient("/token", "grant_type", "client_credentials", "scope", "bar").field("access_token"), "GET https://api.example.com/", "").expect(403)

	other := form("client_id", "other", "client_secret", "other-secret-0123456789", "token", access)
	equal(t, "to another app", w.browser().post("/introspect", other).expect(200).json()["active"], any(false))
	w.browser().post("/revoke", other).expect(200)
	equal(t, "after another app revoked it", w.isActive(access), true)
	w.asClient("/revoke", "token", access).expect(200)
	w.api(access, "GET https://api.example.com/", "").expect(401)
}

func TestClientAuthentication(t *testing.T) {
	w := newWorld(t, moreApps, func(c *forwardauth.Config) { c.Apps[1].Secret = "short" })
	request := func(pairs ...string) *answer {
		return w.browser().post("/token", form(append(pairs, "grant_type", "client_credentials")...))
	}
	request("client_id", "grafana", "client_secret", appSecret).expect(200)
	request("client_id", "grafana").expect(401, "invalid_client")
	request("client_id", "nobody", "client_secret", appSecret).expect(401)
	request("client_id", "other", "client_secret", appSecret).expect(401)
	request("client_id", "native").expect(400)
	w.browser().post("/token?client_id=grafana&client_secret="+appSecret, form("grant_type", "client_credentials")).expect(400)
	w.asClient("/token", "grant_type", "password", "username", "bob", "password", goodPassword).expect(400, "unsupported_grant_type")
	w.browser().post("/introspect", form("client_id", "native", "token", "x")).expect(400)
	for range 29 {
		request("client_id", "other", "client_secret", "guess").expect(401)
		request("client_id", "grafana", "client_secret", "stale").expect(401)
	}
	request("client_id", "other", "client_secret", "short").expect(429)
	request("client_id", "grafana", "client_secret", appSecret).expect(200) // too long to have been guessed
	w.from("198.51.100.1").post("/token", form("grant_type", "client_credentials", "client_id", "other", "client_secret", "short")).expect(200)
}

func TestAuthorizationCode(t *testing.T) {
	w := newWorld(t)
	b := w.browser()
	again := b.open(authURL("scope", "openid foo bar email profile groups", "nonce", "n")).expect(200, "to continue to grafana").
		press("Sign in", "username", "bob", "password", "wrong").expect(401)
	posted := again.press("Sign in", "password", goodPassword).expect(303)
	contains(t, "the redirect", posted.location(), callbackURL+"?code=")
	callback := posted.follow()
	equal(t, "state and iss", callback.query("state")+" "+callback.query("iss"), "a b&c "+loginURL)

	tokens := w.exchange(callback.query("code")).expect(200, `"token_type":"Bearer"`, `"expires_in":900`, `"refresh_token":"psr_`)
	equal(t, "caching", tokens.Header.Get("Cache-Control"), "no-store")
	access, id := w.verified(tokens.field("access_token")), w.verified(tokens.field("id_token"))
	equal(t, "the access token", fmt.Sprint(access["sub"], " ", access["scope"]), "bob openid foo email profile groups")
	equal(t, "the ID token", fmt.Sprintln(id["sub"], id["nonce"], id["email"], id["groups"], id["amr"], id["auth_time"] == float64(w.now().Unix())),
		"bob n bob+x@example.com [staff] [pwd] true\n")
	w.api(tokens.field("access_token"), "GET /userinfo", "").expect(200, `"sub":"bob"`, `"preferred_username":"bob"`)
	w.api(tokens.field("access_token"), "GET https://api.example.com/", "").expect(200, "hello bob")
	w.api(tokens.field("id_token"), "GET /userinfo", "").expect(401)

	contains(t, "signed in already", b.step(authURL()).location(), callbackURL+"?code=")
	equal(t, "with no scope for them", w.api(b.oauthTokens("openid").field("access_token"), "GET /userinfo", "").json(), object{"sub": "bob"})
	w.api(b.oauthTokens("openid").field("access_token"), "GET /api/me", "").expect(403, "needs the scopes")
	w.api(tokens.field("access_token"), "GET /api/me", "").expect(200)
	w.signedIn("guest").open(authURL()).expect(403, "signed in as guest", "grafana")
}

func TestBadAuthorizationRequests(t *testing.T) {
	w := newWorld(t, moreApps)
	b := w.signedIn("bob")
	for _, pairs := range [][]string{
		{"client_id", "nobody"}, {"redirect_uri", ""}, {"redirect_uri", callbackURL + "/"}, {"redirect_uri", callbackURL + "?x"},
		{"redirect_uri", "https://grafana.example.com:8443/callback"}, {"redirect_uri", callbackURL, "redirect_uri", "https://evil.test"},
		{"client_id", "native", "redirect_uri", "http://localhost:1/cb"}, {"client_id", "native", "redirect_uri", "http://127.0.0.1:1/cb/x"},
		{"client_id", "native", "redirect_uri", "http://127.0.0.1:1@evil.test/cb"}, {"state", strings.Repeat("s", 7000)},
	} {
		equal(t, fmt.Sprint(pairs), b.step(authURL(pairs...)).expect(400).location(), "")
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
			location := b.step(authURL(pairs...)).location()
			contains(t, fmt.Sprint(pairs), location, "error="+want+"&", "state=a+b%26c")
			lacks(t, fmt.Sprint(pairs), location, "?code=")
		}
	}
}

func TestCodeIsBoundToItsRequest(t *testing.T) {
	w := newWorld(t, moreApps)
	b := w.signedIn("bob")
	code := func(pairs ...string) string { return b.open(authURL(pairs...)).query("code") }
	w.exchange(code(withPKCE()...)).expect(400, "invalid_grant")
	w.exchange(code(withPKCE()...), "code_verifier", pkceVerifier+"x").expect(400, "invalid_grant")
	w.exchange(code(), "code_verifier", pkceVerifier).expect(400, "invalid_grant")
	w.asClient("/token", "grant_type", "authorization_code", "code", code(), "redirect_uri", callbackURL+"2").expect(400, "invalid_grant")
	w.exchange(code("client_id", "other")).expect(400, "invalid_grant")
	late := code()
	w.advance(time.Minute)
	w.exchange(late).expect(400, "invalid_grant")

	replayed := code(withPKCE()...)
	tokens := w.exchange(replayed, "code_verifier", pkceVerifier).expect(200)
	equal(t, "before the replay", w.isActive(tokens.field("access_token")), true)
	w.exchange(replayed, "code_verifier", pkceVerifier).expect(400, "invalid_grant")
	equal(t, "after it", w.isActive(tokens.field("access_token")), false)
	w.refresh(tokens.field("refresh_token")).expect(400)

	const loopback = "http://127.0.0.1:49152/cb"
	back, _ := url.Parse(b.step(authURL(withPKCE("client_id", "native", "redirect_uri", loopback)...)).location())
	public := w.browser().post("/token", form("grant_type", "authorization_code", "client_id", "native", "code", back.Query().Get("code"),
		"redirect_uri", loopback, "code_verifier", pkceVerifier)).expect(200)
	equal(t, "a refresh token without the grant", public.field("refresh_token"), "")
	equal(t, "the subject", claimsOf(t, public.field("id_token"))["sub"], b.fetch("/api/me").json()["id"])
}

func TestPromptAndMaxAge(t *testing.T) {
	w := newWorld(t)
	equal(t, "signed out", w.browser().open(authURL("prompt", "none")).query("error"), "login_required")
	equal(t, "not allowed", w.signedIn("guest").open(authURL("prompt", "none")).query("error"), "access_denied")
	b := w.onWiki("bob")
	w.advance(time.Hour)
	contains(t, "recent enough", b.step(authURL("prompt", "none", "max_age", "4000")).location(), "?code=")
	equal(t, "too old", b.open(authURL("prompt", "none", "max_age", "3000")).query("error"), "login_required")
	for _, pairs := range [][]string{{"max_age", "3000"}, {"max_age", "0"}, {"prompt", "login"}} {
		w.advance(time.Hour)
		b.open("/login?url="+url.QueryEscape(loginURL+authURL(pairs...))).expect(200, "signing in again")
		tokens := w.exchange(b.open(authURL(pairs...)).signIn("bob").query("code")).expect(200)
		equal(t, "auth_time", claimsOf(t, tokens.field("id_token"))["auth_time"], any(float64(w.now().Unix())))
	}
	b.fetch(wikiURL).expect(200) // proving it again keeps the session
}

func TestRefreshRotation(t *testing.T) {
	w := newWorld(t, moreApps)
	b := w.signedIn("bob")
	first := b.oauthTokens("openid foo").field("refresh_token")
	w.browser().post("/token", form("grant_type", "refresh_token", "refresh_token", first, "client_id", "other", "client_secret", "other-secret-0123456789")).expect(400)
	w.api("", "POST /api/refresh", `{"refresh_token": "`+first+`"}`).expect(401)
	w.refresh(first, "scope", "openid email").expect(400, "invalid_scope")
	w.refresh(strings.Replace(first, ".0.", ".1.", 1)).expect(400)

	parallel := make([]*answer, 2)
	var group sync.WaitGroup
	for i := range parallel {
		group.Go(func() { parallel[i] = w.refresh(first) })
	}
	group.Wait()
	second := parallel[0].expect(200).field("refresh_token")
	equal(t, "the other call's token", parallel[1].expect(200).field("refresh_token"), second)
	third := w.refresh(second, "scope", "foo").expect(200, `"scope":"foo"`)
	equal(t, "which are active", []bool{w.isActive(second), w.isActive(third.field("refresh_token"))}, []bool{false, true})

	w.advance(11 * time.Second)
	w.refresh(second).expect(400, "invalid_grant")
	w.refresh(third.field("refresh_token")).expect(400)
	equal(t, "the access token, after the reuse", w.isActive(third.field("access_token")), false)
	w.expectAudit("grant.reuse bob")
}

func TestTokensDoNotOutliveTheirGrant(t *testing.T) {
	for name, end := range map[string]func(*world, *browser, *answer){
		"logout":            func(_ *world, b *browser, _ *answer) { b.post("/logout", nil) },
		"disabling":         func(w *world, _ *browser, _ *answer) { w.change("bob", forwardauth.UserChange{Disabled: new(true)}) },
		"leaving the group": func(w *world, _ *browser, _ *answer) { w.change("bob", forwardauth.UserChange{Groups: []string{}}) },
		"the session's end": func(w *world, _ *browser, _ *answer) { w.advance(12 * time.Hour) },
		"revoking refresh": func(w *world, _ *browser, a *answer) {
			w.asClient("/revoke", "token", a.field("refresh_token")).expect(200)
		},
		"revoking access": func(w *world, _ *browser, a *answer) {
			w.asClient("/revoke", "token", a.field("access_token")).expect(200)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			b := w.signedIn("bob")
			tokens := b.oauthTokens("openid foo")
			w.api(tokens.field("access_token"), "GET https://api.example.com/", "").expect(200)
			end(w, b, tokens)
			w.api(tokens.field("access_token"), "GET https://api.example.com/", "").expect(401)
			contains(t, "the challenge", w.api(tokens.field("access_token"), "GET /userinfo", "").expect(401).Header.Get("WWW-Authenticate"), "invalid_token")
			w.refresh(tokens.field("refresh_token")).expect(400, "invalid_grant")
		})
	}
}

func TestAppsNetworkRuleSeesWhereTheAppWasOpened(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Apps[0].Allow = []string{"network:10.0.0.0/8"} })
	b := w.signedIn("bob")
	b.open(authURL()).expect(403)
	b.address = "10.0.0.1"
	w.refresh(b.oauthTokens("openid").field("refresh_token")).expect(200)
	w.verify("serviceToken", b.serviceLogin()).expect(200)
}

func TestEndSession(t *testing.T) {
	w := newWorld(t)
	const back = "https://grafana.example.com/app/bye"
	endURL := func(pairs ...string) string { return "/end-session?" + form(append(pairs, "state", "s")...).Encode() }
	b := w.signedIn("bob")
	own, others := b.oauthTokens("openid").field("id_token"), w.signedIn("alice").oauthTokens("openid").field("id_token")
	w.advance(time.Hour) // an expired hint still counts
	b.open(endURL("id_token_hint", own, "post_logout_redirect_uri", "https://evil.test/")).expect(400)
	b.open(endURL("id_token_hint", others)).expect(200, "Signing out ends")
	b.open(endURL()).expect(200, "Signing out ends")
	b.fetch("/api/me").expect(200)
	b.open(endURL("id_token_hint", own, "post_logout_redirect_uri", back)).expectAt(back + "?state=s")
	b.fetch("/api/me").expect(401)

	b = w.signedIn("bob")
	b.open(endURL("client_id", "grafana", "post_logout_redirect_uri", back)).submit("Sign out").expectAt(back + "?state=s")
	b.fetch("/api/me").expect(401)
}

func TestOnePosternSignsInThroughAnother(t *testing.T) {
	var upstream *world
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { upstream.handler.ServeHTTP(w, r) }))
	t.Cleanup(server.Close)
	var w *world
	backChannel := httptest.NewServer(http.HandlerFunc(func(to http.ResponseWriter, r *http.Request) { w.handler.ServeHTTP(to, r) }))
	t.Cleanup(backChannel.Close)
	upstream = newWorld(t, func(c *forwardauth.Config) {
		c.URL, c.Apps[0].RedirectURIs, c.Apps[0].LogoutURL = server.URL, []string{loginURL + "/auth/hq"}, backChannel.URL+"/auth/hq/logout"
	})
	w = newWorld(t, func(c *forwardauth.Config) {
		c.Providers = []forwardauth.Provider{{Name: "hq", Issuer: server.URL, ClientID: "grafana", ClientSecret: appSecret, Allow: []string{"group:staff"}}}
	})
	upstream.change("bob", forwardauth.UserChange{Email: new("bob@hq.test")})
	b := w.browser()
	b.open(wikiURL).click("Continue with hq").signIn("bob").expect(200, "hello bob@hq.test")
	upstream.advance(15 * time.Minute)
	w.recheck("hq")
	b.fetch(wikiURL).expect(200)
	b.post(server.URL+"/logout", nil).expect(303)
	eventually(t, "the back-channel logout", func() bool { return b.fetch(wikiURL).StatusCode == 401 })
}
