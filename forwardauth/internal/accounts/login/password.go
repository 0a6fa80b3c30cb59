package login

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const passwordMethod = "pwd"

// unknownUser stands in the audit log for a name that may be a mistyped password.
const unknownUser = "(unknown user)"

var (
	errWrongPassword = refusal.New(http.StatusUnauthorized, "The user name or the password is wrong.")
	errNoPasswords   = refusal.Forbidden("Signing in with a password is switched off.")
)

// passwordProof is that of a login with a password that Postern holds.
func passwordProof() session.Proof {
	return session.Proof{Methods: []string{passwordMethod}, DependsOn: store.Dependency{Password: true}}
}

// WithPassword signs a person in.
func (s *Service) WithPassword(ctx context.Context, v Visitor, name, guess string, remember bool) (Result, error) {
	return s.checkTypedThen(ctx, v, name, guess, func(tx *store.Tx, user *store.User, proof session.Proof) (Result, error) {
		proof.Remember = remember
		return s.admit(tx, v, user, proof)
	})
}

// ForProgram is WithPassword for /api/login, where a code comes in the same
// call. It returns a grant, and no cookie.
func (s *Service) ForProgram(
	ctx context.Context,
	v Visitor,
	name, guess, code string,
) (grant *store.Grant, login *session.Login, err error) {
	result, err := s.checkTypedThen(ctx, v, name, guess, func(tx *store.Tx, user *store.User, proof session.Proof) (Result, error) {
		factors, err := tx.Factors().OfUser(user.ID)
		switch {
		case err != nil || proof.SecondFactor:
		case len(factors) > 0 && code == "":
			err = refusal.New(http.StatusUnauthorized, `This account has a second factor. Send a one-time code as "code".`)
		case len(factors) > 0:
			err = s.spendCode(tx, v, user, code)
			proof.Methods = session.WithSecondFactor(proof.Methods, codeMethod)
			proof.SecondFactor = true
		}
		if err != nil {
			return Result{}, err
		}
		result, err := s.admit(tx, v, user, proof)
		if err == nil {
			grant, err = s.sessions.Grant(tx, result.Login, store.Grant{Kind: store.APIGrant})
		}
		return result, err
	})
	return grant, result.Login, err
}

// ChangePassword ends all the person's sessions, this one's copies too, and
// gives this browser a new one.
func (s *Service) ChangePassword(ctx context.Context, v Visitor, current, next string) (Result, error) {
	edit, err := s.directory.Prepare(ctx, directory.UserChange{Password: &next})
	if err != nil {
		return Result{}, err
	}
	old := v.Login
	return s.checkPasswordThen(ctx, v, old.User.Name, current, func(tx *store.Tx, user *store.User) (Result, error) {
		if user.ID != old.UserID { // the name has passed to another account meanwhile
			return Result{}, errWrongPassword
		}
		if err := s.directory.EditUser(tx, v.as(user.Name), user, edit); err != nil {
			return Result{}, err
		}
		proof := passwordProof()
		proof.Methods = old.Methods
		proof.SecondFactor = old.SecondFactor
		proof.Remember = old.Remembered
		return s.admit(tx, v, user, proof)
	})
}

// checkPasswordThen runs then in an update in which the guess is known to be the
// user's present password.
func (s *Service) checkPasswordThen(
	ctx context.Context,
	v Visitor,
	name, guess string,
	then func(*store.Tx, *store.User) (Result, error),
) (Result, error) {
	if !s.env.Settings.PasswordsOn() {
		return Result{}, errNoPasswords
	}
	name = strings.TrimSpace(name)
	if len(name) > policy.MaxUserName || len(guess) > password.MaxLength {
		return Result{}, errWrongPassword
	}
	var checked *store.User
	var scope store.Scope
	var buckets []store.Bucket
	look := func() (hash string, err error) {
		reader := s.store.Read(ctx)
		user, err := reader.Users().ByNameOrEmail(name)
		if err == nil || errors.Is(err, store.ErrNotFound) {
			buckets, err = s.allowGuess(reader, v, passwordGuesses, name, user)
		}
		if err != nil {
			s.count("password", err)
			return "", err
		}
		checked = (&store.User{Name: unknownUser})
		scope = store.OfTopic("name " + policy.Fold(name))
		if user != nil {
			checked = user
			scope = store.OfUser(user.ID)
		}
		return checked.PasswordHash, nil
	}
	// Look before queueing, to refuse quickly; and again near the front, or all of a
	// burst of guesses would be hashed.
	if _, err := look(); err != nil {
		return Result{}, err
	}
	right, err := password.Check(ctx, guess, look)
	if err != nil {
		return Result{}, err
	}
	kept, err := hashToKeep(ctx, checked, guess, right)
	if err != nil {
		return Result{}, err
	}
	return s.attempt(ctx, "password", scope, func(tx *store.Tx) (Result, error) {
		// Guesses that were hashed side by side are judged one by one. One too many
		// gets the same answer whether it is right or wrong.
		if err := s.limits.Check(tx.Reader, buckets...); err != nil {
			return Result{}, err
		}
		current, err := tx.Users().ByID(checked.ID)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return Result{}, err
		}
		// A login beside this one may have stored the hash to keep. Any other is a new password.
		if !right || current == nil || current.PasswordHash != checked.PasswordHash && current.PasswordHash != kept {
			return Result{}, s.reject(tx, v, checked.Name, errWrongPassword, buckets...)
		}
		if err := session.CanSignIn(current); err != nil {
			return Result{}, s.reject(tx, v, checked.Name, refusal.New(http.StatusUnauthorized, "%v", err), buckets...)
		}
		if current.PasswordHash != kept {
			if err := tx.Users().Rehash(current, kept); err != nil {
				return Result{}, err
			}
		}
		return then(tx, current)
	})
}
