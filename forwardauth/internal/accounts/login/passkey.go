package login

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const passkeyMethod = "hwk"

// PasskeysWork reports whether browsers offer passkeys at Postern's URL.
func (s *Service) PasskeysWork() bool { return s.passkeys.Work() }

// BeginPasskey starts a login with no user name or, with second, the second step of one.
func (s *Service) BeginPasskey(ctx context.Context, v Visitor, second bool) (_ passkey.Ceremony, err error) {
	var user *store.User
	if second && s.passkeys.Work() {
		if user, _, err = s.Awaiting(ctx, v); err != nil {
			return passkey.Ceremony{}, err
		}
	}
	return s.passkeys.Begin(s.store.Read(ctx), v.Browser, user)
}

// WithPasskey finishes what BeginPasskey began.
func (s *Service) WithPasskey(ctx context.Context, v Visitor, sealed, answer string, remember bool) (Result, error) {
	assertion, err := s.passkeys.Read(v.Browser, sealed, answer)
	if err != nil {
		return Result{}, err
	}
	if err := s.limits.Check(s.store.Read(ctx), passkeyBucket(v)); err != nil {
		return Result{}, err
	}
	scope := store.OfTopic(passkeyBucket(v).Name)
	if factor, err := s.store.Read(ctx).Factors().ByID(assertion.FactorID); err == nil {
		scope = store.OfUser(factor.UserID)
	}
	return s.attempt(ctx, "passkey", scope, func(tx *store.Tx) (Result, error) {
		factor, err := tx.Factors().ByID(assertion.FactorID)
		if errors.Is(err, store.ErrNotFound) {
			return Result{}, s.reject(tx, v, unknownUser, passkey.ErrNotAccepted, passkeyBucket(v))
		}
		if err != nil {
			return Result{}, err
		}
		tx.Needs(store.OfUser(factor.UserID))
		user, pending, err := s.expectedHolder(tx.Reader, v, factor, assertion.Alone)
		if err == nil {
			err = s.passkeys.Spend(tx, assertion, user, factor)
		}
		if wrong, is := errors.AsType[passkey.Wrong](err); is {
			err = s.reject(tx, v, user.Name, wrong.Why, passkeyBucket(v))
		}
		if err != nil {
			return Result{}, err
		}
		if !assertion.Alone {
			return s.secondStep(tx, v, user, pending, passkeyMethod)
		}
		basis, err := s.federation.PasskeyBasis(tx.Reader, user)
		if err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, session.Proof{
			Methods: session.WithSecondFactor(nil, passkeyMethod), SecondFactor: true, Remember: remember, DependsOn: basis,
		})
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
func (s *Service) expectedHolder(r *store.Reader, v Visitor, factor *store.Factor, alone bool) (user *store.User, pending bool, err error) {
	if !alone {
		return s.awaiting(r, v)
	}
	user, err = r.Users().ByID(factor.UserID)
	return user, false, err
}

// BeginPasskeyEnrolment starts adding a passkey.
func (s *Service) BeginPasskeyEnrolment(ctx context.Context, login *session.Login) (passkey.Ceremony, error) {
	return s.passkeys.BeginEnrolment(s.store.Read(ctx), login.User, login.ID, login.User.SignIn.Passkey)
}

// AddPasskey finishes what BeginPasskeyEnrolment began.
func (s *Service) AddPasskey(ctx context.Context, v Visitor, name, sealed, answer string) (Enrolled, error) {
	prove, err := s.passkeys.Create(v.Login.User, v.Login.ID, name, sealed, answer)
	if err != nil {
		return Enrolled{}, err
	}
	return s.enrol(ctx, v, passkeyMethod, prove)
}
