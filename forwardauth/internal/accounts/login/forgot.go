package login

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/link"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

var resetMail = notify.Email{
	Subject: language.Phrase("Choose a new password"),
	Text: language.Phrase(
		"Someone asked to set a new password for %s. If that was you, open this link within an hour. If not, you need do nothing.",
	),
}

// mailBucket limits how many links of one kind are mailed for an account.
func mailBucket(kind, userID string) store.Bucket {
	return store.Bucket{Name: kind + " " + userID, Burst: 3, Refill: 20 * time.Minute}
}

// CanReset reports whether a forgotten password can be reset by mail.
func (s *Service) CanReset() bool {
	return s.notices.CanEmail() && s.env.Settings.PasswordsOn()
}

// RequestPasswordReset mails a reset link to the user with the given name or email address, if that user exists
// and may reset their password. Neither the result nor the response time reveals whether a link was sent.
func (s *Service) RequestPasswordReset(ctx context.Context, v Visitor, nameOrEmail string) error {
	nameOrEmail = strings.TrimSpace(nameOrEmail)
	if !s.CanReset() || nameOrEmail == "" || len(nameOrEmail) > policy.MaxUserName {
		return refusal.Invalid("Give your user name or your email address.")
	}
	minimumDelay := time.After(minRejectionTime)
	bucket := store.Bucket{Name: "forgot " + addressBucket(v).Name, Burst: 10, Refill: 2 * time.Minute}
	if err := s.limits.Check(s.store.Read(ctx), bucket); err != nil {
		return err
	}
	err := s.store.UpdateIn(ctx, store.TopicScope(bucket.Name), func(tx *store.Tx) error {
		return s.limits.Consume(tx, bucket)
	})
	if err != nil {
		return err
	}

	err = s.findUserAndMailReset(ctx, v, nameOrEmail)
	select {
	case <-minimumDelay:
	case <-ctx.Done():
	}
	// An unknown user and a refusal must look like success.
	if errors.Is(err, store.ErrNotFound) || refusal.As(err) != nil {
		return nil
	}
	return err
}

func (s *Service) findUserAndMailReset(ctx context.Context, v Visitor, nameOrEmail string) error {
	user, err := s.store.Read(ctx).Users().ByNameOrEmail(nameOrEmail)
	if err != nil {
		return err
	}
	return s.store.UpdateIn(ctx, store.UserScope(user.ID), func(tx *store.Tx) error {
		return s.mailReset(tx, v, user.ID)
	})
}

func (s *Service) mailReset(tx *store.Tx, v Visitor, userID string) error {
	user, err := tx.Users().ByID(userID)
	if err != nil {
		return err
	}
	if err := s.checkResettable(tx.Reader, user); err != nil {
		return err
	}
	if err := s.limits.Consume(tx, mailBucket("resets", userID)); err != nil {
		return err
	}
	address, err := link.Issue(tx, s.env, link.Request{Purpose: store.ResetLink, User: user})
	if err != nil {
		return err
	}
	if err := s.audit.Record(tx, v.actor("(a visitor)"), "user.forgot", user.Name, ""); err != nil {
		return err
	}
	return s.notices.QueueEmail(tx, user.Email, user.Name, v.Language, resetMail, address)
}

// checkResettable refuses a user whose password may not be reset by mail. The user must already have a password,
// or a reset would bypass their provider or their passkey. No other account may have the same address.
func (s *Service) checkResettable(r *store.Reader, user *store.User) error {
	if user.Email == "" || !s.sessions.HasUsablePassword(user) || session.CanSignIn(user) != nil {
		return link.ErrInvalid
	}
	same, err := r.Users().ByEmail(user.Email)
	if err != nil {
		return err
	}
	if len(same) != 1 {
		return link.ErrInvalid
	}
	return nil
}
