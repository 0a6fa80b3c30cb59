package accessreport

import (
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// candidates are the users whom some rules name, directly or by a team, a role or a permission.
type candidates struct {
	ids []string
	// admitsOthers says that the rules may admit other users too: by anyone, signed-in, a domain or a network.
	admitsOthers bool
	// partial says that there were more users than the limit.
	partial bool
}

// listSelector returns the rules of one level in which to look for names.
type listSelector func(*policy.Level) []policy.Rule

func allowList(level *policy.Level) []policy.Rule {
	return rulesIn(level.Allow)
}

func allLists(level *policy.Level) []policy.Rule {
	return rulesIn(level.Allow, level.Deny, level.Require, level.SecondFactorUnless)
}

// findCandidates finds up to limit users whom the selected lists of some sites name.
func findCandidates(people *store.Reader, roles policy.Roles, sites []*policy.Site, lists listSelector, limit int) (candidates, error) {
	var rules []policy.Rule
	admitsOthers := false
	for _, site := range sites {
		for _, level := range levelsOf(site) {
			rules = append(rules, lists(level)...)
			admitsOthers = admitsOthers || slices.ContainsFunc(allowList(level), matchesUnnamedUsers)
		}
	}
	userNames, memberships := namesIn(rules, roles)
	ids, err := people.Users().IDsOfNames(userNames)
	if err != nil {
		return candidates{}, err
	}
	for membership := range memberships {
		if len(ids) > limit {
			break
		}
		members, err := people.Memberships().UserIDs(membership.Kind, membership.Name, limit+1)
		if err != nil {
			return candidates{}, err
		}
		ids = distinct(ids, members)
	}
	ids = distinct(ids)
	return candidates{ids: ids[:min(len(ids), limit)], admitsOthers: admitsOthers, partial: len(ids) > limit}, nil
}

func matchesUnnamedUsers(rule policy.Rule) bool {
	return slices.Contains([]string{policy.Anyone, policy.SignedIn, policy.Domain, policy.Network}, rule.Kind)
}

// namesIn returns the user names in some rules, and the memberships by which a user could match the rules.
func namesIn(rules []policy.Rule, roles policy.Roles) ([]string, map[store.Membership]bool) {
	var userNames []string
	memberships := map[store.Membership]bool{}
	addRole := func(role, within string) {
		memberships[store.Membership{Kind: policy.Role, Name: role}] = true
		memberships[store.Membership{Kind: policy.Role, Name: policy.JoinWithin(role, within)}] = true
	}
	for _, rule := range rules {
		switch rule.Kind {
		case policy.User:
			userNames = append(userNames, rule.Value)
		case policy.Group, policy.Org:
			memberships[store.Membership{Kind: rule.Kind, Name: rule.Value}] = true
		case policy.Role:
			addRole(rule.Value, rule.Within)
		case policy.Permission:
			for _, role := range roles.Granting(rule.Value) {
				addRole(role, rule.Within)
			}
		}
	}
	return userNames, memberships
}

func rulesIn(lists ...*policy.List) []policy.Rule {
	var rules []policy.Rule
	for _, list := range lists {
		if list != nil {
			rules = append(rules, list.Rules...)
		}
	}
	return rules
}

// distinct merges lists into a sorted one without duplicates.
func distinct(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}
