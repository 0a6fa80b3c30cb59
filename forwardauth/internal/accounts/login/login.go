// Package login turns what people present into sessions, and is the only package
// that can. Each way in has a file, and ends at admit, the one place that decides
// between a session and asking for a second factor. Packages password, onetime,
// passkey and federation say whether what was presented is good.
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

// ErrNoFirstStep means that a second factor came with no login to add it to.
var ErrNoFirstStep = refusal.New(http.StatusUnauthorized, "That took too long. Sign in again.")

// Service is safe for concurrent use.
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

// Users is how a login makes the first admin, and sets passwords.
type Users interface {
	Prepare(context.Context, directory.UserChange) (directory.Edit, error)
	AddUser(tx *store.Tx, by audit.Actor, name string, edit directory.Edit) (*store.User, error)
	EditUser(*store.Tx, audit.Actor, *store.User, directory.Edit) error
}

// New returns a Service. The sealer must be for [DevicePurpose].
func New(
	env *core.Env,
	db *store.Store,
	sealer keys.Sealer,
	starter *session.Starter,
	sessions *session.Manager,
	users Users,
	log *audit.Log,
	limits *throttle.Limiter,
	codes *onetime.Codes,
	passkeys *passkey.Ceremonies,
	accounts *federation.Accounts,
	notices *notify.Notices,
) *Service {
	return &Service{
		env:        env,
		store:      db,
		sealer:     sealer,
		starter:    starter,
		sessions:   sessions,
		directory:  users,
		audit:      log,
		limits:     limits,
		codes:      codes,
		passkeys:   passkeys,
		federation: accounts,
		notices:    notices,
	}
}

// Visitor is whoever presents a credential, and the cookies that they came with.
type Visitor struct {
	session.Client
	Login                    *session.Login // nil if not signed in
	Browser, Device, Pending string
	Language                 language.Language
}

func (v Visitor) as(name string) audit.Actor {
	return audit.Actor{Name: name, Address: v.Address, Language: v.Language}
}

// Result is a session, or the value of a Pending cookie.
type Result struct {
	Login  *session.Login
	Cookie string
	// Device is a cookie by which to know this browser again.
	Device string
	// Fresh says that this was a whole login: not a step up, nor a provider's old session.
	Fresh   bool
	Pending string
}

// admit takes a user who has shown proof to the next step.
func (s *Service) admit(tx *store.Tx, v Visitor, user *store.User, proof session.Proof) (Result, error) {
	tx.Needs(store.OfUser(user.ID))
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
		return Result{Pending: pending}, session.PendingLogins.Put(tx, pending, user.ID, proof, s.env.Now().Add(session.PendingLifetime))
	}
	var result Result
	if result.Login, result.Cookie, err = s.starter.Start(tx, user, proof, v.Client, v.Login); err != nil {
		return Result{}, err
	}
	if err := tx.Users().RecordLogin(user.ID, s.env.Now()); err != nil {
		return Result{}, err
	}
	result.Fresh = s.sessions.IsRecent(result.Login)
	if result.Device, err = s.recognise(tx, v, user); err != nil {
		return Result{}, err
	}
	return result, s.audit.Record(
		tx,
		v.as(user.Name),
		"login",
		user.Name,
		strings.TrimSpace(proof.Provider+" "+strings.Join(proof.Methods, " ")),
	)
}

// reject records a failed login, and returns why as an error that keeps the record.
func (s *Service) reject(tx *store.Tx, v Visitor, name string, why error, spent ...store.Bucket) error {
	if err := tx.Throttles().Spend(s.env.Now(), spent...); err != nil {
		return err
	}
	if err := s.audit.Record(tx, v.as(name), "login.failed", name, why.Error()); err != nil {
		return err
	}
	return store.Kept{Err: why}
}

// attempt runs the update of one credential, and counts how it went.
func (s *Service) attempt(
	ctx context.Context,
	method string,
	scope store.Scope,
	check func(*store.Tx) (Result, error),
) (result Result, err error) {
	err = s.store.UpdateIn(ctx, scope, func(tx *store.Tx) (err error) {
		result, err = check(tx)
		return err
	})
	s.count(method, err)
	if err != nil {
		return Result{}, err
	}
	return result, nil
}

func (s *Service) count(method string, err error) {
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

// Awaiting returns the user whose second factor is due: that of a half-finished
// login, or else the one signed in.
func (s *Service) Awaiting(ctx context.Context, v Visitor) (user *store.User, pending bool, err error) {
	return s.awaiting(s.store.Read(ctx), v)
}

func (s *Service) awaiting(r *store.Reader, v Visitor) (user *store.User, pending bool, err error) {
	proof, err := session.PendingLogins.Get(r, v.Pending, s.env.Now())
	switch {
	case err == nil:
		user, err = r.Users().ByID(proof.UserID)
		return user, true, err
	case !errors.Is(err, store.ErrNotFound):
		return nil, false, err
	case v.Login == nil:
		return nil, false, ErrNoFirstStep
	}
	return v.Login.User, false, nil
}

// secondStep finishes a login, or steps a session up, for the user from Awaiting.
func (s *Service) secondStep(tx *store.Tx, v Visitor, user *store.User, pending bool, method string) (result Result, err error) {
	if pending {
		proof, err := session.PendingLogins.Take(tx, v.Pending, s.env.Now())
		if err != nil {
			return Result{}, err
		}
		proof.Methods = session.WithSecondFactor(proof.Methods, method)
		proof.SecondFactor = true
		return s.admit(tx, v, user, proof)
	}
	if result.Login, result.Cookie, err = s.starter.Strengthen(tx, v.Login.ID, method); errors.Is(err, session.ErrEnded) {
		return Result{}, ErrNoFirstStep
	}
	if err != nil {
		return Result{}, err
	}
	return result, s.audit.Record(tx, v.as(user.Name), "login.step-up", user.Name, method)
}
