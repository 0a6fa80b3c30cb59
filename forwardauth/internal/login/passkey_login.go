package login

import (
	"context"
	"errors"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
)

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
		if h, _, err = s.awaitedHolder(s.store.Read(ctx), v); err != nil {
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
	user, pending, err := s.awaiting(r, v)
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
	if err := s.limits.Check(s.store.Read(ctx), passkeyBucket(v)); err != nil {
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
		factor.UsedAt = s.env.Now()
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
