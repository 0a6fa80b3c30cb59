package federation

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxGroups = 20_000
	// maxMembersListed limits the members in one response, across all its groups.
	maxMembersListed = 200_000
	// maxMembersAudited is how many added or removed members one audit event lists by name.
	maxMembersAudited = 20
)

// Group is a group as its provider sent it.
type Group struct {
	ID         string
	Name       string
	ExternalID string
	// Members holds user IDs. It is filled in only on request.
	Members  []string
	Created  time.Time
	Modified time.Time
}

// GroupChange describes a change to a group. A nil field leaves the value as it is.
type GroupChange struct {
	Name       *string
	ExternalID *string
	// Members maps a user ID to true to add the user, or to false to remove them.
	Members map[string]bool
	// OnlyThese also removes every member who is not in Members.
	OnlyThese bool
}

// Groups returns a page of the provider's groups, and how many match in all.
func (pr *Provisioner) Groups(ctx context.Context, q Query, withMembers bool) (groups []Group, total int, err error) {
	r := pr.reader(ctx, q)
	rows, total, err := r.SCIM().Groups(pr.storeQuery(q))
	if err != nil {
		return nil, 0, err
	}
	listed := 0
	for _, row := range rows {
		group := Group{ID: row.ID, Name: row.Name, ExternalID: row.ExternalID, Created: row.CreatedAt, Modified: row.ModifiedAt}
		if withMembers {
			name := pr.namer().named(row.Name)
			group.Members, err = pr.shared.store.ReadForSearch(ctx).ProviderGroups().SCIMMembers(name)
			if err != nil {
				return nil, 0, err
			}
		}
		listed += len(group.Members)
		if listed > maxMembersListed {
			return nil, 0, refusal.Invalid(
				"An answer lists at most %d members. Ask for fewer groups, or with excludedAttributes=members.",
				maxMembersListed,
			)
		}
		groups = append(groups, group)
	}
	return groups, total, nil
}

// Group returns one of the provider's groups.
func (pr *Provisioner) Group(ctx context.Context, id string, withMembers bool) (Group, error) {
	groups, _, err := pr.Groups(ctx, Query{ID: id, Limit: 1}, withMembers)
	if err != nil {
		return Group{}, err
	}
	if len(groups) == 0 || groups[0].ID != id {
		return Group{}, noGroup(id)
	}
	return groups[0], nil
}

func noGroup(id string) error { return refusal.NotFound("There is no group %.80q.", id) }

func (pr *Provisioner) namer() groupNamer { return newGroupNamer(pr.shared.env, pr.provider) }

func (pr *Provisioner) findGroup(r *store.Reader, id string) (*store.ProvisionedGroup, error) {
	rows, _, err := r.SCIM().Groups(pr.storeQuery(Query{ID: id, Limit: 1}))
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 || rows[0].ID != id {
		return nil, noGroup(id)
	}
	return rows[0], nil
}

// AddGroup creates a group and returns its ID.
func (pr *Provisioner) AddGroup(ctx context.Context, change GroupChange) (string, error) {
	id := uuid.NewString()
	// Providers create a group empty and fill it later. Until then, the members that logins have added must stay.
	change.OnlyThese = false
	return id, pr.shared.directory.UpdateGlobal(ctx, func(tx *store.Tx) error {
		_, total, err := tx.SCIM().Groups(pr.storeQuery(Query{}))
		if err != nil {
			return err
		}
		if total >= maxGroups {
			return refusal.Invalid("A provider can have at most %d groups.", maxGroups)
		}
		empty := store.ProvisionedGroup{ID: id, Provider: pr.provider.Name, CreatedAt: pr.shared.env.Now()}
		return pr.saveGroup(tx, "group.create", empty, change)
	})
}

// ChangeGroup applies a change to a group atomically.
func (pr *Provisioner) ChangeGroup(ctx context.Context, id string, change GroupChange) error {
	return pr.shared.directory.UpdateGlobal(ctx, func(tx *store.Tx) error {
		group, err := pr.findGroup(tx.Reader, id)
		if err != nil {
			return err
		}
		return pr.saveGroup(tx, "group.update", *group, change)
	})
}

// RemoveGroup removes a group under all its names.
func (pr *Provisioner) RemoveGroup(ctx context.Context, id string) error {
	return pr.shared.directory.UpdateGlobal(ctx, func(tx *store.Tx) error {
		group, err := pr.findGroup(tx.Reader, id)
		if err != nil {
			return err
		}
		names, err := pr.namer().allNames(tx.Reader, group)
		if err != nil {
			return err
		}
		if err := pr.removeNames(tx, names); err != nil {
			return err
		}
		if err := tx.SCIM().DeleteGroup(id); err != nil {
			return err
		}
		return pr.shared.audit.Record(tx, pr.actor, "group.unprovision", names[0].Team, "")
	})
}

func (pr *Provisioner) saveGroup(tx *store.Tx, action string, before store.ProvisionedGroup, change GroupChange) error {
	group := before
	if change.Name != nil {
		group.Name = *change.Name
	}
	if change.ExternalID != nil {
		group.ExternalID = *change.ExternalID
	}
	namer := pr.namer()
	if err := checkIdentifiers("displayName", group.Name, policy.MaxTeamName-len(namer.prefix), group.ExternalID); err != nil {
		return err
	}
	names, err := namer.allNames(tx.Reader, &group)
	if err != nil {
		return err
	}
	if err := pr.adoptNamedIDs(tx, names); err != nil {
		return err
	}
	var details []string
	if group.Name != before.Name || group.ExternalID != before.ExternalID {
		if err := pr.rename(tx, &before, &group, names); err != nil {
			return err
		}
	}
	if group.Name != before.Name && before.Name != "" {
		details = append(details, fmt.Sprintf("was %q", namer.prefix+before.Name))
	}
	moves, err := pr.setMembers(tx, names, change)
	if err != nil {
		return err
	}
	details = append(details, moves...)
	if group == before && len(details) == 0 {
		return nil
	}
	group.ModifiedAt = pr.shared.env.Now()
	if err := tx.SCIM().SaveGroup(&group); err != nil {
		return err
	}
	return pr.shared.audit.Record(tx, pr.actor, action, names[0].Team, strings.Join(details, ", "))
}

// adoptNamedIDs creates a team for a group's external ID if a rule mentions that name and no such team exists.
func (pr *Provisioner) adoptNamedIDs(tx *store.Tx, names []store.ProviderGroup) error {
	for _, name := range names[1:] {
		if len(pr.shared.env.Snapshot().ReferencesTo(registry.Name{Kind: name.Kind, Value: name.Team})) == 0 {
			continue
		}
		_, err := tx.Teams().ByName(name.Kind, name.Team)
		exists := err == nil
		if exists {
			continue
		}
		if !errors.Is(err, store.ErrNotFound) {
			return err
		}
		if _, err := ensureTeam(tx, pr.provider, name.Kind, name.Team); err != nil {
			return err
		}
		if err := tx.ProviderGroups().CopyMembers(names[0], name); err != nil {
			return err
		}
	}
	return nil
}

// rename gives a new or changed group its names, and moves the members over from its former names.
// For the access rules, this is the same as removing one group and creating another.
func (pr *Provisioner) rename(tx *store.Tx, before, group *store.ProvisionedGroup, names []store.ProviderGroup) error {
	if group.Name != before.Name {
		if err := pr.checkGroupNameFree(tx.Reader, group); err != nil {
			return err
		}
		if err := pr.claimTeam(tx, names[0].Team); err != nil {
			return err
		}
	}
	var former []store.ProviderGroup
	if before.Name != "" {
		all, err := pr.namer().allNames(tx.Reader, before)
		if err != nil {
			return err
		}
		former = slices.DeleteFunc(all, func(name store.ProviderGroup) bool { return slices.Contains(names, name) })
	}
	if err := pr.namer().spreadMembers(tx, slices.Concat(former, names), names); err != nil {
		return err
	}
	return pr.removeNames(tx, former)
}

// checkGroupNameFree refuses a display name that another group has, or that is in use as another group's external ID.
func (pr *Provisioner) checkGroupNameFree(r *store.Reader, group *store.ProvisionedGroup) error {
	name := pr.namer().named(group.Name)
	others, _, err := r.SCIM().Groups(pr.storeQuery(Query{Name: group.Name, Limit: 1}))
	if err != nil {
		return err
	}
	inUse, err := pr.namer().inUse(r, []store.ProviderGroup{name})
	if err != nil {
		return err
	}
	if len(inUse) > 0 {
		byID, err := r.SCIM().GroupsByNameOrExternalID(pr.provider.Name, idSpellings(group.Name))
		if err != nil {
			return err
		}
		others = append(others, byID...)
	}
	if slices.ContainsFunc(others, func(other *store.ProvisionedGroup) bool { return other.ID != group.ID }) {
		return refusal.Conflict("There is a group %q already.", name.Team)
	}
	return nil
}

// claimTeam creates a team for the provider. It refuses a team that an admin or another provider
// created, because this provider's members would gain whatever access that team has.
func (pr *Provisioner) claimTeam(tx *store.Tx, name string) error {
	isOwn, err := ensureTeam(tx, pr.provider, policy.Group, name)
	if err != nil {
		return err
	}
	if !isOwn {
		return refusal.Conflict(
			`The group %q exists, and is not this provider's. Rename one of them, or give the provider a "group_prefix".`,
			name,
		)
	}
	return nil
}

// removeNames removes the provider's members under each name, and ends the teams that the provider created.
func (pr *Provisioner) removeNames(tx *store.Tx, names []store.ProviderGroup) error {
	for _, name := range names {
		members, err := tx.ProviderGroups().Members(name)
		if err != nil {
			return err
		}
		if err := tx.ProviderGroups().RemoveMembers(name, members); err != nil {
			return err
		}
		team, err := tx.Teams().ByName(name.Kind, name.Team)
		if errors.Is(err, store.ErrNotFound) {
			continue
		}
		if err != nil {
			return err
		}
		if team.Provider != pr.provider.Name {
			continue
		}
		if err := pr.shared.directory.EndProviderGroup(tx, pr.actor, team); err != nil {
			return err
		}
	}
	return nil
}

// setMembers applies the member changes and describes them for the audit log. It skips an ID that is not one
// of the provider's users. Refusing the request instead would also keep the members who should be removed.
func (pr *Provisioner) setMembers(tx *store.Tx, names []store.ProviderGroup, change GroupChange) ([]string, error) {
	named := slices.Sorted(maps.Keys(change.Members))
	known, err := tx.SCIM().UsersAmong(pr.provider.Name, named)
	if err != nil {
		return nil, err
	}
	unknown := len(named) - len(known)
	left, err := removeMembers(tx, names, change)
	if err != nil {
		return nil, err
	}
	joined, err := pr.addMembers(tx, names, slices.DeleteFunc(known, func(id string) bool { return !change.Members[id] }))
	if err != nil {
		return nil, err
	}

	details, err := describeMembers(tx.Reader, "-", left)
	if err != nil {
		return nil, err
	}
	added, err := describeMembers(tx.Reader, "+", joined)
	if err != nil {
		return nil, err
	}
	details = append(details, added...)
	if unknown > 0 {
		details = append(details, fmt.Sprintf("unknown members passed over: %d", unknown))
	}
	return details, nil
}

// removeMembers removes the members that a change excludes, and returns their IDs. It also removes
// memberships that came from a login, or those users would stay in the group until their next login.
func removeMembers(tx *store.Tx, names []store.ProviderGroup, change GroupChange) ([]string, error) {
	toRemove := slices.DeleteFunc(slices.Sorted(maps.Keys(change.Members)), func(id string) bool { return change.Members[id] })
	var left []string
	for _, name := range names {
		var present []string
		var err error
		if change.OnlyThese {
			present, err = tx.ProviderGroups().Members(name)
		} else {
			present, err = tx.ProviderGroups().MembersAmong(name, toRemove)
		}
		if err != nil {
			return nil, err
		}
		leaving := slices.DeleteFunc(present, func(id string) bool { return change.Members[id] })
		if err := tx.ProviderGroups().RemoveMembers(name, leaving); err != nil {
			return nil, err
		}
		left = append(left, leaving...)
	}
	slices.Sort(left)
	return slices.Compact(left), nil
}

// addMembers adds users to a group under each name that is in use, and returns the IDs of the new members.
func (pr *Provisioner) addMembers(tx *store.Tx, names []store.ProviderGroup, members []string) ([]string, error) {
	present, err := tx.ProviderGroups().SCIMMembersAmong(names[0], members)
	if err != nil {
		return nil, err
	}
	slices.Sort(present)
	joining := slices.DeleteFunc(members, func(id string) bool {
		_, isIn := slices.BinarySearch(present, id)
		return isIn
	})
	if len(joining) == 0 {
		return nil, nil
	}
	// An admin may have removed the team and created another with the same name.
	if err := pr.claimTeam(tx, names[0].Team); err != nil {
		return nil, err
	}
	used, err := pr.namer().inUse(tx.Reader, names)
	if err != nil {
		return nil, err
	}
	full, err := tx.Memberships().FullAmong(joining, directory.MaxMemberships-len(used)+1)
	if err != nil {
		return nil, err
	}
	if len(full) > 0 {
		return nil, refusal.Invalid("The user %s has %d groups, organisations and roles, which is the limit.", full[0], directory.MaxMemberships)
	}
	for _, name := range used {
		if err := tx.ProviderGroups().AddSCIMMembers(name, joining); err != nil {
			return nil, err
		}
	}
	return joining, nil
}

func describeMembers(r *store.Reader, sign string, ids []string) ([]string, error) {
	var parts []string
	for _, id := range ids[:min(len(ids), maxMembersAudited)] {
		name, err := r.Users().NameOf(id)
		if err != nil {
			return nil, err
		}
		parts = append(parts, sign+name)
	}
	if more := len(ids) - len(parts); more > 0 {
		parts = append(parts, fmt.Sprintf("%s%d more", sign, more))
	}
	return parts, nil
}
