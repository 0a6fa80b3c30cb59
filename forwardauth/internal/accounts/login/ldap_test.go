package login_test

import (
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const wrongPassword = "The user name or the password is wrong."

// withDirectory has sam, of the staff, in the directory corp.
func withDirectory(t *testing.T, tweaks ...Tweak) (*World, *FakeDirectory) {
	t.Parallel() // a wrong guess is held back
	d := NewFakeDirectory(t)
	d.Add("sam", "staff")
	return NewWorld(t, append([]Tweak{d.As("corp")}, tweaks...)...), d
}

func noOwnPasswords(c *forwardauth.Config) { c.Passwords = new(false) }

func apiLogin(w *World, name, code string) *Answer {
	return w.API("", "POST /api/login", JsonText(Object{"username": name, "password": DirectoryPassword, "code": code}))
}

func TestDirectoryPasswordWorksInEveryForm(t *testing.T) {
	for name, tweaks := range map[string][]Tweak{"beside local passwords": nil, "with passwords off": {noOwnPasswords}} {
		t.Run(name, func(t *testing.T) {
			w, _ := withDirectory(t, tweaks...)
			typed := []string{"username", " Sam ", "password", DirectoryPassword}
			page := w.Browser().Open(WikiURL).Expect(200)
			Lacks(t, "the login page", page.Content, "Continue with")
			page.Submit("Sign in", append(typed, "remember", "on")...).Expect(200, "hello sam@example.com")
			Equal(t, "remembered sessions", w.Rows("sessions WHERE remembered AND provider = 'corp'"), 1)
			Equal(t, "who", page.Browser.Me(), "sam@example.com|sam@example.com|staff|")
			Lacks(t, "the account page", page.Browser.Open("/account").Expect(200, "kept by corp").Content, "Change password")

			back, err := url.Parse(w.Browser().Open(AuthURL()).Press("Sign in", typed...).Expect(302).Location())
			Must(t, err)
			Equal(t, "amr", fmt.Sprint(w.Verified(w.Exchange(back.Query().Get("code")).Field("id_token"))["amr"]), "[pwd]")
			apiLogin(w, "sam", "").Expect(200, "refresh_token")
			w.Browser().Open("/login/corp").Expect(404)
			w.Browser().Open("/auth/corp").Expect(404)
			w.ExpectAudit("sam@example.com login sam@example.com corp pwd")
			Equal(t, "logins", w.Metric("postern_logins_total", "method=directory", "result=ok"), 3)
			Lacks(t, "the log", w.LogText(), DirectoryPassword, "no refresh token")
		})
	}
}

func TestDirectoryKeepsTheFormBesideOneButton(t *testing.T) {
	w, _ := withDirectory(t, noOwnPasswords, NewFakeProvider(t).As("work"))
	w.Browser().Open(WikiURL).Expect(200, "Continue with work").Submit("Sign in", "username", "sam", "password", DirectoryPassword).Expect(200, "hello sam")
	w.Browser().Guess("alice", GoodPassword).Expect(401, wrongPassword)
}

func TestLocalAccountAndDirectoryDoNotShadowEachOther(t *testing.T) {
	w, d := withDirectory(t)
	namesake := d.Add("alice")
	d.Set(func() { namesake.Email = "" })
	w.SignedIn("alice").Open("/admin/users").Expect(200)
	w.AsPerson("ALICE").Expect(401, wrongPassword)
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	w.Browser().Guess("bob", GoodPassword).Expect(401, "disabled")
	Equal(t, "requests for local accounts", d.Requests(), 0)

	theirs := w.AsPerson("Corp:alice").Expect(200).Browser
	Equal(t, "the namesake", theirs.Me(), "corp:alice|||")
	theirs.Open("/admin/users").Expect(403)
	w.Browser().Guess("corp:alice", GoodPassword).Expect(401, wrongPassword)

	// Nor does an address lead to the local account.
	w.Change("alice", forwardauth.UserChange{Email: new("sam@example.com")})
	w.AsPerson("sam").Expect(403, "exists already")
}

func TestPasswordGoesToOneDirectoryOrNone(t *testing.T) {
	other := NewFakeDirectory(t)
	w, d := withDirectory(t, other.As("lab"))
	other.Add("kim")
	w.AsPerson("kim").Expect(200)
	w.AsPerson("nobody").Expect(401, wrongPassword)
	w.AsPerson("corp:kim").Expect(401, wrongPassword)
	Equal(t, "binds", []int{d.Binds(), other.Binds()}, []int{0, 1})

	d.Add("kim")
	w.AsPerson("kim").Expect(401, wrongPassword)
	w.ExpectAudit("both corp and lab know the name")
	w.AsPerson("lab:kim").Expect(200)
	w.AsPerson("kim@example.com").Expect(200) // the name of lab's account
	Equal(t, "binds", []int{d.Binds(), other.Binds()}, []int{0, 3})

	other.SetDown(true)
	w.AsPerson("sam").Expect(200)
	w.AsPerson("nobody").Expect(503)
}

func TestWrongGuessesAtADirectoryLookAlike(t *testing.T) {
	w, d := withDirectory(t)
	for i, name := range []string{"sam", "alice", "my secret password", "*", "sam)(uid=*", "sam\x00", "\xff", "corp:", ""} {
		page := w.From(fmt.Sprint("192.0.2.", i+1)).Guess(name, "wrong").Expect(401, wrongPassword)
		Lacks(t, "the page", page.Text(), "provider", "directory")
	}
	w.Browser().Guess("sam", "").Expect(401, wrongPassword)
	w.Browser().Guess("sam", strings.Repeat("x", 1025)).Expect(401, wrongPassword)
	Equal(t, "binds", d.Binds(), 1)
	w.ExpectAudit("corp:sam login.failed", "(unknown user) login.failed")
	Equal(t, "events that hold what was typed", w.Rows("audit_events WHERE detail LIKE '%secret%' OR target LIKE '%secret%'"), 0)
	Lacks(t, "the log", w.LogText(), "my secret")
}

func TestEverySpellingSharesOneThrottle(t *testing.T) {
	for name, hasAccount := range map[string]bool{"before the first login": false, "with an account": true} {
		t.Run(name, func(t *testing.T) {
			w, d := withDirectory(t)
			if hasAccount {
				w.From("198.51.100.7").Guess("sam", DirectoryPassword).Expect(303)
			}
			before := d.Binds()
			for _, spelling := range []string{"sam", "SAM", "corp:sam", "sam@example.com", "Sam@Example.com"} {
				w.Browser().Guess(spelling, "wrong").Expect(401)
			}
			w.Replica().AsPerson("corp:SAM").Expect(429)
			apiLogin(w, "sam", "").Expect(429)
			Equal(t, "binds", d.Binds()-before, 5)
			w.Advance(2 * time.Minute)
			w.AsPerson("sam").Expect(200)
		})
	}
}

func TestBurstOfGuessesDoesNotReachTheDirectory(t *testing.T) {
	w, d := withDirectory(t)
	owner := w.AsPerson("sam").Expect(200).Browser
	for _, name := range []string{"sam", "nobody"} {
		var all sync.WaitGroup
		for i := range 40 {
			all.Go(func() { w.From(fmt.Sprint("198.51.100.", i+1)).Guess(name, "wrong") })
		}
		all.Wait()
		w.From("203.0.113.1").Guess(name, DirectoryPassword).Expect(429)
	}
	Equal(t, "binds", d.Binds(), 1+20)
	Equal(t, "refusals", w.Metric("postern_logins_total", "method=directory", "result=refused"), 2*20)
	owner.Guess("sam", DirectoryPassword).Expect(303) // strangers cannot lock them out
}

func TestDirectoryLoginIsAskedForItsSecondFactor(t *testing.T) {
	w, _ := withDirectory(t)
	b := w.AsPerson("sam").Browser
	key := NewSecurityKey()
	app, _ := b.AddTOTP()
	key.Enrol(b).Expect(200)

	half := w.Browser().Open(WikiURL+"/vault").Submit("Sign in", "username", "sam", "password", DirectoryPassword).Expect(200, "One more step")
	half.Browser.Fetch("/api/me").Expect(401)
	half.Submit("Continue", "code", app.Code()).Expect(200, "hello sam")
	apiLogin(w, "sam", "").Expect(401, "second factor")
	apiLogin(w, "sam", "000000").Expect(401, "code is wrong")
	apiLogin(w, "sam", app.Code()).Expect(200)
	key.SignIn(w).Expect(200, "hello sam")

	trusting := w.Replica(func(c *forwardauth.Config) {
		c.Providers = []forwardauth.Provider{c.Providers[0]}
		c.Providers[0].TrustSecondFactor = true
	})
	apiLogin(trusting, "sam", "").Expect(200)
}

func TestDirectoryPasswordConfirmsAnOldLogin(t *testing.T) {
	w, d := withDirectory(t)
	b := w.AsPerson("sam").Browser
	w.Advance(time.Hour)
	// Their account's name is by now the address of someone else there.
	heir := d.Add("heir")
	d.Set(func() { heir.Email = "sam@example.com" })
	page := b.Open("/account/totp").Expect(200, "Confirm that it is you")
	page.Submit("Sign in", "password", DirectoryPassword).Expect(200).ExpectAt(LoginURL + "/account/totp")
	Equal(t, "sessions", w.Rows("sessions"), 1)

	before := d.Binds()
	b.Post("/account/password", Form("current_password", DirectoryPassword, "password", GoodPassword)).Expect(401)
	Equal(t, "binds for a change of password", d.Binds(), before)
}

func TestDirectoryOutageLocksOutNoLocalAdmin(t *testing.T) {
	w, d := withDirectory(t)
	w.AsPerson("sam").Expect(200)
	Equal(t, "the gauge", w.Metric("postern_provider_up", "provider=corp"), 1)
	d.SetDown(true)
	for range 40 { // more than an address may guess
		w.AsPerson("sam").Expect(503, "cannot be reached")
	}
	Equal(t, "the gauge", w.Metric("postern_provider_up", "provider=corp"), 0)
	w.SignedIn("alice").Open("/admin/users").Expect(200)
	w.Reload().AsPerson("nobody").Expect(503)
}

func TestThrottledAddressCostsTheDirectoryNothing(t *testing.T) {
	w, d := withDirectory(t)
	owner := w.AsPerson("sam").Expect(200).Browser
	var all sync.WaitGroup
	for i := range 30 {
		all.Go(func() { w.Browser().Guess(fmt.Sprint("stranger", i), "wrong") })
	}
	all.Wait()
	before := d.Requests()
	w.AsPerson("sam").Expect(429)
	Equal(t, "requests", d.Requests(), before)
	owner.Guess("sam", DirectoryPassword).Expect(303)
}
