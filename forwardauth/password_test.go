package forwardauth_test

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
)

func (b *browser) guess(user, password string) *answer {
	b.Helper()
	return b.post("/login", form("username", user, "password", password))
}

func (w *world) from(address string) *browser {
	b := w.browser()
	b.address = address
	return b
}

func TestUnknownUserGetsTheSameAnswers(t *testing.T) {
	w := newWorld(t)
	for i, status := range []int{401, 401, 401, 401, 401, 429} {
		known, unknown := w.from("192.0.2.1").guess("bob", "wrong").expect(status), w.from("192.0.2.2").guess("b0b", "wrong").expect(status)
		equal(t, fmt.Sprint("answer ", i), strings.ReplaceAll(unknown.body, "b0b", "bob"), known.body)
		equal(t, "Retry-After", unknown.Header.Get("Retry-After"), known.Header.Get("Retry-After"))
	}
	w.expectAudit("bob login.failed bob", "(unknown user) login.failed")
	lacks(t, "the log", w.logText(), "b0b")
}

func TestThrottleByAccountAndAddress(t *testing.T) {
	w := newWorld(t)
	guesser := w.from("2001:db8::1")
	for _, spelling := range []string{"bob", "BOB", " Bob ", "bOb"} {
		guesser.guess(spelling, "wrong").expect(401)
	}
	guesser.send("POST", "/api/login", `{"username": "bob", "password": "wrong"}`).expect(401)
	guesser.guess("bob", goodPassword).expect(429, "Try again in 2m")
	w.from("2001:db8::2").at(w.replica()).guess("bob", goodPassword).expect(429)
	w.from("198.51.100.1").guess("bob", goodPassword).expect(303)
	w.advance(2 * time.Minute)
	guesser.guess("bob", goodPassword).expect(303)

	sprayer := w.from("203.0.113.1")
	for i := range 30 {
		sprayer.guess(fmt.Sprint("user", i), "wrong").expect(401)
	}
	sprayer.guess("alice", goodPassword).expect(429)
}

func TestStrangersCannotLockTheOwnerOut(t *testing.T) {
	w := newWorld(t)
	laptop := w.signedIn("bob")
	laptop.post("/logout", nil)
	for i := range 20 {
		w.from(fmt.Sprint("203.0.113.", i)).guess("bob", "wrong").expect(401)
	}
	w.from("203.0.113.99").guess("bob", goodPassword).expect(429)
	w.from(laptop.address).guess("bob", goodPassword).expect(303)
	laptop.address = "203.0.113.99"
	laptop.guess("bob", goodPassword).expect(303)

	// One's own device cookie buys no guesses at another's account.
	insider := w.signedIn("guest")
	insider.address = "203.0.113.100"
	insider.guess("bob", "wrong").expect(429)
	w.advance(time.Minute)
	w.from("203.0.113.101").guess("bob", goodPassword).expect(303)
}

func TestParallelGuessesAreCounted(t *testing.T) {
	w := newWorld(t)
	var judged atomic.Int32
	var group sync.WaitGroup
	for range 40 {
		group.Go(func() {
			if w.browser().guess("bob", "wrong").StatusCode == 401 {
				judged.Add(1)
			}
		})
	}
	if group.Wait(); judged.Load() > 5+3 { // up to four are hashed at a time
		t.Errorf("%d guesses were judged", judged.Load())
	}
}

func TestWhoCannotSignIn(t *testing.T) {
	w := newWorld(t)
	w.change("bob", forwardauth.UserChange{Disabled: new(true)})
	w.change("guest", forwardauth.UserChange{Service: new(true)})
	w.api(w.token("alice"), "PUT /api/users/prepared", "{}").expect(201)
	w.browser().guess("bob", goodPassword).expect(401, "disabled")
	w.browser().guess("guest", goodPassword).expect(401, "service account")
	w.browser().guess("prepared", "").expect(401, "is wrong")
	w.browser().guess("alice", strings.Repeat("x", 2000)).expect(401)
	w.browser().guess("alice", strings.Repeat("x", 2<<20)).expect(413)
	w.browser().post("/login?username=alice&password="+url.QueryEscape(goodPassword), nil).expect(401)
	w.browser().fetch(otherURL, "X-Token", w.token("guest")).expect(200, "hello guest")
}

func TestPasswordChange(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	b.open("/account").submit("Change password", "current_password", "wrong", "password", "something new").expect(401)
	b.open("/account").submit("Change password", "current_password", goodPassword, "password", "short").expect(400, "at least 8")
	b.open("/account").submit("Change password", "current_password", goodPassword, "password", "cafe\u0301 au lait").expect(200, "is changed")
	w.browser().guess("bob", goodPassword).expect(401)
	w.browser().guess("bob", "caf\u00e9 au lait").expect(303)
}

func TestSetupLink(t *testing.T) {
	config := baseConfig()
	emptyStore(t, &config)
	w := startWorld(t, config, nil)
	link, err := w.engine.SetupLink(t.Context())
	other, otherErr := w.replica().engine.SetupLink(t.Context())
	must(t, err, otherErr)
	b := w.browser()
	b.open("/login").expect(200, "There are no accounts yet")
	b.open("/setup").expect(404)
	b.post("/setup", form("token", "wrong", "username", "eve", "password", goodPassword)).expect(404)
	refused := b.open(link).submit("Create the admin", "username", "root", "password", "short").expect(400, "at least 8")
	refused.submit("Create the admin", "password", goodPassword).expect(200, "Your sites").click("Admin").expect(200, "root")
	w.browser().open(link).expect(404)
	w.browser().open(other).expect(404)
	link, err = w.engine.SetupLink(t.Context())
	equal(t, "a link once there are users", fmt.Sprint(link, err), "<nil>")

	files, _ := filepath.Glob(filepath.Join(config.DataDir, "*"))
	for _, file := range files {
		info, err := os.Stat(file)
		must(t, err)
		equal(t, file, info.Mode().Perm(), 0o600)
	}
}

func TestPasswordLink(t *testing.T) {
	w := newWorld(t)
	admin := w.signedIn("alice")
	makeLink := func() string {
		return admin.open("/admin/users/bob").submit("Make a link").expect(200).find(`<code>(https://\S+)</code>`)
	}
	replaced, link, before := makeLink(), makeLink(), w.onWiki("bob")
	w.browser().open(replaced).expect(404)
	w.browser().open(link).expect(200) // a mail scanner's visit spends nothing
	w.browser().open(link).submit("Set it", "password", "chosen by bob").expect(200, "Your sites", "bob")
	w.browser().open(link).expect(404)
	before.fetch(wikiURL).expect(401)

	link = makeLink()
	w.advance(72 * time.Hour)
	w.browser().open(link).expect(404)
}
