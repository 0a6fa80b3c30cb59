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

// Name identifies something that rules can refer to: a user, a group, an organisation, a role, a permission
// or an app. It also identifies the site or the app that owns a rule.
type Name struct {
	Kind  string
	Value string
}

// ListKind identifies a list of rules by its key in the config file.
type ListKind string

// The kinds of list.
const (
	Allow   ListKind = "allow"
	Deny    ListKind = "deny"
	Require ListKind = "require"
	Unless  ListKind = "second_factor_unless"
	Apps    ListKind = "apps"
	Scopes  ListKind = "scope_rules"
	Claims  ListKind = "claims"
)

// Reference is one occurrence of a name in the rules of a site or an app.
type Reference struct {
	Name
	Owner    Name
	Declared bool   // the owner is in the config file
	Place    string // where in the owner, such as a path or a scope
	List     ListKind
	Rule     string
	level    *policy.Level // distinguishes path entries that differ only in their methods
}

func (u Reference) String() string {
	text := fmt.Sprintf("%s %s in the %s %s%s", u.List, u.Rule, u.Owner.Kind, u.Owner.Value, u.Place)
	if u.Declared {
		text += " (config file)"
	}
	return text
}

// owner is a site or an app that has rules. A stored one is an owner even while the config file
// overrides it, because it takes effect again if it is removed from the file.
type owner struct {
	Name
	declared bool
	rules    *policy.Site
	app      *config.AppRules // nil for a site
}

func (s *Snapshot) addOwner(o owner) {
	s.owners = append(s.owners, o)
	for reference := range o.references {
		switch {
		case reference.Kind == policy.Group:
			s.namedGroups[reference.Value] = true
		case reference.Kind == policy.Permission && reference.List == Deny:
			s.deniedPermissions[reference.Value] = true
		}
	}
}

// references iterates over all references in the owner's rules.
func (o owner) references(yield func(Reference) bool) {
	for _, app := range o.rules.Apps {
		reference := Reference{
			Name:     Name{Kind: store.AppDefinition, Value: app},
			Owner:    o.Name,
			Declared: o.declared,
			List:     Apps,
			Rule:     app,
		}
		if !yield(reference) {
			return
		}
	}
	for _, list := range o.lists() {
		if list.rules == nil {
			continue
		}
		for _, rule := range list.rules.Rules {
			for _, name := range namesIn(rule) {
				reference := Reference{
					Name:     name,
					Owner:    o.Name,
					Declared: o.declared,
					Place:    list.place,
					List:     list.kind,
					Rule:     rule.String(),
					level:    list.level,
				}
				if !yield(reference) {
					return
				}
			}
		}
	}
}

// ruleList is a list of rules, with its location in a site or an app.
type ruleList struct {
	level *policy.Level
	place string
	kind  ListKind
	rules *policy.List // may be nil
}

func (o owner) lists() []ruleList {
	var lists []ruleList
	levels := append([]*policy.Level{&o.rules.Level}, o.rules.Paths...)
	for _, level := range levels {
		place := level.Place()
		lists = append(lists,
			ruleList{level: level, place: place, kind: Allow, rules: level.Allow},
			ruleList{level: level, place: place, kind: Deny, rules: level.Deny},
			ruleList{level: level, place: place, kind: Require, rules: level.Require},
			ruleList{level: level, place: place, kind: Unless, rules: level.SecondFactorUnless},
		)
	}
	if o.app == nil {
		return lists
	}
	for _, scope := range slices.Sorted(maps.Keys(o.app.Scopes)) {
		lists = append(lists, ruleList{place: " (scope " + scope + ")", kind: Scopes, rules: o.app.Scopes[scope]})
	}
	for _, claim := range o.app.Claims {
		lists = append(lists, ruleList{place: " (claim " + claim.Name + ")", kind: Claims, rules: claim.Rule})
	}
	return lists
}

func namesIn(rule policy.Rule) []Name {
	var names []Name
	switch rule.Kind {
	case policy.User, policy.Group, policy.Org, policy.Role, policy.Permission:
		names = append(names, Name{Kind: rule.Kind, Value: rule.Value})
	}
	if kind, team, bound := strings.Cut(rule.Within, ":"); bound {
		names = append(names, Name{Kind: kind, Value: team})
	}
	return names
}

// References lists the references that match. All code that needs to know what refers to a name goes through it.
func (s *Snapshot) References(matches func(Reference) bool) []Reference {
	var references []Reference
	for _, o := range s.owners {
		for reference := range o.references {
			if matches(reference) {
				references = append(references, reference)
			}
		}
	}
	return references
}

// ReferencesTo lists the references to one name.
func (s *Snapshot) ReferencesTo(name Name) []Reference {
	return s.References(func(reference Reference) bool { return reference.Name == name })
}

// IsStored reports whether an admin made a role or an app, though the config file may override it.
func (s *Snapshot) IsStored(name Name) bool {
	return s.stored[name]
}
