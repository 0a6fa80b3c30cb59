package policy

import (
	"maps"
	"net/netip"
	"slices"
)

// Roles maps each role to its permissions.
type Roles map[string][]string

// Granting lists the roles that hold a permission.
func (r Roles) Granting(permission string) []string {
	var names []string
	for name, permissions := range r {
		if slices.Contains(permissions, permission) {
			names = append(names, name)
		}
	}
	return names
}

// List is an allow or deny list, indexed so that its length hardly matters.
// The nil List matches nothing.
type List struct {
	anyone, signedIn                            bool
	users, domains, groups, orgs, roles, scopes index
	networks                                    []networkRule
	membershipRule                              string // any rule that a partial subject might match
	Rules                                       []Rule
}

type networkRule struct {
	network netip.Prefix
	text    string
}

// NewList indexes rules. A permission becomes the roles that hold it, so a
// request never walks permissions.
func NewList(rules []Rule, roles Roles) *List {
	list := &List{Rules: rules}
	values := map[string]map[string]string{User: {}, Domain: {}, Group: {}, Org: {}, Role: {}, Scope: {}}
	for _, rule := range rules {
		text := rule.String()
		switch rule.Kind {
		case Anyone:
			list.anyone = true
		case SignedIn:
			list.signedIn = true
		case Network:
			list.networks = append(list.networks, networkRule{netip.MustParsePrefix(rule.Value), text})
		case Role, Permission:
			names := []string{rule.Value}
			if rule.Kind == Permission {
				names = roles.Granting(rule.Value)
			}
			for _, name := range names {
				values[Role][name] = text
				values[Role][JoinWithin(name, rule.Within)] = text
			}
			list.membershipRule = text
		case Group, Org:
			values[rule.Kind][rule.Value] = text
			list.membershipRule = text
		default:
			values[rule.Kind][rule.Value] = text
		}
	}
	list.users, list.domains = newIndex(values[User]), newIndex(values[Domain])
	list.groups, list.orgs = newIndex(values[Group]), newIndex(values[Org])
	list.roles, list.scopes = newIndex(values[Role]), newIndex(values[Scope])
	return list
}

// Match returns a rule that the request satisfies, or "".
func (l *List) Match(req *Request) string {
	if l == nil {
		return ""
	}
	if l.anyone {
		return Anyone
	}
	for _, rule := range l.networks {
		if rule.network.Contains(req.Address) {
			return rule.text
		}
	}
	who := req.Who
	if who == nil {
		return ""
	}
	if l.signedIn && who.Name != "" {
		return SignedIn
	}
	if rule := l.groups.findAny(who.Groups); rule != "" {
		return rule
	}
	if rule := l.users.find(who.Name); rule != "" {
		return rule
	}
	if rule := l.roles.findAny(who.Roles); rule != "" {
		return rule
	}
	if rule := l.orgs.findAny(who.Orgs); rule != "" {
		return rule
	}
	if rule := l.domains.find(who.Domain); rule != "" {
		return rule
	}
	return l.scopes.findAny(who.Scopes)
}

// forbids is Match for a deny list: what is unknown counts against the request.
func (l *List) forbids(req *Request) (rule string, doubt bool) {
	if rule := l.Match(req); l == nil || rule != "" {
		return rule, false
	}
	if len(l.networks) > 0 && !req.Address.IsValid() {
		return l.networks[0].text, true
	}
	if req.Who != nil && req.Who.Partial {
		return l.membershipRule, true
	}
	return "", false
}

// index holds sorted values and, beside each, the rule that named it.
type index struct {
	values, rules []string
}

func newIndex(ruleByValue map[string]string) index {
	x := index{values: slices.Sorted(maps.Keys(ruleByValue))}
	for _, value := range x.values {
		x.rules = append(x.rules, ruleByValue[value])
	}
	return x
}

func (x *index) find(value string) string {
	if i, found := slices.BinarySearch(x.values, value); found {
		return x.rules[i]
	}
	return ""
}

// findAny walks the shorter of the two sorted lists and searches the longer.
func (x *index) findAny(held []string) string {
	if len(held) < len(x.values) {
		for _, value := range held {
			if rule := x.find(value); rule != "" {
				return rule
			}
		}
		return ""
	}
	for i, value := range x.values {
		if _, found := slices.BinarySearch(held, value); found {
			return x.rules[i]
		}
	}
	return ""
}
