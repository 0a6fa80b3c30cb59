package login_test

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestUnknownUserGetsTheSameAnswers(t *testing.T) {
	w := NewWorld(t)
	for i, status := range []int{401, 401, 401, 401, 401, 429} {
		known := w.From("192.0.2.1").Guess("bob", "wrong").Expect(status)
		unknown := w.From("192.0.2.2").Guess("b0b", "wrong").Expect(status)
		Equal(t, fmt.Sprint("answer ", i), strings.ReplaceAll(unknown.Content, "b0b", "bob"), known.Content)
		Equal(t, "Retry-After", unknown.Header.Get("Retry-After"), known.Header.Get("Retry-After"))
	}
	w.ExpectAudit("bob login.failed bob", "(unknown user) login.failed")
	Lacks(t, "the log", w.LogText(), "b0b")
}

func TestThrottleByAccountAndAddress(t *testing.T) {
	w := NewWorld(t)
	guesser := w.From("2001:db8::1")
	for _, spelling := range []string{"bob", "BOB", " Bob ", "bOb"} {
		guesser.Guess(spelling, "wrong").Expect(401)
	}
	guesser.Send("POST", "/api/login", `{"username": "bob", "password": "wrong"}`).Expect(401)
	guesser.Guess("bob", GoodPassword).Expect(429, "Try again in 2m")
	w.From("2001:db8::2").At(w.Replica()).Guess("bob", GoodPassword).Expect(429)
	w.From("198.51.100.1").Guess("bob", GoodPassword).Expect(303)
	w.Advance(2 * time.Minute)
	guesser.Guess("bob", GoodPassword).Expect(303)

	sprayer := w.From("203.0.113.1")
	for i := range 30 {
		sprayer.Guess(fmt.Sprint("user", i), "wrong").Expect(401)
	}
	sprayer.Guess("alice", GoodPassword).Expect(429)
}

func TestStrangersCannotLockTheOwnerOut(t *testing.T) {
	w := NewWorld(t)
	laptop := w.SignedIn("bob")
	laptop.Post("/logout", nil)
	for i := range 20 {
		w.From(fmt.Sprint("203.0.113.", i)).Guess("bob", "wrong").Expect(401)
	}
	w.From("203.0.113.99").Guess("bob", GoodPassword).Expect(429)
	w.From(laptop.Address).Guess("bob", GoodPassword).Expect(303)
	laptop.Address = "203.0.113.99"
	laptop.Guess("bob", GoodPassword).Expect(303)

	// One's own device cookie buys no guesses at another's account.
	insider := w.SignedIn("guest")
	insider.Address = "203.0.113.100"
	insider.Guess("bob", "wrong").Expect(429)
	w.Advance(time.Minute)
	w.From("203.0.113.101").Guess("bob", GoodPassword).Expect(303)
}

func TestParallelGuessesAreCounted(t *testing.T) {
	w := NewWorld(t)
	var judged atomic.Int32
	var group sync.WaitGroup
	for range 40 {
		group.Go(func() {
			if w.Browser().Guess("bob", "wrong").StatusCode == 401 {
				judged.Add(1)
			}
		})
	}
	group.Wait()
	if judged.Load() != 5 {
		t.Errorf("%d guesses were judged", judged.Load())
	}
}

func TestWhoCannotSignIn(t *testing.T) {
	w := NewWorld(t)
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	w.Change("guest", forwardauth.UserChange{Service: new(true)})
	w.API(w.Token("alice"), "PUT /api/users/prepared", "{}").Expect(201)
	w.Browser().Guess("bob", GoodPassword).Expect(401, "disabled")
	w.Browser().Guess("guest", GoodPassword).Expect(401, "service account")
	w.Browser().Guess("prepared", "").Expect(401, "is wrong")
	w.Browser().Guess("alice", strings.Repeat("x", 2000)).Expect(401)
	w.Browser().Guess("alice", strings.Repeat("x", 2<<20)).Expect(413)
	w.Browser().Post("/login?username=alice&password="+url.QueryEscape(GoodPassword), nil).Expect(401)
	w.Browser().Fetch(OtherURL, "X-Token", w.Token("guest")).Expect(200, "hello guest")
}

func TestPasswordChange(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	b.Open("/account").Submit("Change password", "current_password", "wrong", "password", "something new").Expect(401)
	b.Open("/account").Submit("Change password", "current_password", GoodPassword, "password", "short").Expect(400, "at least 8")
	b.Open("/account").Submit("Change password", "current_password", GoodPassword, "password", "cafe\u0301 au lait").Expect(200, "is changed")
	w.Browser().Guess("bob", GoodPassword).Expect(401)
	w.Browser().Guess("bob", "caf\u00e9 au lait").Expect(303)
}

func TestSetupLink(t *testing.T) {
	config := BaseConfig()
	EmptyStore(t, &config)
	w := StartWorld(t, config, nil)
	link, err := w.Engine.SetupLink(t.Context())
	other, otherErr := w.Replica().Engine.SetupLink(t.Context())
	Must(t, err, otherErr)
	b := w.Browser()
	b.Open("/login").Expect(200, "There are no accounts yet")
	b.Open("/setup").Expect(404)
	b.Post("/setup", Form("token", "wrong", "username", "eve", "password", GoodPassword)).Expect(404)
	refused := b.Open(link).Submit("Create the admin", "username", "root", "password", "short").Expect(400, "at least 8")
	refused.Submit("Create the admin", "password", GoodPassword).Expect(200, "Your sites").Click("Admin").Expect(200, "root")
	w.Browser().Open(link).Expect(404)
	w.Browser().Open(other).Expect(404)
	link, err = w.Engine.SetupLink(t.Context())
	Equal(t, "a link once there are users", fmt.Sprint(link, err), "<nil>")

	files, _ := filepath.Glob(filepath.Join(config.DataDir, "*"))
	for _, file := range files {
		info, err := os.Stat(file)
		Must(t, err)
		Equal(t, file, info.Mode().Perm(), 0o600)
	}
}

func TestPasswordLink(t *testing.T) {
	w := NewWorld(t)
	admin := w.SignedIn("alice")
	makeLink := func() string {
		return admin.Open("/admin/users/bob").Submit("Make a link").Expect(200).Find(`<code>(https://\S+)</code>`)
	}
	replaced := makeLink()
	link := makeLink()
	before := w.OnWiki("bob")
	w.Browser().Open(replaced).Expect(404)
	w.Browser().Open(link).Expect(200) // a mail scanner's visit spends nothing
	w.Browser().Open(link).Submit("Set it", "password", "chosen by bob").Expect(200, "Your sites", "bob")
	w.Browser().Open(link).Expect(404)
	before.Fetch(WikiURL).Expect(401)

	link = makeLink()
	w.Advance(72 * time.Hour)
	w.Browser().Open(link).Expect(404)
}
