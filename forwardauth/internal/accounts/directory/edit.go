package directory

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Every change to an account passes through AddUser, EditUser or RemoveUser, whoever asks for it: an admin, the
// user, a provider's login or SCIM. So the checks, the audit event and the end of what depended on the old state exist once.

// MaxMemberships bounds a user's groups, organisations and roles together.
const MaxMemberships = 5000

// Edit changes a user's record in memory.
type Edit func(*store.User) error

// AddUser makes a user inside an update.
func (d *Directory) AddUser(tx *store.Tx, by audit.Actor, name string, edit Edit) (*store.User, error) {
	tx.Needs(store.Whole)
	if err := policy.CheckUserName(name); err != nil {
		return nil, invalid("User name", err)
	}
	_, err := tx.Users().ByName(name)
	if err := absent(err, "user", name); err != nil {
		return nil, err
	}
	blank := store.User{ID: uuid.NewString(), Name: name, CreatedAt: d.env.Now(), SignIn: store.SignInMethods{Claim: true}}
	user := blank
	if err := d.apply(&blank, &user, edit); err != nil {
		return nil, err
	}
	if err := d.checkHandOver(tx, by, &blank, &user); err != nil {
		return nil, err
	}
	if err := tx.Users().Save(nil, &user); err != nil {
		return nil, err
	}
	if err := d.audit.Record(tx, by, "user.create", name, describeChange(&blank, &user)); err != nil {
		return nil, err
	}
	return &user, d.notices.Post(tx, notify.Notice{
		Event: "user.create", User: name, Text: "New user: " + name, URL: d.env.Settings.URL + "/admin/users/" + url.PathEscape(name),
	})
}

// EditUser changes a user inside an update, and ends the credentials that the change takes the ground from.
func (d *Directory) EditUser(tx *store.Tx, by audit.Actor, user *store.User, edit Edit) error {
	// Otherwise joining a team again could bring back the roles that ended with the earlier membership.
	if err := d.removeEndedOf(tx, user); err != nil {
		return err
	}
	before := *user
	if err := d.apply(&before, user, edit); err != nil {
		return err
	}
	detail := describeChange(&before, user)
	if detail == "" && before.SignIn == user.SignIn {
		return nil
	}
	if err := d.checkHandOver(tx, by, &before, user); err != nil {
		return err
	}
	if err := claimNames(tx, &before, user); err != nil {
		return err
	}
	// Locking out a stolen account must always be possible from the command line,
	// where it can also be undone; so must what a provider withdraws.
	blockedByProvider := user.SCIMBlock != store.NotBlocked || user.ProviderBlock != store.NotBlocked
	reversible := by == audit.CommandLine && user.Disabled || blockedByProvider
	if !isLastingAdmin(user) && !reversible {
		if err := keepAnAdmin(tx, &before); err != nil {
			return err
		}
	}
	if err := d.endDependents(tx, &before, user); err != nil {
		return err
	}
	if err := tx.Users().Save(&before, user); err != nil {
		return err
	}
	if err := d.alertOwner(tx, by, &before, user); err != nil {
		return err
	}
	if detail == "" {
		return nil
	}
	return d.audit.Record(tx, by, "user.update", user.Name, detail)
}

// endDependents deletes the credentials that depended on what a change takes away.
// Undoing the change, such as enabling a stolen account again, must not revive them.
func (d *Directory) endDependents(tx *store.Tx, before, user *store.User) error {
	if user.PasswordHash != before.PasswordHash || session.CanSignIn(user) != nil {
		if err := d.sessions.EndAll(tx, user.ID); err != nil {
			return err
		}
	}
	if !user.Active() && user.Blocked() != before.Blocked() {
		if err := tx.APITokens().DeleteOfUser(user.ID); err != nil {
			return err
		}
	}
	return endLinksAfterEdit(tx, before, user)
}

// alertOwner mails a user's former address about a change that could be a takeover.
func (d *Directory) alertOwner(tx *store.Tx, by audit.Actor, before, user *store.User) error {
	// The address can reset the password, so the former one must hear of a change.
	if user.Email != before.Email && (user.EmailSource == store.EmailFromUser || before.SignIn.Password) {
		if err := d.notices.Alert(tx, before, by.Language, notify.EmailChanged); err != nil {
			return err
		}
	}
	if user.PasswordHash != before.PasswordHash {
		return d.notices.Alert(tx, before, by.Language, notify.PasswordChanged)
	}
	return nil
}

// claimNames has an edit run alone if it takes an address or founds a team, since
// others decide by whether those are free.
func claimNames(tx *store.Tx, before, user *store.User) error {
	if user.Email != before.Email {
		tx.Needs(store.Whole)
	}
	gained := store.User{Memberships: store.MembershipsNotIn(before.Memberships, user.Memberships)}
	for _, kind := range []string{policy.Group, policy.Org} {
		names := gained.Names(kind)
		existing, err := tx.Teams().ExistingNames(kind, names)
		if err != nil {
			return err
		}
		if len(existing) < len(names) {
			tx.Needs(store.Whole)
		}
	}
	return nil
}

// apply runs an edit, and checks the record that results.
func (d *Directory) apply(before, user *store.User, edit Edit) error {
	if err := edit(user); err != nil {
		return err
	}
	if user.Service {
		user.SignIn.Claim = false
	}
	if err := plaintext.Check(user.DisplayName, policy.MaxDisplayName); err != nil {
		return invalid("Display name", err)
	}
	// Only what is new is checked, so that no stored value can keep an account from being blocked.
	gained := store.MembershipsNotIn(before.Memberships, user.Memberships)
	if len(gained) > 0 && len(user.Memberships) > MaxMemberships {
		return refusal.Invalid("A user can have at most %d groups, organisations and roles.", MaxMemberships)
	}
	for _, m := range gained {
		if !m.IsTeam() {
			continue
		}
		if err := policy.CheckTeamName(m.Name); err != nil {
			return invalid(fmt.Sprintf("Name of %s %.40q", m.Kind, m.Name), err)
		}
	}
	return d.checkRoles(before, user)
}

// checkRoles checks the roles that are new, and drops those bound within a team
// that the user has left, so that rejoining does not bring them back.
func (d *Directory) checkRoles(before, user *store.User) error {
	had := before.Names(policy.Role)
	teams := policy.Subject{Groups: user.Names(policy.Group), Orgs: user.Names(policy.Org)}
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
	user.SetLocal(policy.Role, kept)
	user.RemoveMemberships(func(m store.Membership) bool {
		if m.Kind != store.FormerRole {
			return false
		}
		role, within, _ := strings.Cut(m.Name, "@")
		// Holding the role again replaces the record only if that lifts no deny rule.
		return !teams.BelongsTo(within) || slices.Contains(kept, m.Name) && len(d.liftedByReturn(role)) == 0
	})
	return nil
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
	detail, err := d.keepDenials(tx, user)
	if err != nil {
		return err
	}
	if err := tx.Users().Delete(user.ID); err != nil {
		return err
	}
	return d.audit.Record(tx, by, "user.delete", user.Name, detail)
}

// describeChange says, for the audit log, how two records differ. It returns "" if they do not.
func describeChange(before, after *store.User) string {
	var parts []string
	note := func(changed bool, format string, args ...any) {
		if changed {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	note(before.PasswordHash != after.PasswordHash, "password set")
	note(before.Disabled != after.Disabled, "disabled: %t", after.Disabled)
	note(before.Service != after.Service, "service account: %t", after.Service)
	note(before.ProviderBlock != after.ProviderBlock, "withdrawn by provider: %t", after.ProviderBlock != store.NotBlocked)
	note(before.SCIMBlock != after.SCIMBlock, "switched off by provider: %t", after.SCIMBlock != store.NotBlocked)
	note(before.Email != after.Email || before.Domain != after.Domain, "email: %q", after.Email)
	newOwner := before.EmailSource != after.EmailSource || before.EmailProvider != after.EmailProvider
	note(
		newOwner && before.Email == after.Email,
		"email asserted by: %s",
		strings.TrimSpace(string(after.EmailSource)+" "+after.EmailProvider),
	)
	note(before.DisplayName != after.DisplayName, "display name: %q", after.DisplayName)
	note(before.Particulars != after.Particulars, "given name, family name or picture")

	gained := rolesFirst(store.MembershipsNotIn(before.Memberships, after.Memberships))
	for _, m := range gained {
		note(m.EndsAt.IsZero(), "+%s", describeMembership(m))
		note(!m.EndsAt.IsZero(), "+%s until %s", describeMembership(m), formatEnd(m.EndsAt))
	}
	for _, m := range rolesFirst(store.MembershipsNotIn(after.Memberships, before.Memberships)) {
		// One that only got another end is noted above.
		stays := slices.ContainsFunc(gained, func(other store.Membership) bool {
			return other.Kind == m.Kind && other.Name == m.Name && other.Source == m.Source && other.Provider == m.Provider
		})
		note(!stays, "-%s", describeMembership(m))
	}
	return strings.Join(parts, ", ")
}

func describeMembership(m store.Membership) string {
	if m.Kind == store.Denial {
		return "denied as " + m.Rule()
	}
	return m.Rule()
}

// rolesFirst sorts in place, since the log cuts a long line short.
func rolesFirst(memberships []store.Membership) []store.Membership {
	slices.SortStableFunc(memberships, func(a, b store.Membership) int { return strings.Compare(b.Kind, a.Kind) })
	return memberships
}
