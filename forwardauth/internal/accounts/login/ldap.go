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
	"github.com/postern/postern/forwardauth/internal/accounts/ldapdir"
	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	directoryMethod = "directory"
	// refusalTime hides whether a wrong guess was hashed, sent to a directory, or neither.
	refusalTime = 300 * time.Millisecond
	// maxTurnWait is how long a guess waits for those before it at the same person.
	maxTurnWait = 25 * time.Second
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

// proved goes on with a login, in an update in which the password is known to be right.
type proved func(*store.Tx, *store.User, session.Proof) (Result, error)

// checkTypedThen has a password checked in one place only. A name whose account has
// a password of its own never reaches a directory: none can shadow it, or hold it up.
func (s *Service) checkTypedThen(ctx context.Context, v Visitor, name, guess string, then proved) (result Result, err error) {
	local := func(tx *store.Tx, user *store.User) (Result, error) {
		return then(tx, user, passwordProof())
	}
	if !s.env.Settings.HasDirectory() {
		return s.checkPasswordThen(ctx, v, name, guess, local)
	}
	name = strings.TrimSpace(name)
	if len(name) > policy.MaxUserName || len(guess) > password.MaxLength {
		return Result{}, errWrongPassword
	}
	evenly := time.After(refusalTime)
	named, isLocal, lookErr := s.lookUp(s.store.Read(ctx), name)
	switch {
	case lookErr != nil:
		return Result{}, lookErr
	case isLocal:
		result, err = s.checkPasswordThen(ctx, v, name, guess, local)
	case named != nil && policy.Fold(named.Name) != policy.Fold(name): // a directory knows its own people's addresses
		result, err = s.checkInDirectoryThen(ctx, v, name, nil, guess, then)
	default:
		result, err = s.checkInDirectoryThen(ctx, v, name, named, guess, then)
	}
	if refused := refusal.As(err); refused != nil && refused.Message == errWrongPassword.Message {
		select {
		case <-evenly:
		case <-ctx.Done():
		}
	}
	return result, err
}

// lookUp finds the user that a name stands for, if any, and says whether the password
// typed with it may be one of ours. That holds for an address that two users share too.
func (s *Service) lookUp(r *store.Reader, name string) (named *store.User, isLocal bool, err error) {
	if named, err = r.Users().ByNameOrEmail(name); !errors.Is(err, store.ErrNotFound) {
		return named, err == nil && s.sessions.HasUsablePassword(named), err
	}
	sharing, err := r.Users().ByEmail(name)
	return nil, slices.ContainsFunc(sharing, s.sessions.HasUsablePassword), err
}

// checkInDirectoryThen is checkPasswordThen for a directory's people, under the same throttles.
func (s *Service) checkInDirectoryThen(
	ctx context.Context,
	v Visitor,
	name string,
	named *store.User,
	guess string,
	then proved,
) (Result, error) {
	failed := func(err error) error {
		s.count(directoryMethod, err)
		if errors.Is(err, ldapdir.ErrUnavailable) { // nothing is charged, or a crowd that retries would lock out its local admin
			err = errDirectoryDown.Because(err)
		}
		return err
	}
	if _, known := s.deviceOf(v); !known { // an address that may not guess gets no search either
		if err := s.limits.Check(s.store.Read(ctx), addressBucket(v)); err != nil {
			return Result{}, failed(err)
		}
	}
	who, err := s.federation.Seek(ctx, name, named, named != nil && v.Login != nil && v.Login.UserID == named.ID)
	if err != nil {
		return Result{}, failed(err)
	}
	account, scope := throttledAs(who, name)
	if who.Entry != nil {
		done, err := awaitTurn(ctx, who.Entry)
		if err != nil {
			return Result{}, failed(err)
		}
		defer done()
	}
	buckets, err := s.allowGuess(s.store.Read(ctx), v, passwordGuesses, name, account)
	if err != nil {
		return Result{}, failed(err)
	}
	// The directory counts a guess that it has seen, so hanging up must not make it free here.
	ctx = context.WithoutCancel(ctx)
	profile, no, err := verdict(ctx, who, guess)
	if err != nil {
		return Result{}, failed(err)
	}
	return s.attempt(ctx, directoryMethod, scope, func(tx *store.Tx) (Result, error) {
		// Another replica may have judged a guess meanwhile. One too many is refused, right or wrong.
		switch err := s.limits.Check(tx.Reader, buckets...); {
		case err != nil:
			return Result{}, err
		case who.Entry == nil:
			return Result{}, s.reject(tx, v, unknownUser, no, buckets...)
		case no != nil:
			return Result{}, s.reject(tx, v, who.AccountName(), no, buckets...)
		}
		proof, err := s.federation.Proof(who.Entry.Provider, profile)
		if err != nil {
			return Result{}, err
		}
		user, err := s.vouched(tx, v, who.Entry.Provider, profile, proof, who.Entry.Token(), "")
		if err != nil {
			return Result{}, err
		}
		return then(tx, user, proof)
	})
}

// throttledAs gives a person one set of buckets, however their name is spelt: their
// account's, or those of a stand-in until they have one.
func throttledAs(who federation.Claimant, name string) (*store.User, store.Scope) {
	switch {
	case who.User != nil:
		return who.User, store.OfUser(who.User.ID)
	case who.Entry != nil:
		return &store.User{ID: entryKey(who.Entry)}, store.OfTopic(entryKey(who.Entry))
	}
	return nil, store.OfTopic("name " + policy.Fold(name))
}

func entryKey(entry *connector.Entry) string {
	return "subject " + entry.Provider.Name + " " + entry.Subject
}

// verdict returns the profile of someone whose guess is right, or else the refusal.
func verdict(ctx context.Context, who federation.Claimant, guess string) (profile *connector.Profile, no, err error) {
	if who.Entry == nil {
		return nil, errWrongPassword.Because(who.Why), nil
	}
	profile, err = who.Entry.Authenticate(ctx, guess)
	switch {
	case errors.Is(err, ldapdir.ErrWrongPassword),
		errors.Is(err, ldapdir.ErrDisabled),
		errors.Is(err, ldapdir.ErrUnknown),
		errors.Is(err, ldapdir.ErrAmbiguous):
		return nil, errWrongPassword.Because(err), nil
	case errors.Is(err, ldapdir.ErrPasswordExpired):
		return nil, errPasswordExpired, nil
	case errors.Is(err, ldapdir.ErrUnusable):
		return nil, errUnusableEntry.Because(err), nil
	}
	return profile, nil, err
}

// turns holds a channel for each entry at which this process is trying a guess.
var turns sync.Map

// awaitTurn has the guesses at one person go one by one. Side by side, all of a burst
// would pass the throttle, and set off the directory's own lock-out.
func awaitTurn(ctx context.Context, entry *connector.Entry) (done func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, maxTurnWait)
	defer cancel()
	key := entryKey(entry)
	mine := make(chan struct{})
	for {
		theirs, taken := turns.LoadOrStore(key, mine)
		if !taken {
			return func() { turns.Delete(key); close(mine) }, nil
		}
		select {
		case <-theirs.(chan struct{}):
		case <-ctx.Done():
			return nil, refusal.Throttled(time.Second)
		}
	}
}
