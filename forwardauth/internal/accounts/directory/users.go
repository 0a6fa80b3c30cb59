package directory

import (
	"context"
	"errors"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Users reads, creates, changes, renames and removes users.
type Users struct {
	*backend
	accounts *Accounts
}

func findUser(r *store.Reader, name string) (*store.User, error) {
	user, err := r.Users().ByName(name)
	return user, explainMissing(err, "user", name)
}

// Get finds a user by name.
func (s *Users) Get(ctx context.Context, name string) (*store.User, error) {
	return findUser(s.store.Read(ctx), name)
}

// NameOf returns the name of the user with an id, or "" if they are gone.
func (s *Users) NameOf(ctx context.Context, id string) (string, error) {
	return s.store.ReadForSearch(ctx).Users().NameOf(id)
}

// ResolveName returns the name of the user with an id, and any other text as it is. People may
// choose their names at a provider, so it refuses text that is one user's id and another's name.
func (s *Users) ResolveName(ctx context.Context, nameOrID string) (string, error) {
	if uuid.Validate(nameOrID) != nil {
		return nameOrID, nil
	}
	users := s.store.Read(ctx).Users()
	withID, err := users.ByID(policy.Fold(nameOrID))
	if errors.Is(err, store.ErrNotFound) {
		return nameOrID, nil
	}
	if err != nil {
		return "", err
	}
	withName, err := users.ByName(nameOrID)
	if errors.Is(err, store.ErrNotFound) {
		return withID.Name, nil
	}
	if err != nil {
		return "", err
	}
	if withName.ID != withID.ID {
		const message = "%s is the id of %q, and the name of the user with the id %s. Use one of those."
		return "", refusal.Conflict(message, nameOrID, withID.Name, withName.ID)
	}
	return withID.Name, nil
}

// List returns a page of users by name, however many it has to look through.
func (s *Users) List(ctx context.Context, query store.UserQuery) ([]*store.User, error) {
	return s.store.ReadForSearch(ctx).Users().List(query)
}

// Search is like List, but stops after [store.ScanLimit] records.
func (s *Users) Search(ctx context.Context, query store.UserQuery) (store.SearchResult[*store.User], error) {
	return s.store.ReadForSearch(ctx).Users().Search(query)
}

// SearchAhead finds the likeliest matches beyond the point where the first page of a search stopped, if it did.
func (s *Users) SearchAhead(ctx context.Context, query store.UserQuery, stoppedAt string) ([]*store.User, error) {
	if query.After != "" || stoppedAt == "" {
		return nil, nil
	}
	query.After = stoppedAt
	return s.store.ReadForSearch(ctx).Users().SearchPrefix(query)
}

// Create makes a user. The warnings say what the user gets by their name alone.
func (s *Users) Create(ctx context.Context, request Request, name string, change UserChange) (UserResult, error) {
	edit, err := s.accounts.prepareFor(ctx, request.Actor, change)
	if err != nil {
		return UserResult{}, err
	}
	var user *store.User
	result, err := s.run(ctx, request, operation{
		change: func(tx *store.Tx) error {
			var err error
			user, err = s.accounts.AddUser(tx, request.Actor, name, edit)
			return err
		},
		warnings: func(after inspector) ([]string, error) { return after.inherited(UserName(name)) },
	})
	if err != nil {
		return UserResult{}, err
	}
	return UserResult{Result: result, User: user}, nil
}

// Update changes a user.
func (s *Users) Update(ctx context.Context, request Request, ref Ref, change UserChange) (UserResult, error) {
	edit, err := s.accounts.prepareFor(ctx, request.Actor, change)
	if err != nil {
		return UserResult{}, err
	}
	enables := change.Disabled != nil && !*change.Disabled
	return s.runOnUser(ctx, request, userOperation{
		user: ref,
		change: func(tx *store.Tx, user *store.User) error {
			if enables && request.Actor == audit.CommandLine {
				return s.enable(tx, user, edit)
			}
			return s.accounts.EditUser(tx, request.Actor, user, edit)
		},
		warnings: inspector.userWarnings,
	})
}

// enable is for the command line. It also lifts a block from SCIM that no provider could lift any more.
func (s *Users) enable(tx *store.Tx, user *store.User, edit Edit) error {
	record, err := tx.SCIM().User(user.ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	providerDecides := record != nil && !record.Deleted && s.env.Snapshot().Provisions(record.Provider)
	if providerDecides && user.Blocked() == store.Deactivated {
		return refusal.Conflict("The provider %s has switched %s off. Switch them on there.", record.Provider, user.Name)
	}
	return s.accounts.EditUser(tx, audit.CommandLine, user, func(user *store.User) error {
		if !providerDecides {
			user.SCIMBlock = store.NotBlocked
		}
		return edit(user)
	})
}

// Delete removes a user and ends all their credentials. The warnings name the rules that go with them.
func (s *Users) Delete(ctx context.Context, request Request, ref Ref) (Result, error) {
	var warnings []string
	result, err := s.runOnUser(ctx, request, userOperation{
		user: ref,
		change: func(tx *store.Tx, user *store.User) error {
			warnings = removalWarnings(s.env.Snapshot(), UserName(user.Name))
			return s.accounts.RemoveUser(tx, request.Actor, user)
		},
	})
	if err != nil {
		return Result{}, err
	}
	result.Warnings = warnings
	return result.Result, nil
}
