package forwardauth_test

import (
	"regexp"
	"slices"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on sites, apps and access requests.

// drawRule returns a rule about a person. It names any user, team or permission, whether or not it exists,
// but only one of the given roles.
func (s *scenario) drawRule(roles []string) string {
	kind := pick(s, "kind of rule", "role", "group", "user", "permission", "domain", "org")
	if kind == "role" && len(roles) == 0 {
		kind = "group"
	}
	return modelRuleKinds[kind].draw(s, roles)
}

// drawSiteRule also returns the rules that only a site can have.
func (s *scenario) drawSiteRule(roles []string) string {
	kind := pick(s, "kind of rule", sortedKeys(modelRuleKinds)...)
	if kind == "role" && len(roles) == 0 {
		kind = "network"
	}
	return modelRuleKinds[kind].draw(s, roles)
}

func (site *modelSite) namesNetwork() bool {
	for _, level := range site.levels(innerPath) {
		if slices.Contains(slices.Concat(level.Allow, level.Deny, level.Require, level.Unless), networkRule) {
			return true
		}
	}
	return false
}

// drawNetwork may add the office to one of a site's lists.
func (s *scenario) drawNetwork(site *modelSite) {
	inner := site.Paths[innerPath]
	switch pick(s, "the office is", "not named", "allowed", "denied", "required", "exempt", "not named") {
	case "allowed":
		site.Allow = append(site.Allow, networkRule)
	case "denied":
		inner.Deny = unionOf(inner.Deny, []string{networkRule})
	case "required":
		inner.Require = unionOf(inner.Require, []string{networkRule})
	case "exempt":
		site.SecondFactor = true
		site.Unless = append(site.Unless, networkRule)
	}
}

// drawRules leans towards letting people in, since only then does a deny rule or an ended credential show.
func (s *scenario) drawRules(roles []string) modelRules {
	rules := modelRules{Allow: unionOf([]string{s.drawRule(roles), s.drawRule(roles)}), Deny: []string{}, SecondFactor: s.oneIn(6, "second factor")}
	if !s.oneIn(3, "only for some") {
		rules.Allow = append(rules.Allow, "signed-in")
	}
	if s.oneIn(2, "denies") {
		rules.Deny = append(rules.Deny, s.drawRule(roles))
	}
	if s.oneIn(4, "requires") {
		rules.Require = unionOf([]string{s.drawRule(roles), s.drawRule(roles)})
	}
	return rules
}

func (s *scenario) drawSite(roles, apps []string) *modelSite {
	site := &modelSite{modelRules: s.drawRules(roles), Apps: s.some("accepts", apps...), Paths: map[string]*modelRules{}}
	site.Allow = append(site.Allow, s.some("allows", "scope:"+ownScope)...)
	site.TokensSkip = site.SecondFactor && s.oneIn(2, "tokens skip it")
	inner := &modelRules{Deny: []string{}, SecondFactor: s.oneIn(4, "second factor")}
	if s.oneIn(2, "the path allows") {
		inner.Allow = []string{s.drawSiteRule(roles)}
	} else {
		inner.Deny = []string{s.drawSiteRule(roles)}
	}
	inner.Match = pick(s, "match", "prefix", "exact", "regex")
	if s.oneIn(3, "the path requires") {
		inner.Require = []string{s.drawRule(roles)}
	}
	for _, rules := range []*modelRules{&site.modelRules, inner} {
		if rules.SecondFactor && s.oneIn(2, "unless") {
			rules.Unless = []string{s.drawRule(roles)}
		}
	}
	site.Paths[innerPath] = inner
	site.MCP = s.oneIn(2, "mcp")
	s.drawNetwork(site)
	return site
}

func (r *modelRules) asFields(suffix string) []string {
	return []string{
		"allow" + suffix, onLines(r.Allow), "deny" + suffix, onLines(r.Deny), "require" + suffix, onLines(r.Require), "unless" + suffix, onLines(r.Unless),
		"second_factor" + suffix, checkbox(r.SecondFactor), "tokens_skip" + suffix, checkbox(r.TokensSkip),
	}
}

func (r *modelRules) asBody() Object {
	return Object{"allow": r.Allow, "deny": r.Deny, "require": r.Require, "second_factor": r.SecondFactor}
}

func (s *scenario) saveSite() {
	host := pick(s, "host", storedHosts...)
	s.saveSiteAt(host)
	s.perhaps("twice", func() { s.saveSiteAt(host) })
}

func (s *scenario) saveSiteAt(host string) {
	record := adminRecord{"sites", "site", host}
	site := s.drawSite(sortedKeys(s.Roles), sortedKeys(s.Apps))
	inner := site.Paths[innerPath].asPath(innerPath)
	change := adminChange{
		body: With(site.asBody(), Object{
			"mcp":                       site.MCP,
			"apps":                      site.Apps,
			"tokens_skip_second_factor": site.TokensSkip,
			"second_factor_unless":      site.Unless,
			"paths":                     site.asConfig(host).Paths,
		}),
		fields: slices.Concat(site.asFields(""), site.Paths[innerPath].asFields(".0"), []string{
			"prefix.0", inner.Prefix + inner.Exact + inner.Regex, "match.0", site.Paths[innerPath].Match, "apps", onLines(site.Apps),
			"headers", "", "mcp", checkbox(site.MCP),
		}),
	}
	if s.Sites[host] == nil {
		s.create(record, change)
	} else if !s.edit(record, s.Sites[host], change, false) {
		return
	}
	s.Sites[host] = site
	s.endOrphanedMCPGrants()
}

// denyAtBlog admits everyone but those whom a rule names, so that it shows when the rule stops holding.
func (s *scenario) denyAtBlog(rule string) {
	s.setRules(blogHost, modelRules{Allow: []string{"signed-in"}, Deny: []string{rule}})
}

// allowAtBlog admits only those whom a rule names.
func (s *scenario) allowAtBlog(rule string) {
	s.setRules(blogHost, modelRules{Allow: []string{rule}, Deny: []string{}})
}

// setRules replaces a stored site's own rules. Its path keeps those that it has.
func (s *scenario) setRules(host string, rules modelRules) {
	if s.Sites[host] == nil {
		s.saveSiteAt(host)
	}
	body := rules.asBody()
	body["tokens_skip_second_factor"] = false
	body["second_factor_unless"] = nil
	s.administer("POST /api/sites/"+host, body).Expect(200)
	s.Sites[host].modelRules = rules
}

func (s *scenario) removeSite() {
	host := pick(s, "host", storedHosts...)
	if s.Sites[host] == nil {
		s.saveSiteAt(host)
		return
	}
	s.remove(adminRecord{section: "sites", noun: "site", name: host}, false)
	delete(s.Sites, host)
	s.endOrphanedMCPGrants()
	s.perhaps("again", func() { s.saveSiteAt(host) })
}

// requestAccess keeps one request open at a time: it asks, or answers.
func (s *scenario) requestAccess() {
	if s.Request == nil {
		var wanted []modelRequest
		session := s.someSession()
		who := s.signedInAs(session, true, s.now())
		for _, host := range modelHosts {
			site := s.siteFor(host)
			if site == nil || site.namesNetwork() {
				continue
			}
			for _, path := range []string{"/", innerPath} {
				if levels := site.levels(path); !s.denied(who, levels) && !s.matches(who, decidingRules(levels).Allow, false) {
					wanted = append(wanted, modelRequest{User: who.name, Host: host, Path: path})
				}
			}
		}
		if len(wanted) > 0 {
			s.Request = new(pick(s, "request", wanted...))
			s.say("%s asks for %s%s", who.name, s.Request.Host, s.Request.Path)
			s.expectOutcome(s.browserOf(s.engine(), session).Post("/access", Form("url", "http://"+s.Request.Host+s.Request.Path)), 0)
			s.perhaps("answered", s.requestAccess)
		}
		return
	}
	if site := s.siteFor(s.Request.Host); site != nil && site.namesNetwork() {
		// The docs do not say from which address a request is judged.
		s.say("decline the request")
		s.expectOutcome(s.operator(s.engine()).Open("/admin/requests").Press("Decline"), 0)
		s.Request = nil
		return
	}
	page := s.operator(s.engine()).Open("/admin/requests").Expect(200, s.Request.User)
	remedy := s.remedy()
	if s.agree("offering to grant", page, regexp.MustCompile(`/grant"`).MatchString(page.Content), remedy != nil) && !s.oneIn(4, "declined") {
		s.say("grant the request")
		s.expectOutcome(page.Press("Grant"), 0)
		remedy()
	} else {
		s.say("decline the request")
		s.expectOutcome(page.Press("Decline"), 0)
	}
	s.Request = nil
}

var appSecretPattern = regexp.MustCompile(`psa_\w+`)

func (s *scenario) saveApp() { s.saveAppNamed(pick(s, "app", modelApps...)) }

func (s *scenario) saveAppNamed(name string) {
	record := adminRecord{"apps", "app", name}
	app := s.Apps[name]
	rules := s.drawRules(sortedKeys(s.Roles))
	switch {
	case app == nil:
		app = &modelApp{modelRules: rules, Life: s.nextID()}
		written := app.asConfig(name)
		got, byPage := s.create(record, adminChange{body: written, fields: append(rules.asFields(""), "url", written.URL, "redirect_uris", CallbackURL, "scopes", ownScope)})
		app.ActsAlone = !byPage
		s.addApp(name, app)
		s.noteSecret(name, appSecretPattern.FindString(got.Content))
	case app.Declared:
		s.operator(s.engine()).CallAPI("POST "+record.apiPath(), rules.asBody()).Expect(409)
	case s.edit(record, app.content(), adminChange{body: rules.asBody(), fields: rules.asFields("")}, false):
		rules.Scope = app.Scope
		app.modelRules = rules
	}
}

// content is what the steps can change of a stored app, and so of its version.
func (app *modelApp) content() any { return []any{app.modelRules, app.Offline} }

func (s *scenario) requireFactorAt(name string) {
	if app := s.Apps[name]; app.Declared {
		file := deepCopy(s.file)
		file.Apps[name].SecondFactor = true
		s.reloadWith(file)
	} else if s.edit(adminRecord{section: "apps", noun: "app", name: name}, app.content(), adminChange{body: Object{"second_factor": true}}, false) {
		app.SecondFactor = true
	}
}

func (s *scenario) noteSecret(app, secret string) {
	s.Apps[app].Secret = secret
	s.keep(credential{kind: appSecretKind, app: app, value: secret})
}

func (s *scenario) someApp() string {
	name := pick(s, "app", modelApps...)
	if s.Apps[name] == nil {
		s.saveAppNamed(name)
	}
	return name
}

// appInUse may first have the app given something that it could lose.
func (s *scenario) appInUse() string {
	name := s.someApp()
	if !s.oneIn(3, "unused") {
		if c := s.beginGrant(s.sessionFor(name), name); c != nil && s.oneIn(2, "redeemed") {
			s.redeem(c)
		}
		s.grantToApp(name)
		s.probe()
	}
	return name
}

func (s *scenario) removeApp() { s.removeAppNamed(s.appInUse()) }

// removeAppNamed takes a declared one out of the file, and may bring it back with the same secret.
func (s *scenario) removeAppNamed(name string) {
	before := s.file
	if s.Apps[name].Declared {
		s.reloadWith(s.file.withoutApp(name))
	} else {
		s.remove(adminRecord{section: "apps", noun: "app", name: name}, false)
		s.dropApp(name)
	}
	s.perhaps("again", func() {
		how := pick(s, "how", "as it was", "stored", "declared")
		switch {
		case how == "stored":
			s.saveAppNamed(name)
		case how == "as it was" && before.Apps[name] != nil:
			s.reloadWith(before)
		default:
			s.reloadWith(s.withApp(s.file, name))
		}
	})
}

func (s *scenario) replaceSecret() { s.replaceSecretOf(s.appInUse()) }

func (s *scenario) replaceSecretOf(name string) {
	if s.Apps[name].Declared {
		file := deepCopy(s.file)
		file.Apps[name].Secret = s.newSecret()
		s.reloadWith(file)
		return
	}
	s.say("replace the secret of %s", name)
	s.noteSecret(name, s.operator(s.engine()).CallAPI("POST /api/apps/"+name+"/secret", nil).Expect(200).Field("secret"))
}
