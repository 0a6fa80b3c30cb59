package directory

import (
	"context"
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

// Accounts changes accounts inside a transaction that its caller runs. Every change to an account passes through AddUser,
// EditUser or RemoveUser, whether an admin, the user, a provider's login or SCIM asks for it. So the checks, the audit
// event and the end of the credentials that depended on the old state each exist once.
type Accounts struct {
	*backend
}

// UpdateGlobal runs a transaction that locks the whole store, and starts with the current rules.
func (s *Accounts) UpdateGlobal(ctx context.Context, change func(*store.Tx) error) error {
	return s.update(ctx, change)
}

// UpdateBulk is UpdateGlobal for a change of very many records, which may take minutes.
func (s *Accounts) UpdateBulk(ctx context.Context, change func(*store.Tx) error) error {
	return s.store.UpdateBulk(ctx, s.withCurrentRules(ctx, change))
}

// MaxMemberships bounds a user's groups, organisations and roles together.
const MaxMemberships = 5000

// Edit changes a user's record in memory.
type Edit func(*store.User) error

// AddUser makes a user inside an update.
func (s *Accounts) AddUser(tx *store.Tx, by audit.Actor, name string, edit Edit) (*store.User, error) {
	tx.RequireScope(store.GlobalScope)
	if err := policy.CheckUserName(name); err != nil {
		return nil, errInvalidField("User name", err)
	}
	_, err := tx.Users().ByName(name)
	if err := refuseExisting(err, "user", name); err != nil {
		return nil, err
	}
	blank := store.User{ID: uuid.NewString(), Name: name, CreatedAt: s.env.Now(), SignIn: store.SignInMethods{AwaitsProviderLink: true}}
	user := blank
	if err := s.apply(&blank, &user, edit); err != nil {
		return nil, err
	}
	if err := s.checkTransferOfControl(tx, by, &blank, &user); err != nil {
		return nil, err
	}
	if err := tx.Users().Save(nil, &user); err != nil {
		return nil, err
	}
	if err := s.audit.Record(tx, by, "user.create", name, describeChange(&blank, &user)); err != nil {
		return nil, err
	}
	return &user, s.notices.Post(tx, notify.Notice{
		Event: "user.create", User: name, Text: "New user: " + name, URL: s.env.Settings.URL + "/admin/users/" + url.PathEscape(name),
	})
}

// EditUser changes a user inside an update, and ends the credentials that depended on what the change takes away.
func (s *Accounts) EditUser(tx *store.Tx, by audit.Actor, user *store.User, edit Edit) error {
	// Otherwise joining a team again could bring back the roles that ended with the earlier membership.
	if err := s.removeExpiredMemberships(tx, user); err != nil {
		return err
	}
	before := *user
	if err := s.apply(&before, user, edit); err != nil {
		return err
	}
	detail := describeChange(&before, user)
	if detail == "" && before.SignIn == user.SignIn {
		return nil
	}
	if err := s.checkTransferOfControl(tx, by, &before, user); err != nil {
		return err
	}
	if err := lockForNewNames(tx, &before, user); err != nil {
		return err
	}
	// Even the last admin may be blocked by a provider, or disabled from the command line. It must
	// always be possible to lock a stolen account, and the command line can enable it again.
	blockedByProvider := user.SCIMBlock != store.NotBlocked || user.ProviderBlock != store.NotBlocked
	mayBlockLastAdmin := by == audit.CommandLine && user.Disabled || blockedByProvider
	if !isLastingAdmin(user) && !mayBlockLastAdmin {
		if err := keepAnAdmin(tx, &before); err != nil {
			return err
		}
	}
	if err := s.endDependents(tx, &before, user); err != nil {
		return err
	}
	if err := tx.Users().Save(&before, user); err != nil {
		return err
	}
	if err := s.alertOwner(tx, by, &before, user); err != nil {
		return err
	}
	if detail == "" {
		return nil
	}
	return s.audit.Record(tx, by, "user.update", user.Name, detail)
}

// endDependents deletes the credentials that depended on what a change takes away.
// Undoing the change, such as enabling a stolen account again, must not revive them.
func (s *Accounts) endDependents(tx *store.Tx, before, user *store.User) error {
	if user.PasswordHash != before.PasswordHash || session.CanSignIn(user) != nil {
		if err := s.sessions.EndAll(tx, user.ID); err != nil {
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
func (s *Accounts) alertOwner(tx *store.Tx, by audit.Actor, before, user *store.User) error {
	// The address can reset the password, so the former one must hear of a change.
	if user.Email != before.Email && (user.EmailSource == store.EmailFromUser || before.SignIn.Password) {
		if err := s.notices.Alert(tx, before, by.Language, notify.EmailChanged); err != nil {
			return err
		}
	}
	if user.PasswordHash != before.PasswordHash {
		return s.notices.Alert(tx, before, by.Language, notify.PasswordChanged)
	}
	return nil
}

// lockForNewNames locks the whole store if an edit takes an address or creates a team, since
// other transactions decide by whether those are free.
func lockForNewNames(tx *store.Tx, before, user *store.User) error {
	if user.Email != before.Email {
		tx.RequireScope(store.GlobalScope)
	}
	gained := store.User{Memberships: store.MembershipsNotIn(before.Memberships, user.Memberships)}
	for _, kind := range []string{policy.Group, policy.Org} {
		names := gained.Names(kind)
		existing, err := tx.Teams().ExistingNames(kind, names)
		if err != nil {
			return err
		}
		if len(existing) < len(names) {
			tx.RequireScope(store.GlobalScope)
		}
	}
	return nil
}

// apply runs an edit, and checks the record that results.
func (s *Accounts) apply(before, user *store.User, edit Edit) error {
	if err := edit(user); err != nil {
		return err
	}
	if user.Service {
		user.SignIn.AwaitsProviderLink = false
	}
	if err := plaintext.Check(user.DisplayName, policy.MaxDisplayName); err != nil {
		return errInvalidField("Display name", err)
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
			return errInvalidField(fmt.Sprintf("Name of %s %.40q", m.Kind, m.Name), err)
		}
	}
	return s.checkRoles(before, user)
}

// checkRoles checks the roles that are new, and drops those bound within a team
// that the user has left, so that rejoining does not bring them back.
func (s *Accounts) checkRoles(before, user *store.User) error {
	had := before.Names(policy.Role)
	teams := policy.Subject{Groups: user.Names(policy.Group), Orgs: user.Names(policy.Org)}
	var kept []string
	for _, binding := range user.Names(policy.Role) {
		_, held := slices.BinarySearch(had, binding)
		check := s.env.Snapshot().KnownRole
		if held {
			check = policy.CheckName
		}
		role, within, err := policy.SplitWithin(binding, check)
		switch {
		case err != nil:
			return errInvalidField(fmt.Sprintf("Role %.80q", binding), err)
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
		return !teams.BelongsTo(within) || slices.Contains(kept, m.Name) && len(denyRulesLiftedByReturn(s.env.Snapshot(), role)) == 0
	})
	return nil
}

// RemoveUser removes a user and ends all their credentials. It locks the whole store.
func (s *Accounts) RemoveUser(tx *store.Tx, by audit.Actor, user *store.User) error {
	tx.RequireScope(store.GlobalScope) // rules may name them
	if err := keepAnAdmin(tx, user); err != nil {
		return err
	}
	if err := s.sessions.EndAll(tx, user.ID); err != nil {
		return err
	}
	if err := endLinksAfterRemoval(tx, user); err != nil {
		return err
	}
	if err := s.rules.releaseName(tx, by, UserName(user.Name)); err != nil {
		return err
	}
	detail, err := s.keepDenials(tx, user)
	if err != nil {
		return err
	}
	if err := tx.Users().Delete(user.ID); err != nil {
		return err
	}
	return s.audit.Record(tx, by, "user.delete", user.Name, detail)
}
