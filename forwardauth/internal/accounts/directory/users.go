package directory

import (
	"context"
	"errors"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// UserChange sets the fields that are not nil. Its lists replace what admins
// gave before. What a provider gave stays, and naming it does not make it the admin's.
type UserChange struct {
	// Email counts as verified, since an admin sets it.
	Email       *string  `json:"email,omitempty"`
	DisplayName *string  `json:"display_name,omitempty"`
	Password    *string  `json:"password,omitempty"`
	Groups      []string `json:"groups,omitempty"`
	Orgs        []string `json:"orgs,omitempty"`
	// Roles holds "reader", or "owner@org:acme" for one bound within a team.
	Roles []string `json:"roles,omitempty"`
	// Until gives ends to memberships, as in "group:guests": "7d". An end is a length of time, a last
	// day in UTC, an RFC 3339 time or "never". A membership that is not named here keeps the end it has.
	Until    map[string]string `json:"until,omitempty"`
	Disabled *bool             `json:"disabled,omitempty"`
	// Service accounts hold tokens and cannot sign in.
	Service *bool `json:"service,omitempty"`
	// ConfirmEmail vouches for the address that the account has, so that domain: rules see its domain.
	ConfirmEmail bool `json:"confirm_email,omitempty"`
	// LiftDenials removes what only deny rules see of an earlier account, or of a provider that was removed.
	LiftDenials bool `json:"lift_denials,omitempty"`
}

// findUser finds a user by name.
func (d *Directory) findUser(r *store.Reader, name string) (*store.User, error) {
	user, err := r.Users().ByName(name)
	return user, found(err, "user", name)
}

// CreateUser makes a user.
func (d *Directory) CreateUser(ctx context.Context, by audit.Actor, name string, change UserChange) (user *store.User, err error) {
	edit, err := d.prepareFor(ctx, by, change)
	if err != nil {
		return nil, err
	}
	err = d.update(ctx, func(tx *store.Tx) (err error) {
		user, err = d.AddUser(tx, by, name, edit)
		return err
	})
	return user, err
}

// UpdateUser changes a user.
func (d *Directory) UpdateUser(ctx context.Context, by audit.Actor, ref Ref, change UserChange) (*store.User, error) {
	edit, err := d.prepareFor(ctx, by, change)
	if err != nil {
		return nil, err
	}
	if by == audit.CommandLine && change.Disabled != nil && !*change.Disabled {
		return d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error { return d.enable(tx, user, edit) })
	}
	return d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error { return d.EditUser(tx, by, user, edit) })
}

// withUser runs a change in the scope of a user, so it may run again.
func (d *Directory) withUser(ctx context.Context, ref Ref, change func(*store.Tx, *store.User) error) (user *store.User, err error) {
	seen, err := d.findUser(d.store.Read(ctx), ref.Name)
	if err != nil {
		return nil, err
	}
	err = d.updateIn(ctx, store.OfUser(seen.ID), func(tx *store.Tx) (err error) {
		if user, err = d.findUser(tx.Reader, ref.Name); err != nil {
			return err
		}
		tx.Needs(store.OfUser(user.ID)) // the name may have passed to another
		if err := ref.check("user", UserVersion(user)); err != nil {
			return err
		}
		return change(tx, user)
	})
	return user, err
}

// prepareFor is Prepare for an admin's change.
func (d *Directory) prepareFor(ctx context.Context, by audit.Actor, change UserChange) (Edit, error) {
	if change.Password != nil {
		if err := d.sessions.Permit(ctx, by.Credential, privilege.MakeCredential); err != nil {
			return nil, err
		}
	}
	return d.Prepare(ctx, change)
}

// Prepare checks a change and hashes its password, which is too slow to do inside an update.
func (d *Directory) Prepare(ctx context.Context, change UserChange) (Edit, error) {
	setEnds, err := d.prepareEnds(change.Until)
	if err != nil {
		return nil, err
	}
	if change.Email != nil && *change.Email != "" {
		if _, err := policy.EmailDomain(*change.Email); err != nil {
			return nil, invalid("Email", err)
		}
	}
	var hash string
	if change.Password != nil {
		hash, err = password.Hash(ctx, *change.Password)
		if err != nil {
			return nil, err
		}
	}
	return func(user *store.User) error {
		if err := changeEmail(user, change); err != nil {
			return err
		}
		assign(&user.DisplayName, change.DisplayName)
		assign(&user.Disabled, change.Disabled)
		assign(&user.Service, change.Service)
		if hash != "" && user.Service {
			return refusal.Invalid("A service account cannot sign in, so it takes no password. Give it a token.")
		}
		if hash != "" {
			user.SetPassword(hash)
		}
		if change.LiftDenials {
			user.RemoveMemberships(isDenial)
		}
		setTeams(user, policy.Group, change.Groups)
		setTeams(user, policy.Org, change.Orgs)
		if change.Roles != nil {
			user.SetLocal(policy.Role, change.Roles)
		}
		return setEnds(user)
	}, nil
}

// changeEmail applies an admin's change of the address. Saving the same address confirms
// nothing, since forms and clients send back what they read.
func changeEmail(user *store.User, change UserChange) error {
	email := user.Email
	assign(&email, change.Email)
	if email == user.Email && !change.ConfirmEmail {
		return nil
	}
	if email == "" && change.ConfirmEmail {
		return refusal.Invalid("%s has no email address to confirm.", user.Name)
	}
	var domain string
	if email != "" {
		var err error
		domain, err = policy.EmailDomain(email)
		if err != nil {
			return invalid("Email", err)
		}
	}
	if email != user.Email && !user.SignIn.Established() {
		user.SignIn.Claim = true
	}
	user.SetEmailByAdmin(email, domain)
	return nil
}

// setTeams replaces the groups or the organisations that admins gave, unless names is nil. A client that
// reads the user and saves the list again also names the provider's, which must not become permanent by that.
func setTeams(user *store.User, kind string, names []string) {
	if names == nil {
		return
	}
	local := user.LocalNames(kind)
	fromProvider := user.NamesWhere(kind, isFromProvider)
	user.SetLocal(kind, slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, isLocal := slices.BinarySearch(local, name)
		_, isProviders := slices.BinarySearch(fromProvider, name)
		return isProviders && !isLocal
	}))
}

// isFromProvider reports whether a provider gives a membership, and has not been removed since.
func isFromProvider(m store.Membership) bool {
	return !m.IsLocal() && !m.DenyOnly
}

// enable is for the command line. It also unblocks an account that no provider could any more.
func (d *Directory) enable(tx *store.Tx, user *store.User, edit Edit) error {
	record, err := tx.SCIM().User(user.ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	providerDecides := record != nil && !record.Deleted && d.env.Snapshot().Provisions(record.Provider)
	if providerDecides && user.Blocked() == store.Deactivated {
		return refusal.Conflict("The provider %s has switched %s off. Switch them on there.", record.Provider, user.Name)
	}
	return d.EditUser(tx, audit.CommandLine, user, func(user *store.User) error {
		if !providerDecides {
			user.SCIMBlock = store.NotBlocked
		}
		return edit(user)
	})
}

func assign[T any](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// DeleteUser removes a user and ends all that is theirs.
func (d *Directory) DeleteUser(ctx context.Context, by audit.Actor, ref Ref) error {
	_, err := d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error { return d.RemoveUser(tx, by, user) })
	return err
}
