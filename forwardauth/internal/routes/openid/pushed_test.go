package openid_test

import (
	"encoding/base64"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// toPush is the request of AuthURL, as a form.
func toPush(pairs ...string) url.Values {
	fields, _ := url.ParseQuery(strings.TrimPrefix(AuthURL(pairs...), "/auth?"))
	return fields
}

func push(w *World, pairs ...string) *Answer {
	w.Helper()
	return w.Browser().Post("/par", toPush(pairs...), "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("grafana:"+AppSecret)))
}

// pushedURL pushes a request for grafana, and returns where to send the browser.
func pushedURL(w *World, pairs ...string) string {
	w.Helper()
	return "/auth?" + Form("client_id", "grafana", "request_uri", push(w, pairs...).Expect(201, `"expires_in":600`).Field("request_uri")).Encode()
}

func TestPushedRequest(t *testing.T) {
	w := NewWorld(t)
	b := w.Browser()
	Equal(t, "the endpoint", b.Fetch("/.well-known/openid-configuration").Field("pushed_authorization_request_endpoint"), LoginURL+"/par")
	address := pushedURL(w, withPKCE("nonce", "the-nonce", "scope", "openid email")...)
	Lacks(t, "the address", address, "the-nonce", AppSecret)

	b.Step(address).Expect(200, "to continue to grafana") // looking does not use it up
	form := b.Step(address + "&scope=openid+groups&state=mine&redirect_uri=https://evil.test/&prompt=none")
	w.Advance(9 * time.Minute)
	callback := form.Press("Sign in", "username", "bob", "password", "wrong").Expect(401).SignIn("bob")
	Contains(t, "the callback", callback.URL, CallbackURL+"?code=")
	Equal(t, "the state", callback.Query("state"), "a b&c")
	tokens := w.Exchange(callback.Query("code"), "code_verifier", pkceVerifier).Expect(200, `"scope":"openid email"`)
	Equal(t, "the nonce", ClaimsOf(t, tokens.Field("id_token"))["nonce"], any("the-nonce"))

	b.Step(address).Expect(400, "used already")
	b.Post("/account/logout", nil).Expect(303)
	w.Browser().Step(address).Expect(400, "used already")
	w.SignedIn("bob").Step(address).Expect(400, "used already")
}

func TestPushedRequestKeepsItsDemands(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	w.Advance(time.Hour)
	b.Step(pushedURL(w, "prompt", "login")+"&prompt=none").Expect(200, "signing in again")
	w.Exchange(postedBy(b.Step(pushedURL(w, "response_mode", "form_post"))).Get("code")).Expect(200)
	w.SignedIn("guest").Step(pushedURL(w)).Expect(403)
	Equal(t, "the longest", b.Open(pushedURL(w, "state", strings.Repeat("s", 6000))).Query("state"), strings.Repeat("s", 6000))
	posted := b.Post("/auth", Form("client_id", "grafana", "request_uri", push(w).Field("request_uri")), "Sec-Fetch-Site", "cross-site")
	w.Exchange(posted.Follow().Query("code")).Expect(200)
}

func TestBadPushes(t *testing.T) {
	w := NewWorld(t, MoreApps, func(c *forwardauth.Config) { c.Apps[1].Secret = "short" })
	inBody := func(pairs ...string) *Answer { return w.Browser().Post("/par", toPush(pairs...)) }
	inBody("client_secret", AppSecret).Expect(201)
	inBody().Expect(401, "invalid_client")
	inBody("client_id", "nobody").Expect(401, "invalid_client")
	inBody("client_id", "other", "client_secret", AppSecret).Expect(401, "invalid_client")
	inBody("client_id", "grafana", "client_id", "other", "client_secret", AppSecret).Expect(400, "invalid_request")
	inBody("client_id", "native", "redirect_uri", "http://127.0.0.1/cb").Expect(400, "invalid_request", "PKCE")
	w.Browser().Fetch("/par").Expect(405)
	push(w, "redirect_uri", "https://evil.test/").Expect(400, "invalid_request", "redirect_uris")
	push(w, "response_type", "token").Expect(400, `"error":"unsupported_response_type"`)
	push(w, "request", "x").Expect(400, "request_not_supported")
	push(w, "request_uri", push(w).Field("request_uri")).Expect(400, "invalid_request", "cannot hold")
	push(w, "state", strings.Repeat("s", 7000)).Expect(400, "longer than")
	for range 29 {
		inBody("client_id", "other", "client_secret", "guess").Expect(401)
	}
	inBody("client_id", "other", "client_secret", "short").Expect(429)
}

func TestBadRequestURIs(t *testing.T) {
	w := NewWorld(t, MoreApps)
	b := w.SignedIn("bob")
	address := pushedURL(w)
	b.Step(strings.Replace(address, "client_id=grafana", "client_id=other", 1)).Expect(400, "another client")
	b.Step(strings.Replace(address, "client_id=grafana&", "", 1)).Expect(400, "another client")
	b.Step(address[:len(address)-4]).Expect(400, "not one that Postern gave out")
	b.Step(address+"&request_uri=x").Expect(400, "not one that Postern gave out")
	Contains(t, "another's URL", b.Step(AuthURL("request_uri", "https://app.example.com/request")).Location(), "error=request_uri_not_supported")
	w.Advance(10 * time.Minute)
	b.Step(address).Expect(400, "has expired")
}

func TestAStrangersPushStoresNothing(t *testing.T) {
	w := NewWorld(t, MoreApps)
	stored := func() int { return w.Rows("tickets") + w.Rows("throttles") }
	before := stored()
	pushed := w.Browser().Post("/par", toPush(withPKCE("client_id", "native", "redirect_uri", "com.example.app:/cb")...)).Expect(201)
	form := w.Browser().Step("/auth?" + Form("client_id", "native", "request_uri", pushed.Field("request_uri")).Encode()).Expect(200)
	Equal(t, "rows", stored(), before)
	Contains(t, "the redirect", form.Press("Sign in", "username", "bob", "password", GoodPassword).Location(), "com.example.app:/cb?code=")
}

func TestPushedRequestGivesOneCodeInARace(t *testing.T) {
	w := NewWorld(t)
	browsers := []*Browser{w.SignedIn("alice"), w.SignedIn("bob").At(w.Replica())}
	for range 10 {
		address := pushedURL(w)
		statuses := make([]int, len(browsers))
		var group sync.WaitGroup
		for i, b := range browsers {
			group.Go(func() { statuses[i] = b.Step(address).StatusCode })
		}
		group.Wait()
		Equal(t, "the answers", []int{min(statuses[0], statuses[1]), max(statuses[0], statuses[1])}, []int{302, 400})
	}
}

func TestPushedRequestThroughAProvider(t *testing.T) {
	w := NewWorld(t, NewFakeProvider(t).As("work"))
	through := func(stateLength int) *Answer {
		return w.Browser().Step(pushedURL(w, "state", strings.Repeat("s", stateLength))).Click("Continue with work")
	}
	w.Exchange(through(1700).Query("code")).Expect(200)
	through(2200).Expect(400, "too long to carry")
}
