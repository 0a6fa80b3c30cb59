package login

import (
	"cmp"
	"context"
	"errors"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/plaintext"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
)

// BeginPasskeyEnrolment starts adding a passkey.
func (s *Service) BeginPasskeyEnrolment(ctx context.Context, login *session.Login) (Ceremony, error) {
	party, err := s.relyingParty()
	if err != nil {
		return Ceremony{}, err
	}
	h, err := holderOf(s.store.Read(ctx), login.User)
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
		factor := &store.Factor{ID: passkeyID(credential.ID), Kind: store.Passkey, Name: cmp.Or(plaintext.Clean(name, policy.MaxName), "Passkey")}
		// An authenticator chooses its id, and could choose someone else's.
		if _, err := tx.Factor(factor.ID); !errors.Is(err, store.ErrNotFound) {
			return nil, cmp.Or(err, refusal.Conflict("That passkey is registered already."))
		}
		return factor, s.spendChallenge(tx, data, factor, credential)
	})
}
