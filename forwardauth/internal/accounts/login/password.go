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

// passwordMethod is the authentication method reference (RFC 8176) of a password.
const passwordMethod = "pwd"

// unknownUser replaces an unknown name in the audit log, because the name may be a password typed in the wrong field.
const unknownUser = "(unknown user)"

var (
	errWrongPassword = refusal.New(http.StatusUnauthorized, "The user name or the password is wrong.")
	errNoPasswords   = refusal.Forbidden("Signing in with a password is switched off.")
)

// passwordProof returns the proof of a login with a local password.
func passwordProof() session.Proof {
	return session.Proof{Methods: []string{passwordMethod}, DependsOn: store.Dependency{Password: true}}
}

// WithPassword signs a user in with a local password or an LDAP password.
func (s *Service) WithPassword(ctx context.Context, v Visitor, name, guess string, remember bool) (Result, error) {
	return s.checkAnyPasswordThen(ctx, v, name, guess, func(tx *store.Tx, user *store.User, proof session.Proof) (Result, error) {
		proof.Remember = remember
		return s.admit(tx, v, user, proof)
	})
}

// ForAPI is [Service.WithPassword] for /api/login, where the one-time code comes in the same request.
// It returns a grant instead of a cookie.
func (s *Service) ForAPI(ctx context.Context, v Visitor, name, guess, code string) (*store.Grant, *session.Login, error) {
	var grant *store.Grant
	result, err := s.checkAnyPasswordThen(ctx, v, name, guess, func(tx *store.Tx, user *store.User, proof session.Proof) (Result, error) {
		factors, err := tx.Factors().OfUser(user.ID)
		if err != nil {
			return Result{}, err
		}
		if len(factors) > 0 && !proof.SecondFactor {
			if code == "" {
				return Result{}, refusal.New(http.StatusUnauthorized, `This account has a second factor. Send a one-time code as "code".`)
			}
			if err := s.verifyCode(tx, v, user, code); err != nil {
				return Result{}, err
			}
			proof.Methods = session.WithSecondFactor(proof.Methods, codeMethod)
			proof.SecondFactor = true
		}
		result, err := s.admit(tx, v, user, proof)
		if err != nil {
			return Result{}, err
		}
		grant, err = s.sessions.Grant(tx, result.Login, store.Grant{Kind: store.APIGrant})
		return result, err
	})
	return grant, result.Login, err
}

// ChangePassword sets a new password if the current one is right. It ends all the user's sessions,
// including this one, whose cookie may have been copied, and starts a new session for this browser.
func (s *Service) ChangePassword(ctx context.Context, v Visitor, current, next string) (Result, error) {
	edit, err := s.directory.Prepare(ctx, directory.UserChange{Password: &next})
	if err != nil {
		return Result{}, err
	}
	old := v.Login
	return s.checkLocalPasswordThen(ctx, v, old.User.Name, current, func(tx *store.Tx, user *store.User) (Result, error) {
		if user.ID != old.UserID { // another account has taken the name in the meantime
			return Result{}, errWrongPassword
		}
		if err := s.directory.EditUser(tx, v.actor(user.Name), user, edit); err != nil {
			return Result{}, err
		}
		proof := passwordProof()
		proof.Methods = old.Methods
		proof.SecondFactor = old.SecondFactor
		proof.Remember = old.Remembered
		return s.admit(tx, v, user, proof)
	})
}

// passwordTarget is the account that a password is checked against.
type passwordTarget struct {
	// user is a placeholder without an ID or a hash if the name is unknown.
	user  *store.User
	scope store.Scope
	// buckets are the rate limits that a wrong password is charged to.
	buckets []store.Bucket
}

// findPasswordTarget looks up a user name or an email address, and checks the rate limits for it.
func (s *Service) findPasswordTarget(ctx context.Context, v Visitor, name string) (passwordTarget, error) {
	reader := s.store.Read(ctx)
	user, err := reader.Users().ByNameOrEmail(name)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return passwordTarget{}, err
	}
	buckets, err := s.allowGuess(reader, v, passwordGuesses, name, user)
	if err != nil {
		return passwordTarget{}, err
	}
	if user == nil {
		placeholder := &store.User{Name: unknownUser}
		return passwordTarget{user: placeholder, scope: store.TopicScope("name " + policy.Fold(name)), buckets: buckets}, nil
	}
	return passwordTarget{user: user, scope: store.UserScope(user.ID), buckets: buckets}, nil
}

// checkLocalPasswordThen checks a password against the stored hash. If it is right, onSuccess
// runs in a transaction in which it is still the user's current password.
func (s *Service) checkLocalPasswordThen(
	ctx context.Context,
	v Visitor,
	name, guess string,
	onSuccess func(*store.Tx, *store.User) (Result, error),
) (Result, error) {
	if !s.env.Settings.PasswordsOn() {
		return Result{}, errNoPasswords
	}
	name = strings.TrimSpace(name)
	if len(name) > policy.MaxUserName || len(guess) > password.MaxLength {
		return Result{}, errWrongPassword
	}

	var target passwordTarget
	loadHash := func() (string, error) {
		found, err := s.findPasswordTarget(ctx, v, name)
		if err != nil {
			s.countAttempt("password", err)
			return "", err
		}
		target = found
		return target.user.PasswordHash, nil
	}
	// The rate limits are checked before the request joins the hashing queue, so that a refusal is quick.
	// password.Check checks them again near the front of the queue, or every guess of a burst would be hashed.
	if _, err := loadHash(); err != nil {
		return Result{}, err
	}
	matches, err := password.Check(ctx, guess, loadHash)
	if err != nil {
		return Result{}, err
	}
	newHash, err := hashToKeep(ctx, target.user, guess, matches)
	if err != nil {
		return Result{}, err
	}
	return s.attempt(ctx, "password", target.scope, func(tx *store.Tx) (Result, error) {
		user, err := s.confirmPassword(tx, v, target, matches, newHash)
		if err != nil {
			return Result{}, err
		}
		return onSuccess(tx, user)
	})
}

// confirmPassword decides a password login under the account's lock, after the hash has been computed
// outside it. It returns the current user record, or records the failed login.
func (s *Service) confirmPassword(tx *store.Tx, v Visitor, target passwordTarget, matches bool, newHash string) (*store.User, error) {
	// Guesses are hashed in parallel but decided one at a time. A guess over the limit
	// gets the same answer whether it is right or wrong.
	if err := s.limits.Check(tx.Reader, target.buckets...); err != nil {
		return nil, err
	}
	reject := func(why error) error {
		return s.reject(tx, v, target.user.Name, why, target.buckets...)
	}
	user, err := tx.Users().ByID(target.user.ID)
	if errors.Is(err, store.ErrNotFound) {
		return nil, reject(errWrongPassword)
	}
	if err != nil {
		return nil, err
	}
	// A concurrent login may already have stored newHash. Any other hash means that the password has changed.
	unchanged := user.PasswordHash == target.user.PasswordHash || user.PasswordHash == newHash
	if !matches || !unchanged {
		return nil, reject(errWrongPassword)
	}
	if err := session.CanSignIn(user); err != nil {
		return nil, reject(refusal.New(http.StatusUnauthorized, "%v", err))
	}
	if user.PasswordHash != newHash {
		if err := tx.Users().Rehash(user, newHash); err != nil {
			return nil, err
		}
	}
	return user, nil
}

// hashToKeep returns the hash to store after a login. If the password matched a hash that was imported
// from another system, that is a new hash in Postern's own format. Otherwise it is the existing hash.
func hashToKeep(ctx context.Context, user *store.User, guess string, matches bool) (string, error) {
	if !matches || !password.IsImported(user.PasswordHash) {
		return user.PasswordHash, nil
	}
	return password.Rehash(ctx, user.PasswordHash, guess, user.ID)
}
