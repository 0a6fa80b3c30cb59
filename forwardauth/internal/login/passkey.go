package login

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
	"github.com/postern/postern/forwardauth/internal/weburl"
)

const (
	passkeyMethod    = "hwk"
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

var errPasskey = refusal.New(http.StatusUnauthorized, "That passkey was not accepted. Try again, or sign in another way.")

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
	factors, err := r.Factors(user.ID)
	for _, factor := range factors.Of(store.Passkey) {
		var credential webauthn.Credential
		err = errors.Join(err, json.Unmarshal([]byte(factor.Data), &credential))
		h.credentials = append(h.credentials, credential)
	}
	return h, err
}

func passkeyID(credentialID []byte) string { return token.Hash(string(credentialID)) }

// PasskeysWork reports whether browsers offer passkeys at Postern's URL: they
// need a host name, and https or localhost.
func (s *Service) PasskeysWork() bool {
	_, err := netip.ParseAddr(strings.Trim(s.env.Settings.Host, "[]"))
	return err != nil && (s.env.Settings.Secure || weburl.IsLoopback(s.env.Settings.Host))
}

func (s *Service) relyingParty() (*webauthn.WebAuthn, error) {
	if !s.PasskeysWork() {
		return nil, refusal.Conflict("Passkeys need a login host with a name and https.")
	}
	return webauthn.New(&webauthn.Config{RPID: s.env.Settings.Host, RPDisplayName: "Postern", RPOrigins: []string{s.env.Settings.Origin}})
}

func (s *Service) sealCeremony(purpose, secret string, options any, data *webauthn.SessionData) (Ceremony, error) {
	sealed, err := s.keys.Vault().Seal(purpose, ceremonyState{*data, token.Hash(secret), s.env.Now().Add(ceremonyLifetime)})
	return Ceremony{options, sealed}, err
}

func (s *Service) openCeremony(purpose, secret, sealed string) (*webauthn.WebAuthn, webauthn.SessionData, error) {
	var state ceremonyState
	if s.keys.Vault().Open(purpose, sealed, &state) != nil || secret == "" || state.Holder != token.Hash(secret) || s.env.Now().After(state.Until) {
		return nil, state.SessionData, refusal.New(http.StatusUnauthorized, "That took too long, or began in another browser. Try again.")
	}
	party, err := s.relyingParty()
	return party, state.SessionData, err
}

// spendChallenge refuses a replay, and puts the credential's new state in its factor.
func (s *Service) spendChallenge(tx *store.Tx, data webauthn.SessionData, factor *store.Factor, credential *webauthn.Credential) error {
	spent, err := spentChallenges.Exists(tx.Reader, data.Challenge, s.env.Now())
	if err != nil {
		return err
	}
	if spent {
		return errPasskey.Because(errors.New("the challenge was used before"))
	}
	encoded, err := json.Marshal(credential)
	factor.Data = string(encoded)
	return errors.Join(err, spentChallenges.Put(tx, data.Challenge, "", struct{}{}, s.env.Now().Add(2*ceremonyLifetime)))
}
