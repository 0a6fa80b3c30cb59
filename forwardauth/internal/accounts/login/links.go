package login

import (
	"context"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/link"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// SetupLink returns a one-time link that makes the first admin, or "" if there are users.
func (s *Service) SetupLink(ctx context.Context) (string, error) {
	hasUsers, err := s.store.Read(ctx).HasUsers()
	if err != nil {
		return "", err
	}
	if hasUsers {
		return "", nil
	}
	var address string
	err = s.store.Update(ctx, func(tx *store.Tx) (err error) {
		address, err = link.Issue(tx, s.env, link.Request{Purpose: store.SetupLink})
		return err
	})
	if err != nil {
		return "", err
	}
	return address, nil
}

// CheckSetupLink refuses a link that is unknown, and every link once there is a user.
func (s *Service) CheckSetupLink(ctx context.Context, secret string) error {
	_, err := link.Find(s.store.Read(ctx), secret, store.SetupLink)
	return err
}

// Setup makes the first admin and signs them in. With passwords off, it prepares
// an account for a provider's login to claim by its email, and the result is empty.
func (s *Service) Setup(ctx context.Context, v Visitor, secret, name, email, newPassword string) (Result, error) {
	if err := s.CheckSetupLink(ctx, secret); err != nil {
		return Result{}, err
	}
	change := directory.UserChange{Email: &email, Password: &newPassword, Roles: []string{config.AdminRole}}
	if !s.env.Settings.PasswordsOn() {
		if email == "" {
			return Result{}, refusal.Invalid("Give the email address that your provider knows you by.")
		}
		name = email
		change.Password = nil
	}
	edit, err := s.directory.Prepare(ctx, change)
	if err != nil {
		return Result{}, err
	}
	return s.attempt(ctx, "link", store.Whole, func(tx *store.Tx) (Result, error) {
		if _, err := link.Use(tx, secret, store.SetupLink); err != nil {
			return Result{}, err
		}
		user, err := s.directory.AddUser(tx, v.as(name), name, edit)
		if err != nil || change.Password == nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, session.Proof{Methods: []string{passwordMethod}})
	})
}

// LinkOwner returns the user whose password a link sets.
func (s *Service) LinkOwner(ctx context.Context, secret string) (*store.User, error) {
	return s.linkOwner(s.store.Read(ctx), secret)
}

func (s *Service) linkOwner(r *store.Reader, secret string) (*store.User, error) {
	if !s.env.Settings.PasswordsOn() {
		return nil, link.ErrInvalid
	}
	open, err := link.Find(r, secret, store.PasswordLink, store.ResetLink)
	if err != nil {
		return nil, err
	}
	if open.Purpose == store.ResetLink {
		if err := s.checkResettable(r, open.User); err != nil {
			return nil, err
		}
	}
	return open.User, nil
}

// WithLink sets a password, which spends the link, and goes on as a login with
// it: a second factor is still asked for.
func (s *Service) WithLink(ctx context.Context, v Visitor, secret, newPassword string) (Result, error) {
	owner, err := s.LinkOwner(ctx, secret)
	if err != nil {
		return Result{}, err
	}
	edit, err := s.directory.Prepare(ctx, directory.UserChange{Password: &newPassword})
	if err != nil {
		return Result{}, err
	}
	return s.attempt(ctx, "link", store.OfUser(owner.ID), func(tx *store.Tx) (Result, error) {
		user, err := s.linkOwner(tx.Reader, secret)
		if err != nil {
			return Result{}, err
		}
		if _, err := link.Use(tx, secret, store.PasswordLink, store.ResetLink); err != nil {
			return Result{}, err
		}
		if err := s.directory.EditUser(tx, v.as(user.Name), user, edit); err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, session.Proof{Methods: []string{passwordMethod}})
	})
}
