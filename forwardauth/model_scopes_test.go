package forwardauth_test

import (
	"fmt"
	"slices"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Scope rules: their part of the model, and their steps. Every code asks for the app's own scope.

func (m *model) entitled(app string, who *modelCaller) bool {
	return m.Apps[app].Scope == nil || m.matches(who, m.Apps[app].Scope, false)
}

// grantHasScope reports that a live grant began with the scope, and that its holder may still have it.
func (m *model) grantHasScope(id int, now time.Time) bool {
	return m.Grants[id].Scoped && m.entitled(m.Grants[id].App, m.grantedTo(id, now))
}

func scopeRules(rules []string) map[string][]string {
	if rules == nil {
		return nil
	}
	return map[string][]string{ownScope: slices.Clone(rules)}
}

// spellScopeRules is how the API's answer prints.
func spellScopeRules(rules []string) string {
	if rules == nil {
		return fmt.Sprint(nil)
	}
	return fmt.Sprint(scopeRules(rules))
}

func namesOwnScope(got *Answer) bool {
	return slices.Contains(strings.Fields(got.Field("scope")), ownScope)
}

// compareScope reads the introspection of a live token.
func (s *scenario) compareScope(c *credential, got *Answer) {
	should := s.callerOf(c, s.now()).scoped
	if c.kind == refreshKind {
		should = s.grantHasScope(c.grant, s.now())
	}
	s.tally[fmt.Sprintf("%s: has the scope %t", c.kind, should)]++
	s.agree(c.String()+" having the scope", got, namesOwnScope(got), should)
}

func (s *scenario) changeScopeRules() { s.ruleScope(s.someApp()) }

// ruleScope gives an app's scope random rules beside the given ones, or else perhaps none.
func (s *scenario) ruleScope(name string, rules ...string) {
	app := s.Apps[name]
	roles := s.Roles
	if app.Declared {
		roles = s.file.Roles
	}
	if rules != nil || !s.oneIn(5, "for all") {
		rules = unionOf(rules, []string{s.drawRule(sortedKeys(roles)), s.drawRule(sortedKeys(roles))})
	}
	if app.Declared {
		file := deepCopy(s.file)
		file.Apps[name].Scope = rules
		s.reloadWith(file)
		return
	}
	var lines []string
	for _, rule := range rules {
		lines = append(lines, ownScope+": "+rule)
	}
	if s.edit(adminRecord{section: "apps", noun: "app", name: name}, app.content(), adminChange{body: Object{"scope_rules": scopeRules(rules)}, fields: []string{"scope_rules", onLines(lines)}}, false) {
		app.Scope = rules
	}
}

// useRuledScope gets a token for a site that wants the scope and nothing else, and then changes what the scope rests on.
func (s *scenario) useRuledScope() {
	app := s.someApp()
	if s.Sites[blogHost] == nil {
		s.saveSiteAt(blogHost)
	}
	site := s.Sites[blogHost]
	rules := modelRules{Allow: []string{"scope:" + ownScope}, Deny: []string{}}
	body := With(rules.asBody(), Object{"apps": []string{app}, "tokens_skip_second_factor": false, "second_factor_unless": []string(nil)})
	if s.edit(adminRecord{section: "sites", noun: "site", name: blogHost}, site, adminChange{body: body}, false) {
		site.modelRules = rules
		site.Apps = []string{app}
	}
	session := s.sessionFor(app)
	name := s.Sessions[session].User
	s.ruleScope(app, pick(s, "entitled as", append([]string{"user:" + name}, s.Users[name].Teams...)...))
	if code := s.beginGrantOf(codeKind, session, app); code != nil {
		s.redeem(code)
	}
	s.probe()
	pick(s, "meanwhile", func() { s.ruleScope(app) }, s.saveUser, s.changeMember, s.removeTeam, s.saveRole, s.renameUser)()
	s.probe()
	s.redeemAny()
}
