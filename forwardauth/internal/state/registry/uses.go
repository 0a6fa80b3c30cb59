package registry

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Name is something that rules can go by: a user, a group, an organisation, a
// role, a permission or an app. As an owner of rules, it is a site or an app.
type Name struct{ Kind, Value string }

// List is the part that a list of rules plays.
type List string

// The lists.
const (
	Allow   List = "allow"
	Deny    List = "deny"
	Require List = "require"
	Unless  List = "second_factor_unless"
	Apps    List = "apps"
	Scopes  List = "scope_rules"
	Claims  List = "claims"
)

// Use is one mention of a name in the rules of a site or an app.
type Use struct {
	Name
	Owner    Name
	Declared bool   // the owner is in the config file
	Place    string // within the owner
	List     List
	Rule     string
	level    *policy.Level // tells apart the entries that differ only in their methods
}

func (u Use) String() string {
	text := fmt.Sprintf("%s %s in the %s %s%s", u.List, u.Rule, u.Owner.Kind, u.Owner.Value, u.Place)
	if u.Declared {
		text += " (config file)"
	}
	return text
}

// owner is a site or an app. A stored one that the config file overrides counts
// too: it comes into force again when the file lets go.
type owner struct {
	Name
	declared bool
	rules    *policy.Site
	app      *config.AppRules // nil for a site
}

func (s *Snapshot) addOwner(o owner) {
	s.owners = append(s.owners, o)
	for use := range o.uses {
		if use.Kind == policy.Group {
			s.namedGroups[use.Value] = true
		} else if use.Kind == policy.Permission && use.List == Deny {
			s.deniedPermissions[use.Value] = true
		}
	}
}

func (o owner) uses(yield func(Use) bool) {
	for _, app := range o.rules.Apps {
		if !yield(Use{
			Name:     Name{Kind: store.AppDefinition, Value: app},
			Owner:    o.Name,
			Declared: o.declared,
			Place:    "",
			List:     Apps,
			Rule:     app,
			level:    nil,
		}) {
			return
		}
	}
	for _, list := range o.lists() {
		for i := 0; list.rules != nil && i < len(list.rules.Rules); i++ {
			rule := list.rules.Rules[i]
			for _, name := range namesIn(rule) {
				if !yield(Use{
					Name:     name,
					Owner:    o.Name,
					Declared: o.declared,
					Place:    list.place,
					List:     list.part,
					Rule:     rule.String(),
					level:    list.level,
				}) {
					return
				}
			}
		}
	}
}

type placedList struct {
	level *policy.Level
	place string
	part  List
	rules *policy.List // may be nil
}

func (o owner) lists() (lists []placedList) {
	for _, level := range append([]*policy.Level{&o.rules.Level}, o.rules.Paths...) {
		place := level.Place()
		lists = append(
			lists,
			placedList{level: level, place: place, part: Allow, rules: level.Allow},
			placedList{level: level, place: place, part: Deny, rules: level.Deny},
			placedList{
				level: level,
				place: place,
				part:  Require,
				rules: level.Require,
			},
			placedList{level: level, place: place, part: Unless, rules: level.SecondFactorUnless},
		)
	}
	if o.app == nil {
		return lists
	}
	for _, scope := range slices.Sorted(maps.Keys(o.app.Scopes)) {
		lists = append(lists, placedList{level: nil, place: " (scope " + scope + ")", part: Scopes, rules: o.app.Scopes[scope]})
	}
	for _, claim := range o.app.Claims {
		lists = append(lists, placedList{level: nil, place: " (claim " + claim.Name + ")", part: Claims, rules: claim.Rule})
	}
	return lists
}

func namesIn(rule policy.Rule) (names []Name) {
	switch rule.Kind {
	case policy.User, policy.Group, policy.Org, policy.Role, policy.Permission:
		names = append(names, Name{Kind: rule.Kind, Value: rule.Value})
	}
	if kind, team, bound := strings.Cut(rule.Within, ":"); bound {
		names = append(names, Name{Kind: kind, Value: team})
	}
	return names
}

// Uses lists the mentions for which keep is true. It is the one place that
// knows what refers to a name.
func (s *Snapshot) Uses(keep func(Use) bool) (uses []Use) {
	for _, o := range s.owners {
		for use := range o.uses {
			if keep(use) {
				uses = append(uses, use)
			}
		}
	}
	return uses
}

// UsesOf lists the mentions of one name.
func (s *Snapshot) UsesOf(name Name) []Use {
	return s.Uses(func(use Use) bool { return use.Name == name })
}

// IsStored reports whether an admin made a role or an app, though the config file may override it.
func (s *Snapshot) IsStored(name Name) bool { return s.stored[name] }
