package portal_test

import (
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestAuthShowsTheLoginFormItself(t *testing.T) {
	w := NewWorld(t)
	form := w.Browser().Step(AuthURL()).Expect(200, "to continue to grafana")
	wrong := form.Press("Sign in", "username", "bob", "password", "wrong").Expect(401, "to continue to grafana").ExpectAt(LoginURL + "/auth")
	right := wrong.Press("Sign in", "password", GoodPassword).Expect(302).ExpectAt(LoginURL + "/auth")
	Contains(t, "the redirect", right.Location(), CallbackURL+"?code=", "state=a+b%26c")
	w.Exchange(right.Follow().Query("code")).Expect(200)
	w.Browser().Step(AuthURL()).Press("Sign in", "username", "guest", "password", GoodPassword).Expect(403, "signed in as guest")
	w.Browser().Step(AuthURL()).Press("Sign in", "username", "bob", "password", GoodPassword, "url", WikiURL).Expect(400, "no application")
}

func TestPasswordPostedBesideTheRequest(t *testing.T) {
	w := NewWorld(t)
	w.Browser().Post(AuthURL(), Form("username", "bob", "password", "wrong")).Expect(401).SignIn("bob").Expect(200)
	inQuery := w.Browser().Post(AuthURL(), Form("username", "bob", "password", GoodPassword))
	inBody := w.Browser().Post("/auth", Form("response_type", "code", "client_id", "grafana", "redirect_uri", CallbackURL, "username", "bob", "password", GoodPassword))
	for _, posted := range []*Answer{inQuery, inBody} {
		w.Exchange(posted.Expect(302).Follow().Query("code")).Expect(200)
	}
	w.Browser().Post("/auth", Form("username", "bob", "password", GoodPassword)).Expect(400, "not registered")
}

func TestOnlyItsOwnFormSignsInAtAuth(t *testing.T) {
	w := NewWorld(t)
	b := w.Browser()
	fields := Form("url", LoginURL+AuthURL(), "username", "bob", "password", GoodPassword)
	for _, from := range [][]string{{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Origin", "https://grafana.example.com"}, {"Origin", "null"}} {
		b.Post(AuthURL(), fields, from...).Expect(303).Follow().Expect(200, "to continue to grafana")
	}
	inURL := AuthURL("username", "bob", "password", GoodPassword)
	b.Step(inURL).Expect(200, "to continue to grafana")
	b.Post(inURL, nil).Expect(303).Follow().Expect(200, "to continue to grafana")
	Equal(t, "sessions", w.Rows("sessions"), 0)
}

func TestGuessesAtAuthCountAtLogin(t *testing.T) {
	b := NewWorld(t).Browser()
	form := b.Step(AuthURL())
	for guesses := 0; form.StatusCode != 429; guesses++ {
		form = form.Press("Sign in", "username", "bob", "password", "wrong")
		if guesses == 30 {
			t.Fatal("never throttled")
		}
	}
	form.SignIn("bob").Expect(429)
	b.Open("/login").SignIn("bob").Expect(429)
}

func TestAuthAsksAgainInPlace(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	for _, pairs := range [][]string{{"prompt", "login"}, {"max_age", "60"}} {
		w.Advance(time.Hour)
		form := b.Step(AuthURL(pairs...)).Expect(200, "signing in again")
		form.Press("Sign in", "password", "").Expect(401) // the session does not stand in for it
		b.Post(AuthURL(pairs...), Form("url", LoginURL+AuthURL(pairs...))).Follow().Expect(200, "signing in again")
		tokens := w.Exchange(form.SignIn("bob").Query("code")).Expect(200)
		Equal(t, "auth_time", ClaimsOf(t, tokens.Field("id_token"))["auth_time"], any(float64(w.Now().Unix())))
	}
}

func TestPasskeysWorkFromAuth(t *testing.T) {
	w := NewWorld(t)
	key := NewSecurityKey()
	key.Enrol(w.SignedIn("bob")).Expect(200)
	address := AuthURL("prompt", "login")
	form := w.Browser().Step(address)
	w.Exchange(form.Submit("Sign in with a passkey", key.Respond(form.Browser, "login")...).Query("code")).Expect(200)

	second := w.Browser().Step(address).SignIn("bob").Expect(200, "One more step", "grafana")
	second.Browser.Step(AuthURL()).Expect(200, "User name") // a password alone gives no code
	w.Exchange(second.Submit("Use a passkey", key.Respond(second.Browser, "second")...).Query("code")).Expect(200)
}

func TestProvidersWorkFromAuth(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"))
	b := w.Browser()
	w.Exchange(b.Step(AuthURL()).Click("Continue with work").Query("code")).Expect(200)
	w.Advance(time.Hour)
	idp.Says(Object{"auth_time": w.Now().Unix()})
	w.Exchange(b.Step(AuthURL("prompt", "login")).Click("Continue with work").Query("code")).Expect(200)
	Equal(t, "what the provider was asked", idp.LastAsked("prompt"), "login")

	noChoice := w.Replica(func(c *forwardauth.Config) { c.Passwords = new(false) })
	Contains(t, "with nothing to choose", noChoice.Browser().Step(AuthURL()).Location(), idp.URL+"/authorize?")
}
