package login

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// passkeyMethod is the authentication method reference (RFC 8176) of a passkey.
const passkeyMethod = "hwk"

// PasskeysAvailable reports whether browsers offer passkeys at Postern's URL.
func (s *Service) PasskeysAvailable() bool { return s.passkeys.Available() }

// BeginPasskey starts a passkey ceremony, either for a second factor or for a login without a user name.
func (s *Service) BeginPasskey(ctx context.Context, v Visitor, asSecondFactor bool) (passkey.Ceremony, error) {
	if !asSecondFactor || !s.passkeys.Available() {
		return s.passkeys.BeginLogin(s.store.Read(ctx), v.Browser, nil)
	}
	user, _, err := s.SecondFactorUser(ctx, v)
	if err != nil {
		return passkey.Ceremony{}, err
	}
	return s.passkeys.BeginLogin(s.store.Read(ctx), v.Browser, user)
}

// WithPasskey verifies the browser's response to [Service.BeginPasskey].
func (s *Service) WithPasskey(ctx context.Context, v Visitor, sealed, answer string, remember bool) (Result, error) {
	assertion, err := s.passkeys.ParseAssertion(v.Browser, sealed, answer)
	if err != nil {
		return Result{}, err
	}
	if err := s.limits.Check(s.store.Read(ctx), passkeyBucket(v)); err != nil {
		return Result{}, err
	}
	return s.attempt(ctx, "passkey", s.passkeyScope(ctx, v, assertion), func(tx *store.Tx) (Result, error) {
		factor, err := tx.Factors().ByID(assertion.FactorID)
		if errors.Is(err, store.ErrNotFound) {
			return Result{}, s.reject(tx, v, unknownUser, passkey.ErrNotAccepted, passkeyBucket(v))
		}
		if err != nil {
			return Result{}, err
		}
		tx.RequireScope(store.UserScope(factor.UserID))
		user, pending, err := s.expectedUser(tx.Reader, v, factor, assertion.Passwordless)
		if err != nil {
			return Result{}, err
		}
		if err := s.verifyPasskey(tx, v, assertion, user, factor); err != nil {
			return Result{}, err
		}
		if !assertion.Passwordless {
			return s.completeSecondStep(tx, v, user, pending, passkeyMethod)
		}
		dependency, err := s.federation.PasskeyDependency(tx.Reader, user)
		if err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, session.Proof{
			Methods:      session.WithSecondFactor(nil, passkeyMethod),
			SecondFactor: true,
			Remember:     remember,
			DependsOn:    dependency,
		})
	})
}

// passkeyScope returns the transaction scope for a passkey login, which is that of the passkey's owner. If
// the lookup fails, the scope is only enough to record a failed login. The transaction repeats the lookup.
func (s *Service) passkeyScope(ctx context.Context, v Visitor, assertion *passkey.Assertion) store.Scope {
	factor, err := s.store.Read(ctx).Factors().ByID(assertion.FactorID)
	if err != nil {
		return store.TopicScope(passkeyBucket(v).Name)
	}
	return store.UserScope(factor.UserID)
}

// verifyPasskey verifies an assertion, and records a failed login if it is invalid.
func (s *Service) verifyPasskey(tx *store.Tx, v Visitor, assertion *passkey.Assertion, user *store.User, factor *store.Factor) error {
	err := s.passkeys.VerifyAssertion(tx, assertion, user, factor)
	if invalid, ok := errors.AsType[passkey.InvalidAssertion](err); ok {
		return s.reject(tx, v, user.Name, invalid.Why, passkeyBucket(v))
	}
	return err
}

// passkeyBucket limits failed passkey logins. A signature cannot be guessed, so its only purpose is to bound the audit log.
func passkeyBucket(v Visitor) store.Bucket {
	bucket := addressBucket(v)
	bucket.Name = "passkey " + bucket.Name
	return bucket
}

// expectedUser returns the user that an assertion must be valid for. In a passwordless login
// that is the passkey's owner. For a second factor it is the user who passed the first step.
func (s *Service) expectedUser(
	r *store.Reader,
	v Visitor,
	factor *store.Factor,
	passwordless bool,
) (user *store.User, pending bool, err error) {
	if !passwordless {
		return s.secondFactorUser(r, v)
	}
	user, err = r.Users().ByID(factor.UserID)
	return user, false, err
}

// BeginPasskeyEnrolment starts adding a passkey.
func (s *Service) BeginPasskeyEnrolment(ctx context.Context, login *session.Login) (passkey.Ceremony, error) {
	return s.passkeys.BeginEnrolment(s.store.Read(ctx), login.User, login.ID, login.User.SignIn.Passkey)
}

// AddPasskey adds a passkey from the browser's response to [Service.BeginPasskeyEnrolment].
func (s *Service) AddPasskey(ctx context.Context, v Visitor, name, sealed, answer string) (Enrolled, error) {
	newFactor, err := s.passkeys.FinishEnrolment(v.Login.User, v.Login.ID, name, sealed, answer)
	if err != nil {
		return Enrolled{}, err
	}
	return s.enrol(ctx, v, passkeyMethod, newFactor)
}
