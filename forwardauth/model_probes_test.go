package forwardauth_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

type modelProbe = func(*scenario, *credential)

// modelProbes says where each kind of credential is tried. None of them spends one that is still good.
var modelProbes = map[credentialKind][]modelProbe{
	loginCookieKind:  {(*scenario).probeLoginAtApps, (*scenario).probeAPI},
	domainCookieKind: {(*scenario).probeSites, (*scenario).probeAPI, (*scenario).probeVerifier},
	siteCookieKind:   {(*scenario).probeSites, (*scenario).probeAPI},
	apiTokenKind:     {(*scenario).probeSites, (*scenario).probeAPI},
	xTokenKind:       {(*scenario).probeSites, (*scenario).probeAPI},
	accessKind:       {(*scenario).probeSites, (*scenario).probeAPI, (*scenario).probeIntrospection},
	appTokenKind:     {(*scenario).probeSites, (*scenario).probeAPI, (*scenario).probeIntrospection},
	refreshKind:      {(*scenario).probeIntrospection, (*scenario).probeGone},
	serviceTokenKind: {(*scenario).probeServiceToken},
	appSecretKind:    {(*scenario).probeSecret},
	xRefreshKind:     {(*scenario).probeGone},
	codeKind:         {(*scenario).probeGone},
	deviceCodeKind:   {(*scenario).probeGone},
	loginTokenKind:   {(*scenario).probeGone},
	certificateKind:  {(*scenario).probeSites, (*scenario).probeOnlyForSites},
	mcpTokenKind:     {(*scenario).probeSites, (*scenario).probeOnlyForSites},
	mcpRefreshKind:   {(*scenario).probeGone},
	passkeyKind:      {(*scenario).probePasskey},
	invitationKind:   {(*scenario).probeLink},
	passwordLinkKind: {(*scenario).probeLink},
	resetLinkKind:    {(*scenario).probeLink},
	emailLinkKind:    {(*scenario).probeEmailLink},
	handoffKind:      {(*scenario).probeGone},
}

// recentCredentials is how many of the newest are tried in the middle of a step.
const recentCredentials = 10

// probe compares in the middle of a step, whose own credentials are the newest.
func (s *scenario) probe() {
	s.probeFrom(max(0, len(s.credentials)-recentCredentials))
}

// probeAll compares after a step.
func (s *scenario) probeAll() {
	s.probeFrom(0)
	s.probeStoredRules()
	s.probeAccounts()
}

func (s *scenario) probeFrom(first int) {
	s.tally["probes"]++
	s.sync()
	Must(s.tb, s.follower.CatchUp(s.tb.Context()))
	s.renewDomainCookies()
	for _, c := range s.credentials[first:] {
		for _, probe := range modelProbes[c.kind] {
			probe(s, c)
		}
	}
}

// probeAccounts compares what an admin is shown of each account.
func (s *scenario) probeAccounts() {
	b := s.operator(s.either())
	for _, name := range without(sortedKeys(s.Users), operatorName) {
		user := s.Users[name]
		shown := b.Fetch("/api/users/" + name).Expect(200)
		Equal(s.tb, name+" being blocked", shown.Field("state") == "blocked", user.isBlocked())
		Equal(s.tb, "the email of "+name, shown.Field("email"), user.Email)
		Equal(s.tb, "the domain of "+name, shown.Field("domain"), user.Domain)
		if user.Email != "" {
			Equal(s.tb, "who asserted the email of "+name, shown.Field("email_source"), string(user.EmailSource))
		}
	}
}

// either takes the engines in turn, so that both see, and cache, each credential.
func (s *scenario) either() *World {
	s.turn++
	return s.engines[s.turn%2]
}

func (s *scenario) compare(c *credential, where string, got *Answer, worked, should bool) bool {
	s.tally[fmt.Sprintf("%s: passed %t", c.kind, worked)]++
	return s.agree(c.String()+" at "+where, got, worked, should)
}

// header is how a credential travels.
func (c *credential) header() []string {
	if name, isCookie := map[credentialKind]string{loginCookieKind: "postern_login", domainCookieKind: "postern_domain", siteCookieKind: "postern_site"}[c.kind]; isCookie {
		return []string{"Cookie", name + "=" + c.value}
	}
	if c.kind == certificateKind {
		return []string{certificateHeader, c.value}
	}
	return []string{"Authorization", "Bearer " + c.value}
}

// compareAtSite takes a nil site for a host that is not listed.
func (s *scenario) compareAtSite(c *credential, where string, got *Answer, who *modelCaller, site *modelSite, path string) {
	Equal(s.tb, "Cache-Control at "+where, got.Header.Get("Cache-Control"), "no-store")
	should := false
	if site != nil {
		should = s.admits(who, site.levels(path)...)
		s.tallyRules(who, site.levels(path))
	}
	if !s.compare(c, where, got, got.StatusCode == 200, should) {
		return
	}
	name := who.name
	if s.heldBack(who) {
		name = "" // they pass only where anyone does, and as nobody
	}
	Equal(s.tb, c.String()+" at "+where, got.Header.Get("Remote-User"), name)
}

func (s *scenario) tallyRules(who *modelCaller, levels []*modelRules) {
	for _, rule := range decidingRules(levels).Allow {
		if s.matches(who, []string{rule}, false) {
			kind, _, _ := strings.Cut(rule, ":")
			s.tally["rule "+kind+": matched"]++
		}
	}
}

// probeSites tries a credential that has long been dead at the blog alone, since most credentials of a run are.
func (s *scenario) probeSites(c *credential) {
	dead := s.callerOf(c, s.now()) == nil
	if dead && c.seenDead {
		s.probeSite(c, blogHost, "/")
		return
	}
	c.seenDead = dead
	for _, host := range modelHosts {
		for _, path := range []string{"/", innerPath, innerPath + deeper} {
			s.probeSite(c, host, path)
		}
	}
}

func (s *scenario) probeSite(c *credential, host, path string) {
	site := s.siteFor(host)
	who := s.visitorWith(c, site, host, s.now())
	b := s.either().Browser()
	s.compareAtSite(c, host+path, b.Fetch("http://"+host+path, c.header()...), who, site, path)
	if site != nil && site.namesNetwork() {
		who.inOffice = true
		b.Address = officeAddress
		s.compareAtSite(c, host+path+" from the office", b.Fetch("http://"+host+path, c.header()...), who, site, path)
	}
}

// probeOnlyForSites is for the credentials that the login host itself never takes.
func (s *scenario) probeOnlyForSites(c *credential) {
	for _, path := range []string{"/api/me", "/userinfo"} {
		got := s.either().Browser().Fetch(path, c.header()...)
		s.compare(c, path, got, got.StatusCode == 200, false)
	}
}

func (s *scenario) atVerifier(c *credential, path string) *Answer {
	b := s.engines[0].Browser()
	b.World = s.follower
	return b.Fetch("http://"+wikiHost+path, c.header()...)
}

// latestDomainCookie is the one that a session's browser holds, if any.
func (s *scenario) latestDomainCookie(session int) *credential {
	for _, c := range slices.Backward(s.credentials) {
		if c.kind == domainCookieKind && c.session == session {
			return c
		}
	}
	return nil
}

// renewDomainCookies does what each browser does when the verifier sends it to the login host.
func (s *scenario) renewDomainCookies() {
	for _, id := range s.browserSessions() {
		held := s.latestDomainCookie(id)
		who := s.signedInAs(id, true, s.now())
		if s.heldBack(who) || held != nil && held.strong == who.strong && s.atVerifier(held, "/").StatusCode != 401 {
			continue
		}
		w := *s.either()
		w.Guard = s.follower
		b := s.browserOf(&w, id)
		address := fmt.Sprint("http://", wikiHost, "/?", s.turn)
		b.Open(address).Expect(200, "hello "+who.name)
		cookie := credential{kind: domainCookieKind, value: b.Cookie(address, "postern_domain"), session: id, strong: who.strong}
		cookie.ends = who.user.capped(time.Time{})
		s.say("  session %d gets %v", id, s.keep(cookie))
	}
}

// probeVerifier lets it refuse a cookie that has a successor. It may never admit more than the model does.
func (s *scenario) probeVerifier(c *credential) {
	for _, path := range append([]string{"/"}, sortedKeys(verifierSite.Paths)...) {
		got := s.atVerifier(c, path)
		if path == "/" && got.StatusCode == 401 && (c != s.latestDomainCookie(c.session) || s.callerOf(c, s.now()) == nil) {
			return
		}
		s.compareAtSite(c, "the verifier's "+path, got, s.visitorWith(c, verifierSite, wikiHost, s.now()), verifierSite, path)
	}
}

func (s *scenario) probeAPI(c *credential) {
	who := s.callerOf(c, s.now())
	header := c.header()
	if c.kind == domainCookieKind || c.kind == siteCookieKind {
		header = []string{"X-Postern-Token", c.value}
	}
	got := s.either().Browser().Fetch("/api/users/guest", header...)
	s.compare(c, "the admin API", got, got.StatusCode == 200, s.administers(c, s.now()))
	got = s.either().Browser().Fetch("/api/me", header...)
	if !s.compare(c, "/api/me", got, got.StatusCode == 200, who != nil) {
		return
	}
	s.compareIdentity(c, got, who)
	if c.kind != loginCookieKind && c.app == "" {
		got = s.either().Browser().Fetch("/api/validate", header...).Expect(200)
		s.compareIdentity(c, got, who)
		if !who.program {
			s.agree(c.String()+" having a second factor", got, got.JSON()["second_factor"] == true, who.strong)
		}
	}
	_, _, permissions := s.rights(who)
	got = s.either().Browser().CallAPI("POST /api/check", Object{"cases": []Object{{"permissions": modelPermissions}}}, header...).Expect(200)
	s.compare(c, "/api/check", got, got.JSON()["allowed"] == true, len(permissions) > 0)
}

func (s *scenario) compareIdentity(c *credential, got *Answer, who *modelCaller) {
	var shown forwardauth.Identity
	Must(s.tb, json.Unmarshal([]byte(got.Content), &shown))
	teams, roles, permissions := s.rights(who)
	Equal(s.tb, c.String()+" at "+got.URL,
		fmt.Sprint(shown.Name, unionOf(shown.Groups), unionOf(shown.Orgs), unionOf(shown.Roles), unionOf(shown.Permissions)),
		fmt.Sprint(who.name, namesOfKind("group", teams), namesOfKind("org", teams), roles, permissions))
}

func (s *scenario) probeLoginAtApps(c *credential) {
	for _, app := range modelApps {
		got := s.either().Browser().Fetch(modelAuthURL(app), c.header()...)
		s.compare(c, app, got, codeIn(got) != "", s.appAdmits(app, s.callerOf(c, s.now())))
	}
}

func (s *scenario) probeIntrospection(c *credential) {
	live := s.callerOf(c, s.now()) != nil && (c.kind != refreshKind || c.generation == s.Grants[c.grant].Generation)
	for _, app := range sortedKeys(s.Apps) {
		got := s.asApp(s.either(), app, "/introspect", "token", c.value).Expect(200)
		if s.compare(c, app, got, got.JSON()["active"] == true, live && app == c.app) {
			s.compareScope(c, got)
		}
	}
}

// probeServiceToken extends it, as each verification does.
func (s *scenario) probeServiceToken(c *credential) {
	for _, app := range sortedKeys(s.Apps) {
		got := s.either().API(s.secretOf(app), "POST /verify", JsonText(Object{"serviceToken": c.value}))
		if s.compare(c, app, got, got.StatusCode == 200, app == c.app && s.callerOf(c, s.now()) != nil) {
			s.Grants[c.grant].Ends = s.now().Add(time.Hour)
		}
	}
}

func (s *scenario) probeSecret(c *credential) {
	got := s.either().Browser().Post("/introspect", Form("client_id", c.app, "client_secret", c.value, "token", "none"))
	s.compare(c, c.app, got, got.StatusCode == 200, s.Apps[c.app] != nil && s.Apps[c.app].Secret == c.value)
}

// probeGone tries to spend what should be past spending.
func (s *scenario) probeGone(c *credential) {
	if s.grantIsGone(c.grant, s.now()) {
		s.tally[fmt.Sprintf("%s: passed false", c.kind)]++
		modelRedeemers[c.kind](s, s.either(), c)
	}
}

// probeStoredRules finds a name that should have been struck, before anyone comes to use it.
func (s *scenario) probeStoredRules() {
	describe := func(site forwardauth.Site) string {
		text := fmt.Sprint(unionOf(site.Allow), " but not ", unionOf(site.Deny), " for the apps ", unionOf(site.Apps),
			" and ", site.Require == nil, unionOf(site.Require), " unless ", unionOf(site.SecondFactorUnless))
		for _, path := range site.Paths {
			text += fmt.Sprint("; ", path.Prefix, " =", path.Exact, " ~", path.Regex, " ", path.Allow == nil, unionOf(path.Allow), " but not ", unionOf(path.Deny),
				" and ", path.Require == nil, unionOf(path.Require), " unless ", unionOf(path.SecondFactorUnless))
		}
		return text
	}
	b := s.operator(s.either())
	read := func(path string) string {
		var shown forwardauth.Site // an app spells its rules alike
		Must(s.tb, json.Unmarshal([]byte(b.Fetch(path).Expect(200).Content), &shown))
		return describe(shown)
	}
	for _, host := range sortedKeys(s.Sites) {
		Equal(s.tb, "the site "+host, read("/api/sites/"+host), describe(s.Sites[host].asConfig(host)))
	}
	for _, name := range sortedKeys(s.Apps) {
		Equal(s.tb, "the app "+name, read("/api/apps/"+name), describe(forwardauth.Site{Allow: s.Apps[name].Allow, Deny: s.Apps[name].Deny, Require: s.Apps[name].Require}))
		Equal(s.tb, "the scope rules of "+name, fmt.Sprint(b.Fetch("/api/apps/" + name).JSON()["scope_rules"]), spellScopeRules(s.Apps[name].Scope))
	}
}
