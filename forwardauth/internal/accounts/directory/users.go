package directory

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// MaxMemberships bounds a user's groups, organisations and roles together.
const MaxMemberships = 5000

// UserChange sets the fields that are not nil. Its lists replace what admins
// gave before; what a provider gave stays.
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
}

// findUser finds a user by name.
func (d *Directory) findUser(r *store.Reader, name string) (*store.User, error) {
	user, err := r.UserNamed(name)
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

// Edit changes a user's record in memory.
type Edit func(*store.User) error

// prepareFor is Prepare for an admin's change.
func (d *Directory) prepareFor(ctx context.Context, by audit.Actor, change UserChange) (Edit, error) {
	if change.Password != nil {
		if err := d.sessions.Permit(ctx, by.Credential, privilege.MakeCredential); err != nil {
			return nil, err
		}
	}
	return d.Prepare(ctx, change)
}

// Prepare vets a change and hashes its password, which is too slow to do inside an update.
func (d *Directory) Prepare(ctx context.Context, change UserChange) (Edit, error) {
	var hash, domain string
	setEnds, err := d.prepareEnds(change.Until)
	if err != nil {
		return nil, err
	}
	if change.Email != nil && *change.Email != "" {
		if domain, err = policy.EmailDomain(*change.Email); err != nil {
			return nil, invalid("Email", err)
		}
	}
	if change.Password != nil {
		if hash, err = password.Hash(ctx, *change.Password); err != nil {
			return nil, err
		}
	}
	return func(user *store.User) error {
		// The same address keeps its domain, which a provider may have withheld.
		if change.Email != nil && *change.Email != user.Email {
			user.Email, user.Domain, user.OwnEmail = *change.Email, domain, false
		}
		if hash != "" {
			user.PasswordHash, user.Lapsed = hash, false
		}
		assign(&user.DisplayName, change.DisplayName)
		assign(&user.Disabled, change.Disabled)
		assign(&user.Service, change.Service)
		for kind, names := range map[string][]string{policy.Group: change.Groups, policy.Org: change.Orgs, policy.Role: change.Roles} {
			if names != nil {
				user.Set(kind, "", names)
			}
		}
		if user.Service && hash != "" {
			return refusal.Invalid("A service account cannot sign in, so it takes no password. Give it a token.")
		}
		return setEnds(user)
	}, nil
}

func assign[T any](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// AddUser makes a user inside an update.
func (d *Directory) AddUser(tx *store.Tx, by audit.Actor, name string, edit Edit) (*store.User, error) {
	tx.Needs(store.Whole)
	if err := policy.CheckUserName(name); err != nil {
		return nil, invalid("User name", err)
	}
	_, err := tx.UserNamed(name)
	if err := absent(err, "user", name); err != nil {
		return nil, err
	}
	blank := store.User{ID: uuid.NewString(), Name: name, CreatedAt: d.env.Now()}
	user := blank
	if err := d.apply(&blank, &user, edit); err != nil {
		return nil, err
	}
	if err := d.vetHandOver(tx, by, gainsAdmin(&blank, &user)); err != nil {
		return nil, err
	}
	if err := tx.SaveUser(nil, &user); err != nil {
		return nil, err
	}
	if err := d.audit.Record(tx, by, "user.create", name, describeChange(&blank, &user)); err != nil {
		return nil, err
	}
	return &user, d.notices.Post(tx, notify.Notice{
		Event: "user.create", User: name, Text: "New user: " + name, URL: d.env.Settings.URL + "/admin/users/" + url.PathEscape(name),
	})
}

// EditUser changes a user inside an update, and ends their sessions if the change calls for it.
func (d *Directory) EditUser(tx *store.Tx, by audit.Actor, user *store.User, edit Edit) error {
	before := *user
	if err := d.apply(&before, user, edit); err != nil {
		return err
	}
	detail := describeChange(&before, user)
	if detail == "" {
		return nil
	}
	if err := d.vetHandOver(tx, by, gainsAdmin(&before, user) || user.Email != before.Email); err != nil {
		return err
	}
	if err := claimNames(tx, &before, user); err != nil {
		return err
	}
	// Locking out a stolen account must always be possible from the command line,
	// where it can also be undone; so must what a provider withdraws.
	reversible := by == audit.CommandLine && user.Disabled || user.Lapsed || user.SwitchedOff
	if !isLastingAdmin(user) && !reversible {
		if err := keepAnAdmin(tx, &before); err != nil {
			return err
		}
	}
	if user.PasswordHash != before.PasswordHash || session.CanSignIn(user) != nil {
		if err := d.sessions.EndAll(tx, user.ID); err != nil {
			return err
		}
	}
	// For good: enabling a stolen account again must not revive the thief's token.
	if user.Disabled && !before.Disabled || user.SwitchedOff && !before.SwitchedOff {
		if err := tx.DeleteAPITokensOf(user.ID); err != nil {
			return err
		}
	}
	if err := tx.SaveUser(&before, user); err != nil {
		return err
	}
	if err := endLinksAfterEdit(tx, &before, user); err != nil {
		return err
	}
	// The address can reset the password, so the former one must hear of a change.
	if user.Email != before.Email && (user.OwnEmail || before.PasswordHash != "") {
		if err := d.notices.Alert(tx, &before, by.Language, notify.EmailChanged); err != nil {
			return err
		}
	}
	if user.PasswordHash != before.PasswordHash {
		if err := d.notices.Alert(tx, &before, by.Language, notify.PasswordChanged); err != nil {
			return err
		}
	}
	return d.audit.Record(tx, by, "user.update", user.Name, detail)
}

// claimNames has an edit run alone if it takes an address or founds a team, since
// others decide by whether those are free.
func claimNames(tx *store.Tx, before, user *store.User) error {
	if user.Email != before.Email {
		tx.Needs(store.Whole)
	}
	gained := store.User{Memberships: missingFrom(before, user)}
	for _, kind := range []string{policy.Group, policy.Org} {
		names := gained.Names(kind)
		existing, err := tx.ExistingNames(kind, names)
		if err != nil {
			return err
		}
		if len(existing) < len(names) {
			tx.Needs(store.Whole)
		}
	}
	return nil
}

func (d *Directory) apply(before, user *store.User, edit Edit) error {
	if err := edit(user); err != nil {
		return err
	}
	if err := plaintext.Check(user.DisplayName, policy.MaxDisplayName); err != nil {
		return invalid("Display name", err)
	}
	if len(user.Memberships) > MaxMemberships {
		return refusal.Invalid("A user can have at most %d groups, organisations and roles.", MaxMemberships)
	}
	for _, m := range user.Memberships {
		if err := policy.CheckTeamName(m.Name); (m.Kind == policy.Group || m.Kind == policy.Org) && err != nil {
			return invalid(fmt.Sprintf("Name of %s %.40q", m.Kind, m.Name), err)
		}
	}
	return d.vetRoles(before, user)
}

// vetRoles checks the roles that are new, and drops those bound within a team
// that the user has left, so that rejoining does not bring them back.
func (d *Directory) vetRoles(before, user *store.User) error {
	had, teams := before.Names(policy.Role), policy.Subject{Groups: user.Names(policy.Group), Orgs: user.Names(policy.Org)}
	var kept []string
	for _, binding := range user.Names(policy.Role) {
		_, held := slices.BinarySearch(had, binding)
		check := d.env.Snapshot().KnownRole
		if held {
			check = policy.CheckName
		}
		role, within, err := policy.SplitWithin(binding, check)
		switch {
		case err != nil:
			return invalid(fmt.Sprintf("Role %.80q", binding), err)
		case teams.BelongsTo(within):
			kept = append(kept, policy.JoinWithin(role, within))
		case !held:
			return refusal.Invalid("The role %q needs the user to be in %s. Add them to it.", binding, within)
		}
	}
	user.Set(policy.Role, "", kept)
	user.Set(store.FormerRole, "", slices.DeleteFunc(user.Names(store.FormerRole), func(binding string) bool {
		role, within, _ := strings.Cut(binding, "@")
		// Holding the role again replaces the record only if that lifts no deny rule.
		return !teams.BelongsTo(within) || slices.Contains(kept, binding) && len(d.liftedByReturn(role)) == 0
	}))
	return nil
}

// DeleteUser removes a user and ends all that is theirs.
func (d *Directory) DeleteUser(ctx context.Context, by audit.Actor, ref Ref) error {
	_, err := d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error { return d.RemoveUser(tx, by, user) })
	return err
}

// RemoveUser is DeleteUser inside [Directory.UpdateAlone].
func (d *Directory) RemoveUser(tx *store.Tx, by audit.Actor, user *store.User) error {
	tx.Needs(store.Whole) // rules may name them
	if err := keepAnAdmin(tx, user); err != nil {
		return err
	}
	if err := d.sessions.EndAll(tx, user.ID); err != nil {
		return err
	}
	if err := endLinksAfterRemoval(tx, user); err != nil {
		return err
	}
	if err := d.release(tx, by, UserName(user.Name)); err != nil {
		return err
	}
	if err := tx.DeleteUser(user.ID); err != nil {
		return err
	}
	return d.audit.Record(tx, by, "user.delete", user.Name, "")
}
