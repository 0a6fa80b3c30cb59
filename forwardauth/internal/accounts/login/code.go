package login

import (
	"context"
	"net/http"

	"github.com/pquerna/otp"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// codeMethod is the authentication method reference (RFC 8176) of a one-time code.
const codeMethod = "otp"

var errWrongCode = refusal.New(http.StatusUnauthorized, "That code is wrong, or has been used.")

// WithCode accepts a TOTP code or a recovery code as the second factor.
func (s *Service) WithCode(ctx context.Context, v Visitor, code string) (Result, error) {
	// These checks come before the transaction, so that anonymous and rate-limited requests never wait for a lock.
	reader := s.store.Read(ctx)
	user, _, err := s.secondFactorUser(reader, v)
	if err != nil {
		s.countAttempt("code", err)
		return Result{}, err
	}
	if _, err := s.allowGuess(reader, v, codeGuesses, user.Name, user); err != nil {
		s.countAttempt("code", err)
		return Result{}, err
	}
	return s.attempt(ctx, "code", store.UserScope(user.ID), func(tx *store.Tx) (Result, error) {
		user, pending, err := s.secondFactorUser(tx.Reader, v)
		if err != nil {
			return Result{}, err
		}
		if err := s.verifyCode(tx, v, user, code); err != nil {
			return Result{}, err
		}
		return s.completeSecondStep(tx, v, user, pending, codeMethod)
	})
}

// verifyCode accepts a code once. A wrong code counts against the same address and device limits as a wrong password.
func (s *Service) verifyCode(tx *store.Tx, v Visitor, user *store.User, code string) error {
	tx.RequireScope(store.UserScope(user.ID))
	buckets, err := s.allowGuess(tx.Reader, v, codeGuesses, user.Name, user)
	if err != nil {
		return err
	}
	valid, err := s.codes.Verify(tx, v.actor(user.Name), user, code)
	if err != nil {
		return err
	}
	if !valid {
		return s.reject(tx, v, user.Name, errWrongCode, buckets...)
	}
	return nil
}

// BeginTOTP returns the key for an authenticator app to scan.
func (s *Service) BeginTOTP(ctx context.Context, login *session.Login) (*otp.Key, error) {
	return s.codes.Begin(ctx, login)
}

// ConfirmTOTP adds the authenticator app if the code is right. It replaces any earlier app.
func (s *Service) ConfirmTOTP(ctx context.Context, v Visitor, code string) (Enrolled, error) {
	return s.enrol(ctx, v, codeMethod, func(tx *store.Tx, existing store.Factors) (*store.Factor, error) {
		return s.codes.Confirm(tx, v.Login, existing, code)
	})
}
