package policy

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"slices"
	"sort"
	"unique"
)

// List is a list of rules, indexed so that the time to match hardly depends on its length. The nil List matches
// nothing.
type List struct {
	anyone   bool
	signedIn bool
	// filter is a Bloom filter of the entries' values. With thousands of sites a list is rarely in the processor's
	// cache, and the filter rules out most values without reading the entries.
	filter   uint64
	entries  []entry // sorted by hash
	networks []networkRule

	membershipRule string // a rule that a subject with incomplete memberships might match
	Rules          []Rule
}

// entry is a value that a subject may have, such as a group's name, and the rule that it matches.
type entry struct {
	hash  uint64
	kind  string
	value string
	rule  string
}

type networkRule struct {
	network netip.Prefix
	text    string
}

var seed = maphash.MakeSeed()

func filterBit(hash uint64) uint64 { return 1 << (hash % 64) }

// NewList indexes rules. It expands each permission to the roles that hold it, so that matching a request never has to
// search permissions.
func NewList(rules []Rule, roles Roles) *List {
	list := &List{Rules: rules}
	for _, rule := range rules {
		text := rule.String()
		switch rule.Kind {
		case Anyone:
			list.anyone = true
		case SignedIn:
			list.signedIn = true
		case Network:
			list.networks = append(list.networks, networkRule{network: netip.MustParsePrefix(rule.Value), text: text})
		case Role, Permission:
			holders := []string{rule.Value}
			if rule.Kind == Permission {
				holders = roles.Granting(rule.Value)
			}
			for _, role := range holders {
				list.add(Role, role, text)
				list.add(Role, JoinWithin(role, rule.Within), text)
			}
			list.membershipRule = text
		case Group, Org:
			list.add(rule.Kind, rule.Value, text)
			list.membershipRule = text
		default:
			list.add(rule.Kind, rule.Value, text)
		}
	}
	slices.SortStableFunc(list.entries, func(a, b entry) int { return cmp.Compare(a.hash, b.hash) })
	return list
}

func (l *List) add(kind, value, rule string) {
	hash := maphash.String(seed, value)
	// Many sites use the same few names. Interning them keeps them in the processor's cache.
	l.entries = append(l.entries, entry{hash: hash, kind: unique.Make(kind).Value(), value: unique.Make(value).Value(), rule: rule})
	l.filter |= filterBit(hash)
}

// find returns a rule of the kind that matches any of the values, or "".
func (l *List) find(kind string, values ...string) string {
	for _, value := range values {
		hash := maphash.String(seed, value)
		if l.filter&filterBit(hash) == 0 {
			continue
		}
		i := sort.Search(len(l.entries), func(i int) bool { return l.entries[i].hash >= hash })
		for ; i < len(l.entries) && l.entries[i].hash == hash; i++ {
			if l.entries[i].kind == kind && l.entries[i].value == value {
				return l.entries[i].rule
			}
		}
	}
	return ""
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
	if rule := l.find(Group, who.Groups...); rule != "" {
		return rule
	}
	if rule := l.find(User, who.Name); rule != "" {
		return rule
	}
	if rule := l.find(Role, who.Roles...); rule != "" {
		return rule
	}
	if rule := l.find(Org, who.Orgs...); rule != "" {
		return rule
	}
	if rule := l.find(Domain, who.Domain); rule != "" {
		return rule
	}
	return l.find(Scope, who.Scopes...)
}

// matchesAnonymous reports whether the request would match with nobody signed in.
func (l *List) matchesAnonymous(req *Request) bool {
	return l.Match(&Request{Address: req.Address}) != ""
}

// dependsOnSubject reports whether signing in could make a request match.
func (l *List) dependsOnSubject() bool { return len(l.Rules) > len(l.networks) }

// exempts is Match for a list of exemptions from a second factor. It ignores a subject that must have a second factor
// everywhere and has not presented one.
func (l *List) exempts(req *Request) bool {
	if req.Who != nil && req.Who.OwesFactor() {
		return l.matchesAnonymous(req)
	}
	return l.Match(req) != ""
}

// forbids is Match for a deny list, which fails closed. If the address is unknown, or the subject's memberships are
// incomplete, it returns a rule that might match and sets uncertain.
func (l *List) forbids(req *Request) (rule string, uncertain bool) {
	if l == nil {
		return "", false
	}
	if rule := l.Match(req); rule != "" {
		return rule, false
	}
	if len(l.networks) > 0 && !req.Address.IsValid() {
		return l.networks[0].text, true
	}
	if req.Who != nil && len(req.Who.Former) > 0 {
		for _, rule := range l.Rules {
			if slices.Contains(req.Who.Former, rule.String()) || slices.Contains(req.Who.Former, rule.Kind+":"+rule.Value) {
				return rule.String(), false
			}
		}
	}
	if req.Who != nil && req.Who.Partial {
		return l.membershipRule, true
	}
	return "", false
}

// MatchingDenyRules returns the rules of a deny list that match a subject in particular. It leaves out anyone, signed-in and
// network rules, which do not depend on who the subject is.
func (l *List) MatchingDenyRules(who *Subject, roles Roles) []string {
	if l == nil {
		return nil
	}
	var stopping []string
	for _, rule := range l.Rules {
		if rule.Kind == Anyone || rule.Kind == SignedIn || rule.Kind == Network {
			continue
		}
		matched, _ := NewList([]Rule{rule}, roles).forbids(&Request{Who: who})
		if matched != "" {
			stopping = append(stopping, matched)
		}
	}
	return stopping
}
