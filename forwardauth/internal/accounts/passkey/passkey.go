// Package passkey runs WebAuthn ceremonies. It only verifies the browser's responses. Package login decides what follows.
//
// Registration is [Ceremonies.BeginEnrolment] and then [Ceremonies.FinishEnrolment]. Authentication is
// [Ceremonies.BeginLogin], [Ceremonies.ParseAssertion] and then [Ceremonies.VerifyAssertion].
// Between the two requests the browser holds the state of the ceremony, sealed, so the server stores nothing.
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

// These are the sealing purposes of the two kinds of ceremony.
const (
	enrolPasskey = "passkey enrolment"
	usePasskey   = "passkey login"
)

// usedChallenges prevents replays. A challenge is recorded only after a valid signature, so anonymous requests store nothing.
const usedChallenges store.Ticket[struct{}] = "spent challenge"

// ErrNotAccepted is the message that a visitor sees for any invalid response.
var ErrNotAccepted = refusal.New(http.StatusUnauthorized, "That passkey was not accepted. Try again, or sign in another way.")

// Purposes lists the sealing purposes that this package uses.
var Purposes = []string{enrolPasskey, usePasskey}

// Ceremonies begins and verifies WebAuthn ceremonies. It is safe for concurrent use.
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
	Holder string // the hash of the cookie, session ID or invitation that began the ceremony
	Until  time.Time
}

// webauthnUser adapts a user to the WebAuthn library.
type webauthnUser struct {
	*store.User
	credentials []webauthn.Credential
}

func (u webauthnUser) WebAuthnID() []byte                         { return []byte(u.ID) }
func (u webauthnUser) WebAuthnName() string                       { return u.Name }
func (u webauthnUser) WebAuthnDisplayName() string                { return cmp.Or(u.DisplayName, u.Name) }
func (u webauthnUser) WebAuthnCredentials() []webauthn.Credential { return u.credentials }

// loadUser returns a user together with their passkeys.
func loadUser(r *store.Reader, user *store.User) (webauthnUser, error) {
	factors, err := r.Factors().OfUser(user.ID)
	if err != nil {
		return webauthnUser{}, err
	}
	owner := webauthnUser{User: user}
	for _, factor := range factors.Of(store.Passkey) {
		var credential webauthn.Credential
		if err := json.Unmarshal([]byte(factor.Data), &credential); err != nil {
			return webauthnUser{}, err
		}
		owner.credentials = append(owner.credentials, credential)
	}
	return owner, nil
}

func passkeyID(credentialID []byte) string { return token.Hash(string(credentialID)) }

// Available reports whether browsers offer passkeys at Postern's URL. They require
// a host name rather than an IP address, and either https or localhost.
func (c *Ceremonies) Available() bool {
	settings := c.env.Settings
	_, err := netip.ParseAddr(strings.Trim(settings.Host, "[]"))
	isIPAddress := err == nil
	return !isIPAddress && (settings.Secure || weburl.IsLoopback(settings.Host))
}

func (c *Ceremonies) relyingParty() (*webauthn.WebAuthn, error) {
	if !c.Available() {
		return nil, refusal.Conflict("Passkeys need a login host with a name and https.")
	}
	return webauthn.New(&webauthn.Config{
		RPID:          c.env.Settings.Host,
		RPDisplayName: c.env.Settings.Name(),
		RPOrigins:     []string{c.env.Settings.Origin},
	})
}

// sealCeremony binds a ceremony to a secret, which the same client must present to finish it.
func (c *Ceremonies) sealCeremony(purpose, secret string, options any, data *webauthn.SessionData) (Ceremony, error) {
	state := ceremonyState{SessionData: *data, Holder: token.Hash(secret), Until: c.env.Now().Add(ceremonyLifetime)}
	sealed, err := c.sealer.Seal(purpose, state)
	if err != nil {
		return Ceremony{}, err
	}
	return Ceremony{PublicKey: options, Sealed: sealed}, nil
}

// openCeremony refuses a ceremony that is forged, has expired or was begun with another secret.
func (c *Ceremonies) openCeremony(purpose, secret, sealed string) (*webauthn.WebAuthn, webauthn.SessionData, error) {
	var state ceremonyState
	authentic := c.sealer.Open(purpose, sealed, &state) == nil
	sameClient := secret != "" && state.Holder == token.Hash(secret)
	if !authentic || !sameClient || c.env.Now().After(state.Until) {
		return nil, state.SessionData, refusal.New(http.StatusUnauthorized, "That took too long, or began in another browser. Try again.")
	}
	party, err := c.relyingParty()
	return party, state.SessionData, err
}

// consumeChallenge refuses a replayed challenge, and copies the credential's new state into its factor.
func (c *Ceremonies) consumeChallenge(
	tx *store.Tx,
	data webauthn.SessionData,
	factor *store.Factor,
	credential *webauthn.Credential,
) error {
	tx.Lock("challenge " + data.Challenge) // two users could sign the same challenge, so the user's lock is not enough
	used, err := usedChallenges.Exists(tx.Reader, data.Challenge, c.env.Now())
	if err != nil {
		return err
	}
	if used {
		return ErrNotAccepted.Because(errors.New("the challenge was used before"))
	}
	encoded, err := json.Marshal(credential)
	if err != nil {
		return err
	}
	factor.Data = string(encoded)
	return usedChallenges.Put(tx, data.Challenge, "", struct{}{}, c.env.Now().Add(2*ceremonyLifetime))
}
