package servicelogin_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestServiceLogin(t *testing.T) {
	w := NewWorld(t)
	stamp := func(after time.Duration) string { return w.Now().Add(after).UTC().Format(time.RFC3339) }
	begun := w.Browser().Send("POST", "/begin-auth", `{"return": {"url": "`+ReturnURL+`", "via": "redirect"}}`, "Authorization", "Bearer "+AppSecret,
		"Content-Type", "application/x-login-box+json", "Accept", "application/x-login-box+json; version=1").Expect(200)
	Equal(t, "the type", begun.Header.Get("Content-Type"), "application/x-login-box+json")
	Equal(t, "validity", begun.JSON()["valid"], any(Object{"notBefore": stamp(0), "notAfter": stamp(5 * time.Minute)}))
	loginToken := begun.Field("loginToken")
	address := begun.Field("loginUrl")
	Lacks(t, "the login URL", address, loginToken)
	w.ExpectRefusal("loginToken", loginToken, "pending")
	w.ExpectRefusal("loginToken", strings.TrimPrefix(address, LoginURL+"/login/"), "expired")

	b := w.Browser()
	posted := b.Open(address).Expect(200, "to continue to grafana").Press("Sign in", "username", "bob", "password", GoodPassword).Expect(303)
	Equal(t, "the way back", posted.Location(), ReturnURL)
	first := w.Verify("loginToken", loginToken).Expect(200)
	serviceToken := first.Field("serviceToken")
	want := Object{"username": "bob", "userId": b.Fetch("/api/me").Field("id"), "valid": Object{"notBefore": stamp(0), "notAfter": stamp(time.Hour), "renew": "reverify"}}
	Equal(t, "reverified", w.Verify("serviceToken", serviceToken).Expect(200).JSON(), want)
	Equal(t, "verified", first.JSON(), With(want, Object{"serviceToken": serviceToken}))

	w.Advance(29 * time.Second)
	Equal(t, "a repeat", w.Verify("loginToken", loginToken).Content, first.Content)
	w.Advance(time.Second)
	w.ExpectRefusal("loginToken", loginToken, "expired")
}

func TestLoginTokenTiming(t *testing.T) {
	w := NewWorld(t)
	loginToken, address := w.BeginAuth()
	page := w.Browser().Open(address)
	w.Advance(4 * time.Minute)
	page = page.Press("Sign in", "username", "bob", "password", "wrong").Expect(401)
	w.Advance(5*time.Minute - time.Second)
	w.ExpectRefusal("loginToken", loginToken, "pending")
	w.Browser().Open(address) // looking renews nothing
	w.Advance(time.Second)
	w.ExpectRefusal("loginToken", loginToken, "expired")
	w.Browser().Open(address).ExpectAt(ReturnURL)
	page.SignIn("bob").ExpectAt(ReturnURL)
	w.ExpectRefusal("loginToken", loginToken, "expired")
	w.Browser().Open("/login/unknown").Expect(404)
}

func TestServiceTokenTiming(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	used := b.ServiceLogin()
	unused := b.ServiceLogin()
	end := w.Now().Add(12 * time.Hour)
	var last *Answer
	for range 14 {
		w.Advance(50 * time.Minute)
		last = w.Verify("serviceToken", used).Expect(200)
	}
	Contains(t, "the last answer", last.Content, `"notAfter":"`+end.UTC().Format(time.RFC3339))
	w.ExpectRefusal("serviceToken", unused, "expired")
	w.Advance(20 * time.Minute)
	w.ExpectRefusal("serviceToken", used, "expired")
}

func TestServiceLoginRefusals(t *testing.T) {
	w := NewWorld(t, MoreApps)
	for _, address := range []string{"https://evil.test/app", "https://grafana.example.com/apple", "https://grafana.example.com/app/%2e%2e/x", "http://grafana.example.com/app", ""} {
		w.API(AppSecret, "POST /begin-auth", `{"return": {"url": "`+address+`", "via": "redirect"}}`).Expect(400, "must lie under")
	}
	w.API(AppSecret, "POST /begin-auth", `{"return": {"url": "`+ReturnURL+`", "via": "post"}}`).Expect(400)
	w.API("", "POST /begin-auth", "{}").Expect(401)
	w.API("wrong", "POST /verify", "{}").Expect(401)
	w.API(AppSecret, "POST /verify", "{}").Expect(400)
	w.API(AppSecret, "POST /verify", "{").Expect(400)
	w.Browser().Send("POST", "/verify", "{}", "Authorization", "Bearer "+AppSecret, "Content-Type", "text/plain").Expect(415)
	w.Browser().Send("POST", "/verify", "{}", "Authorization", "Bearer "+AppSecret, "Accept", "application/x-login-box+json; version=2").Expect(406)

	b := w.SignedIn("bob")
	loginToken, address := w.BeginAuth()
	w.SignedIn("guest").Open(address).Expect(403)
	w.SignedIn("guest").Post(address, nil).Expect(403)
	b.Open(address).Submit("Continue")
	w.SignedIn("alice").Post(address, nil).Expect(303) // too late to replace bob
	w.API("other-secret-0123456789", "POST /verify", `{"loginToken": "`+loginToken+`"}`).Expect(400, "expired")
	serviceToken := w.Verify("loginToken", loginToken).Expect(200, `"bob"`).Field("serviceToken")
	w.API("other-secret-0123456789", "POST /verify", `{"serviceToken": "`+serviceToken+`"}`).Expect(400, "expired")
	w.ExpectRefusal("serviceToken", b.OAuthTokens("openid").Field("refresh_token"), "expired")
	w.Refresh(serviceToken).Expect(400)
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	w.ExpectRefusal("serviceToken", serviceToken, "logged-out")
	w.ExpectRefusal("loginToken", loginToken, "logged-out")
}

func TestLinkSentToAVictimDoesNotCompleteByItself(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"))
	loginToken, address := w.BeginAuth()
	victim := w.SignedIn("bob")
	for _, link := range []string{address, "/login?url=" + url.QueryEscape(address), "/login/work?url=" + url.QueryEscape(address), "/second-factor?url=" + url.QueryEscape(address)} {
		victim.Open(link).Expect(200, "grafana")
	}
	victim.Post(address, nil, "Origin", "https://evil.test").Expect(403)
	w.ExpectRefusal("loginToken", loginToken, "pending")
}

func TestServiceLoginWithProof(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Apps[0].Proof = true })
	loginToken, address := w.BeginAuth()
	proof := w.SignedIn("bob").Open(address).Query("loginProof")
	w.Browser().Open(address).ExpectAt(ReturnURL) // the sender of the link learns no proof
	w.ExpectRefusal("loginToken", loginToken, "pending")
	w.Verify("loginToken", loginToken, `, "loginProof": "wrong"`).Expect(400)
	w.Verify("loginToken", loginToken, `, "loginProof": "`+proof+`"`).Expect(200, `"bob"`)
	w.ExpectRefusal("loginToken", loginToken, "pending")
}

func TestOneLogoutEndsTheLot(t *testing.T) {
	// The app never answers: were logout to wait for it, the test would stall.
	app := NewInbox(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	w := NewWorld(t, func(c *forwardauth.Config) { c.Apps[0].LogoutURL = app.URL })
	w.Replica()
	b := w.OnWiki("bob")
	phone := w.OnWiki("bob")
	b.Open(OtherURL).Expect(200)
	b.OAuthTokens("openid")
	tokens := b.OAuthTokens("openid")
	phoneTokens := phone.OAuthTokens("openid")
	services := []string{b.ServiceLogin(), phone.ServiceLogin()}

	Equal(t, "the way on", b.Post("/logout", nil).Expect(303).Location(), LoginURL+"/")
	b.Fetch(WikiURL).Expect(401)
	b.Fetch(OtherURL).Expect(401)
	phone.Fetch(WikiURL).Expect(200)
	Equal(t, "OAuth tokens", []bool{w.IsActive(tokens.Field("access_token")), w.IsActive(phoneTokens.Field("access_token"))}, []bool{false, true})
	told := app.Await(t, 3)
	for _, serviceToken := range services {
		w.ExpectRefusal("serviceToken", serviceToken, "logged-out")
		Contains(t, "the notifications", strings.Join(told, "\n"), `{"serviceToken":"`+serviceToken+`"}`)
	}
	logout := w.Verified(strings.TrimPrefix(told[0], "logout_token="))
	Equal(t, "the logout token", fmt.Sprintln(logout["sub"], logout["sid"], logout["events"], logout["nonce"]),
		fmt.Sprintln("bob", ClaimsOf(t, tokens.Field("id_token"))["sid"], "map[http://schemas.openid.net/event/backchannel-logout:map[]]", nil))

	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	app.Await(t, 4)
}

func TestLogoutNoticeFollowsNoRedirect(t *testing.T) {
	app := NewInbox(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	})
	w := NewWorld(t, func(c *forwardauth.Config) { c.Apps[0].LogoutURL = app.URL })
	b := w.SignedIn("bob")
	b.ServiceLogin()
	b.Post("/logout", nil)
	Eventually(t, "the attempt", func() bool { return w.Metric("postern_notifications_total", "kind=logout") == 1 })
	app.Await(t, 1)
}
