package forwardauth_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"

	"github.com/postern/postern/forwardauth"
)

// securityKey is an authenticator that can be made to misbehave, which
// Chromium's virtual one, in integration/, cannot.
type securityKey struct {
	private    *ecdsa.PrivateKey
	id, handle []byte
	counter    uint32
	origin     string
	noPIN      bool
	synced     bool
}

var base64URL = base64.RawURLEncoding.EncodeToString

// respond begins a ceremony, and returns the form fields that answer it.
func (k *securityKey) respond(b *browser, purpose string) []string {
	b.Helper()
	begun := b.send("POST", "/passkey/options?for="+purpose, "").expect(200)
	options := begun.json()["publicKey"].(object)
	kind, flags := "webauthn.get", byte(0x05) // the person is present, and verified
	if k.noPIN {
		flags = 0x01
	}
	if k.synced {
		flags |= 0x18 // eligible for backup, and backed up
	}
	if purpose == "enrolment" {
		kind, flags = "webauthn.create", flags|0x40
	}
	clientData, _ := json.Marshal(object{"type": kind, "challenge": options["challenge"], "origin": k.origin})
	host, clientHash := sha256.Sum256([]byte("login.example.com")), sha256.Sum256(clientData)
	k.counter++
	data, response := binary.BigEndian.AppendUint32(append(host[:], flags), k.counter), object{"clientDataJSON": base64URL(clientData)}

	if purpose == "enrolment" {
		k.handle, _ = base64.RawURLEncoding.DecodeString(options["user"].(object)["id"].(string))
		point, err := k.private.PublicKey.Bytes()
		public, publicErr := webauthncbor.Marshal(map[int]any{1: 2, 3: -7, -1: 1, -2: point[1:33], -3: point[33:]})
		data = slices.Concat(data, make([]byte, 16), []byte{0, byte(len(k.id))}, k.id, public)
		attestation, attestationErr := webauthncbor.Marshal(object{"fmt": "none", "attStmt": object{}, "authData": data})
		must(b, err, publicErr, attestationErr)
		response["attestationObject"] = base64URL(attestation)
	} else {
		digest := sha256.Sum256(slices.Concat(data, clientHash[:]))
		signature, err := ecdsa.SignASN1(rand.Reader, k.private, digest[:])
		must(b, err)
		response = with(response, object{"authenticatorData": base64URL(data), "signature": base64URL(signature), "userHandle": base64URL(k.handle)})
	}
	credential, _ := json.Marshal(object{"id": base64URL(k.id), "rawId": base64URL(k.id), "type": "public-key", "response": response})
	return []string{"ceremony", begun.field("ceremony"), "credential", string(credential)}
}

func newSecurityKey() *securityKey {
	private, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return &securityKey{private: private, id: []byte(rand.Text()), origin: loginURL}
}

func (k *securityKey) enrol(b *browser) *answer {
	b.Helper()
	return b.open("/account/passkey").submit("Create the passkey", append(k.respond(b, "enrolment"), "name", "Laptop")...)
}

func (k *securityKey) signIn(w *world) *answer {
	w.Helper()
	page := w.browser().open(wikiURL + "/vault")
	return page.submit("Sign in with a passkey", k.respond(page.browser, "login")...)
}

func TestPasskeyRefusals(t *testing.T) {
	w := newWorld(t)
	key, guests := newSecurityKey(), newSecurityKey()
	key.enrol(w.signedIn("bob")).expect(200, "recovery codes")
	guests.enrol(w.signedIn("guest")).expect(200)
	key.signIn(w).expect(200, "hello bob")

	for name, spoil := range map[string]func(*securityKey){
		"phished":           func(k *securityKey) { k.origin = "https://login.example.com.evil.test" },
		"on a guarded site": func(k *securityKey) { k.origin = wikiURL },
		"no PIN":            func(k *securityKey) { k.noPIN = true },
		"cloned":            func(k *securityKey) { k.counter = 0 },
		"another's key":     func(k *securityKey) { k.private = guests.private },
		"another's handle":  func(k *securityKey) { k.handle = guests.handle },
		"unknown":           func(k *securityKey) { k.id = []byte("unknown") },
	} {
		spoilt := *key
		spoil(&spoilt)
		equal(t, name, spoilt.signIn(w).StatusCode, 401)
	}

	page := w.halfSignedIn()
	page.submit("Use a passkey", guests.respond(page.browser, "second")...).expect(401, "One more step")
	key.noPIN = true // the password was the first factor
	fields := key.respond(page.browser, "second")
	w.halfSignedIn().submit("Use a passkey", fields...).expect(401, "another browser")
	page.submit("Use a passkey", fields...).expect(200, "hello bob")

	thief := *guests
	thief.id = key.id
	thief.enrol(w.signedIn("mallory")).expect(409)
	key.noPIN = false
	w.change("bob", forwardauth.UserChange{Disabled: new(true)})
	key.signIn(w).expect(403, "disabled")
}

func TestPasskeyBeginsAndCeasesToSync(t *testing.T) {
	w := newWorld(t)
	key := newSecurityKey()
	key.enrol(w.signedIn("bob")).expect(200)
	key.synced = true
	key.signIn(w).expect(200, "hello bob")
	key.synced = false
	page := w.halfSignedIn()
	page.submit("Use a passkey", key.respond(page.browser, "second")...).expect(200, "hello bob")
}

func TestPasskeyAnswerWorksOnce(t *testing.T) {
	w := newWorld(t)
	key := newSecurityKey()
	key.counter = math.MaxUint32 // synced passkeys always count zero
	key.enrol(w.signedIn("bob")).expect(200)
	page := w.browser().open(wikiURL)
	key.counter = math.MaxUint32
	fields := key.respond(page.browser, "login")
	page.submit("Sign in with a passkey", fields...).expect(200, "hello bob")
	page.submit("Sign in with a passkey", fields...).expect(401)
}

func TestPasskeyDoesNotOutliveAProvider(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"))
	key := newSecurityKey()
	key.enrol(w.through("work").browser).expect(200)
	key.signIn(w).expect(200, "hello Sam")
	key.signIn(w.replica(func(c *forwardauth.Config) { c.Providers = nil })).expect(403, "through its provider")
	w.advance(24 * time.Hour) // no session is left, only the passkey
	w.recheck("work")
	idp.set(func() { idp.refuseRefresh = "invalid_grant" })
	w.recheck("work")
	key.signIn(w).expect(403)
}
