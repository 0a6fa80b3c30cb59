package login_test

import (
	"math"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestPasskeyRefusals(t *testing.T) {
	w := NewWorld(t)
	key := NewSecurityKey()
	guests := NewSecurityKey()
	key.Enrol(w.SignedIn("bob")).Expect(200, "recovery codes")
	guests.Enrol(w.SignedIn("guest")).Expect(200)
	key.SignIn(w).Expect(200, "hello bob")

	for name, spoil := range map[string]func(*SecurityKey){
		"phished":           func(k *SecurityKey) { k.Origin = "https://login.example.com.evil.test" },
		"on a guarded site": func(k *SecurityKey) { k.Origin = WikiURL },
		"no PIN":            func(k *SecurityKey) { k.NoPIN = true },
		"cloned":            func(k *SecurityKey) { k.Counter = 0 },
		"another's key":     func(k *SecurityKey) { k.Private = guests.Private },
		"another's handle":  func(k *SecurityKey) { k.Handle = guests.Handle },
		"unknown":           func(k *SecurityKey) { k.Id = []byte("unknown") },
	} {
		spoilt := *key
		spoil(&spoilt)
		Equal(t, name, spoilt.SignIn(w).StatusCode, 401)
	}

	page := w.HalfSignedIn()
	page.Submit("Use a passkey", guests.Respond(page.Browser, "second")...).Expect(401, "One more step")
	key.NoPIN = true // the password was the first factor
	fields := key.Respond(page.Browser, "second")
	w.HalfSignedIn().Submit("Use a passkey", fields...).Expect(401, "another browser")
	page.Submit("Use a passkey", fields...).Expect(200, "hello bob")

	thief := *guests
	thief.Id = key.Id
	thief.Enrol(w.SignedIn("mallory")).Expect(409)
	key.NoPIN = false
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	key.SignIn(w).Expect(403, "disabled")
}

func TestPasskeyBeginsAndCeasesToSync(t *testing.T) {
	w := NewWorld(t)
	key := NewSecurityKey()
	key.Enrol(w.SignedIn("bob")).Expect(200)
	key.Synced = true
	key.SignIn(w).Expect(200, "hello bob")
	key.Synced = false
	page := w.HalfSignedIn()
	page.Submit("Use a passkey", key.Respond(page.Browser, "second")...).Expect(200, "hello bob")
}

func TestPasskeyAnswerWorksOnce(t *testing.T) {
	w := NewWorld(t)
	key := NewSecurityKey()
	key.Counter = math.MaxUint32 // synced passkeys always count zero
	key.Enrol(w.SignedIn("bob")).Expect(200)
	page := w.Browser().Open(WikiURL)
	key.Counter = math.MaxUint32
	fields := key.Respond(page.Browser, "login")
	page.Submit("Sign in with a passkey", fields...).Expect(200, "hello bob")
	page.Submit("Sign in with a passkey", fields...).Expect(401)
}

func TestPasskeyDoesNotOutliveAProvider(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"))
	key := NewSecurityKey()
	key.Enrol(w.Through("work").Browser).Expect(200)
	key.SignIn(w).Expect(200, "hello Sam")
	key.SignIn(w.Replica(func(c *forwardauth.Config) { c.Providers = nil })).Expect(403, "through its provider")
	w.Advance(24 * time.Hour) // no session is left, only the passkey
	w.Recheck("work")
	idp.Set(func() { idp.RefuseRefresh = "invalid_grant" })
	w.Recheck("work")
	key.SignIn(w).Expect(403)
}
