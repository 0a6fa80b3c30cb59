package enginetest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"net/url"
	"slices"
	"strings"

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"
)

// SecurityKey is an authenticator that can be made to misbehave, which
// Chromium's virtual one, in integration/, cannot.
type SecurityKey struct {
	Private    *ecdsa.PrivateKey
	Id, Handle []byte
	Counter    uint32
	Origin     string
	NoPIN      bool
	Synced     bool
}

var base64URL = base64.RawURLEncoding.EncodeToString

// Respond begins a ceremony, and returns the form fields that answer it. An invitation's purpose is followed by its token.
func (k *SecurityKey) Respond(b *Browser, purpose string) []string {
	b.Helper()
	purpose, invitation, _ := strings.Cut(purpose, " ")
	begun := b.Post("/passkey/options?for="+purpose, Form("token", invitation)).Expect(200)
	creates := purpose == "enrolment" || purpose == "invitation"
	options := begun.JSON()["publicKey"].(Object)
	kind := "webauthn.get"
	flags := byte(0x05) // the person is present, and verified
	if k.NoPIN {
		flags = 0x01
	}
	if k.Synced {
		flags |= 0x18 // eligible for backup, and backed up
	}
	if creates {
		kind = "webauthn.create"
		flags = flags | 0x40
	}
	clientData, _ := json.Marshal(Object{"type": kind, "challenge": options["challenge"], "origin": k.Origin})
	loginURL, err := url.Parse(b.Config.URL)
	Must(b, err)
	host := sha256.Sum256([]byte(loginURL.Hostname()))
	clientHash := sha256.Sum256(clientData)
	k.Counter++
	data := binary.BigEndian.AppendUint32(append(host[:], flags), k.Counter)
	response := Object{"clientDataJSON": base64URL(clientData)}

	if creates {
		k.Handle, _ = base64.RawURLEncoding.DecodeString(options["user"].(Object)["id"].(string))
		point, err := k.Private.PublicKey.Bytes()
		public, publicErr := webauthncbor.Marshal(map[int]any{1: 2, 3: -7, -1: 1, -2: point[1:33], -3: point[33:]})
		data = slices.Concat(data, make([]byte, 16), []byte{0, byte(len(k.Id))}, k.Id, public)
		attestation, attestationErr := webauthncbor.Marshal(Object{"fmt": "none", "attStmt": Object{}, "authData": data})
		Must(b, err, publicErr, attestationErr)
		response["attestationObject"] = base64URL(attestation)
	} else {
		digest := sha256.Sum256(slices.Concat(data, clientHash[:]))
		signature, err := ecdsa.SignASN1(rand.Reader, k.Private, digest[:])
		Must(b, err)
		response = With(
			response,
			Object{"authenticatorData": base64URL(data), "signature": base64URL(signature), "userHandle": base64URL(k.Handle)},
		)
	}
	credential, _ := json.Marshal(Object{"id": base64URL(k.Id), "rawId": base64URL(k.Id), "type": "public-key", "response": response})
	return []string{"ceremony", begun.Field("ceremony"), "credential", string(credential)}
}

func NewSecurityKey() *SecurityKey {
	private, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return &SecurityKey{Private: private, Id: []byte(rand.Text()), Origin: LoginURL}
}

func (k *SecurityKey) Enrol(b *Browser) *Answer {
	b.Helper()
	return b.Open("/account/passkey").Submit("Create the passkey", append(k.Respond(b, "enrolment"), "name", "Laptop")...)
}

func (k *SecurityKey) SignIn(w *World) *Answer {
	w.Helper()
	page := w.Browser().Open(WikiURL + "/vault")
	return page.Submit("Sign in with a passkey", k.Respond(page.Browser, "login")...)
}
