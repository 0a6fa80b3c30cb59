package login

import (
	"context"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Invited returns the user that an invitation is for.
func (s *Service) Invited(ctx context.Context, secret string) (*store.User, error) {
	return directory.Invited(s.store.Read(ctx), secret)
}

// acceptInvitation consumes an invitation, calls addCredential to give the account its first credential, and signs the user in.
func (s *Service) acceptInvitation(
	ctx context.Context,
	v Visitor,
	invited *store.User,
	secret string,
	proof session.Proof,
	addCredential func(*store.Tx, *store.User) error,
) (Result, error) {
	return s.attempt(ctx, "link", store.UserScope(invited.ID), func(tx *store.Tx) (Result, error) {
		user, err := directory.TakeInvitation(tx, secret)
		if err != nil {
			return Result{}, err
		}
		if err := addCredential(tx, user); err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, proof)
	})
}

// AcceptWithPassword accepts an invitation and sets the account's password.
func (s *Service) AcceptWithPassword(ctx context.Context, v Visitor, secret, newPassword string) (Result, error) {
	invited, err := s.Invited(ctx, secret)
	if err != nil {
		return Result{}, err
	}
	if !s.env.Settings.PasswordsOn() {
		return Result{}, errNoPasswords
	}
	edit, err := s.directory.Prepare(ctx, directory.UserChange{Password: &newPassword})
	if err != nil {
		return Result{}, err
	}
	return s.acceptInvitation(ctx, v, invited, secret, passwordProof(), func(tx *store.Tx, user *store.User) error {
		return s.directory.EditUser(tx, v.actor(user.Name), user, edit)
	})
}

// BeginInvitedPasskey starts registering the passkey that will be an invited account's only credential.
func (s *Service) BeginInvitedPasskey(ctx context.Context, secret string) (passkey.Ceremony, error) {
	invited, err := s.Invited(ctx, secret)
	if err != nil {
		return passkey.Ceremony{}, err
	}
	return s.passkeys.BeginEnrolment(s.store.Read(ctx), invited, secret, true)
}

// AcceptWithPasskey accepts an invitation with the browser's response to [Service.BeginInvitedPasskey].
func (s *Service) AcceptWithPasskey(ctx context.Context, v Visitor, secret, sealed, answer string) (Result, error) {
	invited, err := s.Invited(ctx, secret)
	if err != nil {
		return Result{}, err
	}
	newFactor, err := s.passkeys.FinishEnrolment(invited, secret, "", sealed, answer)
	if err != nil {
		return Result{}, err
	}
	proof := session.Proof{Methods: session.WithSecondFactor(nil, passkeyMethod), SecondFactor: true}
	return s.acceptInvitation(ctx, v, invited, secret, proof, func(tx *store.Tx, user *store.User) error {
		factor, err := newFactor(tx, nil)
		if err != nil {
			return err
		}
		if err := s.saveFactor(tx, v, user, factor); err != nil {
			return err
		}
		return s.directory.EditUser(tx, v.actor(user.Name), user, func(user *store.User) error {
			user.SignIn = store.SignInMethods{Passkey: true}
			return nil
		})
	})
}
