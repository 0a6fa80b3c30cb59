package accessreport

import (
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// named finds the users whom some rules name, by themselves or by a team or a role.
type named struct {
	ids []string
	// open says that the rules may admit others too: by signed-in, a domain or a network.
	open bool
	// partial says that there were more than the limit.
	partial bool
}

// findNamed looks through the allow lists of sites, and with every also through their other lists.
func findNamed(people *store.Reader, roles policy.Roles, sites []*policy.Site, every bool, limit int) (n named, err error) {
	var rules []policy.Rule
	for _, site := range sites {
		for _, level := range levelsOf(site) {
			allowing := rulesIn(level.Allow)
			n.open = n.open || slices.ContainsFunc(allowing, func(rule policy.Rule) bool {
				return slices.Contains([]string{policy.Anyone, policy.SignedIn, policy.Domain, policy.Network}, rule.Kind)
			})
			rules = append(rules, allowing...)
			if every {
				rules = append(rules, rulesIn(level.Deny, level.Require, level.SecondFactorUnless)...)
			}
		}
	}
	var names []string
	wanted := map[store.Membership]bool{}
	for _, rule := range rules {
		holders := []string{rule.Value}
		switch rule.Kind {
		case policy.User:
			names = append(names, rule.Value)
		case policy.Group, policy.Org:
			wanted[store.Membership{Kind: rule.Kind, Name: rule.Value}] = true
		case policy.Permission:
			holders = roles.Granting(rule.Value)
			fallthrough
		case policy.Role:
			for _, role := range holders {
				wanted[store.Membership{Kind: policy.Role, Name: role}] = true
				wanted[store.Membership{Kind: policy.Role, Name: policy.JoinWithin(role, rule.Within)}] = true
			}
		}
	}
	if n.ids, err = people.Users().IDsOfNames(names); err != nil {
		return n, err
	}
	for membership := range wanted {
		if len(n.ids) > limit {
			break
		}
		ids, err := people.Memberships().UserIDs(membership.Kind, membership.Name, limit+1)
		if err != nil {
			return n, err
		}
		n.ids = distinct(n.ids, ids)
	}
	n.ids = distinct(n.ids)
	n.ids, n.partial = n.ids[:min(len(n.ids), limit)], len(n.ids) > limit
	return n, nil
}

func distinct(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}
