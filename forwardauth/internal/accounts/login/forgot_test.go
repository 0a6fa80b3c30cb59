package login_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const bobsEmail, freshPassword = "bob@example.com", "four fresh words here"

func mailingWorld(t *testing.T, tweaks ...Tweak) (*World, *Mailbox) {
	box := NewMailbox(t)
	w := NewWorld(t, append(tweaks, box.Use)...)
	w.Change("bob", forwardauth.UserChange{Email: new(bobsEmail)})
	return w, box
}

func forget(b *Browser, name string) *Answer {
	return b.Open("/login").Click("Forgot your password?").Submit("Mail me a link", "username", name)
}

func TestAnEmailSignsInItsOneUser(t *testing.T) {
	w, _ := mailingWorld(t)
	w.Browser().Open("/login").SignIn("Bob@Example.com").Expect(200, "Your sites", "bob")
	guesser := w.From("198.51.100.7")
	for _, name := range []string{"bob", bobsEmail, "bob", bobsEmail, "bob"} {
		guesser.Guess(name, "wrong").Expect(401)
	}
	guesser.Guess(bobsEmail, GoodPassword).Expect(429)

	Contains(t, "the warning", w.Administer(`200 POST /api/users/guest {"email":"BOB@example.com"}`).Warnings(), "share the address")
	w.SignedIn("alice").Open("/admin/users/bob").Expect(200, "share the address")
	w.Browser().Guess(bobsEmail, GoodPassword).Expect(401)
	w.SignedIn("bob")
}

func TestRememberMeOutlastsAWrongPassword(t *testing.T) {
	again := NewWorld(t).Browser().Open("/login").Submit("Sign in", "username", "bob", "password", "wrong", "remember", "on").Expect(401)
	Contains(t, "the form", again.Content, `name="remember" checked`)
}

func TestAForgottenPasswordIsResetOnce(t *testing.T) {
	w, box := mailingWorld(t)
	old := w.SignedIn("bob")
	forget(w.Browser(), bobsEmail).Expect(200, "on its way")
	link := box.Await(bobsEmail, "Choose a new password").Link()
	w.From("203.0.113.9").Open(link).Expect(200) // a scanner
	old.Fetch("/api/me").Expect(200)

	form := w.Browser().Open(link).Submit("Set it and sign in", "password", "password").Expect(400, "most common")
	form.Submit("Set it and sign in", "password", freshPassword).Expect(200, "Your sites")
	old.Fetch("/api/me").Expect(401)
	w.Browser().Open(link).Expect(404)
	Contains(t, "the alert", box.Await(bobsEmail, "A new password was set").Text, "bob")
	Lacks(t, "the log", w.LogText(), link[len(link)-20:])
}

func TestAResetAsksForTheSecondFactorFirst(t *testing.T) {
	w, box := mailingWorld(t)
	old := w.SignedIn("bob")
	_, recovery := old.AddTOTP()
	forget(w.Browser(), "bob")
	link := box.Await(bobsEmail, "Choose").Link()
	page := w.Browser().Open(link).Expect(200, "One more step")
	page.Submit("Continue", "code", "000000").Expect(401)
	w.Browser().Post("/password/factor", Form("token", tokenOf(link), "code", recovery[0])).Expect(401) // no cookie
	page.Submit("Continue", "code", recovery[0]).Expect(200, "Choose a password")
	form := page.Submit("Continue", "code", recovery[0]).Expect(200, "Choose a password") // sent twice

	other := w.Browser().Open(link).Browser
	other.Post("/password", Form("token", tokenOf(link), "password", freshPassword)).Expect(401, "One more step")
	old.Fetch("/api/me").Expect(200)
	form.Submit("Set it and sign in", "password", freshPassword).Expect(200, "Your sites")
	old.Fetch("/api/me").Expect(401)
}

func TestAResetTakesAPasskeyAndThrottlesCodes(t *testing.T) {
	w, box := mailingWorld(t)
	key := NewSecurityKey()
	key.Enrol(w.SignedIn("bob")).Expect(200)
	strangers := NewSecurityKey()
	strangers.Enrol(w.SignedIn("mallory")).Expect(200)
	forget(w.Browser(), "bob")
	link := box.Await(bobsEmail, "Choose").Link()
	page := w.Browser().Open(link)
	for range 5 {
		page.Submit("Continue", "code", "000000").Expect(401)
	}
	page.Submit("Continue", "code", "000000").Expect(429)
	w.Browser().Guess("bob", GoodPassword).Expect(429)

	page.Submit("Use a passkey", strangers.Respond(page.Browser, "link "+tokenOf(link))...).Expect(401)
	form := page.Submit("Use a passkey", key.Respond(page.Browser, "link "+tokenOf(link))...).Expect(200, "Choose a password")
	form.Submit("Set it and sign in", "password", freshPassword).Expect(200, "Your sites")
}

func TestAResetLinkDiesWithWhatItWasMailedOn(t *testing.T) {
	for name, change := range map[string]func(*World){
		"an hour":        func(w *World) { w.Advance(time.Hour) },
		"a new email":    func(w *World) { w.Change("bob", forwardauth.UserChange{Email: new("new@example.com")}) },
		"a shared email": func(w *World) { w.Change("guest", forwardauth.UserChange{Email: new(bobsEmail)}) },
		"a new password": func(w *World) { w.Change("bob", forwardauth.UserChange{Password: new(freshPassword)}) },
		"off and on": func(w *World) {
			w.Administer(`200 POST /api/users/bob {"disabled":true}`, `200 POST /api/users/bob {"disabled":false}`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, box := mailingWorld(t)
			forget(w.Browser(), "bob")
			form := w.Browser().Open(box.Await(bobsEmail, "Choose").Link()).Expect(200)
			change(w)
			form.Submit("Set it and sign in", "password", "some other words").Expect(404)
		})
	}
}

func TestForgotTellsNobodyWhoExists(t *testing.T) {
	idp := NewFakeProvider(t)
	w, _ := mailingWorld(t, idp.As("work"))
	federated := w.Through("work").Browser.Fetch("/api/me").Field("name")
	w.Administer(`200 POST /api/users/guest {"email":"twice@example.com"}`, `200 POST /api/users/mallory {"email":"twice@example.com"}`)
	b := w.Browser()
	want := forget(w.From("203.0.113.1"), "nobody").Expect(200).Content
	for _, name := range []string{federated, "guest", "twice@example.com", "bob", "bob", "bob", "bob", "nobody", "nobody", "nobody"} {
		Equal(t, "the answer for "+name, forget(b, name).Expect(200).Content, want)
	}
	forget(b, "nobody").Expect(429)
	var links string
	Must(t, w.DB().QueryRow("SELECT count(*) || ' for ' || count(DISTINCT user_id) FROM postern_links WHERE purpose = 'reset'").Scan(&links))
	Equal(t, "links", links, fmt.Sprint(3, " for ", 1))
}

func TestWithoutMailForgotSaysWhomToAsk(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Brand.Help = "Ring the help desk" })
	Lacks(t, "the page", w.Browser().Open("/forgot").Expect(200, "Ring the help desk").Content, "<form", "<footer")
	w.Browser().Post("/forgot", Form("username", "bob")).Expect(200, "Ring the help desk")
}

func TestAReloadKeepsTheRecoveryCodesThatWereShown(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	b.AddTOTP()
	account := b.Open("/account")
	code := account.Submit("New recovery codes (10 left)").Expect(200).Find(`<li><code>([^<]+)`)
	account.Submit("New recovery codes (10 left)").Expect(409, "still work")
	w.Browser().Open("/login").SignIn("bob").Submit("Continue", "code", code).Expect(200, "Your sites")
}
