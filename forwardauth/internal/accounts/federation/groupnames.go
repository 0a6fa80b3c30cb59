package federation

import (
	"errors"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A provider can report the same group in a login and over SCIM. SCIM gives the group a display name and an external
// ID, and the groups claim of a login may contain either: Entra, for example, sends IDs. With the provider's
// prefix in front, each of them can be the name of a local team. This file keeps those teams' members the same.

// idSpellings lists the ways in which a provider may write an external ID. Systems disagree about the case of a GUID.
func idSpellings(id string) []string {
	if id == "" {
		return nil
	}
	if uuid.Validate(id) != nil {
		return []string{id}
	}
	return slices.Compact(slices.Sorted(slices.Values([]string{id, strings.ToLower(id), strings.ToUpper(id)})))
}

// groupNamer derives the local names of one provider's groups.
type groupNamer struct {
	provider *connector.Provider
	prefix   string
}

func newGroupNamer(env *core.Env, p *connector.Provider) groupNamer {
	return groupNamer{provider: p, prefix: env.Snapshot().GroupPrefix(p.Provider)}
}

func (n groupNamer) named(ownName string) store.ProviderGroup {
	return store.ProviderGroup{Provider: n.provider.Name, Kind: policy.Group, Name: ownName, Team: n.prefix + ownName}
}

// allNames lists every name under which a SCIM group may have members, beginning with its display name.
// It omits an external ID that is also another group's display name.
func (n groupNamer) allNames(r *store.Reader, group *store.ProvisionedGroup) ([]store.ProviderGroup, error) {
	others, err := r.SCIM().GroupsByNameOrExternalID(n.provider.Name, idSpellings(group.ExternalID))
	if err != nil {
		return nil, err
	}
	return n.namesGiven(others, group), nil
}

// namesGiven is allNames without the query. Others must include every group whose name is this group's external ID.
func (n groupNamer) namesGiven(others []*store.ProvisionedGroup, group *store.ProvisionedGroup) []store.ProviderGroup {
	names := []store.ProviderGroup{n.named(group.Name)}
	for _, id := range idSpellings(group.ExternalID) {
		taken := slices.ContainsFunc(others, func(other *store.ProvisionedGroup) bool { return other.Name == id && other.ID != group.ID })
		if id != group.Name && !taken {
			names = append(names, n.named(id))
		}
	}
	return names
}

// inUse returns the names for which the provider has created a team. Members get only those,
// so an external ID that no login and no rule has used stays out of the identity headers.
func (n groupNamer) inUse(r *store.Reader, names []store.ProviderGroup) ([]store.ProviderGroup, error) {
	var teams []string
	for _, name := range names {
		teams = append(teams, name.Team)
	}
	created, err := r.Teams().NamedByProvider(n.provider.Name, teams)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(names), func(name store.ProviderGroup) bool { return !slices.Contains(created, name.Team) }), nil
}

// spreadMembers copies the members under each name in from to every one of names that is in use.
func (n groupNamer) spreadMembers(tx *store.Tx, from, names []store.ProviderGroup) error {
	used, err := n.inUse(tx.Reader, names)
	if err != nil {
		return err
	}
	for _, to := range used {
		for _, other := range from {
			if other == to {
				continue
			}
			if err := tx.ProviderGroups().CopyMembers(other, to); err != nil {
				return err
			}
		}
	}
	return nil
}

// withOtherNames returns the groups of a login, plus the other names that SCIM has given to the same groups.
func (n groupNamer) withOtherNames(r *store.Reader, claims []string) ([]string, error) {
	var spellings []string
	for _, claim := range claims {
		spellings = append(spellings, idSpellings(claim)...)
	}
	groups, err := r.SCIM().GroupsByNameOrExternalID(n.provider.Name, spellings)
	if err != nil {
		return nil, err
	}
	var ids []string
	for _, group := range groups {
		ids = append(ids, idSpellings(group.ExternalID)...)
	}
	others, err := r.SCIM().GroupsByNameOrExternalID(n.provider.Name, ids)
	if err != nil {
		return nil, err
	}
	var candidates []store.ProviderGroup
	for _, group := range groups {
		names := n.namesGiven(others, group)
		if slices.ContainsFunc(names, func(name store.ProviderGroup) bool { return slices.Contains(claims, name.Name) }) {
			candidates = append(candidates, names...)
		}
	}
	used, err := n.inUse(r, candidates)
	if err != nil {
		return nil, err
	}
	all := slices.Clone(claims)
	for _, name := range used {
		all = append(all, name.Name)
	}
	return all, nil
}

// adoptIDs creates a team for a SCIM group's external ID the first time a login uses that ID, and copies the members into it.
func (n groupNamer) adoptIDs(tx *store.Tx, claims []string) error {
	var teams, spellings []string
	for _, claim := range claims {
		teams = append(teams, n.prefix+claim)
	}
	existing, err := tx.Teams().ExistingNames(policy.Group, teams)
	if err != nil {
		return err
	}
	for _, claim := range claims {
		if !slices.Contains(existing, n.prefix+claim) {
			spellings = append(spellings, idSpellings(claim)...)
		}
	}
	groups, err := tx.SCIM().GroupsByNameOrExternalID(n.provider.Name, spellings)
	if err != nil {
		return err
	}
	for _, group := range groups {
		tx.RequireScope(store.GlobalScope)
		names, err := n.allNames(tx.Reader, group)
		if err != nil {
			return err
		}
		for _, name := range names {
			if !slices.Contains(claims, name.Name) || policy.CheckTeamName(name.Team) != nil {
				continue
			}
			if _, err := ensureTeam(tx, n.provider, name.Kind, name.Team); err != nil {
				return err
			}
		}
		if err := n.spreadMembers(tx, names, names); err != nil {
			return err
		}
	}
	return nil
}

// ensureTeam creates a team for a provider unless it exists, and reports whether the team belongs to that provider.
func ensureTeam(tx *store.Tx, p *connector.Provider, kind, name string) (bool, error) {
	team, err := tx.Teams().ByName(kind, name)
	if errors.Is(err, store.ErrNotFound) {
		return true, tx.Teams().Save(&store.Team{Kind: kind, Name: name, Provider: p.Name})
	}
	if err != nil {
		return false, err
	}
	return team.Provider == p.Name, nil
}
