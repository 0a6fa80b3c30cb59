package login

import (
	"cmp"
	"context"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Invited returns the user whose account an invitation opens.
func (s *Service) Invited(ctx context.Context, secret string) (*store.User, error) {
	return directory.Invited(s.store.Read(ctx), secret)
}

// accept spends an invitation, has equip give the account its way in, and signs the person in.
func (s *Service) accept(
	ctx context.Context,
	v Visitor,
	invited *store.User,
	secret string,
	proof session.Proof,
	equip func(*store.Tx, *store.User) error,
) (Result, error) {
	return s.attempt(ctx, "link", store.OfUser(invited.ID), func(tx *store.Tx) (Result, error) {
		user, err := directory.TakeInvitation(tx, secret)
		if err == nil {
			err = equip(tx, user)
		}
		if err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, proof)
	})
}

// AcceptWithPassword takes up an invitation.
func (s *Service) AcceptWithPassword(ctx context.Context, v Visitor, secret, newPassword string) (Result, error) {
	invited, err := s.Invited(ctx, secret)
	if err != nil || !s.env.Settings.PasswordsOn() {
		return Result{}, cmp.Or(err, errNoPasswords)
	}
	edit, err := s.directory.Prepare(ctx, directory.UserChange{Password: &newPassword})
	if err != nil {
		return Result{}, err
	}
	return s.accept(ctx, v, invited, secret, passwordProof(), func(tx *store.Tx, user *store.User) error {
		return s.directory.EditUser(tx, v.as(user.Name), user, edit)
	})
}

// BeginInvitedPasskey starts making the passkey that will be an account's only way in.
func (s *Service) BeginInvitedPasskey(ctx context.Context, secret string) (passkey.Ceremony, error) {
	invited, err := s.Invited(ctx, secret)
	if err != nil {
		return passkey.Ceremony{}, err
	}
	return s.passkeys.BeginEnrolment(s.store.Read(ctx), invited, secret, true)
}

// AcceptWithPasskey finishes what BeginInvitedPasskey began.
func (s *Service) AcceptWithPasskey(ctx context.Context, v Visitor, secret, sealed, answer string) (Result, error) {
	invited, err := s.Invited(ctx, secret)
	if err != nil {
		return Result{}, err
	}
	prove, err := s.passkeys.Create(invited, secret, "", sealed, answer)
	if err != nil {
		return Result{}, err
	}
	proof := session.Proof{Methods: session.WithSecondFactor(nil, passkeyMethod), SecondFactor: true}
	return s.accept(ctx, v, invited, secret, proof, func(tx *store.Tx, user *store.User) error {
		factor, err := prove(tx, nil)
		if err != nil {
			return err
		}
		if err := s.saveFactor(tx, v, user, factor); err != nil {
			return err
		}
		return s.directory.EditUser(tx, v.as(user.Name), user, func(user *store.User) error {
			user.SignIn = store.SignInMethods{Passkey: true}
			return nil
		})
	})
}
