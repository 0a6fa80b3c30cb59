// Package directory is the service layer. It reads and changes users, groups, roles, sites, apps and
// tokens. The admin pages, the REST API and the command line all call it, so each check and each audit event exists once.
//
// Start at [Services], which has one service for each subject. A method that changes something
// is an operation: it takes a [Request], which may ask for a dry run, and returns a [Result].
//
// Callers check that the actor is an admin. An operation that makes a credential checks for that privilege itself.
package directory

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// Services holds the directory's services. All of them are safe for concurrent use.
type Services struct {
	Users       *Users
	Credentials *Credentials
	Sessions    *Sessions
	Tokens      *Tokens
	Teams       *Teams
	Roles       *Roles
	Sites       *Sites
	Apps        *Apps
	Requests    *AccessRequests
	Imports     *Imports
	Audit       *AuditLog
	Access      *Access
	Warnings    *Warnings

	// SelfService is for the pages where people manage their own account.
	SelfService *SelfService
	// Accounts is for logins and providers, which change an account inside a transaction of their own.
	Accounts *Accounts
	// Reconciler is for a server that starts.
	Reconciler *Reconciler
}

// Dependencies is what [New] needs.
type Dependencies struct {
	Env      *core.Env
	Store    *store.Store
	Follower *validity.Follower
	// Tags must be for [TagPurpose].
	Tags     keys.Sealer
	Sessions SessionManager
	Audit    *audit.Log
	Limits   *throttle.Limiter
	Notices  *notify.Notices
}

// SessionManager is what the directory does with sessions. It can end them, and cannot begin one.
type SessionManager interface {
	End(*store.Tx, ...*store.Session) error
	EndAll(tx *store.Tx, userID string) error
	ActiveSessions(r *store.Reader, userID string) ([]*store.Session, error)
	Permit(context.Context, privilege.Credential, privilege.Action) error
	PermitIn(*store.Reader, privilege.Credential, privilege.Action) error
}

// backend is what the services share: the store, and the way to run a transaction on it.
type backend struct {
	env      *core.Env
	store    *store.Store
	follower *validity.Follower
	sessions SessionManager
	audit    *audit.Log
	notices  *notify.Notices
	rules    ruleEditor
	declared declarations
}

// New returns the services.
func New(deps Dependencies) *Services {
	rules := ruleEditor{env: deps.Env, audit: deps.Audit}
	shared := &backend{
		env:      deps.Env,
		store:    deps.Store,
		follower: deps.Follower,
		sessions: deps.Sessions,
		audit:    deps.Audit,
		notices:  deps.Notices,
		rules:    rules,
		declared: declarations{env: deps.Env, audit: deps.Audit, tags: deps.Tags, rules: rules},
	}
	accounts := &Accounts{backend: shared}
	sites := &Sites{backend: shared}
	services := &Services{
		Users:       &Users{backend: shared, accounts: accounts},
		Credentials: &Credentials{backend: shared, accounts: accounts},
		Sessions:    &Sessions{backend: shared},
		Tokens:      &Tokens{backend: shared},
		Teams:       &Teams{backend: shared, accounts: accounts},
		Roles:       &Roles{backend: shared, accounts: accounts},
		Sites:       sites,
		Apps:        &Apps{backend: shared},
		Requests:    &AccessRequests{backend: shared, accounts: accounts, sites: sites, limits: deps.Limits},
		Imports:     &Imports{backend: shared, accounts: accounts},
		Audit:       &AuditLog{store: deps.Store},
		Access:      &Access{backend: shared},
		Warnings:    &Warnings{backend: shared},
		Accounts:    accounts,
		Reconciler:  &Reconciler{backend: shared},
	}
	services.SelfService = &SelfService{backend: shared, services: services}
	return services
}

// explainMissing turns [store.ErrNotFound] into a refusal that names the record. It returns any other error as it is.
func explainMissing(err error, what, name string) error {
	if errors.Is(err, store.ErrNotFound) {
		return errMissing(what, name)
	}
	return err
}

func errMissing(what, name string) error {
	return refusal.NotFound("There is no %s %q.", what, plaintext.Clean(name, policy.MaxTeamName))
}

// refuseExisting takes the error of a look-up, and refuses if the look-up found a record.
func refuseExisting(lookupErr error, what, name string) error {
	switch {
	case lookupErr == nil:
		return refusal.Conflict("The %s %q already exists.", what, name)
	case errors.Is(lookupErr, store.ErrNotFound):
		return nil
	default:
		return lookupErr
	}
}

func errInvalidField(field string, cause error) error {
	return refusal.Invalid("%s: %v.", field, cause)
}
