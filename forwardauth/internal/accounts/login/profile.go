package login

import (
	"context"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/link"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

var confirmationMail = notify.Email{
	Subject: language.Phrase("Confirm your email address"),
	Text: language.Phrase(
		"To make this the email address of %s, open this link within an hour. If you did not ask for it, you need do nothing.",
	),
}

var errManagedByProvider = refusal.Forbidden("Your name and email come from your provider. Change them there.")

// CanEditProfile reports whether a user may change their own display name. They may not if a provider manages it.
func CanEditProfile(user *store.User) bool {
	return user.SignIn.Password || !user.SignIn.Provider
}

// CanEditEmail is [CanEditProfile] for the email address, which a provider may manage even if the user has a password.
func CanEditEmail(user *store.User) bool {
	return CanEditProfile(user) && (user.EmailSource != store.EmailFromProvider || user.Email == "")
}

// changeProfile runs change on the signed-in user's record in a transaction, if the session permits the given act.
func (s *Service) changeProfile(ctx context.Context, v Visitor, act privilege.Action, change func(*store.Tx, *store.User) error) error {
	return s.store.UpdateIn(ctx, store.UserScope(v.Login.UserID), func(tx *store.Tx) error {
		if err := s.sessions.PermitIn(tx.Reader, s.sessions.Credential(v.Login), act); err != nil {
			return err
		}
		user, err := tx.Users().ByID(v.Login.UserID)
		if err != nil {
			return err
		}
		if !CanEditProfile(user) {
			return errManagedByProvider
		}
		return change(tx, user)
	})
}

// SetDisplayName changes the signed-in user's display name.
func (s *Service) SetDisplayName(ctx context.Context, v Visitor, name string) error {
	return s.changeProfile(ctx, v, privilege.ManageOwn, func(tx *store.Tx, user *store.User) error {
		if err := s.limits.Consume(tx, store.Bucket{Name: "names " + user.ID, Burst: 10, Refill: 6 * time.Minute}); err != nil {
			return err
		}
		return s.directory.EditUser(tx, v.actor(user.Name), user, func(user *store.User) error {
			user.DisplayName = plaintext.Clean(name, policy.MaxDisplayName)
			return nil
		})
	})
}

// RequestEmailChange mails a confirmation link to the address that the signed-in user wants.
// Only someone who can read that mail finds out whether another account has the address.
func (s *Service) RequestEmailChange(ctx context.Context, v Visitor, email string) error {
	if _, err := policy.EmailDomain(email); err != nil {
		return refusal.Invalid("That is not an email address.")
	}
	if !s.notices.CanEmail() {
		return refusal.Conflict("No mail can be sent from here. Ask an administrator.")
	}
	return s.changeProfile(ctx, v, privilege.ChangeOwnLogin, func(tx *store.Tx, user *store.User) error {
		if !CanEditEmail(user) {
			return errManagedByProvider
		}
		if email == user.Email {
			return refusal.Invalid("That is your email address already.")
		}
		if err := s.limits.Consume(tx, mailBucket("emails", user.ID)); err != nil {
			return err
		}
		address, err := link.Issue(tx, s.env, link.Request{Purpose: store.EmailLink, User: user, NewEmail: email})
		if err != nil {
			return err
		}
		return s.notices.QueueEmail(tx, email, user.Name, v.Language, confirmationMail, address)
	})
}

// EmailOfLink returns the address that a link confirms. The link works only for the account that
// requested it. Otherwise the owner of the address could give it to another account just by clicking.
func (s *Service) EmailOfLink(ctx context.Context, v Visitor, secret string) (string, error) {
	confirmation, err := link.Find(s.store.Read(ctx), secret, store.EmailLink)
	if err != nil {
		return "", err
	}
	if confirmation.User.ID != v.Login.UserID {
		return "", link.ErrInvalid
	}
	return confirmation.Email, nil
}

// ConfirmEmail gives the signed-in user the address of a link. The domain that "domain:" rules see stays
// as an admin set it, so the change can neither satisfy an allow rule nor escape a deny rule.
func (s *Service) ConfirmEmail(ctx context.Context, v Visitor, secret string) error {
	return s.changeProfile(ctx, v, privilege.ManageOwn, func(tx *store.Tx, user *store.User) error {
		tx.RequireScope(store.GlobalScope) // other transactions depend on whether the address is free
		if !CanEditEmail(user) {
			return errManagedByProvider
		}
		confirmation, err := link.Use(tx, secret, store.EmailLink)
		if err != nil {
			return err
		}
		if confirmation.User.ID != user.ID {
			return link.ErrInvalid
		}
		same, err := tx.Users().ByEmail(confirmation.Email)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(same, func(other *store.User) bool { return other.ID != user.ID }) {
			return refusal.Conflict("Another account has that address. Ask an administrator.")
		}
		return s.directory.EditUser(tx, v.actor(user.Name), user, func(user *store.User) error {
			user.SetEmailByUser(confirmation.Email)
			return nil
		})
	})
}
