package login_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestTOTPEnrolment(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	page := b.Open("/account/totp")
	app := Scan(page)
	Contains(t, "the page", page.Content, `src="data:image/png;base64,`, "<code>"+app.Secret+"</code>")
	w.OnWiki("bob") // nothing counts until it is confirmed
	page = page.Submit("Confirm", "code", app.CodeAt(time.Hour)).Expect(401, "wrong")
	Equal(t, "the secret after a wrong code", Scan(page).Secret, app.Secret)
	code := app.Code()
	Equal(t, "recovery codes", len(RecoveryCode.FindAllString(page.Submit("Confirm", "code", code).Text(), -1)), 10)
	w.HalfSignedIn().Submit("Continue", "code", code).Expect(401)

	b.Open("/account").Submit("Remove").Expect(200, "is removed")
	w.OnWiki("bob")
	Equal(t, "factors left", w.Rows("factors"), 0)
	w.ExpectAudit("bob factor.add bob totp", "bob factor.remove bob totp")
}

func TestCodesWorkOnceAndNearly(t *testing.T) {
	w := NewWorld(t)
	app, recovery := w.SignedIn("bob").AddTOTP()
	w.Advance(10 * time.Minute)
	for _, c := range []struct {
		code   string
		status int
	}{
		{app.CodeAt(-time.Minute), 401},
		{app.CodeAt(time.Minute), 401},
		{app.CodeAt(-30 * time.Second), 200},
		{app.CodeAt(0)[:3] + " " + app.CodeAt(0)[3:], 200},
		{app.CodeAt(0), 401},
		{app.CodeAt(30 * time.Second), 200},
		{"", 401},
		{strings.ToUpper(recovery[0]), 200},
		{recovery[0], 401},
	} {
		Equal(t, c.code, w.HalfSignedIn().Submit("Continue", "code", c.code).StatusCode, c.status)
	}
	b := w.HalfSignedIn().Submit("Continue", "code", recovery[1]).Expect(200, "hello bob").ExpectAt(WikiURL + "/page").Browser
	b.Open("/account").Expect(200, "8 left").Submit("New recovery codes").Expect(200)
	w.HalfSignedIn().Submit("Continue", "code", recovery[2]).Expect(401)
}

func TestCodeGuessesShareTheLoginThrottle(t *testing.T) {
	w := NewWorld(t)
	app, _ := w.SignedIn("bob").AddTOTP()
	for range 4 { // knowing the password does not start the count again
		w.HalfSignedIn().Submit("Continue", "code", "000000").Expect(401)
	}
	page := w.HalfSignedIn()
	w.Browser().Guess("bob", "wrong").Expect(401)
	page.Submit("Continue", "code", app.Code()).Expect(429)
}

func TestCodeThrottleIsNeitherDodgedNorAbused(t *testing.T) {
	w := NewWorld(t)
	var collected []*Browser
	for range 5 {
		collected = append(collected, w.SignedIn("bob"))
	}
	app, _ := w.SignedIn("bob").AddTOTP()
	judged := 0
	for _, b := range collected {
		for range 5 {
			if b.Post("/second-factor", Form("code", "000000")).StatusCode == 401 {
				judged++
			}
		}
	}
	Equal(t, "guesses judged across device cookies", judged, 20)

	page := w.From("198.51.100.1").Open(WikiURL).SignIn("bob")
	for i := range 20 {
		w.From(fmt.Sprint("203.0.113.", i)).Guess("bob", "wrong").Expect(401)
	}
	page.Submit("Continue", "code", app.Code()).Expect(200, "hello bob")
}

func TestGrantsStayAsWeakAsTheyWereMade(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Sites[2].SecondFactor = true })
	b := w.SignedIn("bob")
	before := b.OAuthTokens("openid foo")
	b.AddTOTP()
	after := w.Refresh(before.Field("refresh_token")).Expect(200)
	Equal(t, "amr", fmt.Sprint(ClaimsOf(t, after.Field("id_token"))["amr"]), "[pwd]")
	w.API(after.Field("access_token"), "GET https://api.example.com/", "").Expect(401)
	w.API(b.OAuthTokens("openid foo").Field("access_token"), "GET https://api.example.com/", "").Expect(200)
}

func TestHalfALoginOpensNothing(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	app, _ := w.SignedIn("bob").AddTOTP()
	sessions := w.Rows("sessions")
	page := w.HalfSignedIn()
	b := page.Browser
	loginToken, address := w.BeginAuth()
	for _, target := range []string{WikiURL, OtherURL, AuthURL(), address, "/account", "/account/totp"} {
		b.Open(target).Expect(200, "User name", "Password")
	}
	b.Post(address, nil)
	w.ExpectRefusal("loginToken", loginToken, "pending")
	b.Fetch("/api/me").Expect(401)
	b.Send("POST", "/passkey/options?for=enrolment", "").Expect(401)
	w.Browser().Fetch("/api/me", "Cookie", "__Host-postern_login="+b.Cookie(LoginURL, "postern_pending")).Expect(401)
	w.Browser().Post("/second-factor", Form("code", app.Code())).Expect(401)
	login := `{"username": "bob", "password": "` + GoodPassword + `"`
	Equal(t, "X-Token", w.API("", "POST /api/login", login+"}").Expect(401, "second factor").Header.Get("X-Token"), "")
	w.API("", "POST /api/login", login+`, "code": "000000"}`).Expect(401)
	Equal(t, "sessions", w.Rows("sessions"), sessions)

	w.API(w.API("", "POST /api/login", login+`, "code": "`+app.Code()+`"}`).Expect(200).Field("token"), "GET "+WikiURL+"/vault", "").Expect(200)
	w.Advance(10 * time.Minute)
	page.Submit("Continue", "code", app.Code()).Expect(401, "took too long")
	page = w.HalfSignedIn()
	w.Change("bob", forwardauth.UserChange{Password: new("changed meanwhile")})
	page.Submit("Continue", "code", app.Code()).Expect(401, "took too long")

	link := w.API(w.Token("alice"), "POST /api/users/bob/password-link", "").Field("url")
	w.Browser().Open(link).Expect(200, "One more step")
	w.Browser().Post("/password", Form("token", tokenOf(link), "password", GoodPassword)).Expect(401, "One more step")
}

func TestReplacingAnAuthenticatorRenewsTheRecoveryCodes(t *testing.T) {
	w := NewWorld(t)
	lost := w.SignedIn("bob")
	_, old := lost.AddTOTP()
	b := w.HalfSignedIn().Submit("Continue", "code", old[0]).Browser
	form := b.Open("/account/totp")
	shown := form.Submit("Confirm", "code", Scan(form).Code()).Expect(200, "no longer work")
	w.HalfSignedIn().Submit("Continue", "code", old[1]).Expect(401)
	w.HalfSignedIn().Submit("Continue", "code", RecoveryCode.FindString(shown.Text())).Expect(200, "hello bob")

	lost.Fetch("/api/me").Expect(200)
	shown.Submit("Saved: end my other sessions").Expect(200, "Every other session has ended")
	lost.Fetch("/api/me").Expect(401)
	b.Fetch("/api/me").Expect(200)
}

func TestStepUp(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Apps[0].SecondFactor = true
		c.Sites[0].Paths = append(c.Sites[0].Paths, forwardauth.Path{Prefix: "/hooks", SecondFactor: true, TokensSkipSecondFactor: true})
	})
	b := w.OnWiki("bob")
	forApp := w.SignedIn("bob")
	forService := w.SignedIn("bob")
	stolen := []string{"Cookie", "__Host-postern_site=" + b.Cookie(WikiURL, "postern_site") + "; __Host-postern_login=" + b.Cookie(LoginURL, "postern_login")}
	b.Fetch(WikiURL + "/vault").Expect(401)
	page := b.Open(WikiURL+"/vault?a=1").Expect(200, "A second factor is needed").Click("Add an authenticator app")
	app := Scan(page)
	page.Submit("Confirm", "code", app.Code()).Click("I have saved them").Expect(200, "hello bob").ExpectAt(WikiURL + "/vault?a=1")
	w.Browser().Fetch(WikiURL+"/vault", stolen...).Expect(401)
	w.Browser().Fetch("/api/me", "Cookie", strings.Split(stolen[1], "; ")[1]).Expect(401)

	forApp.Open("/account/totp").Expect(200, "signing in again") // a weak session cannot replace the factor
	Equal(t, "silently", forApp.Open(AuthURL("prompt", "none")).Query("error"), "login_required")
	code := forApp.Open(AuthURL()).Expect(200, "One more step").Submit("Continue", "code", app.Code()).Query("code")
	Equal(t, "amr", fmt.Sprint(ClaimsOf(t, w.Exchange(code).Field("id_token"))["amr"]), "[mfa otp pwd]")
	_, address := w.BeginAuth()
	forService.Open(address).Submit("Continue", "code", app.Code()).Submit("Continue").ExpectAt(ReturnURL)

	w.API(w.Token("bob"), "GET "+WikiURL+"/vault", "").Expect(403, "second factor")
	w.API(w.Token("bob"), "GET "+WikiURL+"/hooks", "").Expect(200)
}

func TestSecondFactorForAdmins(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Admins.SecondFactor = true })
	w.OnWiki("bob")
	b := w.SignedIn("alice")
	b.Fetch("/api/users").Expect(403, "second factor")
	b.Post("/admin/users", Form("name", "eve")).Expect(303)
	b.Open(WikiURL).Expect(200, "A second factor is needed")
	b.Open("/admin/users").Expect(200, "A second factor is needed")
	w.API(w.Token("alice"), "GET "+WikiURL+"/feed", "").Expect(200, "hello .")
	b.AddTOTP()
	Lacks(t, "the list", b.Open("/admin/users").Expect(200, "mallory").Text(), "eve ")
	w.API(w.Token("alice"), "GET /api/users", "").Expect(403)
	w.Replica(func(c *forwardauth.Config) { c.Admins.TokensSkipSecondFactor = true }).API(w.Token("alice"), "GET /api/users", "").Expect(200)
}

func TestCredentialsChangeOnlyAfterARecentLogin(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	app, _ := b.AddTOTP()
	account := b.Open("/account")
	w.Advance(11 * time.Minute)
	factors := w.Rows("factors")
	for _, path := range []string{
		"/account/password", "/account/tokens", "/account/totp", "/account/passkey", "/account/recovery-codes", account.Find(`action="(/account/factors/[^"]+)"`),
		"/admin/users/bob/tokens", "/admin/users/bob/password-link", "/admin/users/alice/reset-factors",
	} {
		Contains(t, path, b.Post(path, Form("name", "x", "current_password", GoodPassword, "password", "something new")).Expect(303).Location(), "/login?again=1")
	}
	b.Send("POST", "/api/tokens", `{"name": "x"}`).Expect(403, "Sign in again")
	b.Send("POST", "/api/users/bob", `{"password": "something new"}`).Expect(403)
	Equal(t, "factors and tokens", w.Rows("factors", "api_tokens"), factors)
	account.Submit("Create token", "name", "x").SignIn("alice").Submit("Continue", "code", app.Code()).Expect(200, "Nothing was done yet").
		Submit("Create token", "name", "x").Expect(200, "pst_")
}

func TestResetFactors(t *testing.T) {
	w := NewWorld(t)
	for _, reset := range []func(){
		func() {
			w.SignedIn("alice").Open("/admin/users/bob").Submit("Reset second factors").Expect(200, "are removed")
		},
		func() { w.API(w.Token("alice"), "DELETE /api/users/bob/factors", "").Expect(204) },
		func() {
			w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.ResetFactors(ctx, "bob") })
		},
	} {
		b := w.SignedIn("bob")
		b.AddTOTP()
		reset()
		b.Fetch("/api/me").Expect(401)
	}
	w.OnWiki("bob")
	w.ExpectAudit("alice factor.reset bob", "(command line) factor.reset bob")
}
