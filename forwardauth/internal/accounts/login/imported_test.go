package login_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/password"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// From htpasswd: GoodPassword in bcrypt, and "abc" in apr1.
const (
	goodBcrypt = "$2y$04$NNiP0egKrmeI2rja2MIgv..j/UJXasjEI3m6iK5nLrW/74Bq8nmaG"
	shortApr1  = "$apr1$ffwCGQBu$RZCbGm/od6L6Wwxtvnb2j/"
)

func giveBobAnImportedHash(w *World, hash string) {
	stored, err := password.Import(hash)
	Must(w, err)
	_, err = w.DB().Exec("UPDATE postern_users SET password_hash = $1 WHERE name = 'bob'", stored)
	Must(w, err)
}

func bobsHashIsOurs(w *World) bool {
	var hash string
	Must(w, w.DB().QueryRow("SELECT password_hash FROM postern_users WHERE name = 'bob'").Scan(&hash))
	return strings.HasPrefix(hash, "$argon2id$")
}

func TestAnImportedHashBecomesOursAtFirstLogin(t *testing.T) {
	w := NewWorld(t)
	earlier := w.SignedIn("bob")
	giveBobAnImportedHash(w, shortApr1)
	w.Browser().Guess("bob", "abd").Expect(401)
	Equal(t, "ours after a wrong guess", bobsHashIsOurs(w), false)

	laptop := w.From("198.51.100.1")
	laptop.Guess("bob", "abc").Expect(303)
	Equal(t, "ours after a login", bobsHashIsOurs(w), true)
	earlier.Step(LoginURL + "/account").Expect(200)

	// The browser is known by the new hash: it passes where its address is throttled.
	for _, status := range []int{401, 401, 401, 401, 401, 429} {
		w.From(laptop.Address).Guess("bob", "abd").Expect(status)
	}
	laptop.Guess("bob", "abc").Expect(303)
}

func TestGuessesAtAnImportedHashAreThrottled(t *testing.T) {
	w := NewWorld(t)
	giveBobAnImportedHash(w, goodBcrypt)
	for range 5 {
		w.Browser().Guess("bob", "wrong").Expect(401)
	}
	w.Browser().Guess("bob", GoodPassword).Expect(429)
	w.From("198.51.100.1").Send("POST", "/api/login", JsonText(Object{"username": "bob", "password": GoodPassword})).Expect(200)
	Equal(t, "ours", bobsHashIsOurs(w), true)
}

func TestAnImportedHashSkipsNoOtherCheck(t *testing.T) {
	w := NewWorld(t)
	w.SignedIn("bob").AddTOTP()
	giveBobAnImportedHash(w, goodBcrypt)
	w.Browser().Send("POST", "/api/login", JsonText(Object{"username": "bob", "password": GoodPassword})).Expect(401, "second factor")
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	w.Browser().Guess("bob", GoodPassword).Expect(401, "disabled")
	Equal(t, "ours", bobsHashIsOurs(w), false)
}

func TestParallelFirstLoginsAllPass(t *testing.T) {
	w := NewWorld(t)
	giveBobAnImportedHash(w, goodBcrypt)
	replica := w.Replica()
	var group sync.WaitGroup
	for _, at := range []*World{w, replica, w, replica, w, replica} {
		browser := w.Browser().At(at)
		group.Go(func() { Equal(t, "status", browser.Guess("bob", GoodPassword).StatusCode, 303) })
	}
	group.Wait()
}

// A first login hashes twice, so a change that begins with it mostly falls between.
func TestAFirstLoginUndoesNoPasswordChange(t *testing.T) {
	w := NewWorld(t)
	const next = "what the admin set"
	for range 3 {
		giveBobAnImportedHash(w, goodBcrypt)
		browser := w.Browser()
		var group sync.WaitGroup
		group.Go(func() { browser.Guess("bob", GoodPassword) })
		w.Change("bob", forwardauth.UserChange{Password: new(next)})
		group.Wait()
		browser.Step(LoginURL + "/account").Expect(303)
		w.Browser().Guess("bob", next).Expect(303)
	}
}
