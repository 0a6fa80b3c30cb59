package forwardauth_test

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/postern/postern/forwardauth"
)

// authenticatorApp makes one-time codes by a world's clock.
type authenticatorApp struct {
	*world
	secret string
}

// scan reads the secret from the enrolment page.
func scan(page *answer) authenticatorApp {
	page.browser.Helper()
	return authenticatorApp{page.browser.world, page.find(`otpauth://totp/[^"]*secret=(\w+)`)}
}

func (a authenticatorApp) codeAt(offset time.Duration) string {
	code, err := totp.GenerateCode(a.secret, a.now().Add(offset))
	must(a, err)
	return code
}

// code waits for the next one, since each works once.
func (a authenticatorApp) code() string {
	a.advance(30 * time.Second)
	return a.codeAt(0)
}

var recoveryCode = regexp.MustCompile(`\w{4}-\w{4}-\w{4}-\w{4}`)

func (b *browser) addTOTP() (app authenticatorApp, recoveryCodes []string) {
	b.Helper()
	page := b.open("/account/totp").expect(200)
	app = scan(page)
	return app, recoveryCode.FindAllString(page.submit("Confirm", "code", app.code()).expect(200, "recovery codes").text(), -1)
}

// halfSignedIn returns the page that asks bob for his second factor.
func (w *world) halfSignedIn() *answer {
	w.Helper()
	return w.browser().open(wikiURL+"/page").signIn("bob").expect(200, "One more step")
}

func TestTOTPEnrolment(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	page := b.open("/account/totp")
	app := scan(page)
	contains(t, "the page", page.body, `src="data:image/png;base64,`, "<code>"+app.secret+"</code>")
	w.onWiki("bob") // nothing counts until it is confirmed
	page = page.submit("Confirm", "code", app.codeAt(time.Hour)).expect(401, "wrong")
	equal(t, "the secret after a wrong code", scan(page).secret, app.secret)
	code := app.code()
	equal(t, "recovery codes", len(recoveryCode.FindAllString(page.submit("Confirm", "code", code).text(), -1)), 10)
	w.halfSignedIn().submit("Continue", "code", code).expect(401)

	b.open("/account").submit("Remove").expect(200, "is removed")
	w.onWiki("bob")
	equal(t, "factors left", w.rows("factors"), 0)
	w.expectAudit("bob factor.add bob totp", "bob factor.remove bob totp")
}

func TestCodesWorkOnceAndNearly(t *testing.T) {
	w := newWorld(t)
	app, recovery := w.signedIn("bob").addTOTP()
	w.advance(10 * time.Minute)
	for _, c := range []struct {
		code   string
		status int
	}{
		{app.codeAt(-time.Minute), 401},
		{app.codeAt(time.Minute), 401},
		{app.codeAt(-30 * time.Second), 200},
		{app.codeAt(0)[:3] + " " + app.codeAt(0)[3:], 200},
		{app.codeAt(0), 401},
		{app.codeAt(30 * time.Second), 200},
		{"", 401},
		{strings.ToUpper(recovery[0]), 200},
		{recovery[0], 401},
	} {
		equal(t, c.code, w.halfSignedIn().submit("Continue", "code", c.code).StatusCode, c.status)
	}
	b := w.halfSignedIn().submit("Continue", "code", recovery[1]).expect(200, "hello bob").expectAt(wikiURL + "/page").browser
	b.open("/account").expect(200, "8 left").submit("New recovery codes").expect(200)
	w.halfSignedIn().submit("Continue", "code", recovery[2]).expect(401)
}

func TestCodeGuessesShareTheLoginThrottle(t *testing.T) {
	w := newWorld(t)
	app, _ := w.signedIn("bob").addTOTP()
	for range 4 { // knowing the password does not start the count again
		w.halfSignedIn().submit("Continue", "code", "000000").expect(401)
	}
	page := w.halfSignedIn()
	w.browser().guess("bob", "wrong").expect(401)
	page.submit("Continue", "code", app.code()).expect(429)
}

func TestCodeThrottleIsNeitherDodgedNorAbused(t *testing.T) {
	w := newWorld(t)
	var collected []*browser
	for range 5 {
		collected = append(collected, w.signedIn("bob"))
	}
	app, _ := w.signedIn("bob").addTOTP()
	judged := 0
	for _, b := range collected {
		for range 5 {
			if b.post("/second-factor", form("code", "000000")).StatusCode == 401 {
				judged++
			}
		}
	}
	equal(t, "guesses judged across device cookies", judged, 20)

	page := w.from("198.51.100.1").open(wikiURL).signIn("bob")
	for i := range 20 {
		w.from(fmt.Sprint("203.0.113.", i)).guess("bob", "wrong").expect(401)
	}
	page.submit("Continue", "code", app.code()).expect(200, "hello bob")
}

func TestGrantsStayAsWeakAsTheyWereMade(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Sites[2].SecondFactor = true })
	b := w.signedIn("bob")
	before := b.oauthTokens("openid foo")
	b.addTOTP()
	after := w.refresh(before.field("refresh_token")).expect(200)
	equal(t, "amr", fmt.Sprint(claimsOf(t, after.field("id_token"))["amr"]), "[pwd]")
	w.api(after.field("access_token"), "GET https://api.example.com/", "").expect(401)
	w.api(b.oauthTokens("openid foo").field("access_token"), "GET https://api.example.com/", "").expect(200)
}

func TestHalfALoginOpensNothing(t *testing.T) {
	w := newWorld(t, sharedDomain)
	app, _ := w.signedIn("bob").addTOTP()
	sessions, page := w.rows("sessions"), w.halfSignedIn()
	b := page.browser
	loginToken, address := w.beginAuth()
	for _, target := range []string{wikiURL, otherURL, authURL(), address, "/account", "/account/totp"} {
		b.open(target).expect(200, "User name", "Password")
	}
	b.post(address, nil)
	w.expectRefusal("loginToken", loginToken, "pending")
	b.fetch("/api/me").expect(401)
	b.send("POST", "/passkey/options?for=enrolment", "").expect(401)
	w.browser().fetch("/api/me", "Cookie", "__Host-postern_login="+b.cookie(loginURL, "postern_pending")).expect(401)
	w.browser().post("/second-factor", form("code", app.code())).expect(401)
	login := `{"username": "bob", "password": "` + goodPassword + `"`
	equal(t, "X-Token", w.api("", "POST /api/login", login+"}").expect(401, "second factor").Header.Get("X-Token"), "")
	w.api("", "POST /api/login", login+`, "code": "000000"}`).expect(401)
	equal(t, "sessions", w.rows("sessions"), sessions)

	w.api(w.api("", "POST /api/login", login+`, "code": "`+app.code()+`"}`).expect(200).field("token"), "GET "+wikiURL+"/vault", "").expect(200)
	w.advance(10 * time.Minute)
	page.submit("Continue", "code", app.code()).expect(401, "took too long")
	page = w.halfSignedIn()
	w.change("bob", forwardauth.UserChange{Password: new("changed meanwhile")})
	page.submit("Continue", "code", app.code()).expect(401, "took too long")

	link := w.api(w.token("alice"), "POST /api/users/bob/password-link", "").field("url")
	w.browser().open(link).submit("Set it", "password", goodPassword).expect(200, "One more step")
}

func TestStepUp(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) {
		c.Apps[0].SecondFactor = true
		c.Sites[0].Paths = append(c.Sites[0].Paths, forwardauth.Path{Prefix: "/hooks", SecondFactor: true, TokensSkipSecondFactor: true})
	})
	b, forApp, forService := w.onWiki("bob"), w.signedIn("bob"), w.signedIn("bob")
	stolen := []string{"Cookie", "__Host-postern_site=" + b.cookie(wikiURL, "postern_site") + "; __Host-postern_login=" + b.cookie(loginURL, "postern_login")}
	b.fetch(wikiURL + "/vault").expect(401)
	page := b.open(wikiURL+"/vault?a=1").expect(200, "A second factor is needed").click("Add an authenticator app")
	app := scan(page)
	page.submit("Confirm", "code", app.code()).click("I have saved them").expect(200, "hello bob").expectAt(wikiURL + "/vault?a=1")
	w.browser().fetch(wikiURL+"/vault", stolen...).expect(401)
	w.browser().fetch("/api/me", "Cookie", strings.Split(stolen[1], "; ")[1]).expect(401)

	forApp.open("/account/totp").expect(200, "signing in again") // a weak session cannot replace the factor
	equal(t, "silently", forApp.open(authURL("prompt", "none")).query("error"), "login_required")
	code := forApp.open(authURL()).expect(200, "One more step").submit("Continue", "code", app.code()).query("code")
	equal(t, "amr", fmt.Sprint(claimsOf(t, w.exchange(code).field("id_token"))["amr"]), "[mfa otp pwd]")
	_, address := w.beginAuth()
	forService.open(address).submit("Continue", "code", app.code()).submit("Continue").expectAt(returnURL)

	w.api(w.token("bob"), "GET "+wikiURL+"/vault", "").expect(403, "second factor")
	w.api(w.token("bob"), "GET "+wikiURL+"/hooks", "").expect(200)
}

func TestSecondFactorForAdmins(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Admins.SecondFactor = true })
	w.onWiki("bob")
	b := w.signedIn("alice")
	b.fetch("/api/users").expect(403, "second factor")
	b.post("/admin/users", form("name", "eve")).expect(303)
	b.open(wikiURL).expect(200, "A second factor is needed")
	b.open("/admin/users").expect(200, "A second factor is needed")
	w.api(w.token("alice"), "GET "+wikiURL+"/feed", "").expect(200, "hello .")
	b.addTOTP()
	lacks(t, "the list", b.open("/admin/users").expect(200, "mallory").text(), "eve ")
	w.api(w.token("alice"), "GET /api/users", "").expect(403)
	w.replica(func(c *forwardauth.Config) { c.Admins.TokensSkipSecondFactor = true }).api(w.token("alice"), "GET /api/users", "").expect(200)
}

func TestCredentialsChangeOnlyAfterARecentLogin(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("alice")
	app, _ := b.addTOTP()
	account := b.open("/account")
	w.advance(11 * time.Minute)
	factors := w.rows("factors")
	for _, path := range []string{
		"/account/password", "/account/tokens", "/account/totp", "/account/passkey", "/account/recovery-codes", account.find(`action="(/account/factors/[^"]+)"`),
		"/admin/users/bob/tokens", "/admin/users/bob/password-link", "/admin/users/alice/reset-factors",
	} {
		contains(t, path, b.post(path, form("name", "x", "current_password", goodPassword, "password", "something new")).expect(303).location(), "/login?again=1")
	}
	b.send("POST", "/api/tokens", `{"name": "x"}`).expect(403, "Sign in again")
	b.send("POST", "/api/users/bob", `{"password": "something new"}`).expect(403)
	equal(t, "factors and tokens", w.rows("factors", "api_tokens"), factors)
	account.submit("Create token", "name", "x").signIn("alice").submit("Continue", "code", app.code()).expectAt(loginURL+"/account").
		submit("Create token", "name", "x").expect(200, "pst_")
}

func TestResetFactors(t *testing.T) {
	w := newWorld(t)
	for _, reset := range []func(){
		func() {
			w.signedIn("alice").open("/admin/users/bob").submit("Reset second factors").expect(200, "are removed")
		},
		func() { w.api(w.token("alice"), "DELETE /api/users/bob/factors", "").expect(204) },
		func() {
			w.cli(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.ResetFactors(ctx, "bob") })
		},
	} {
		b := w.signedIn("bob")
		b.addTOTP()
		reset()
		b.fetch("/api/me").expect(401)
	}
	w.onWiki("bob")
	w.expectAudit("alice factor.reset bob", "(command line) factor.reset bob")
}
