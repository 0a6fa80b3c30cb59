package forwardauth_test

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on codes, and on the tokens that they give.

// modelRedeemers spend the credentials that a use changes. Each compares the outcome with the model.
var modelRedeemers = map[credentialKind]func(*scenario, *World, *credential){
	handoffKind: (*scenario).redeemHandoff, codeKind: (*scenario).redeemCode, loginTokenKind: (*scenario).redeemLoginToken,
	refreshKind: (*scenario).redeemRefresh, xRefreshKind: (*scenario).redeemRefresh, deviceCodeKind: (*scenario).redeemDeviceCode,
	mcpRefreshKind: (*scenario).redeemMCPRefresh,
}

// asApp posts to an OAuth endpoint as whichever app has the name now.
func (s *scenario) asApp(at *World, name, path string, pairs ...string) *Answer {
	return at.Browser().Post(path, Form(append(pairs, "client_id", name, "client_secret", s.secretOf(name))...))
}

// secretOf returns the last that an app had, if it is gone.
func (s *scenario) secretOf(name string) string {
	if app := s.Apps[name]; app != nil {
		return app.Secret
	}
	secrets := s.credentialsWhere(func(c *credential) bool { return c.kind == appSecretKind && c.app == name })
	return secrets[len(secrets)-1].value
}

func (s *scenario) addGrant(grant modelGrant) int {
	id := s.nextID()
	s.Grants[id] = &grant
	return id
}

// keepCode notes one that is as strong as its session is now.
func (s *scenario) keepCode(c credential, session int, lifetime time.Duration) *credential {
	c.grant = s.addGrant(modelGrant{Kind: c.kind, Session: session, App: c.app, Strong: s.Sessions[session].Strong, Ends: s.now().Add(lifetime)})
	kept := s.keep(c)
	s.say("session %d gets %v %s", session, kept, c.app)
	return kept
}

func codeIn(got *Answer) string {
	target, _ := url.Parse(got.Location())
	return target.Query().Get("code")
}

func modelAuthURL(app string) string {
	return AuthURL("client_id", app, "scope", "openid profile email groups offline_access "+ownScope)
}

var codeKinds = []credentialKind{codeKind, loginTokenKind, handoffKind, deviceCodeKind}

func (s *scenario) beginGrant(session int, app string) *credential {
	return s.beginGrantOf(pick(s, "kind of code", codeKinds...), session, app)
}

// beginGrantOf returns a code, or nil if the session is turned away.
func (s *scenario) beginGrantOf(kind credentialKind, session int, app string) *credential {
	b := s.browserOf(s.engine(), session)
	who := s.signedInAs(session, true, s.now())
	switch kind {
	case codeKind:
		if got := b.Step(modelAuthURL(app)); s.agree("asking for a code", got, codeIn(got) != "", s.appAdmits(app, who)) {
			return s.keepCode(credential{kind: codeKind, app: app, value: codeIn(got)}, session, time.Minute)
		}
	case deviceCodeKind:
		return s.approveDevice(session, app)
	case loginTokenKind:
		begun := b.API(s.secretOf(app), "POST /begin-auth", JsonText(Object{"return": Object{"url": ReturnURL, "via": "redirect"}})).Expect(200)
		if got := b.Post(begun.Field("loginUrl"), nil); s.agree("confirming a service login", got, got.Location() == ReturnURL, s.appAdmits(app, who)) {
			return s.keepCode(credential{kind: loginTokenKind, app: app, value: begun.Field("loginToken")}, session, 5*time.Minute)
		}
	default:
		shop := fmt.Sprint("http://", shopHost, "/?", s.nextID())
		got := b.Step(shop).FollowUntil("postern_code=")
		if strings.Contains(got.Location(), "postern_code=") {
			var cookies []string
			address, _ := url.Parse(shop)
			for _, cookie := range b.Jar.Cookies(address) {
				cookies = append(cookies, cookie.String())
			}
			return s.keepCode(credential{kind: handoffKind, value: got.Location(), beside: strings.Join(cookies, "; ")}, session, time.Minute)
		}
		// Someone whom the site would refuse may be stopped before the hand-off, or after it.
		s.agree("a hand-off", got, false, s.Sites[shopHost] != nil && s.admits(who, &s.Sites[shopHost].modelRules))
	}
	return nil
}

// sessionFor prefers one that an app admits.
func (s *scenario) sessionFor(app string) int {
	admitted := slices.DeleteFunc(s.browserSessions(), func(id int) bool { return !s.appAdmits(app, s.signedInAs(id, true, s.now())) })
	if len(admitted) == 0 {
		return s.someSession()
	}
	return pick(s, "session", admitted...)
}

// grant gets tokens of some kind.
func (s *scenario) grant() {
	app := s.someApp()
	switch pick(s, "for", "a browser", "an app", "a program", "a browser") {
	case "a browser":
		if c := s.beginGrant(s.sessionFor(app), app); c != nil {
			s.redeem(c)
		}
	case "an app":
		s.grantToApp(app)
	default:
		s.grantToProgram()
	}
}

func (s *scenario) grantToApp(name string) {
	got := s.asApp(s.engine(), name, "/token", "grant_type", "client_credentials")
	app := s.Apps[name]
	if s.agree("client credentials", got, got.StatusCode == 200, app.ActsAlone) {
		s.say("%s gets %v", name, s.keep(credential{
			kind: appTokenKind, value: got.Field("access_token"), app: name, life: app.Life, beside: app.Secret, ends: s.now().Add(15 * time.Minute),
		}))
	}
}

func (s *scenario) grantToProgram() { s.grantToProgramOf(pick(s, "user", localUsers...)) }

func (s *scenario) grantToProgramOf(name string) {
	user := s.Users[name]
	body := Object{"username": name, "password": GoodPassword}
	if user == nil || user.isBlocked() || user.NoPassword || user.Passkey != 0 {
		return
	}
	if user.TOTP != "" {
		body["code"] = s.nextCode(user)
	}
	s.say("%s signs in at /api/login", name)
	got := s.engine().Browser().CallAPI("POST /api/login", body).Expect(200)
	session := s.beginSession(modelSession{User: name, Strong: user.TOTP != ""})
	s.keepPair(s.addGrant(modelGrant{Kind: xRefreshKind, Session: session, Strong: user.TOTP != ""}), got)
}

// keepPair notes a grant's short-lived token and its refresh token.
func (s *scenario) keepPair(id int, got *Answer) {
	grant := s.Grants[id]
	short := credential{kind: accessKind, value: got.Field("access_token"), grant: id, app: grant.App, ends: s.now().Add(15 * time.Minute)}
	if grant.Kind == xRefreshKind {
		short.kind = xTokenKind
		short.value = got.Field("token")
		short.ends = s.now().Add(time.Minute)
	} else {
		short.scoped = s.grantHasScope(id, s.now())
		s.agree("granting the scope", got, namesOwnScope(got), short.scoped)
	}
	s.say("  which gives %v and %v", s.keep(short),
		s.keep(credential{kind: grant.Kind, value: got.Field("refresh_token"), grant: id, app: grant.App, generation: grant.Generation}))
}

// useEachGrant gets every kind of code and token from an app and a site that admit the user, and then ends them.
func (s *scenario) useEachGrant() {
	app := s.openApp()
	s.setRules(shopHost, modelRules{Allow: []string{"signed-in", "scope:" + ownScope}, Deny: []string{}})
	session := s.sessionNotHeldBack()
	for _, kind := range codeKinds {
		s.redeem(s.beginGrantOf(kind, session, app))
	}
	s.probe()
	s.grantToApp(app)
	name := s.userWithPassword()
	s.resetFactorsOf(name)
	s.grantToProgramOf(name)
	s.probe()
	s.administer("DELETE /api/users/"+name+"/sessions", nil).Expect(204)
	s.endSessions(name)
	if s.Sessions[session] != nil {
		s.signOutOf(session)
	}
}

// openApp returns an app that has every grant, and admits anyone who is signed in.
func (s *scenario) openApp() string {
	open := modelRules{Allow: []string{"signed-in"}, Deny: []string{}}
	name := pick(s, "app", modelApps...)
	app := s.Apps[name]
	if app != nil && app.Declared && app.Offline > 0 && JsonText(app.modelRules) == JsonText(open) {
		return name
	}
	if app != nil && !app.Declared {
		s.remove(adminRecord{section: "apps", noun: "app", name: name}, false)
		s.dropApp(name)
	}
	file := s.withApp(s.file, name)
	file.Apps[name].modelRules = open
	file.Apps[name].Offline = 30 * 24 * time.Hour
	s.reloadWith(file)
	return name
}

// redeemLater lets something happen between a code and its use.
func (s *scenario) redeemLater() {
	app := s.someApp()
	session := s.sessionFor(app)
	c := s.beginGrant(session, app)
	if c == nil {
		return
	}
	switch pick(s, "meanwhile", "removal", "secret", "logout", "rules", "time") {
	case "removal":
		s.removeAppNamed(app)
	case "secret":
		s.replaceSecretOf(app)
	case "logout":
		s.signOutOf(session)
	case "rules":
		s.saveAppNamed(app)
	default:
		s.wait()
	}
	s.probe()
	s.redeem(c)
}

// stepUpAfterCodes uses codes that were made while the session was weak.
func (s *scenario) stepUpAfterCodes() {
	app := s.someApp()
	session := s.sessionFor(app)
	var codes []*credential
	for _, kind := range codeKinds {
		codes = append(codes, s.beginGrantOf(kind, session, app))
	}
	s.stepUpIn(session)
	s.perhaps("the app now asks for it", func() { s.requireFactorAt(app) }) // a service login shows its strength in no other way
	for _, c := range codes {
		if c != nil {
			s.redeem(c)
		}
	}
}

// redeemAny may well choose one that was used before.
func (s *scenario) redeemAny() {
	usable := s.credentialsWhere(func(c *credential) bool { return modelRedeemers[c.kind] != nil && !s.grantIsGone(c.grant, s.now()) })
	if len(usable) == 0 {
		s.grant()
		return
	}
	s.redeem(pick(s, "credential", usable...))
}

func (s *scenario) redeem(c *credential) {
	s.say("use %v", c)
	gone := s.grantIsGone(c.grant, s.now())
	if !gone && s.callerOf(c, s.now()) == nil {
		// Only a rule or the config stands in its way. The docs do not say whether
		// such a try spends it or counts as reuse, so it is made only where it cannot matter.
		if grant := s.Grants[c.grant]; grant.Gave != 0 || grant.Generation != c.generation {
			return
		}
		s.credentials = slices.DeleteFunc(s.credentials, func(other *credential) bool { return other == c })
	}
	modelRedeemers[c.kind](s, s.engine(), c)
}

func (s *scenario) redeemHandoff(at *World, c *credential) {
	b := at.Browser()
	who := s.callerOf(c, s.now())
	got := b.Fetch(c.value, "Sec-Fetch-Mode", "navigate", "Cookie", c.beside)
	if value := b.Cookie(c.value, "postern_site"); s.agree(c.String(), got, value != "", who != nil && s.Sites[shopHost] != nil) {
		s.say("  which gives %v", s.keep(credential{kind: siteCookieKind, value: value, session: s.Grants[c.grant].Session, strong: who.strong}))
		delete(s.Grants, c.grant)
	}
}

func (s *scenario) redeemCode(at *World, c *credential) {
	code := s.Grants[c.grant]
	who := s.callerOf(c, s.now())
	if code != nil && code.Gave != 0 && who == nil && !s.grantIsGone(code.Gave, s.now()) {
		return // the docs do not say for how long a replay revokes
	}
	got := s.asApp(at, c.app, "/token", "grant_type", "authorization_code", "code", c.value, "redirect_uri", CallbackURL)
	if s.agree(c.String(), got, got.StatusCode == 200, who != nil && code.Gave == 0) {
		s.keepTokensFor(code, who, got)
	} else if who != nil {
		delete(s.Grants, code.Gave)
	}
}

// keepTokensFor notes the grant for which a code was spent.
func (s *scenario) keepTokensFor(code *modelGrant, who *modelCaller, got *Answer) {
	s.agree("claiming a second factor", got, strings.Contains(fmt.Sprint(ClaimsOf(s.tb, got.Field("id_token"))["amr"]), "mfa"), who.strong)
	code.Gave = s.addGrant(modelGrant{Kind: refreshKind, Session: code.Session, App: code.App, Strong: who.strong, Scoped: s.entitled(code.App, who)})
	s.detach(s.Grants[code.Gave], s.now())
	s.keepPair(code.Gave, got)
}

func (s *scenario) redeemLoginToken(at *World, c *credential) {
	ticket := s.Grants[c.grant]
	who := s.callerOf(c, s.now())
	got := at.API(s.secretOf(c.app), "POST /verify", JsonText(Object{"loginToken": c.value}))
	if s.agree(c.String(), got, got.StatusCode == 200, who != nil && (ticket.Gave == 0 || s.Grants[ticket.Gave] != nil)) && ticket.Gave == 0 {
		ticket.Ends = s.now().Add(30 * time.Second)
		ticket.Gave = s.addGrant(modelGrant{Kind: serviceTokenKind, Session: ticket.Session, App: c.app, Strong: who.strong, Ends: s.now().Add(time.Hour)})
		s.say("  which gives %v", s.keep(credential{kind: serviceTokenKind, value: got.Field("serviceToken"), grant: ticket.Gave, app: c.app}))
	}
}

func (s *scenario) redeemRefresh(at *World, c *credential) {
	grant := s.Grants[c.grant]
	live := s.callerOf(c, s.now()) != nil
	if live && c.generation > grant.Generation {
		return // it comes from a future that a restore undid, of which the docs say nothing
	}
	var got *Answer
	if c.kind == refreshKind {
		got = s.asApp(at, c.app, "/token", "grant_type", "refresh_token", "refresh_token", c.value)
	} else {
		got = at.Browser().CallAPI("POST /api/refresh", nil, "X-Refresh-Token", c.value)
	}
	current := live && c.generation == grant.Generation
	parallel := live && c.generation == grant.Generation-1 && s.now().Sub(grant.RotatedAt) < 10*time.Second
	if current {
		grant.Generation = grant.Generation + 1
		grant.RotatedAt = s.now()
		s.renewOffline(grant, s.now())
	}
	if s.agree(c.String(), got, got.StatusCode == 200, current || parallel) {
		s.keepPair(c.grant, got)
	} else if live {
		delete(s.Grants, c.grant)
	}
}

func (s *scenario) revokeGrant() {
	live := s.credentialsWhere(func(c *credential) bool {
		return slices.Contains([]credentialKind{accessKind, refreshKind, appTokenKind}, c.kind) && s.callerOf(c, s.now()) != nil
	})
	if len(live) == 0 {
		s.grant()
		return
	}
	c := pick(s, "credential", live...)
	s.say("%s revokes %v", c.app, c)
	s.asApp(s.engine(), c.app, "/revoke", "token", c.value).Expect(200)
	s.Revoked[c.id] = true
	delete(s.Grants, c.grant)
}
