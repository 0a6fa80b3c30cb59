package ldap

import (
	"maps"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// A user who exceeds one of these limits is refused. A partial list could leave out a group that a deny rule names.
const (
	maxGroups  = 5000
	maxNesting = 16
)

// membersPerSearch keeps a filter small enough for every server to accept.
const membersPerSearch = 100

// groupSearch collects the groups of one user. It follows nested groups one level at a time.
type groupSearch struct {
	*reader
	user *goldap.Entry
	// visited holds the lower-case DNs of the groups found so far, so that a cycle ends.
	visited map[string]bool
	// names holds the names of the groups to return.
	names map[string]bool
}

// groupsOf returns the sorted names of a user's groups.
func (r *reader) groupsOf(user *directoryUser) ([]string, error) {
	g := groupSearch{reader: r, user: user.entry, visited: map[string]bool{}, names: map[string]bool{}}
	if r.hasCustomGroupSearch() {
		groups, err := g.searchGroups(fill(r.settings.GroupFilter, config.PersonDN, user.DN, config.PersonUsername, user.Username))
		if err != nil {
			return nil, err
		}
		g.addNames(groups)
	} else if err := g.followMemberships(); err != nil {
		return nil, err
	}
	delete(g.names, "")
	return slices.Sorted(maps.Keys(g.names)), nil
}

// hasCustomGroupSearch reports whether "group_filter" refers to the user, and so replaces the built-in search.
func (r *reader) hasCustomGroupSearch() bool {
	filter := r.settings.GroupFilter
	return strings.Contains(filter, config.PersonDN) || strings.Contains(filter, config.PersonUsername)
}

// followMemberships finds the groups that contain the user, then the groups that contain those, and so on.
func (g groupSearch) followMemberships() error {
	filters := g.memberFilters(g.user.DN)
	if g.kind.extraGroupFilters != nil {
		filters = append(filters, g.kind.extraGroupFilters(g.user)...)
	}
	for depth := 1; len(filters) > 0; depth++ {
		newDNs, err := g.searchLevel(filters)
		if err != nil {
			return err
		}
		if !g.kind.nestedGroups {
			return nil
		}
		if depth == 1 {
			newDNs = append(newDNs, g.addMemberOf()...)
		}
		if len(g.visited) > maxGroups {
			return g.tooManyGroups()
		}
		if len(newDNs) > 0 && depth > maxNesting {
			return unusableEntry(g.user, "is in groups nested more than %d deep", maxNesting)
		}
		filters = g.memberFilters(newDNs...)
	}
	return nil
}

// memberFilters returns filters for the groups that list any of the DNs as a member.
func (g groupSearch) memberFilters(dns ...string) []string {
	var filters []string
	for _, dn := range dns {
		for _, attribute := range g.kind.memberAttributes {
			filters = append(filters, equal(attribute, dn))
		}
	}
	return filters
}

// searchLevel adds the groups that match any of the filters, and returns the DNs of those not visited before. A group
// that "group_filter" excludes is not added, but its DN is returned, so the groups that contain it are still found.
func (g groupSearch) searchLevel(filters []string) ([]string, error) {
	var newDNs []string
	for batch := range slices.Chunk(filters, membersPerSearch) {
		filter := allOf(g.kind.groupFilter, anyOf(batch...))
		groups, err := g.searchGroups(filter)
		if err != nil {
			return nil, err
		}
		for _, group := range groups {
			if g.visit(group.DN) {
				newDNs = append(newDNs, group.DN)
			}
		}
		if len(groups) > 0 && g.settings.GroupFilter != "" {
			groups, err = g.searchGroups(allOf(filter, g.settings.GroupFilter))
			if err != nil {
				return nil, err
			}
		}
		g.addNames(groups)
	}
	return newDNs, nil
}

// addMemberOf adds the groups that appear only in the user's memberOf attribute, and returns their DNs. These are dynamic
// groups, and groups that the service account may not read. Only their DN is known, so they never match a "group_filter".
func (g groupSearch) addMemberOf() []string {
	base, err := goldap.ParseDN(g.settings.GroupBaseDN)
	if err != nil {
		return nil
	}
	var newDNs []string
	for _, dn := range g.user.GetEqualFoldAttributeValues("memberOf") {
		group, err := goldap.ParseDN(dn)
		if err != nil {
			continue
		}
		if !base.AncestorOfFold(group) {
			continue
		}
		if !g.visit(dn) {
			continue
		}
		newDNs = append(newDNs, dn)
		if g.settings.GroupFilter == "" {
			g.names[rdnValue(dn, g.attributes.GroupName)] = true
		}
	}
	return newDNs
}

// visit marks a group as visited, and reports whether this is the first time.
func (g groupSearch) visit(dn string) bool {
	dn = strings.ToLower(dn)
	if g.visited[dn] {
		return false
	}
	g.visited[dn] = true
	return true
}

func (g groupSearch) addNames(groups []*goldap.Entry) {
	for _, group := range groups {
		g.names[primaryValue(group, g.attributes.GroupName)] = true
	}
}

// searchGroups returns all groups that match a filter. It fails instead of returning a truncated list.
func (g groupSearch) searchGroups(filter string) ([]*goldap.Entry, error) {
	groups, truncated, err := g.search(g.settings.GroupBaseDN, filter, maxGroups, g.attributes.GroupName)
	if err != nil {
		return nil, err
	}
	if truncated && len(groups) < maxGroups {
		return nil, unusableEntry(g.user, `is in more groups than the %d that the server lists for "bind_dn"; raise its size limit`, len(groups))
	}
	if truncated {
		return nil, g.tooManyGroups()
	}
	return groups, nil
}

func (g groupSearch) tooManyGroups() error {
	return unusableEntry(g.user, "is in more than %d groups", maxGroups)
}
