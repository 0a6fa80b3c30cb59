package login

import (
	"context"
	"errors"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/link"
	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// SetupLink returns a one-time link that creates the first admin, or "" if a user already exists.
func (s *Service) SetupLink(ctx context.Context) (string, error) {
	hasUsers, err := s.store.Read(ctx).Users().Exist()
	if err != nil {
		return "", err
	}
	if hasUsers {
		return "", nil
	}
	var address string
	err = s.store.Update(ctx, func(tx *store.Tx) error {
		var err error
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

// Setup creates the first admin and signs them in. If passwords are switched off, it creates an account
// that a provider login with the same email address will link to, and the result is empty.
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
	return s.attempt(ctx, "link", store.GlobalScope, func(tx *store.Tx) (Result, error) {
		if _, err := link.Use(tx, secret, store.SetupLink); err != nil {
			return Result{}, err
		}
		user, err := s.directory.AddUser(tx, v.actor(name), name, edit)
		if err != nil {
			return Result{}, err
		}
		if change.Password == nil {
			return Result{}, nil
		}
		return s.admit(tx, v, user, passwordProof())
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

// linkFactors records, for a password link and a browser, the method of the second factor that was verified.
const linkFactors store.Ticket[string] = "second factor for a link"

// ErrFactorFirst means that a link cannot set the password until the account's second factor is verified.
var ErrFactorFirst = refusal.New(http.StatusUnauthorized, "Show your second factor before you choose a password.")

func linkFactorKey(v Visitor, secret string) string { return secret + " " + v.Browser }

// CheckLinkFactor returns [ErrFactorFirst] if the link's owner has a second factor that this browser has not yet presented.
func (s *Service) CheckLinkFactor(ctx context.Context, v Visitor, secret string, owner *store.User) error {
	_, err := s.linkProof(s.store.Read(ctx), v, secret, owner)
	return err
}

// linkProof returns the proof with which a link's owner is signed in once the password is set.
func (s *Service) linkProof(r *store.Reader, v Visitor, secret string, owner *store.User) (session.Proof, error) {
	proof := passwordProof()
	factors, err := r.Factors().OfUser(owner.ID)
	if err != nil {
		return session.Proof{}, err
	}
	if len(factors) == 0 {
		return proof, nil
	}
	method, err := linkFactors.Get(r, linkFactorKey(v, secret), s.env.Now())
	if errors.Is(err, store.ErrNotFound) {
		return session.Proof{}, ErrFactorFirst
	}
	if err != nil {
		return session.Proof{}, err
	}
	proof.Methods = session.WithSecondFactor(proof.Methods, method)
	proof.SecondFactor = true
	return proof, nil
}

// verifyFactorForLink allows this browser to use a link if check accepts a second factor of the link's owner.
func (s *Service) verifyFactorForLink(
	ctx context.Context, v Visitor, secret string, owner *store.User, method string, check func(*store.Tx, *store.User) error,
) error {
	// Without the cookie, the factor would count for every visitor who sends none.
	if v.Browser == "" {
		return ErrFactorFirst
	}
	return s.store.UpdateIn(ctx, store.UserScope(owner.ID), func(tx *store.Tx) error {
		user, err := s.linkOwner(tx.Reader, secret)
		if err != nil {
			return err
		}
		// If no factor is needed, for example because the form was sent twice, no code is used up.
		_, err = s.linkProof(tx.Reader, v, secret, user)
		if !errors.Is(err, ErrFactorFirst) {
			return err
		}
		if err := check(tx, user); err != nil {
			return err
		}
		return linkFactors.Put(tx, linkFactorKey(v, secret), user.ID, method, s.env.Now().Add(session.PendingLifetime))
	})
}

// VerifyCodeForLink verifies a TOTP code or a recovery code, so that this browser can go on to [Service.WithLink].
func (s *Service) VerifyCodeForLink(ctx context.Context, v Visitor, secret, code string) (err error) {
	defer func() { s.countAttempt("code", err) }()
	owner, err := s.LinkOwner(ctx, secret)
	if err != nil {
		return err
	}
	// This check comes before the transaction, so that rate-limited requests never wait for a lock.
	if _, err := s.allowGuess(s.store.Read(ctx), v, codeGuesses, owner.Name, owner); err != nil {
		return err
	}
	return s.verifyFactorForLink(ctx, v, secret, owner, codeMethod, func(tx *store.Tx, user *store.User) error {
		return s.verifyCode(tx, v, user, code)
	})
}

// BeginLinkPasskey starts the ceremony that [Service.VerifyPasskeyForLink] finishes.
func (s *Service) BeginLinkPasskey(ctx context.Context, v Visitor, secret string) (passkey.Ceremony, error) {
	owner, err := s.LinkOwner(ctx, secret)
	if err != nil {
		return passkey.Ceremony{}, err
	}
	return s.passkeys.BeginLogin(s.store.Read(ctx), v.Browser, owner)
}

// VerifyPasskeyForLink verifies a passkey, so that this browser can go on to [Service.WithLink].
func (s *Service) VerifyPasskeyForLink(ctx context.Context, v Visitor, secret, sealed, answer string) (err error) {
	defer func() { s.countAttempt("passkey", err) }()
	owner, err := s.LinkOwner(ctx, secret)
	if err != nil {
		return err
	}
	assertion, err := s.passkeys.ParseAssertion(v.Browser, sealed, answer)
	if err != nil {
		return err
	}
	if err := s.limits.Check(s.store.Read(ctx), passkeyBucket(v)); err != nil {
		return err
	}
	return s.verifyFactorForLink(ctx, v, secret, owner, passkeyMethod, func(tx *store.Tx, user *store.User) error {
		factor, err := tx.Factors().ByID(assertion.FactorID)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		if factor == nil || factor.UserID != user.ID {
			return s.reject(tx, v, user.Name, passkey.ErrNotAccepted, passkeyBucket(v))
		}
		return s.verifyPasskey(tx, v, assertion, user, factor)
	})
}

// WithLink consumes a password link, sets the password and signs the user in. If the account
// has a second factor, nothing changes unless this browser has already presented it.
func (s *Service) WithLink(ctx context.Context, v Visitor, secret, newPassword string) (Result, error) {
	owner, err := s.LinkOwner(ctx, secret)
	if err != nil {
		return Result{}, err
	}
	if err := s.CheckLinkFactor(ctx, v, secret, owner); err != nil {
		return Result{}, err
	}
	edit, err := s.directory.Prepare(ctx, directory.UserChange{Password: &newPassword})
	if err != nil {
		return Result{}, err
	}
	return s.attempt(ctx, "link", store.UserScope(owner.ID), func(tx *store.Tx) (Result, error) {
		user, err := s.linkOwner(tx.Reader, secret)
		if err != nil {
			return Result{}, err
		}
		proof, err := s.linkProof(tx.Reader, v, secret, user)
		if err != nil {
			return Result{}, err
		}
		if _, err := link.Use(tx, secret, store.PasswordLink, store.ResetLink); err != nil {
			return Result{}, err
		}
		if err := s.directory.EditUser(tx, v.actor(user.Name), user, edit); err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, proof)
	})
}
