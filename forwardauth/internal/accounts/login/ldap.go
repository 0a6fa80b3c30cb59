package login

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	directoryMethod = "directory"
	// minRejectionTime is the least time that the answer to a wrong password takes. It hides whether the password was
	// compared with a hash, sent to a directory, or not checked at all.
	minRejectionTime = 300 * time.Millisecond
	// maxEntryLockWait is how long an attempt waits for earlier attempts for the same directory entry.
	maxEntryLockWait = 25 * time.Second
)

var (
	errDirectoryDown = &refusal.Refusal{
		Status:     http.StatusServiceUnavailable,
		Message:    "The directory that checks passwords cannot be reached. Try again in a moment.",
		RetryAfter: 10 * time.Second,
	}
	errPasswordExpired = refusal.Forbidden(
		"Your password has expired, or must be changed first. Change it where your organisation keeps it, then sign in.",
	)
	errUnusableEntry = refusal.New(http.StatusForbidden, "Your entry in the directory cannot be used here. Ask an administrator.")
)

// afterPassword continues a login inside the transaction in which the password was accepted.
type afterPassword func(*store.Tx, *store.User, session.Proof) (Result, error)

// checkAnyPasswordThen checks a password either locally or at one directory, never both, and calls then if it is right.
// The name of an account with a local password is never sent to a directory, so no directory can take over that account
// or delay its login.
func (s *Service) checkAnyPasswordThen(ctx context.Context, v Visitor, name, guess string, then afterPassword) (Result, error) {
	afterLocal := func(tx *store.Tx, user *store.User) (Result, error) {
		return then(tx, user, passwordProof())
	}
	if !s.env.Settings.HasDirectory() {
		return s.checkLocalPasswordThen(ctx, v, name, guess, afterLocal)
	}
	name = strings.TrimSpace(name)
	if len(name) > policy.MaxUserName || len(guess) > password.MaxLength {
		return Result{}, errWrongPassword
	}
	earliestRejection := time.After(minRejectionTime)
	named, isLocal, err := s.findNamedUser(s.store.Read(ctx), name)
	if err != nil {
		return Result{}, err
	}
	var result Result
	switch {
	case isLocal:
		result, err = s.checkLocalPasswordThen(ctx, v, name, guess, afterLocal)
	case named != nil && policy.Fold(named.Name) != policy.Fold(name):
		// The account matched only by its email address. The directory decides which of its people an address belongs to.
		result, err = s.checkInDirectoryThen(ctx, v, name, nil, guess, then)
	default:
		result, err = s.checkInDirectoryThen(ctx, v, name, named, guess, then)
	}
	if isWrongPasswordRefusal(err) {
		select {
		case <-earliestRejection:
		case <-ctx.Done():
		}
	}
	return result, err
}

// isWrongPasswordRefusal reports whether the visitor will be shown the message for a wrong password. It compares the
// message on purpose: all refusals that look the same to a visitor must also take the same time.
func isWrongPasswordRefusal(err error) bool {
	refused := refusal.As(err)
	return refused != nil && refused.Message == errWrongPassword.Message
}

// findNamedUser returns the account that a name or an email address refers to, or nil. isLocal reports whether the
// password may be a local one. That is also so if several accounts share the address and one of them has a local password.
func (s *Service) findNamedUser(r *store.Reader, name string) (named *store.User, isLocal bool, err error) {
	named, err = r.Users().ByNameOrEmail(name)
	if errors.Is(err, store.ErrNotFound) {
		sharing, err := r.Users().ByEmail(name)
		if err != nil {
			return nil, false, err
		}
		return nil, slices.ContainsFunc(sharing, s.sessions.HasUsablePassword), nil
	}
	if err != nil {
		return nil, false, err
	}
	return named, s.sessions.HasUsablePassword(named), nil
}

// checkInDirectoryThen checks a password at a directory, under the same rate limits as a local password.
func (s *Service) checkInDirectoryThen(
	ctx context.Context,
	v Visitor,
	name string,
	named *store.User,
	guess string,
	then afterPassword,
) (Result, error) {
	claimant, err := s.findClaimant(ctx, v, name, named)
	if err != nil {
		return Result{}, s.directoryLoginFailed(err)
	}
	account, scope := rateLimitTarget(claimant, name)
	if claimant.Entry != nil {
		unlock, err := lockEntry(ctx, claimant.Entry)
		if err != nil {
			return Result{}, s.directoryLoginFailed(err)
		}
		defer unlock()
	}
	buckets, err := s.allowGuess(s.store.Read(ctx), v, passwordGuesses, name, account)
	if err != nil {
		return Result{}, s.directoryLoginFailed(err)
	}
	// The directory counts every attempt that it sees. Postern must count it too, even if the visitor disconnects.
	ctx = context.WithoutCancel(ctx)
	check, err := checkDirectoryPassword(ctx, claimant, guess)
	if err != nil {
		return Result{}, s.directoryLoginFailed(err)
	}
	return s.attempt(ctx, directoryMethod, scope, func(tx *store.Tx) (Result, error) {
		// Another replica may have counted an attempt in the meantime. An attempt over the limit is refused even if the
		// password is right.
		if err := s.limits.Check(tx.Reader, buckets...); err != nil {
			return Result{}, err
		}
		if claimant.Entry == nil {
			return Result{}, s.reject(tx, v, unknownUser, check.rejection, buckets...)
		}
		if check.rejection != nil {
			return Result{}, s.reject(tx, v, claimant.AccountName(), check.rejection, buckets...)
		}
		provider := claimant.Entry.Provider
		proof, err := s.federation.Proof(provider, check.profile)
		if err != nil {
			return Result{}, err
		}
		user, err := s.providerUser(tx, v, provider, check.profile, proof, claimant.Entry.Token(), "")
		if err != nil {
			return Result{}, err
		}
		return then(tx, user, proof)
	})
}

// findClaimant searches the directories for a name. A client address that is over its rate limit causes no search,
// unless the request comes from a known device.
func (s *Service) findClaimant(ctx context.Context, v Visitor, name string, named *store.User) (federation.Claimant, error) {
	if _, known := s.deviceOf(v); !known {
		if err := s.limits.Check(s.store.Read(ctx), addressBucket(v)); err != nil {
			return federation.Claimant{}, err
		}
	}
	reauthenticating := named != nil && v.Login != nil && v.Login.UserID == named.ID
	return s.federation.FindClaimant(ctx, name, named, reauthenticating)
}

// directoryLoginFailed updates the login metric for an attempt that ended before its password was checked, and returns the
// error to show. It does not count against a rate limit. Otherwise people who retry during an outage would lock out the
// local administrator at the same address.
func (s *Service) directoryLoginFailed(err error) error {
	s.countAttempt(directoryMethod, err)
	if errors.Is(err, connector.ErrUnavailable) {
		return errDirectoryDown.Because(err)
	}
	return err
}

// rateLimitTarget returns the account whose rate limits apply, and the scope to lock. A person has one set of limits
// however their name is spelt. Until they have an account, a placeholder user stands for their directory entry.
func rateLimitTarget(claimant federation.Claimant, name string) (*store.User, store.Scope) {
	switch {
	case claimant.User != nil:
		return claimant.User, store.UserScope(claimant.User.ID)
	case claimant.Entry != nil:
		key := entryKey(claimant.Entry)
		return &store.User{ID: key}, store.TopicScope(key)
	default:
		return nil, store.TopicScope("name " + policy.Fold(name))
	}
}

func entryKey(entry *connector.Entry) string {
	return "subject " + entry.Provider.Name + " " + entry.Subject
}

// directoryCheck is a directory's answer to a password. Exactly one of its fields is set.
type directoryCheck struct {
	profile   *connector.Profile
	rejection error
}

// checkDirectoryPassword returns an error only if the directory could not answer.
func checkDirectoryPassword(ctx context.Context, claimant federation.Claimant, guess string) (directoryCheck, error) {
	if claimant.Entry == nil {
		return directoryCheck{rejection: errWrongPassword.Because(claimant.NoEntryCause)}, nil
	}
	profile, err := claimant.Entry.Authenticate(ctx, guess)
	switch {
	case err == nil:
		return directoryCheck{profile: profile}, nil
	case errors.Is(err, connector.ErrWrongPassword),
		errors.Is(err, connector.ErrAccountDisabled),
		errors.Is(err, connector.ErrUnknownUser),
		errors.Is(err, connector.ErrAmbiguousUser):
		return directoryCheck{rejection: errWrongPassword.Because(err)}, nil
	case errors.Is(err, connector.ErrPasswordExpired):
		return directoryCheck{rejection: errPasswordExpired}, nil
	case errors.Is(err, connector.ErrUnusableEntry):
		return directoryCheck{rejection: errUnusableEntry.Because(err)}, nil
	default:
		return directoryCheck{}, err
	}
}

// entryLocks has a channel for each directory entry whose password this process is checking. The channel is closed when
// the check ends.
var entryLocks sync.Map

// lockEntry makes the attempts for one directory entry run one at a time. If they ran concurrently, a whole burst would
// pass the rate limit and trigger the directory's own lockout.
func lockEntry(ctx context.Context, entry *connector.Entry) (unlock func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, maxEntryLockWait)
	defer cancel()
	key := entryKey(entry)
	released := make(chan struct{})
	unlock = func() {
		entryLocks.Delete(key)
		close(released)
	}
	for {
		holder, isHeld := entryLocks.LoadOrStore(key, released)
		if !isHeld {
			return unlock, nil
		}
		select {
		case <-holder.(chan struct{}):
		case <-ctx.Done():
			return nil, refusal.Throttled(time.Second)
		}
	}
}
