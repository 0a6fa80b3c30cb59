package forwardauth_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
)

const returnURL = "https://grafana.example.com/app/back?x=1"

// beginAuth returns a login token and its URL.
func (w *world) beginAuth() (loginToken, address string) {
	w.Helper()
	begun := w.api(appSecret, "POST /begin-auth", `{"return": {"url": "`+returnURL+`", "via": "redirect"}}`).expect(200)
	return begun.field("loginToken"), begun.field("loginUrl")
}

func (w *world) verify(name, value string, more ...string) *answer {
	w.Helper()
	return w.api(appSecret, "POST /verify", fmt.Sprintf(`{%q: %q%s}`, name, value, strings.Join(more, "")))
}

func (w *world) expectRefusal(name, value, reason string) {
	w.Helper()
	equal(w, "the refusal", w.verify(name, value).expect(400).json(), object{"reasons": object{name: reason}})
}

// serviceLogin returns a service token for a browser that is signed in.
func (b *browser) serviceLogin() string {
	b.Helper()
	loginToken, address := b.beginAuth()
	b.open(address).submit("Continue").expectAt(returnURL)
	return b.verify("loginToken", loginToken).expect(200).field("serviceToken")
}

func TestServiceLogin(t *testing.T) {
	w := newWorld(t)
	stamp := func(after time.Duration) string { return w.now().Add(after).UTC().Format(time.RFC3339) }
	begun := w.browser().send("POST", "/begin-auth", `{"return": {"url": "`+returnURL+`", "via": "redirect"}}`, "Authorization", "Bearer "+appSecret,
		"Content-Type", "application/x-login-box+json", "Accept", "application/x-login-box+json; version=1").expect(200)
	equal(t, "the type", begun.Header.Get("Content-Type"), "application/x-login-box+json")
	equal(t, "validity", begun.json()["valid"], any(object{"notBefore": stamp(0), "notAfter": stamp(5 * time.Minute)}))
	loginToken, address := begun.field("loginToken"), begun.field("loginUrl")
	lacks(t, "the login URL", address, loginToken)
	w.expectRefusal("loginToken", loginToken, "pending")
	w.expectRefusal("loginToken", strings.TrimPrefix(address, loginURL+"/login/"), "expired")

	b := w.browser()
	posted := b.open(address).expect(200, "to continue to grafana").press("Sign in", "username", "bob", "password", goodPassword).expect(303)
	equal(t, "the way back", posted.location(), returnURL)
	first := w.verify("loginToken", loginToken).expect(200)
	serviceToken := first.field("serviceToken")
	want := object{"username": "bob", "userId": b.fetch("/api/me").field("id"), "valid": object{"notBefore": stamp(0), "notAfter": stamp(time.Hour), "renew": "reverify"}}
	equal(t, "reverified", w.verify("serviceToken", serviceToken).expect(200).json(), want)
	equal(t, "verified", first.json(), with(want, object{"serviceToken": serviceToken}))

	w.advance(29 * time.Second)
	equal(t, "a repeat", w.verify("loginToken", loginToken).body, first.body)
	w.advance(time.Second)
	w.expectRefusal("loginToken", loginToken, "expired")
}

func TestLoginTokenTiming(t *testing.T) {
	w := newWorld(t)
	loginToken, address := w.beginAuth()
	page := w.browser().open(address)
	w.advance(4 * time.Minute)
	page = page.press("Sign in", "username", "bob", "password", "wrong").expect(401)
	w.advance(5*time.Minute - time.Second)
	w.expectRefusal("loginToken", loginToken, "pending")
	w.browser().open(address) // looking renews nothing
	w.advance(time.Second)
	w.expectRefusal("loginToken", loginToken, "expired")
	w.browser().open(address).expectAt(returnURL)
	page.signIn("bob").expectAt(returnURL)
	w.expectRefusal("loginToken", loginToken, "expired")
	w.browser().open("/login/unknown").expect(404)
}

func TestServiceTokenTiming(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	used, unused, end := b.serviceLogin(), b.serviceLogin(), w.now().Add(12*time.Hour)
	var last *answer
	for range 14 {
		w.advance(50 * time.Minute)
		last = w.verify("serviceToken", used).expect(200)
	}
	contains(t, "the last answer", last.body, `"notAfter":"`+end.UTC().Format(time.RFC3339))
	w.expectRefusal("serviceToken", unused, "expired")
	w.advance(20 * time.Minute)
	w.expectRefusal("serviceToken", used, "expired")
}

func TestServiceLoginRefusals(t *testing.T) {
	w := newWorld(t, moreApps)
	for _, address := range []string{"https://evil.test/app", "https://grafana.example.com/apple", "https://grafana.example.com/app/%2e%2e/x", "http://grafana.example.com/app", ""} {
		w.api(appSecret, "POST /begin-auth", `{"return": {"url": "`+address+`", "via": "redirect"}}`).expect(400, "must lie under")
	}
	w.api(appSecret, "POST /begin-auth", `{"return": {"url": "`+returnURL+`", "via": "post"}}`).expect(400)
	w.api("", "POST /begin-auth", "{}").expect(401)
	w.api("wrong", "POST /verify", "{}").expect(401)
	w.api(appSecret, "POST /verify", "{}").expect(400)
	w.api(appSecret, "POST /verify", "{").expect(400)
	w.browser().send("POST", "/verify", "{}", "Authorization", "Bearer "+appSecret, "Content-Type", "text/plain").expect(415)
	w.browser().send("POST", "/verify", "{}", "Authorization", "Bearer "+appSecret, "Accept", "application/x-login-box+json; version=2").expect(406)

	b := w.signedIn("bob")
	loginToken, address := w.beginAuth()
	w.signedIn("guest").open(address).expect(403)
	w.signedIn("guest").post(address, nil).expect(403)
	b.open(address).submit("Continue")
	w.signedIn("alice").post(address, nil).expect(303) // too late to replace bob
	w.api("other-secret-0123456789", "POST /verify", `{"loginToken": "`+loginToken+`"}`).expect(400, "expired")
	serviceToken := w.verify("loginToken", loginToken).expect(200, `"bob"`).field("serviceToken")
	w.api("other-secret-0123456789", "POST /verify", `{"serviceToken": "`+serviceToken+`"}`).expect(400, "expired")
	w.expectRefusal("serviceToken", b.oauthTokens("openid").field("refresh_token"), "expired")
	w.refresh(serviceToken).expect(400)
	w.change("bob", forwardauth.UserChange{Disabled: new(true)})
	w.expectRefusal("serviceToken", serviceToken, "logged-out")
	w.expectRefusal("loginToken", loginToken, "logged-out")
}

func TestLinkSentToAVictimDoesNotCompleteByItself(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"))
	loginToken, address := w.beginAuth()
	victim := w.signedIn("bob")
	for _, link := range []string{address, "/login?url=" + url.QueryEscape(address), "/login/work?url=" + url.QueryEscape(address), "/second-factor?url=" + url.QueryEscape(address)} {
		victim.open(link).expect(200, "grafana")
	}
	victim.post(address, nil, "Origin", "https://evil.test").expect(403)
	w.expectRefusal("loginToken", loginToken, "pending")
}

func TestServiceLoginWithProof(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Apps[0].Proof = true })
	loginToken, address := w.beginAuth()
	proof := w.signedIn("bob").open(address).query("loginProof")
	w.browser().open(address).expectAt(returnURL) // the sender of the link learns no proof
	w.expectRefusal("loginToken", loginToken, "pending")
	w.verify("loginToken", loginToken, `, "loginProof": "wrong"`).expect(400)
	w.verify("loginToken", loginToken, `, "loginProof": "`+proof+`"`).expect(200, `"bob"`)
	w.expectRefusal("loginToken", loginToken, "pending")
}

// inbox is a server that keeps the bodies posted to it.
type inbox struct {
	*httptest.Server
	sync.Mutex
	bodies []string
}

func newInbox(t *testing.T, then http.HandlerFunc) *inbox {
	box := &inbox{}
	box.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		box.Lock()
		box.bodies = append(box.bodies, string(body))
		box.Unlock()
		then(w, r)
	}))
	t.Cleanup(box.Close)
	return box
}

func (box *inbox) await(t *testing.T, count int) (sorted []string) {
	t.Helper()
	eventually(t, fmt.Sprint(count, " messages"), func() bool {
		box.Lock()
		defer box.Unlock()
		sorted = slices.Sorted(slices.Values(box.bodies))
		return len(sorted) >= count
	})
	equal(t, "messages", len(sorted), count)
	return sorted
}

func TestOneLogoutEndsTheLot(t *testing.T) {
	// The app never answers: were logout to wait for it, the test would stall.
	app := newInbox(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	w := newWorld(t, func(c *forwardauth.Config) { c.Apps[0].LogoutURL = app.URL })
	w.replica()
	b, phone := w.onWiki("bob"), w.onWiki("bob")
	b.open(otherURL).expect(200)
	b.oauthTokens("openid")
	tokens, phoneTokens, services := b.oauthTokens("openid"), phone.oauthTokens("openid"), []string{b.serviceLogin(), phone.serviceLogin()}

	equal(t, "the way on", b.post("/logout", nil).expect(303).location(), loginURL+"/")
	b.fetch(wikiURL).expect(401)
	b.fetch(otherURL).expect(401)
	phone.fetch(wikiURL).expect(200)
	equal(t, "OAuth tokens", []bool{w.isActive(tokens.field("access_token")), w.isActive(phoneTokens.field("access_token"))}, []bool{false, true})
	told := app.await(t, 3)
	for _, serviceToken := range services {
		w.expectRefusal("serviceToken", serviceToken, "logged-out")
		contains(t, "the notifications", strings.Join(told, "\n"), `{"serviceToken":"`+serviceToken+`"}`)
	}
	logout := w.verified(strings.TrimPrefix(told[0], "logout_token="))
	equal(t, "the logout token", fmt.Sprintln(logout["sub"], logout["sid"], logout["events"], logout["nonce"]),
		fmt.Sprintln("bob", claimsOf(t, tokens.field("id_token"))["sid"], "map[http://schemas.openid.net/event/backchannel-logout:map[]]", nil))

	w.change("bob", forwardauth.UserChange{Disabled: new(true)})
	app.await(t, 4)
}

func TestLogoutNoticeFollowsNoRedirect(t *testing.T) {
	app := newInbox(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	})
	w := newWorld(t, func(c *forwardauth.Config) { c.Apps[0].LogoutURL = app.URL })
	b := w.signedIn("bob")
	b.serviceLogin()
	b.post("/logout", nil)
	eventually(t, "the attempt", func() bool { return w.metric("postern_notifications_total", "kind=logout") == 1 })
	app.await(t, 1)
}
