package passkey

import (
	"errors"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Begin starts a login in a browser: with no user name or, given a user, its second step.
func (c *Ceremonies) Begin(r *store.Reader, browser string, user *store.User) (Ceremony, error) {
	party, err := c.relyingParty()
	if err != nil {
		return Ceremony{}, err
	}
	// Alone, a passkey must check a PIN or a fingerprint to count as two factors.
	options, data, err := party.BeginDiscoverableLogin(webauthn.WithUserVerification(protocol.VerificationRequired))
	if user != nil {
		var h holder
		if h, err = holderOf(r, user); err != nil {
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
	return c.sealCeremony(usePasskey, browser, options.Response, data)
}

// Assertion is a browser's answer to Begin, not yet checked.
type Assertion struct {
	// FactorID is that of the passkey which it claims to come from.
	FactorID string
	// Alone says that it is a whole login, and no second step.
	Alone bool

	party  *webauthn.WebAuthn
	data   webauthn.SessionData
	parsed *protocol.ParsedCredentialAssertionData
}

// Read parses an answer, which must come from the browser that began.
func (c *Ceremonies) Read(browser, sealed, answer string) (*Assertion, error) {
	party, data, err := c.openCeremony(usePasskey, browser, sealed)
	if err != nil {
		return nil, err
	}
	parsed, err := protocol.ParseCredentialRequestResponseBytes([]byte(answer))
	if err != nil {
		return nil, ErrNotAccepted.Because(err)
	}
	return &Assertion{
		FactorID: passkeyID(parsed.RawID),
		Alone:    len(data.UserID) == 0,
		party:    party,
		data:     data,
		parsed:   parsed,
	}, nil
}

// Wrong is an answer that the user's passkeys did not sign.
type Wrong struct{ Why error }

func (w Wrong) Error() string { return w.Why.Error() }

// Spend accepts an assertion once, as the user's, and records the use of its factor.
func (c *Ceremonies) Spend(tx *store.Tx, a *Assertion, user *store.User, factor *store.Factor) error {
	h, err := holderOf(tx.Reader, user)
	if err != nil {
		return err
	}
	credential, err := checkAssertion(a.party, h, a.data, a.parsed, a.Alone)
	if err != nil {
		return Wrong{Why: ErrNotAccepted.Because(err)}
	}
	if err := c.spendChallenge(tx, a.data, factor, credential); err != nil {
		return err
	}
	factor.UsedAt = c.env.Now()
	return tx.Factors().Save(factor)
}

func checkAssertion(
	party *webauthn.WebAuthn,
	h holder,
	data webauthn.SessionData,
	parsed *protocol.ParsedCredentialAssertionData,
	alone bool,
) (credential *webauthn.Credential, err error) {
	// An authenticator may begin or cease to sync a passkey. The library refuses
	// that, but no rule here rests on the flag.
	for i := range h.credentials {
		h.credentials[i].Flags.BackupEligible = parsed.Response.AuthenticatorData.Flags.HasBackupEligible()
	}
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
