package directory

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// What happens to the rules when a provider's group ends or gets another local name.

// maxSweptAtOnce bounds the empty teams that one sweep removes, since it holds up other writers.
const maxSweptAtOnce = 500

// EndProviderGroup removes a group that its provider has deleted or renamed, with the members that
// admins added. If it stayed for them, the provider's next group of that name would inherit its rules.
func (s *Accounts) EndProviderGroup(tx *store.Tx, by audit.Actor, team *store.Team) error {
	name := registry.Name{Kind: team.Kind, Value: team.Name}
	// The provider is not told where the rules are.
	if uses := rulesBlockingRemoval(s.env.Snapshot(), name); len(uses) > 0 {
		return refusal.New(http.StatusConflict, "A rule denies the %s. An administrator must change that rule first.", describeName(name)).
			Because(errors.New(listUses(uses)))
	}
	hasOthers, err := tx.Teams().HasOtherMembers(team, team.Provider)
	if err != nil {
		return err
	}
	detail := ""
	if hasOthers {
		detail = "also for the members that the provider did not add"
	}
	return s.removeTeam(tx, by, name, detail)
}

// removeTeam is the one way in which a group or an organisation ends.
func (b *backend) removeTeam(tx *store.Tx, by audit.Actor, name registry.Name, detail string) error {
	members, err := tx.Memberships().UserIDs(name.Kind, name.Value, 1)
	if err != nil {
		return err
	}
	wasEmpty := len(members) == 0
	if err := b.rules.releaseName(tx, by, name); err != nil {
		return err
	}
	remove := tx.Teams().Delete
	if wasEmpty {
		remove = tx.Teams().DeleteEmpty
	}
	if err := remove(name.Kind, name.Value); err != nil {
		return err
	}
	return b.audit.Record(tx, by, name.Kind+".delete", name.Value, detail)
}

// FollowGroupPrefix comes after a provider's members have moved from a team to one with a new prefix.
// The deny rules go on stopping them. The allow rules end with the team, unless it has other members.
func (s *Accounts) FollowGroupPrefix(tx *store.Tx, old *store.Team, group store.ProviderGroup, newName string) error {
	provider := group.Provider
	from := registry.Name{Kind: old.Kind, Value: old.Name}
	oldRule := old.Kind + ":" + old.Name
	newRule := old.Kind + ":" + newName
	denying := rulesBlockingRemoval(s.env.Snapshot(), from)
	detail := fmt.Sprintf("the provider %s has a new group prefix, so what denies %s denies %s too", provider, oldRule, newRule)
	err := s.rules.editOwners(tx, audit.Background, denying, detail, func(body ruleLists) {
		addBeside(body.Denying(), oldRule, newRule)
	})
	if err != nil {
		return err
	}
	declared := slices.DeleteFunc(slices.Clone(denying), func(use registry.Reference) bool { return !use.Declared })
	// A rule for a role that is bound within the group is not copied, since its holders lose that role.
	stale := slices.DeleteFunc(slices.Clone(denying), func(use registry.Reference) bool { return !use.Declared && use.Rule == oldRule })
	if len(stale) > 0 {
		s.env.Log.Warn(fmt.Sprintf("the provider %s has a new group prefix, so these rules no longer name its group: %s. Write %s.",
			provider, listUses(stale), newRule))
	}
	// If the config file does not deny the new name anywhere, its author has not seen this yet.
	usesOfNewName := rulesBlockingRemoval(s.env.Snapshot(), registry.Name{Kind: old.Kind, Value: newName})
	deniesNewName := slices.ContainsFunc(usesOfNewName, func(use registry.Reference) bool {
		return use.Declared
	})
	if len(declared) > 0 && !deniesNewName {
		if err := tx.ProviderGroups().DenyMembers(group, oldRule); err != nil {
			return err
		}
	}

	hasOthers, err := tx.Teams().HasOtherMembers(old, provider)
	if err != nil {
		return err
	}
	if hasOthers || old.Provider != provider {
		return nil
	}
	return s.rules.removeAllowRules(tx, audit.Background, from)
}

// RemoveEmpty removes the groups and organisations that a provider's logins brought, and that are now empty.
// One stays while a rule names it, an admin has described it, or SCIM keeps it.
func (s *Teams) RemoveEmpty(ctx context.Context) error {
	unused, err := s.unusedTeams(s.store.ReadForSearch(ctx))
	if err != nil {
		return err
	}
	if len(unused) == 0 {
		return nil
	}
	return s.update(ctx, func(tx *store.Tx) error {
		unused, err := s.unusedTeams(tx.Reader)
		if err != nil {
			return err
		}
		for _, name := range unused {
			if err := s.removeTeam(tx, audit.Background, name, "its provider has no member left in it"); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Teams) unusedTeams(r *store.Reader) ([]registry.Name, error) {
	empty, err := r.Teams().EmptyFromProviders()
	if err != nil {
		return nil, err
	}
	if len(empty) == 0 {
		return nil, nil
	}
	snapshot := s.env.Snapshot()
	inUse := map[registry.Name]bool{}
	for _, use := range snapshot.References(anyUse) {
		inUse[use.Name] = true
	}
	for provider, recorded := range snapshot.ConfigRecord.SignIn.Providers {
		groups, err := r.SCIM().AllGroups(provider)
		if err != nil {
			return nil, err
		}
		for _, group := range groups {
			inUse[registry.Name{Kind: policy.Group, Value: recorded.GroupPrefix + group.Name}] = true
			inUse[registry.Name{Kind: policy.Group, Value: recorded.GroupPrefix + group.ExternalID}] = true
		}
	}
	var unused []registry.Name
	for _, team := range empty {
		name := registry.Name{Kind: team.Kind, Value: team.Name}
		if !inUse[name] && len(unused) < maxSweptAtOnce {
			unused = append(unused, name)
		}
	}
	return unused, nil
}
