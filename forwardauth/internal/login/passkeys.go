package login

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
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
	_, err := netip.ParseAddr(strings.Trim(s.Settings.Host, "[]"))
	return err != nil && (s.Settings.Secure || config.IsLoopback(s.Settings.Host))
}

func (s *Service) relyingParty() (*webauthn.WebAuthn, error) {
	if !s.PasskeysWork() {
		return nil, refusal.Conflict("Passkeys need a login host with a name and https.")
	}
	return webauthn.New(&webauthn.Config{RPID: s.Settings.Host, RPDisplayName: "Postern", RPOrigins: []string{s.Settings.Origin}})
}

func (s *Service) sealCeremony(purpose, secret string, options any, data *webauthn.SessionData) (Ceremony, error) {
	sealed, err := s.Snapshot().Vault.Seal(purpose, ceremonyState{*data, token.Hash(secret), s.Now().Add(ceremonyLifetime)})
	return Ceremony{options, sealed}, err
}

func (s *Service) openCeremony(purpose, secret, sealed string) (*webauthn.WebAuthn, webauthn.SessionData, error) {
	var state ceremonyState
	if s.Snapshot().Vault.Open(purpose, sealed, &state) != nil || secret == "" || state.Holder != token.Hash(secret) || s.Now().After(state.Until) {
		return nil, state.SessionData, refusal.New(http.StatusUnauthorized, "That took too long, or began in another browser. Try again.")
	}
	party, err := s.relyingParty()
	return party, state.SessionData, err
}

// BeginPasskeyEnrolment starts adding a passkey.
func (s *Service) BeginPasskeyEnrolment(ctx context.Context, login *session.Login) (Ceremony, error) {
	party, err := s.relyingParty()
	if err != nil {
		return Ceremony{}, err
	}
	h, err := holderOf(s.Store.Read(ctx), login.User)
	if err != nil {
		return Ceremony{}, err
	}
	options, data, err := party.BeginRegistration(h,
		webauthn.WithExclusions(webauthn.Credentials(h.credentials).CredentialDescriptors()),
		// Preferred, not required: a plain security key still makes a second factor.
		webauthn.WithAuthenticatorSelection(protocol.AuthenticatorSelection{
			ResidentKey: protocol.ResidentKeyRequirementPreferred, UserVerification: protocol.VerificationPreferred,
		}))
	if err != nil {
		return Ceremony{}, err
	}
	return s.sealCeremony(enrolPasskey, login.ID, options.Response, data)
}

// AddPasskey finishes what BeginPasskeyEnrolment began.
func (s *Service) AddPasskey(ctx context.Context, v Visitor, name, sealed, answer string) (Enrolled, error) {
	party, data, err := s.openCeremony(enrolPasskey, v.Login.ID, sealed)
	if err != nil {
		return Enrolled{}, err
	}
	parsed, err := protocol.ParseCredentialCreationResponseBytes([]byte(answer))
	if err != nil {
		return Enrolled{}, errPasskey.Because(err)
	}
	credential, err := party.CreateCredential(holder{User: v.Login.User}, data, parsed)
	if err != nil {
		return Enrolled{}, errPasskey.Because(err)
	}
	return s.enrol(ctx, v, passkeyMethod, func(tx *store.Tx, existing store.Factors) (*store.Factor, error) {
		if len(existing.Of(store.Passkey)) >= maxPasskeys {
			return nil, refusal.Conflict("You have %d passkeys, which is the limit. Remove one first.", maxPasskeys)
		}
		factor := &store.Factor{ID: passkeyID(credential.ID), Kind: store.Passkey, Name: cmp.Or(policy.CleanText(name, policy.MaxName), "Passkey")}
		// An authenticator chooses its id, and could choose someone else's.
		if _, err := tx.Factor(factor.ID); !errors.Is(err, store.ErrNotFound) {
			return nil, cmp.Or(err, refusal.Conflict("That passkey is registered already."))
		}
		return factor, s.spendChallenge(tx, data, factor, credential)
	})
}

// spendChallenge refuses a replay, and puts the credential's new state in its factor.
func (s *Service) spendChallenge(tx *store.Tx, data webauthn.SessionData, factor *store.Factor, credential *webauthn.Credential) error {
	spent, err := spentChallenges.Exists(tx.Reader, data.Challenge, s.Now())
	if err != nil {
		return err
	}
	if spent {
		return errPasskey.Because(errors.New("the challenge was used before"))
	}
	encoded, err := json.Marshal(credential)
	factor.Data = string(encoded)
	return errors.Join(err, spentChallenges.Put(tx, data.Challenge, "", struct{}{}, s.Now().Add(2*ceremonyLifetime)))
}

// BeginPasskey starts a login with no user name or, with second, the second step of one.
func (s *Service) BeginPasskey(ctx context.Context, v Visitor, second bool) (Ceremony, error) {
	party, err := s.relyingParty()
	if err != nil {
		return Ceremony{}, err
	}
	// Alone, a passkey must check a PIN or a fingerprint to count as two factors.
	options, data, err := party.BeginDiscoverableLogin(webauthn.WithUserVerification(protocol.VerificationRequired))
	if second {
		var h holder
		if h, _, err = s.awaitedHolder(s.Store.Read(ctx), v); err != nil {
			return Ceremony{}, err
		}
		if len(h.credentials) == 0 {
			return Ceremony{}, refusal.Conflict("This account has no passkey.")
		}
		options, data, err = party.BeginLogin(h, webauthn.WithUserVerification(protocol.VerificationDiscouraged))
	}
	if err != nil {
		return Ceremony{}, err
	}
	return s.sealCeremony(usePasskey, v.Browser, options.Response, data)
}

func (s *Service) awaitedHolder(r *store.Reader, v Visitor) (h holder, pending bool, err error) {
	user, pending, err := s.Awaiting(r, v)
	if err == nil {
		h, err = holderOf(r, user)
	}
	return h, pending, err
}

// WithPasskey finishes what BeginPasskey began.
func (s *Service) WithPasskey(ctx context.Context, v Visitor, sealed, answer string, remember bool) (Result, error) {
	party, data, err := s.openCeremony(usePasskey, v.Browser, sealed)
	if err != nil {
		return Result{}, err
	}
	parsed, err := protocol.ParseCredentialRequestResponseBytes([]byte(answer))
	if err != nil {
		return Result{}, errPasskey.Because(err)
	}
	if err := s.Throttle(s.Store.Read(ctx), passkeyBucket(v)); err != nil {
		return Result{}, err
	}
	alone := len(data.UserID) == 0
	return s.attempt(ctx, "passkey", func(tx *store.Tx) (Result, error) {
		factor, err := tx.Factor(passkeyID(parsed.RawID))
		if errors.Is(err, store.ErrNotFound) {
			return Result{}, s.reject(tx, v, unknownUser, errPasskey, passkeyBucket(v))
		}
		if err != nil {
			return Result{}, err
		}
		h, pending, err := s.expectedHolder(tx.Reader, v, factor, alone)
		if err != nil {
			return Result{}, err
		}
		credential, err := checkAssertion(party, h, data, parsed, alone)
		if err != nil {
			return Result{}, s.reject(tx, v, h.Name, errPasskey.Because(err), passkeyBucket(v))
		}
		if err := s.spendChallenge(tx, data, factor, credential); err != nil {
			return Result{}, err
		}
		factor.UsedAt = s.Now()
		if err := tx.SaveFactor(factor); err != nil {
			return Result{}, err
		}
		if !alone {
			return s.secondStep(tx, v, h.User, pending, passkeyMethod)
		}
		if err := s.providerCanWithdraw(tx.Reader, h.User); err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, h.User, session.Proof{Methods: session.WithSecondFactor(nil, passkeyMethod), SecondFactor: true, Remember: remember})
	})
}

// passkeyBucket only keeps the audit log in bounds: a signature cannot be guessed.
func passkeyBucket(v Visitor) store.Bucket {
	bucket := addressBucket(v)
	bucket.Name = "passkey " + bucket.Name
	return bucket
}

// expectedHolder is the passkey's owner if it comes alone, and otherwise
// whoever took the first step.
func (s *Service) expectedHolder(r *store.Reader, v Visitor, factor *store.Factor, alone bool) (h holder, pending bool, err error) {
	if !alone {
		return s.awaitedHolder(r, v)
	}
	user, err := r.User(factor.UserID)
	if err == nil {
		h, err = holderOf(r, user)
	}
	return h, false, err
}

func checkAssertion(party *webauthn.WebAuthn, h holder, data webauthn.SessionData, parsed *protocol.ParsedCredentialAssertionData, alone bool) (credential *webauthn.Credential, err error) {
	if alone {
		credential, err = party.ValidateDiscoverableLogin(func(_, _ []byte) (webauthn.User, error) { return h, nil }, data, parsed)
	} else {
		credential, err = party.ValidateLogin(h, data, parsed)
	}
	if err == nil && credential.Authenticator.CloneWarning {
		return nil, errors.New("its counter went backwards, so it may have been copied")
	}
	return credential, err
}
