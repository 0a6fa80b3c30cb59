package policy

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// The kinds of rule.
const (
	Anyone     = "anyone"
	SignedIn   = "signed-in"
	User       = "user"
	Group      = "group"
	Org        = "org"
	Role       = "role"
	Domain     = "domain"
	Permission = "permission"
	Scope      = "scope"
	Network    = "network"
)

// Nobody is not a kind of rule. It is the value of an app's claim that is always false, and replaces a rule whose user,
// team or role was removed. The claim is kept because an app that is not sent it may keep the last value that it saw.
const Nobody = "nobody"

// RuleKinds lists every kind of rule. [ParseRule] refuses any other.
var RuleKinds = []string{Anyone, SignedIn, User, Group, Org, Role, Domain, Permission, Scope, Network}

const ruleForms = "write anyone, signed-in, user:NAME, group:NAME, org:NAME, role:NAME, " +
	"domain:DOMAIN, permission:P, scope:S or network:CIDR"

// secondRule detects two rules written as one. A group's name may contain spaces and commas, so the text would
// otherwise be accepted as one rule, which in a deny list would stop nobody.
var secondRule = regexp.MustCompile(`(?i)[\s,;](signed-in$|(user|group|org|role|domain|permission|scope|network):)`)

// Rule is one entry of a [List].
type Rule struct {
	Kind   string
	Value  string
	Within string // "group:NAME" or "org:NAME", for a role or a permission
}

// ParseRule parses a rule such as "group:staff" or "role:owner@org:acme".
func ParseRule(text string) (Rule, error) {
	kind, value, hasValue := strings.Cut(text, ":")
	rule := Rule{Kind: Fold(strings.TrimSpace(kind)), Value: strings.TrimSpace(value)}
	if !slices.Contains(RuleKinds, rule.Kind) {
		return Rule{}, fmt.Errorf("%q is not a rule: %s", text, ruleForms)
	}
	var err error
	switch rule.Kind {
	case Anyone, SignedIn:
		if hasValue {
			err = fmt.Errorf("write %s with nothing after it", rule.Kind)
		}
	case User:
		err = CheckUserName(rule.Value)
		rule.Value = Fold(rule.Value)
	case Group, Org:
		err = CheckTeamName(rule.Value)
	case Role:
		rule.Value, rule.Within, err = SplitWithin(rule.Value, CheckName)
	case Permission:
		rule.Value, rule.Within, err = SplitWithin(rule.Value, Catalogue{}.Check)
	case Scope:
		err = CheckScope(rule.Value)
	case Domain:
		rule.Value, err = ParseDomain(strings.TrimPrefix(rule.Value, "@"))
	case Network:
		var network netip.Prefix
		network, err = ParseNetwork(rule.Value)
		rule.Value = network.String()
	default:
		err = errors.New(ruleForms)
	}
	if secondRule.MatchString(strings.TrimSpace(value)) {
		err = errors.New("it looks like two: make each an item of its own in the list")
	}
	if err != nil {
		return Rule{}, fmt.Errorf("%q is not a rule: %w", text, err)
	}
	return rule, nil
}

func (r Rule) String() string {
	if r.Value == "" {
		return r.Kind
	}
	return r.Kind + ":" + JoinWithin(r.Value, r.Within)
}

// SplitWithin parses "NAME", "NAME@group:G" or "NAME@org:O", and validates NAME with check.
func SplitWithin(text string, check func(string) error) (name, within string, err error) {
	name, within, bound := strings.Cut(text, "@")
	if err := check(name); err != nil {
		return name, "", err
	}
	if !bound {
		return name, "", nil
	}
	kind, team, _ := strings.Cut(within, ":")
	if kind != Group && kind != Org {
		return "", "", errors.New("after @, write group:NAME or org:NAME")
	}
	team = strings.TrimSpace(team)
	return name, kind + ":" + team, CheckTeamName(team)
}

// JoinWithin undoes SplitWithin.
func JoinWithin(name, within string) string {
	if within == "" {
		return name
	}
	return name + "@" + within
}

// ParseNetwork parses an address or a CIDR range.
func ParseNetwork(text string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(text)
	if err != nil {
		address, addressErr := netip.ParseAddr(strings.Trim(text, "[]"))
		if addressErr != nil {
			return netip.Prefix{}, errors.New("write an address or a range, such as 10.0.0.0/8")
		}
		network = netip.PrefixFrom(address, address.BitLen())
	}
	// Client addresses are converted from IPv4-mapped IPv6 to IPv4, so a mapped range would never match.
	if address := network.Addr(); address.Is4In6() && network.Bits() >= 96 {
		network = netip.PrefixFrom(address.Unmap(), network.Bits()-96)
	}
	return network.Masked(), nil
}
