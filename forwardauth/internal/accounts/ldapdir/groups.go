package ldapdir

import (
	"maps"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// Past a limit a person is refused. Part of their groups would not do, since a rule may deny one.
const (
	maxGroups  = 5000
	maxNesting = 16
)

// membersPerSearch keeps a filter to a size that every server takes.
const membersPerSearch = 100

// groupWalk goes from a person up through the groups that hold them, a level at a time.
type groupWalk struct {
	*reader
	person *ldap.Entry
	seen   map[string]bool // by DN; so a cycle ends
	found  map[string]bool // by name
}

func (r *reader) groupsOf(person *Person) (names []string, err error) {
	w := groupWalk{reader: r, person: person.entry, seen: map[string]bool{}, found: map[string]bool{}}
	if r.hasOwnGroupSearch() {
		var groups []*ldap.Entry
		groups, err = w.all(fill(r.settings.GroupFilter, config.PersonDN, person.DN, config.PersonUsername, person.Username))
		w.name(groups)
	} else {
		err = w.climb()
	}
	if err != nil {
		return nil, err
	}
	delete(w.found, "")
	return slices.Sorted(maps.Keys(w.found)), nil
}

func (r *reader) hasOwnGroupSearch() bool {
	return strings.Contains(r.settings.GroupFilter, config.PersonDN) || strings.Contains(r.settings.GroupFilter, config.PersonUsername)
}

func (w groupWalk) climb() error {
	level := w.holding(w.person.DN)
	if w.kind.otherGroups != nil {
		level = append(level, w.kind.otherGroups(w.person)...)
	}
	for depth := 1; len(level) > 0; depth++ {
		reached, err := w.step(level)
		if err != nil || !w.kind.nests {
			return err
		}
		if depth == 1 {
			reached = append(reached, w.memberOf()...)
		}
		if len(w.seen) > maxGroups {
			return w.tooMany()
		}
		if len(reached) > 0 && depth > maxNesting {
			return unusable(w.person, "is in groups nested more than %d deep", maxNesting)
		}
		level = w.holding(reached...)
	}
	return nil
}

// holding returns filters for the groups that list some entries.
func (w groupWalk) holding(dns ...string) (filters []string) {
	for _, dn := range dns {
		for _, attribute := range w.kind.members {
			filters = append(filters, equal(attribute, dn))
		}
	}
	return filters
}

// step takes the groups that any filter matches, and returns the DNs of those that are new.
// One that "group_filter" leaves out has no name, but still leads to the groups that hold it.
func (w groupWalk) step(filters []string) (reached []string, err error) {
	for some := range slices.Chunk(filters, membersPerSearch) {
		filter := allOf(w.kind.groups, anyOf(some...))
		groups, err := w.all(filter)
		for _, group := range groups {
			if w.isNew(group.DN) {
				reached = append(reached, group.DN)
			}
		}
		if len(groups) > 0 && w.settings.GroupFilter != "" {
			groups, err = w.all(allOf(filter, w.settings.GroupFilter))
		}
		if err != nil {
			return nil, err
		}
		w.name(groups)
	}
	return reached, nil
}

// memberOf takes the groups that only the person's entry tells of: dynamic ones, and those that
// the service account may not read. They are known by DN alone, so no "group_filter" can pass them.
func (w groupWalk) memberOf() (reached []string) {
	base, err := ldap.ParseDN(w.settings.GroupBaseDN)
	if err != nil {
		return nil
	}
	for _, dn := range w.person.GetEqualFoldAttributeValues("memberOf") {
		if group, err := ldap.ParseDN(dn); err == nil && base.AncestorOfFold(group) && w.isNew(dn) {
			reached = append(reached, dn)
			if w.settings.GroupFilter == "" {
				w.found[filedUnder(dn, w.names.GroupName)] = true
			}
		}
	}
	return reached
}

func (w groupWalk) isNew(dn string) bool {
	dn = strings.ToLower(dn)
	was := w.seen[dn]
	w.seen[dn] = true
	return !was
}

func (w groupWalk) name(groups []*ldap.Entry) {
	for _, group := range groups {
		w.found[nameIn(group, w.names.GroupName)] = true
	}
}

func (w groupWalk) all(filter string) ([]*ldap.Entry, error) {
	groups, more, err := w.search(w.settings.GroupBaseDN, filter, maxGroups, w.names.GroupName)
	switch {
	case more && len(groups) < maxGroups:
		return nil, unusable(w.person, `is in more groups than the %d that the server lists for "bind_dn"; raise its size limit`, len(groups))
	case more:
		return nil, w.tooMany()
	}
	return groups, err
}

func (w groupWalk) tooMany() error {
	return unusable(w.person, "is in more than %d groups", maxGroups)
}
