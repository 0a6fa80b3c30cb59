package passkey

import (
	"cmp"
	"errors"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// BeginEnrolment starts adding a passkey, for whoever holds a secret. One that
// must work alone has to be discoverable, and to verify its holder.
func (c *Ceremonies) BeginEnrolment(r *store.Reader, user *store.User, secret string, alone bool) (Ceremony, error) {
	party, err := c.relyingParty()
	if err != nil {
		return Ceremony{}, err
	}
	h, err := holderOf(r, user)
	if err != nil {
		return Ceremony{}, err
	}
	// Preferred, not required: a plain security key still makes a second factor.
	wanted := protocol.AuthenticatorSelection{
		ResidentKey:      protocol.ResidentKeyRequirementPreferred,
		UserVerification: protocol.VerificationPreferred,
	}
	if alone {
		wanted = protocol.AuthenticatorSelection{
			ResidentKey:        protocol.ResidentKeyRequirementRequired,
			RequireResidentKey: protocol.ResidentKeyRequired(),
			UserVerification:   protocol.VerificationRequired,
		}
	}
	options, data, err := party.BeginRegistration(h,
		webauthn.WithExclusions(webauthn.Credentials(h.credentials).CredentialDescriptors()),
		webauthn.WithAuthenticatorSelection(wanted))
	if err != nil {
		return Ceremony{}, err
	}
	return c.sealCeremony(enrolPasskey, secret, options.Response, data)
}

// Create checks the answer to BeginEnrolment, and returns what makes its factor within an update.
func (c *Ceremonies) Create(
	user *store.User,
	secret, name, sealed, answer string,
) (func(*store.Tx, store.Factors) (*store.Factor, error), error) {
	party, data, err := c.openCeremony(enrolPasskey, secret, sealed)
	if err != nil {
		return nil, err
	}
	parsed, err := protocol.ParseCredentialCreationResponseBytes([]byte(answer))
	if err != nil {
		return nil, ErrNotAccepted.Because(err)
	}
	credential, err := party.CreateCredential(holder{User: user}, data, parsed)
	if err != nil {
		return nil, ErrNotAccepted.Because(err)
	}
	return func(tx *store.Tx, existing store.Factors) (*store.Factor, error) {
		if len(existing.Of(store.Passkey)) >= maxPasskeys {
			return nil, refusal.Conflict("You have %d passkeys, which is the limit. Remove one first.", maxPasskeys)
		}
		factor := &store.Factor{ID: passkeyID(credential.ID), Kind: store.Passkey, Name: cmp.Or(plaintext.Clean(name, policy.MaxName), "Passkey")}
		// An authenticator chooses its id, and could choose someone else's.
		tx.Lock("passkey " + factor.ID)
		if _, err := tx.Factors().ByID(factor.ID); !errors.Is(err, store.ErrNotFound) {
			return nil, cmp.Or(err, refusal.Conflict("That passkey is registered already."))
		}
		return factor, c.spendChallenge(tx, data, factor, credential)
	}, nil
}
