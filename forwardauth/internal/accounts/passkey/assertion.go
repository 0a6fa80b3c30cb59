package passkey

import (
	"errors"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// BeginLogin starts an authentication ceremony that is bound to a browser's cookie. If user is nil, the
// ceremony is a passwordless login without a user name. Otherwise it is that user's second factor.
func (c *Ceremonies) BeginLogin(r *store.Reader, browser string, user *store.User) (Ceremony, error) {
	party, err := c.relyingParty()
	if err != nil {
		return Ceremony{}, err
	}
	if user == nil {
		// On its own, a passkey counts as two factors only if the authenticator checks a PIN or a fingerprint.
		options, data, err := party.BeginDiscoverableLogin(webauthn.WithUserVerification(protocol.VerificationRequired))
		if err != nil {
			return Ceremony{}, err
		}
		return c.sealCeremony(usePasskey, browser, options.Response, data)
	}
	owner, err := loadUser(r, user)
	if err != nil {
		return Ceremony{}, err
	}
	if len(owner.credentials) == 0 {
		return Ceremony{}, refusal.Conflict("This account has no passkey.")
	}
	options, data, err := party.BeginLogin(owner, webauthn.WithUserVerification(protocol.VerificationDiscouraged))
	if err != nil {
		return Ceremony{}, err
	}
	return c.sealCeremony(usePasskey, browser, options.Response, data)
}

// Assertion is a browser's response to [Ceremonies.BeginLogin]. It has been parsed but not verified.
type Assertion struct {
	// FactorID identifies the passkey that the response claims to come from.
	FactorID string
	// Passwordless is true if the passkey is the whole login, and false if it is a second factor.
	Passwordless bool

	party  *webauthn.WebAuthn
	data   webauthn.SessionData
	parsed *protocol.ParsedCredentialAssertionData
}

// ParseAssertion parses a response, which must come from the browser that began the ceremony.
func (c *Ceremonies) ParseAssertion(browser, sealed, answer string) (*Assertion, error) {
	party, data, err := c.openCeremony(usePasskey, browser, sealed)
	if err != nil {
		return nil, err
	}
	parsed, err := protocol.ParseCredentialRequestResponseBytes([]byte(answer))
	if err != nil {
		return nil, ErrNotAccepted.Because(err)
	}
	return &Assertion{
		FactorID:     passkeyID(parsed.RawID),
		Passwordless: len(data.UserID) == 0,
		party:        party,
		data:         data,
		parsed:       parsed,
	}, nil
}

// InvalidAssertion is the error for a response that fails verification against the user's passkeys.
type InvalidAssertion struct {
	Why error
}

func (e InvalidAssertion) Error() string { return e.Why.Error() }

// VerifyAssertion checks that one of the user's passkeys signed an assertion, and records
// the use of the factor. It accepts each challenge only once.
func (c *Ceremonies) VerifyAssertion(tx *store.Tx, assertion *Assertion, user *store.User, factor *store.Factor) error {
	owner, err := loadUser(tx.Reader, user)
	if err != nil {
		return err
	}
	credential, err := assertion.validate(owner)
	if err != nil {
		return InvalidAssertion{Why: ErrNotAccepted.Because(err)}
	}
	if err := c.consumeChallenge(tx, assertion.data, factor, credential); err != nil {
		return err
	}
	factor.UsedAt = c.env.Now()
	return tx.Factors().Save(factor)
}

// validate checks the signature and the signature counter, and returns the credential in its new state.
func (a *Assertion) validate(owner webauthnUser) (*webauthn.Credential, error) {
	// An authenticator may start or stop syncing a passkey, which changes the backup eligibility flag.
	// The library refuses such a change, but no rule in Postern depends on the flag.
	for i := range owner.credentials {
		owner.credentials[i].Flags.BackupEligible = a.parsed.Response.AuthenticatorData.Flags.HasBackupEligible()
	}
	var credential *webauthn.Credential
	var err error
	if a.Passwordless {
		findUser := func(_, _ []byte) (webauthn.User, error) { return owner, nil }
		credential, err = a.party.ValidateDiscoverableLogin(findUser, a.data, a.parsed)
	} else {
		credential, err = a.party.ValidateLogin(owner, a.data, a.parsed)
	}
	if err != nil {
		return nil, err
	}
	if credential.Authenticator.CloneWarning {
		return nil, errors.New("its counter went backwards, so it may have been copied")
	}
	return credential, nil
}
