package login

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"
	"github.com/pquerna/otp/totp"

	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
)

const (
	codeMethod   = "otp"
	stepSeconds  = 30
	totpPurpose  = "totp "
	enrolmentFor = 30 * time.Minute
)

// enrolments hold a sealed otpauth URL, by session, until a code confirms it.
const enrolments store.Ticket[string] = "totp enrolment"

var errWrongCode = refusal.New(http.StatusUnauthorized, "That code is wrong, or has been used.")

// WithCode takes a one-time code or a recovery code as the second step.
func (s *Service) WithCode(ctx context.Context, v Visitor, code string) (Result, error) {
	// Look first, so that strangers and throttled guessers never queue for the write lock.
	reader := s.store.Read(ctx)
	user, _, err := s.awaiting(reader, v)
	if err == nil {
		_, err = s.allowGuess(reader, v, codeGuesses, user.Name, user)
	}
	if err != nil {
		s.count("code", err)
		return Result{}, err
	}
	return s.attempt(ctx, "code", func(tx *store.Tx) (Result, error) {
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
	buckets, err := s.allowGuess(tx.Reader, v, codeGuesses, user.Name, user)
	if err != nil {
		return err
	}
	factors, err := tx.Factors(user.ID)
	if err != nil {
		return err
	}
	for _, factor := range factors.Of(store.TOTP) {
		var secret string
		if err := s.keys.Vault().Open(totpPurpose+user.ID, factor.Data, &secret); err != nil {
			return err
		}
		if step := s.matchingStep(secret, code); step > factor.LastStep {
			factor.LastStep, factor.UsedAt = step, s.env.Now()
			return tx.SaveFactor(factor)
		}
	}
	for _, factor := range factors.Of(store.Recovery) {
		if token.Equal(factor.Data, s.recoveryHash(user.ID, code)) {
			return errors.Join(tx.DeleteFactors(factor), s.audit.Record(tx, v.as(user.Name), "factor.recovery-used", user.Name, ""))
		}
	}
	return s.reject(tx, v, user.Name, errWrongCode, buckets...)
}

// matchingStep returns the time step, within one of now, that has this code; or 0.
func (s *Service) matchingStep(secret, code string) int64 {
	now := s.env.Now().Unix() / stepSeconds
	for step := now + 1; step >= now-1; step-- {
		if hotp.Validate(plainCode(code), uint64(step), secret) {
			return step
		}
	}
	return 0
}

// plainCode drops what people and apps put in a code to make it readable.
func plainCode(code string) string {
	return strings.ToUpper(strings.ReplaceAll(strings.Join(strings.Fields(code), ""), "-", ""))
}

// BeginTOTP returns the key to show. It stays the same until it is confirmed,
// so a reload does not spoil what was scanned.
func (s *Service) BeginTOTP(ctx context.Context, login *session.Login) (key *otp.Key, err error) {
	err = s.store.Update(ctx, func(tx *store.Tx) (err error) {
		if key, err = s.enrolling(tx.Reader, login); !errors.Is(err, store.ErrNotFound) {
			return err
		}
		// A colon would end the issuer in the key's label.
		issuer, account := strings.ReplaceAll(s.env.Settings.Host, ":", "."), strings.ReplaceAll(login.User.Name, ":", " ")
		if key, err = totp.Generate(totp.GenerateOpts{Issuer: issuer, AccountName: account}); err != nil {
			return err
		}
		sealed, err := s.keys.Vault().Seal(string(enrolments), key.String())
		if err != nil {
			return err
		}
		return enrolments.Put(tx, login.ID, login.UserID, sealed, s.env.Now().Add(enrolmentFor))
	})
	return key, err
}

func (s *Service) enrolling(r *store.Reader, login *session.Login) (*otp.Key, error) {
	var address string
	sealed, err := enrolments.Get(r, login.ID, s.env.Now())
	if err == nil {
		err = s.keys.Vault().Open(string(enrolments), sealed, &address)
	}
	if err != nil {
		return nil, err
	}
	return otp.NewKeyFromURL(address)
}

// ConfirmTOTP adds the authenticator app, in place of any earlier one.
func (s *Service) ConfirmTOTP(ctx context.Context, v Visitor, code string) (Enrolled, error) {
	return s.enrol(ctx, v, codeMethod, func(tx *store.Tx, existing store.Factors) (*store.Factor, error) {
		key, err := s.enrolling(tx.Reader, v.Login)
		if errors.Is(err, store.ErrNotFound) {
			return nil, refusal.Invalid("That took too long. Scan this new code instead.")
		}
		if err != nil {
			return nil, err
		}
		factor := &store.Factor{ID: token.Random(), Kind: store.TOTP, Name: "Authenticator app", LastStep: s.matchingStep(key.Secret(), code)}
		if factor.LastStep == 0 {
			return nil, refusal.New(http.StatusUnauthorized, "That code is wrong. Check the clock of the device, and try the next one.")
		}
		if factor.Data, err = s.keys.Vault().Seal(totpPurpose+v.Login.UserID, key.Secret()); err != nil {
			return nil, err
		}
		return factor, errors.Join(enrolments.DeleteOf(tx, v.Login.UserID), tx.DeleteFactors(existing.Of(store.TOTP)...))
	})
}
