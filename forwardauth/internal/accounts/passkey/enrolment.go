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

// BeginEnrolment starts a registration ceremony that is bound to a secret. A passkey for
// passwordless login must be a discoverable credential and must verify its user.
func (c *Ceremonies) BeginEnrolment(r *store.Reader, user *store.User, secret string, passwordless bool) (Ceremony, error) {
	party, err := c.relyingParty()
	if err != nil {
		return Ceremony{}, err
	}
	owner, err := loadUser(r, user)
	if err != nil {
		return Ceremony{}, err
	}
	// These are only preferred, so that a plain security key still works as a second factor.
	wanted := protocol.AuthenticatorSelection{
		ResidentKey:      protocol.ResidentKeyRequirementPreferred,
		UserVerification: protocol.VerificationPreferred,
	}
	if passwordless {
		wanted = protocol.AuthenticatorSelection{
			ResidentKey:        protocol.ResidentKeyRequirementRequired,
			RequireResidentKey: protocol.ResidentKeyRequired(),
			UserVerification:   protocol.VerificationRequired,
		}
	}
	options, data, err := party.BeginRegistration(owner,
		webauthn.WithExclusions(webauthn.Credentials(owner.credentials).CredentialDescriptors()),
		webauthn.WithAuthenticatorSelection(wanted))
	if err != nil {
		return Ceremony{}, err
	}
	return c.sealCeremony(enrolPasskey, secret, options.Response, data)
}

// FinishEnrolment verifies the browser's response to [Ceremonies.BeginEnrolment]. It returns a function that the caller
// runs in a transaction, with the user's existing factors, to make the remaining checks and get the factor to save.
func (c *Ceremonies) FinishEnrolment(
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
	credential, err := party.CreateCredential(webauthnUser{User: user}, data, parsed)
	if err != nil {
		return nil, ErrNotAccepted.Because(err)
	}
	return func(tx *store.Tx, existing store.Factors) (*store.Factor, error) {
		if len(existing.Of(store.Passkey)) >= maxPasskeys {
			return nil, refusal.Conflict("You have %d passkeys, which is the limit. Remove one first.", maxPasskeys)
		}
		label := cmp.Or(plaintext.Clean(name, policy.MaxName), "Passkey")
		factor := &store.Factor{ID: passkeyID(credential.ID), Kind: store.Passkey, Name: label}
		// The authenticator chooses the credential ID, so it could choose that of another user's passkey.
		tx.Lock("passkey " + factor.ID)
		_, err := tx.Factors().ByID(factor.ID)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		registered := err == nil
		if registered {
			return nil, refusal.Conflict("That passkey is registered already.")
		}
		return factor, c.consumeChallenge(tx, data, factor, credential)
	}, nil
}
