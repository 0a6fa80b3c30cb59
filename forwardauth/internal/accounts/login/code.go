package login

import (
	"context"
	"net/http"

	"github.com/pquerna/otp"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const codeMethod = "otp"

var errWrongCode = refusal.New(http.StatusUnauthorized, "That code is wrong, or has been used.")

// WithCode takes a one-time code or a recovery code as the second step.
func (s *Service) WithCode(ctx context.Context, v Visitor, code string) (Result, error) {
	// Look first, so that strangers and throttled guessers never queue for a lock.
	reader := s.store.Read(ctx)
	user, _, err := s.awaiting(reader, v)
	if err == nil {
		_, err = s.allowGuess(reader, v, codeGuesses, user.Name, user)
	}
	if err != nil {
		s.count("code", err)
		return Result{}, err
	}
	return s.attempt(ctx, "code", store.OfUser(user.ID), func(tx *store.Tx) (Result, error) {
		user, pending, err := s.awaiting(tx.Reader, v)
		if err == nil {
			err = s.spendCode(tx, v, user, code)
		}
		if err != nil {
			return Result{}, err
		}
		return s.secondStep(tx, v, user, pending, codeMethod)
	})
}

// spendCode accepts a code once. Wrong ones share the password's throttle.
func (s *Service) spendCode(tx *store.Tx, v Visitor, user *store.User, code string) error {
	tx.Needs(store.OfUser(user.ID))
	buckets, err := s.allowGuess(tx.Reader, v, codeGuesses, user.Name, user)
	if err != nil {
		return err
	}
	if right, err := s.codes.Spend(tx, v.as(user.Name), user, code); right || err != nil {
		return err
	}
	return s.reject(tx, v, user.Name, errWrongCode, buckets...)
}

// BeginTOTP returns the key for an authenticator app to scan.
func (s *Service) BeginTOTP(ctx context.Context, login *session.Login) (*otp.Key, error) {
	return s.codes.Begin(ctx, login)
}

// ConfirmTOTP adds the authenticator app, in place of any earlier one.
func (s *Service) ConfirmTOTP(ctx context.Context, v Visitor, code string) (Enrolled, error) {
	return s.enrol(ctx, v, codeMethod, func(tx *store.Tx, existing store.Factors) (*store.Factor, error) {
		return s.codes.Confirm(tx, v.Login, existing, code)
	})
}
