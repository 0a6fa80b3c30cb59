// Package passkey runs WebAuthn ceremonies. It says whether an answer is good;
// package login decides what follows.
package passkey

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxPasskeys      = 20
	ceremonyLifetime = 15 * time.Minute
)

// The purposes of a ceremony.
const (
	enrolPasskey = "passkey enrolment"
	usePasskey   = "passkey login"
)

// spentChallenges are written only after a good signature, so strangers store nothing.
const spentChallenges store.Ticket[struct{}] = "spent challenge"

// ErrNotAccepted is all that a person learns of a bad answer.
var ErrNotAccepted = refusal.New(http.StatusUnauthorized, "That passkey was not accepted. Try again, or sign in another way.")

// Purposes are those for which ceremonies are sealed.
var Purposes = []string{enrolPasskey, usePasskey}

// Ceremonies is safe for concurrent use.
type Ceremonies struct {
	env    *core.Env
	sealer keys.Sealer
}

// New returns Ceremonies. The sealer must be for [Purposes].
func New(env *core.Env, sealer keys.Sealer) *Ceremonies { return &Ceremonies{env: env, sealer: sealer} }

// Ceremony is what the browser needs to use or make a passkey.
type Ceremony struct {
	PublicKey any `json:"publicKey"`
	// Sealed must come back with the browser's answer.
	Sealed string `json:"ceremony"`
}

// ceremonyState is what Sealed holds.
type ceremonyState struct {
	webauthn.SessionData
	Holder string // the hash of the cookie or the session that began it
	Until  time.Time
}

// holder adapts a user to the WebAuthn library.
type holder struct {
	*store.User
	credentials []webauthn.Credential
}

func (h holder) WebAuthnID() []byte                         { return []byte(h.ID) }
func (h holder) WebAuthnName() string                       { return h.Name }
func (h holder) WebAuthnDisplayName() string                { return cmp.Or(h.DisplayName, h.Name) }
func (h holder) WebAuthnCredentials() []webauthn.Credential { return h.credentials }

func holderOf(r *store.Reader, user *store.User) (holder, error) {
	h := holder{User: user}
	factors, err := r.Factors().OfUser(user.ID)
	for _, factor := range factors.Of(store.Passkey) {
		var credential webauthn.Credential
		err = errors.Join(err, json.Unmarshal([]byte(factor.Data), &credential))
		h.credentials = append(h.credentials, credential)
	}
	return h, err
}

func passkeyID(credentialID []byte) string { return token.Hash(string(credentialID)) }

// Work reports whether browsers offer passkeys at Postern's URL: they
// need a host name, and https or localhost.
func (c *Ceremonies) Work() bool {
	_, err := netip.ParseAddr(strings.Trim(c.env.Settings.Host, "[]"))
	return err != nil && (c.env.Settings.Secure || weburl.IsLoopback(c.env.Settings.Host))
}

func (c *Ceremonies) relyingParty() (*webauthn.WebAuthn, error) {
	if !c.Work() {
		return nil, refusal.Conflict("Passkeys need a login host with a name and https.")
	}
	return webauthn.New(
		&webauthn.Config{RPID: c.env.Settings.Host, RPDisplayName: c.env.Settings.Name(), RPOrigins: []string{c.env.Settings.Origin}},
	)
}

func (c *Ceremonies) sealCeremony(purpose, secret string, options any, data *webauthn.SessionData) (Ceremony, error) {
	sealed, err := c.sealer.Seal(
		purpose,
		ceremonyState{SessionData: *data, Holder: token.Hash(secret), Until: c.env.Now().Add(ceremonyLifetime)},
	)
	return Ceremony{PublicKey: options, Sealed: sealed}, err
}

func (c *Ceremonies) openCeremony(purpose, secret, sealed string) (*webauthn.WebAuthn, webauthn.SessionData, error) {
	var state ceremonyState
	if c.sealer.Open(purpose, sealed, &state) != nil || secret == "" || state.Holder != token.Hash(secret) || c.env.Now().After(state.Until) {
		return nil, state.SessionData, refusal.New(http.StatusUnauthorized, "That took too long, or began in another browser. Try again.")
	}
	party, err := c.relyingParty()
	return party, state.SessionData, err
}

// spendChallenge refuses a replay, and puts the credential's new state in its factor.
func (c *Ceremonies) spendChallenge(tx *store.Tx, data webauthn.SessionData, factor *store.Factor, credential *webauthn.Credential) error {
	tx.Lock("challenge " + data.Challenge) // two people can answer one
	spent, err := spentChallenges.Exists(tx.Reader, data.Challenge, c.env.Now())
	if err != nil {
		return err
	}
	if spent {
		return ErrNotAccepted.Because(errors.New("the challenge was used before"))
	}
	encoded, err := json.Marshal(credential)
	factor.Data = string(encoded)
	return errors.Join(err, spentChallenges.Put(tx, data.Challenge, "", struct{}{}, c.env.Now().Add(2*ceremonyLifetime)))
}
