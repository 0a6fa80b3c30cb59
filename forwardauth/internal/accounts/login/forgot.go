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

var resetLetter = notify.Letter{
	Subject: language.Phrase("Choose a new password"),
	Text: language.Phrase(
		"Someone asked to set a new password for %s. If that was you, open this link within an hour. If not, you need do nothing.",
	),
}

// mailBucket bounds the links that are mailed for one account.
func mailBucket(kind, userID string) store.Bucket {
	return store.Bucket{Name: kind + " " + userID, Burst: 3, Refill: 20 * time.Minute}
}

// CanReset reports whether a forgotten password can be reset by mail.
func (s *Service) CanReset() bool { return s.notices.CanWrite() && s.env.Settings.PasswordsOn() }

// Forgot mails a link to the user with a name or an email, if there is one who may
// have it. Neither its answer nor the time that it takes tells whether there is.
func (s *Service) Forgot(ctx context.Context, v Visitor, typed string) error {
	typed = strings.TrimSpace(typed)
	if !s.CanReset() || typed == "" || len(typed) > policy.MaxUserName {
		return refusal.Invalid("Give your user name or your email address.")
	}
	evenly := time.After(refusalTime)
	asker := store.Bucket{Name: "forgot " + addressBucket(v).Name, Burst: 10, Refill: 2 * time.Minute}
	if err := s.limits.Check(s.store.Read(ctx), asker); err != nil {
		return err
	}
	if err := s.store.UpdateIn(ctx, store.OfTopic(asker.Name), func(tx *store.Tx) error { return s.limits.Ration(tx, asker) }); err != nil {
		return err
	}
	user, err := s.store.Read(ctx).Users().ByNameOrEmail(typed)
	if err == nil {
		err = s.store.UpdateIn(ctx, store.OfUser(user.ID), func(tx *store.Tx) error { return s.mailReset(tx, v, user.ID) })
	}
	select {
	case <-evenly:
	case <-ctx.Done():
	}
	if errors.Is(err, store.ErrNotFound) || refusal.As(err) != nil {
		return nil
	}
	return err
}

func (s *Service) mailReset(tx *store.Tx, v Visitor, userID string) error {
	user, err := tx.Users().ByID(userID)
	if err != nil {
		return err
	}
	if err := s.checkResettable(tx.Reader, user); err != nil {
		return err
	}
	if err := s.limits.Ration(tx, mailBucket("resets", userID)); err != nil {
		return err
	}
	address, err := link.Issue(tx, s.env, link.Request{Purpose: store.ResetLink, User: user})
	if err != nil {
		return err
	}
	if err := s.audit.Record(tx, v.as("(a visitor)"), "user.forgot", user.Name, ""); err != nil {
		return err
	}
	return s.notices.Write(tx, user.Email, user.Name, v.Language, resetLetter, address)
}

// checkResettable refuses a user whose mailbox may not set their password. They must
// have one already, or mail would be a way round their provider or their passkey.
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
