package forwardauth_test

import (
	"slices"
	"testing"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
)

const networkRule = "network:" + officeNetwork

// ruleQuestion asks whether a rule matches someone.
type ruleQuestion struct {
	who     *modelCaller
	value   string // what follows the rule's kind
	against bool   // the rule is in a deny list
}

// modelRuleKind is a kind of rule's place in the model.
type modelRuleKind struct {
	// draw returns a rule of the kind. It names only one of the given roles.
	draw    func(s *scenario, roles []string) string
	matches func(m *model, q ruleQuestion) bool
}

var modelRuleKinds = map[string]modelRuleKind{
	"anyone": {
		draw:    drawOneOf("anyone"),
		matches: func(*model, ruleQuestion) bool { return true },
	},
	"signed-in": {
		draw:    drawOneOf("signed-in"),
		matches: func(_ *model, q ruleQuestion) bool { return q.who.user != nil },
	},
	"network": {
		draw:    drawOneOf(networkRule),
		matches: func(_ *model, q ruleQuestion) bool { return q.who.inOffice },
	},
	"scope": {
		draw:    drawOneOf("scope:" + ownScope),
		matches: func(_ *model, q ruleQuestion) bool { return q.who.scoped },
	},
	"user": {
		draw:    func(s *scenario, _ []string) string { return "user:" + pick(s, "user", modelUsers...) },
		matches: func(_ *model, q ruleQuestion) bool { return q.who.name == q.value },
	},
	"domain": {
		draw:    drawOneOf("domain:"+corpDomain, "domain:"+agencyDomain),
		matches: (*model).matchesDomain,
	},
	"group": {
		draw:    drawOneOf("group:red", "group:blue", "group:"+openIDProvider+"-red"),
		matches: func(m *model, q ruleQuestion) bool { return m.matchesTeam("group:"+q.value, q) },
	},
	"org": {
		draw:    drawOneOf("org:acme"),
		matches: func(m *model, q ruleQuestion) bool { return m.matchesTeam("org:"+q.value, q) },
	},
	"role": {
		draw:    func(s *scenario, roles []string) string { return "role:" + pick(s, "role", roles...) + s.drawPlace() },
		matches: (*model).matchesRole,
	},
	"permission": {
		draw: func(s *scenario, _ []string) string {
			return "permission:" + pick(s, "permission", modelPermissions...) + s.drawPlace()
		},
		matches: (*model).matchesPermission,
	},
}

func drawOneOf(rules ...string) func(*scenario, []string) string {
	return func(s *scenario, _ []string) string { return pick(s, "rule", rules...) }
}

func (s *scenario) drawPlace() string {
	if s.oneIn(4, "in one place") {
		return "@" + pick(s, "place", modelTeams...)
	}
	return ""
}

func (m *model) matchesDomain(q ruleQuestion) bool {
	if q.who.user == nil {
		return false
	}
	return q.who.user.Domain == q.value || q.against && q.who.user.AdminDomain == q.value
}

func (m *model) matchesTeam(team string, q ruleQuestion) bool {
	if q.who.user == nil {
		return false
	}
	teams, _ := m.holdings(q.who.user, q.against)
	return slices.Contains(teams, team)
}

func (m *model) matchesRole(q ruleQuestion) bool {
	name, place := splitPlace(q.value)
	_, holds := m.rolesAt(place, q)[name]
	return holds
}

func (m *model) matchesPermission(q ruleQuestion) bool {
	permission, place := splitPlace(q.value)
	for _, permissions := range m.rolesAt(place, q) {
		if slices.Contains(permissions, permission) {
			return true
		}
	}
	return false
}

// rolesAt returns the roles that hold in a team or everywhere, with their permissions.
func (m *model) rolesAt(place string, q ruleQuestion) map[string][]string {
	if q.who.user == nil {
		return nil
	}
	_, all := m.holdings(q.who.user, q.against)
	roles := map[string][]string{}
	for held, permissions := range all {
		name, team := splitPlace(held)
		if team == "" || team == place {
			roles[name] = unionOf(roles[name], permissions)
		}
	}
	return roles
}

func TestModelHasEveryKindOfRule(t *testing.T) {
	Equal(t, "the kinds in modelRuleKinds", sortedKeys(modelRuleKinds), unionOf(policy.RuleKinds))
}

// modelCredentialKinds says which of the model's credentials each kind in Postern's own table stands for.
var modelCredentialKinds = map[identity.Kind][]credentialKind{
	identity.SiteCookie:  {siteCookieKind, domainCookieKind},
	identity.APIToken:    {apiTokenKind},
	identity.XToken:      {xTokenKind},
	identity.AccessToken: {accessKind, appTokenKind},
	identity.Certificate: {certificateKind},
	identity.LoginCookie: {loginCookieKind},
	identity.MCPToken:    {mcpTokenKind},
}

func TestModelHasEveryKindOfCredential(t *testing.T) {
	for _, kind := range identity.Kinds() {
		if len(modelCredentialKinds[kind]) == 0 {
			t.Errorf("the kind %s has no row in modelCredentialKinds", kind)
		}
		for _, modelled := range modelCredentialKinds[kind] {
			if len(modelProbes[modelled]) == 0 {
				t.Errorf("the kind %s is modelled as %q, which has no row in modelProbes", kind, modelled)
			}
		}
	}
}
