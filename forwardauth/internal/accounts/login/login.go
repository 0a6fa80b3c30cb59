// Package login verifies credentials and starts sessions. No other package can start one.
//
// Each sign-in method has a file and an entry point, such as [Service.WithPassword], [Service.WithPasskey] or
// [Service.WithProvider]. All of them end at admit, the only function that decides between starting a session
// and asking for a second factor. Read admit first.
//
// The packages password, onetime, passkey, link and federation check the credentials themselves. This package
// adds the rate limits, the audit events and the metrics around those checks.
package login

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/accounts/onetime"
	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

// ErrNoFirstStep means that a visitor sent a second factor but has neither a pending login nor a session.
var ErrNoFirstStep = refusal.New(http.StatusUnauthorized, "That took too long. Sign in again.")

// Service signs users in and lets them manage their own credentials and profile. It is safe for concurrent use.
type Service struct {
	env        *core.Env
	store      *store.Store
	sealer     keys.Sealer
	starter    *session.Starter
	sessions   *session.Manager
	directory  Users
	audit      *audit.Log
	limits     *throttle.Limiter
	codes      *onetime.Codes
	passkeys   *passkey.Ceremonies
	federation *federation.Accounts
	notices    *notify.Notices
}

// Users is what the Service needs to create the first admin and to change accounts.
type Users interface {
	Prepare(context.Context, directory.UserChange) (directory.Edit, error)
	AddUser(tx *store.Tx, by audit.Actor, name string, edit directory.Edit) (*store.User, error)
	EditUser(*store.Tx, audit.Actor, *store.User, directory.Edit) error
}

// Dependencies holds everything that [New] needs. All fields are required.
type Dependencies struct {
	Env   *core.Env
	Store *store.Store
	// Sealer must be for [DevicePurpose].
	Sealer     keys.Sealer
	Starter    *session.Starter
	Sessions   *session.Manager
	Users      Users
	Audit      *audit.Log
	Limits     *throttle.Limiter
	Codes      *onetime.Codes
	Passkeys   *passkey.Ceremonies
	Federation *federation.Accounts
	Notices    *notify.Notices
}

// New returns a Service.
func New(deps Dependencies) *Service {
	return &Service{
		env:        deps.Env,
		store:      deps.Store,
		sealer:     deps.Sealer,
		starter:    deps.Starter,
		sessions:   deps.Sessions,
		directory:  deps.Users,
		audit:      deps.Audit,
		limits:     deps.Limits,
		codes:      deps.Codes,
		passkeys:   deps.Passkeys,
		federation: deps.Federation,
		notices:    deps.Notices,
	}
}

// Visitor describes the client that presents a credential, and the cookies that it sent.
type Visitor struct {
	session.Client
	// Login is the current session, or nil if the visitor is not signed in.
	Login *session.Login
	// Browser is the cookie that binds a passkey ceremony or a password link to one browser.
	Browser string
	// Device is the cookie from an earlier [Result.Device].
	Device string
	// Pending is the cookie from an earlier [Result.Pending].
	Pending  string
	Language language.Language
}

func (v Visitor) actor(name string) audit.Actor {
	return audit.Actor{Name: name, Address: v.Address, Language: v.Language}
}

// Result is the outcome of an accepted credential: either a session, or a login that still needs a second factor.
type Result struct {
	Login *session.Login
	// Cookie is the value of the session cookie.
	Cookie string
	// Device is the value of a cookie that marks the browser as known, which gives it rate limits of its own.
	Device string
	// Fresh is true after a complete login. It is false after a step-up, or if a provider reused an old session.
	Fresh bool
	// Pending identifies a login that waits for its second factor. If it is set, the other fields are empty.
	Pending string
}

// admit is the last step of every login. It refuses a user who may not sign in. If the user has a second factor
// that the proof does not include, it stores a pending login. Otherwise it starts a session.
func (s *Service) admit(tx *store.Tx, v Visitor, user *store.User, proof session.Proof) (Result, error) {
	tx.RequireScope(store.UserScope(user.ID))
	if err := session.CanSignIn(user); err != nil {
		return Result{}, s.reject(tx, v, user.Name, err)
	}
	factors, err := tx.Factors().OfUser(user.ID)
	if err != nil {
		return Result{}, err
	}
	proof.UserID = user.ID
	if len(factors) > 0 && !proof.SecondFactor {
		pending := token.Random()
		expires := s.env.Now().Add(session.PendingLifetime)
		if err := session.PendingLogins.Put(tx, pending, user.ID, proof, expires); err != nil {
			return Result{}, err
		}
		return Result{Pending: pending}, nil
	}

	login, cookie, err := s.starter.Start(tx, user, proof, v.Client, v.Login)
	if err != nil {
		return Result{}, err
	}
	if err := tx.Users().RecordLogin(user.ID, s.env.Now()); err != nil {
		return Result{}, err
	}
	fresh := s.sessions.IsRecent(login)
	device, err := s.rememberDevice(tx, v, user)
	if err != nil {
		return Result{}, err
	}
	detail := strings.TrimSpace(proof.Provider + " " + strings.Join(proof.Methods, " "))
	if err := s.audit.Record(tx, v.actor(user.Name), "login", user.Name, detail); err != nil {
		return Result{}, err
	}
	return Result{Login: login, Cookie: cookie, Device: device, Fresh: fresh}, nil
}

// reject audits a failed login and charges it to the given rate limit buckets. It wraps the reason
// in [store.CommitAnyway], so that the transaction commits those writes although it returns an error.
func (s *Service) reject(tx *store.Tx, v Visitor, name string, why error, spent ...store.Bucket) error {
	if err := tx.Throttles().Spend(s.env.Now(), spent...); err != nil {
		return err
	}
	if err := s.audit.Record(tx, v.actor(name), "login.failed", name, why.Error()); err != nil {
		return err
	}
	return store.CommitAnyway{Err: why}
}

// attempt runs the check of one credential in a transaction, and counts the outcome in the login metric.
func (s *Service) attempt(ctx context.Context, method string, scope store.Scope, check func(*store.Tx) (Result, error)) (Result, error) {
	var result Result
	err := s.store.UpdateIn(ctx, scope, func(tx *store.Tx) error {
		var err error
		result, err = check(tx)
		return err
	})
	s.countAttempt(method, err)
	if err != nil {
		return Result{}, err
	}
	return result, nil
}

func (s *Service) countAttempt(method string, err error) {
	outcome := "ok"
	refused := refusal.As(err)
	switch {
	case refused != nil && refused.Status == http.StatusTooManyRequests:
		outcome = "throttled"
	case refused != nil:
		outcome = "refused"
	case err != nil:
		outcome = "error"
	}
	s.env.Metrics.Logins.WithLabelValues(method, outcome).Inc()
}

// SecondFactorUser returns the user whose second factor the visitor may present. That is the user of the
// visitor's pending login if there is one, in which case pending is true. Otherwise it is the signed-in user.
func (s *Service) SecondFactorUser(ctx context.Context, v Visitor) (user *store.User, pending bool, err error) {
	return s.secondFactorUser(s.store.Read(ctx), v)
}

func (s *Service) secondFactorUser(r *store.Reader, v Visitor) (user *store.User, pending bool, err error) {
	proof, err := session.PendingLogins.Get(r, v.Pending, s.env.Now())
	if errors.Is(err, store.ErrNotFound) {
		if v.Login == nil {
			return nil, false, ErrNoFirstStep
		}
		return v.Login.User, false, nil
	}
	if err != nil {
		return nil, false, err
	}
	user, err = r.Users().ByID(proof.UserID)
	return user, true, err
}

// completeSecondStep follows a verified second factor. It finishes the pending login, or else steps up
// the current session. The arguments user and pending come from secondFactorUser.
func (s *Service) completeSecondStep(tx *store.Tx, v Visitor, user *store.User, pending bool, method string) (Result, error) {
	if pending {
		proof, err := session.PendingLogins.Take(tx, v.Pending, s.env.Now())
		if err != nil {
			return Result{}, err
		}
		proof.Methods = session.WithSecondFactor(proof.Methods, method)
		proof.SecondFactor = true
		return s.admit(tx, v, user, proof)
	}
	login, cookie, err := s.starter.Strengthen(tx, v.Login.ID, method)
	if errors.Is(err, session.ErrEnded) {
		return Result{}, ErrNoFirstStep
	}
	if err != nil {
		return Result{}, err
	}
	if err := s.audit.Record(tx, v.actor(user.Name), "login.step-up", user.Name, method); err != nil {
		return Result{}, err
	}
	return Result{Login: login, Cookie: cookie}, nil
}
