// Package directory reads and changes users, teams, roles, sites, apps and tokens. The
// admin pages, the REST API and the command line all come through here, so each
// rule and each audit event exists once. Callers check who may administer;
// whatever makes a credential asks for that privilege itself.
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
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// Directory is safe for concurrent use.
type Directory struct {
	env      *core.Env
	store    *store.Store
	follower *validity.Follower
	tags     keys.Sealer
	sessions Sessions
	audit    *audit.Log
	limits   *throttle.Limiter
	notices  *notify.Notices
}

// Sessions is what the directory does with sessions: it ends them, and begins none.
type Sessions interface {
	End(*store.Tx, ...*store.Session) error
	EndAll(tx *store.Tx, userID string) error
	LiveOf(r *store.Reader, userID string) ([]*store.Session, error)
	Permit(context.Context, privilege.Credential, privilege.Act) error
	PermitIn(*store.Reader, privilege.Credential, privilege.Act) error
}

// New returns a Directory. Tags must be for [TagPurpose].
func New(
	env *core.Env,
	db *store.Store,
	follower *validity.Follower,
	tags keys.Sealer,
	sessions Sessions,
	log *audit.Log,
	limits *throttle.Limiter,
	notices *notify.Notices,
) *Directory {
	return &Directory{
		env:      env,
		store:    db,
		follower: follower,
		tags:     tags,
		sessions: sessions,
		audit:    log,
		limits:   limits,
		notices:  notices,
	}
}

// update runs a change with a snapshot that is level with the store, so that
// nothing is vetted against what another server has just removed.
func (d *Directory) update(ctx context.Context, change func(*store.Tx) error) error {
	return d.updateIn(ctx, store.Whole, change)
}

// UpdateAlone runs a provider's change to its accounts and groups, with the rules level with the store.
func (d *Directory) UpdateAlone(ctx context.Context, change func(*store.Tx) error) error {
	return d.update(ctx, change)
}

// UpdateAtLength is UpdateAlone for a change of very many records.
func (d *Directory) UpdateAtLength(ctx context.Context, change func(*store.Tx) error) error {
	return d.store.UpdateAtLength(ctx, d.level(ctx, change))
}

// updateIn is update within a scope, so change may run again.
func (d *Directory) updateIn(ctx context.Context, scope store.Scope, change func(*store.Tx) error) error {
	if about, wanted := ctx.Value(reviewKey{}).(registry.Name); wanted {
		if err := d.rehearse(ctx, about, change); err != nil {
			return err
		}
	}
	return d.store.UpdateIn(ctx, scope, d.level(ctx, change))
}

// level has a change begin with the rules that are in the store.
func (d *Directory) level(ctx context.Context, change func(*store.Tx) error) func(*store.Tx) error {
	return func(tx *store.Tx) error {
		if err := tx.Await(); err != nil {
			return err
		}
		if err := d.follower.Sync(context.WithoutCancel(ctx)); err != nil {
			return err
		}
		if err := d.remind(tx); err != nil {
			return err
		}
		return change(tx)
	}
}

// found turns a missing record into a refusal that names it.
func found(err error, what, name string) error {
	if errors.Is(err, store.ErrNotFound) {
		return refusal.NotFound("There is no %s %q.", what, plaintext.Clean(name, policy.MaxTeamName))
	}
	return err
}

// absent is the opposite of found: it refuses a record that exists.
func absent(err error, what, name string) error {
	switch {
	case err == nil:
		return refusal.Conflict("The %s %q already exists.", what, name)
	case errors.Is(err, store.ErrNotFound):
		return nil
	}
	return err
}

func invalid(field string, err error) error {
	if err == nil {
		return nil
	}
	return refusal.Invalid("%s: %v.", field, err)
}
