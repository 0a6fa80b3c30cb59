package policy

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"slices"
	"sort"
	"unique"
)

// List is a list of rules, indexed so that its length hardly matters.
// The nil List matches nothing.
type List struct {
	anyone, signedIn bool
	// sieve has a bit for each name below. With thousands of sites a list is
	// rarely in the processor's cache, and this rules out most names unread.
	sieve    uint64
	names    []name // by hash
	networks []networkRule

	membershipRule string // any rule that a partial subject might match
	Rules          []Rule
}

// name is something that a subject may have, and the rule that asks for it.
type name struct {
	hash              uint64
	kind, value, rule string
}

type networkRule struct {
	network netip.Prefix
	text    string
}

var seed = maphash.MakeSeed()

func sieveBit(hash uint64) uint64 { return 1 << (hash % 64) }

// NewList indexes rules. A permission becomes the roles that hold it, so a
// request never walks permissions.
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
	slices.SortStableFunc(list.names, func(a, b name) int { return cmp.Compare(a.hash, b.hash) })
	return list
}

func (l *List) add(kind, value, rule string) {
	hash := maphash.String(seed, value)
	// Sites repeat the same few names, which stay in the cache if they are shared.
	l.names = append(l.names, name{hash: hash, kind: unique.Make(kind).Value(), value: unique.Make(value).Value(), rule: rule})
	l.sieve |= sieveBit(hash)
}

// find returns a rule that asks for any of the values, or "".
func (l *List) find(kind string, values ...string) string {
	for _, value := range values {
		hash := maphash.String(seed, value)
		if l.sieve&sieveBit(hash) == 0 {
			continue
		}
		i := sort.Search(len(l.names), func(i int) bool { return l.names[i].hash >= hash })
		for ; i < len(l.names) && l.names[i].hash == hash; i++ {
			if l.names[i].kind == kind && l.names[i].value == value {
				return l.names[i].rule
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
	return cmp.Or(
		l.find(User, who.Name),
		l.find(Role, who.Roles...),
		l.find(Org, who.Orgs...),
		l.find(Domain, who.Domain),
		l.find(Scope, who.Scopes...),
	)
}

// admitsAnybody reports a match that owes nothing to who is asking.
func (l *List) admitsAnybody(req *Request) bool { return l.Match(&Request{Address: req.Address}) != "" }

// asksWho reports that signing in could bring a match.
func (l *List) asksWho() bool { return len(l.Rules) > len(l.networks) }

// exempts is Match for a list that lifts a second factor. Nothing of a subject counts while it owes one.
func (l *List) exempts(req *Request) bool {
	if req.Who != nil && req.Who.OwesFactor() {
		return l.admitsAnybody(req)
	}
	return l.Match(req) != ""
}

// forbids is Match for a deny list: what is unknown counts against the request.
func (l *List) forbids(req *Request) (rule string, doubt bool) {
	if rule := l.Match(req); l == nil || rule != "" {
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

// Stopping lists every rule of a deny list that stops a subject for who they are, and would not stop just anybody.
func (l *List) Stopping(who *Subject, roles Roles) []string {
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
