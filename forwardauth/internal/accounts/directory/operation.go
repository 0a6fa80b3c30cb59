package directory

import (
	"context"
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Request says who asks for an operation, and whether it is only to be tried.
type Request struct {
	Actor audit.Actor
	// DryRun makes the real change in a transaction, reports on it and rolls it back. It returns no secret and no link.
	DryRun bool
}

// Result is what every operation returns.
type Result struct {
	// Warnings are sentences about what was accepted, and may not be what was meant.
	Warnings []string
	// Impact says who gains or loses access. Only a dry run fills it, since it can take millions of decisions.
	Impact accessreport.Impact
}

// Base returns r. It lets generic code reach the Result that a more specific result embeds.
func (r Result) Base() Result {
	return r
}

// ChangesAccess reports whether a dry run found that anyone's access changes, or could not try everyone.
func (r Result) ChangesAccess() bool {
	return len(r.Impact.Changes) > 0 || r.Impact.Partial
}

// Mode says whether a record is to be created or changed. Creating one that exists is refused, and so is changing one that does not.
type Mode string

// The modes, spelt as in the audit log.
const (
	Create Mode = "create"
	Change Mode = "update"
)

// check takes the error of looking the record up, and refuses what the mode does not allow.
func (m Mode) check(lookupErr error, what, name string) error {
	if m == Create {
		return refuseExisting(lookupErr, what, name)
	}
	return explainMissing(lookupErr, what, name)
}

// operation is one change to the store.
type operation struct {
	// scope is what the transaction locks. The zero value locks the whole store.
	scope store.Scope
	// subject is the group, organisation or role that changes, if any. A dry run compares the places that name it.
	subject registry.Name
	// change may run more than once, so it must leave nothing behind but its results.
	change func(*store.Tx) error
	// warnings inspects the state after the change. It may be nil.
	warnings func(inspector) ([]string, error)
}

// run performs an operation, or its dry run.
func (b *backend) run(ctx context.Context, request Request, op operation) (Result, error) {
	if request.DryRun {
		return b.dryRun(ctx, op)
	}
	if err := b.updateIn(ctx, op.scope, op.change); err != nil {
		return Result{}, err
	}
	if op.warnings == nil {
		return Result{}, nil
	}
	warnings, err := op.warnings(b.inspect(b.store.ReadForSearch(ctx)))
	if err != nil {
		// The change is committed. To report a failure now would hide that, and lose a secret that is shown once.
		b.env.Log.Warn("a change was saved, but could not be checked for warnings", zap.Error(err))
	}
	return Result{Warnings: warnings}, nil
}

// errRollBack ends the transaction of a dry run.
var errRollBack = errors.New("a dry run is never committed")

func (b *backend) dryRun(ctx context.Context, op operation) (Result, error) {
	var draft *accessreport.Draft
	var warnings []string
	var changeErr error
	err := b.store.Update(ctx, b.withCurrentRules(ctx, func(tx *store.Tx) error {
		draft, warnings, changeErr = b.tryChange(ctx, tx, op)
		return errRollBack
	}))
	if !errors.Is(err, errRollBack) {
		return Result{}, err
	}
	if changeErr != nil {
		return Result{}, changeErr
	}
	// The comparison is slow, so it runs after the transaction has released its lock.
	impact, err := draft.Impact(b.store.ReadForSearch(ctx))
	if err != nil {
		return Result{}, err
	}
	return Result{Warnings: warnings, Impact: impact}, nil
}

// tryChange makes an operation's change, and reads from the transaction what a dry run reports.
func (b *backend) tryChange(ctx context.Context, tx *store.Tx, op operation) (*accessreport.Draft, []string, error) {
	if err := op.change(tx); err != nil {
		return nil, nil, err
	}
	draft, err := accessreport.NewDraft(b.accessReport(), b.store.Read(ctx), tx, op.subject)
	if err != nil {
		return nil, nil, err
	}
	if op.warnings == nil {
		return draft, nil, nil
	}
	after := b.inspect(tx.Reader)
	changed := tx.ChangedSubjects()
	if slices.Contains(changed, store.Rules) || slices.Contains(changed, store.Everything) {
		after.rules, err = registry.Load(b.env.Settings, tx.Reader)
		if err != nil {
			return nil, nil, err
		}
	}
	warnings, err := op.warnings(after)
	return draft, warnings, err
}

// UserResult is the result of an operation on one user.
type UserResult struct {
	Result
	// User is the record after the change.
	User *store.User
}

// userOperation is an operation on a user who exists. It locks only that user, unless its change needs more.
type userOperation struct {
	user     Ref
	subject  registry.Name
	change   func(*store.Tx, *store.User) error
	warnings func(inspector, *store.User) ([]string, error)
}

func (b *backend) runOnUser(ctx context.Context, request Request, op userOperation) (UserResult, error) {
	user, err := findUser(b.store.Read(ctx), op.user.Name)
	if err != nil {
		return UserResult{}, err
	}
	wrapped := operation{scope: store.UserScope(user.ID), subject: op.subject}
	wrapped.change = func(tx *store.Tx) error {
		current, err := findUser(tx.Reader, op.user.Name)
		if err != nil {
			return err
		}
		tx.RequireScope(store.UserScope(current.ID)) // the name may have passed to another user since the first read
		if err := op.user.check("user", UserVersion(current)); err != nil {
			return err
		}
		user = current
		return op.change(tx, user)
	}
	if op.warnings != nil {
		wrapped.warnings = func(after inspector) ([]string, error) { return op.warnings(after, user) }
	}
	result, err := b.run(ctx, request, wrapped)
	if err != nil {
		return UserResult{}, err
	}
	return UserResult{Result: result, User: user}, nil
}

// update runs a transaction that locks the whole store.
func (b *backend) update(ctx context.Context, change func(*store.Tx) error) error {
	return b.updateIn(ctx, store.GlobalScope, change)
}

// updateIn runs a transaction within a scope, so change may run more than once.
func (b *backend) updateIn(ctx context.Context, scope store.Scope, change func(*store.Tx) error) error {
	return b.store.UpdateIn(ctx, scope, b.withCurrentRules(ctx, change))
}

// withCurrentRules reloads the rules once the transaction holds its lock. Otherwise a
// change could be validated against a role or an app that another server has just removed.
func (b *backend) withCurrentRules(ctx context.Context, change func(*store.Tx) error) func(*store.Tx) error {
	return func(tx *store.Tx) error {
		if err := tx.AwaitScope(); err != nil {
			return err
		}
		if err := b.follower.Sync(context.WithoutCancel(ctx)); err != nil {
			return err
		}
		if err := b.declared.recordAfterRestore(tx); err != nil {
			return err
		}
		return change(tx)
	}
}

// permit refuses an act that the actor may not do. It locks the actor too,
// because the session that gives the privilege must not end before the transaction does.
func (b *backend) permit(tx *store.Tx, by audit.Actor, act privilege.Action) error {
	if by.Credential.SessionID != "" {
		tx.RequireScope(store.UserScope(by.Credential.UserID))
	}
	return b.sessions.PermitIn(tx.Reader, by.Credential, act)
}
