package forwardauth_test

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// model is what the docs say an installation holds. It uses none of the engine's code.
// Teams are spelt as in rules, "group:red", and so are bound roles, "clerk@org:acme".
type model struct {
	modelSettings
	Users       map[string]*modelUser
	Teams       map[string]string          // to the description
	Founders    map[string]string          // of a team that a provider brought
	SCIMGroups  map[string]*modelSCIMGroup // by provider
	KeptDenials map[string][]string        // of removed users, by email or by PROVIDER:SUBJECT
	Roles       map[string]*modelRole
	Former      map[string][]string // what the roles of former holders had granted
	Sites       map[string]*modelSite
	Apps        map[string]*modelApp
	Sessions    map[int]*modelSession
	Grants      map[int]*modelGrant
	Tokens      map[int]*modelToken
	Links       map[int]*modelLink
	Revoked     map[int]bool // apps' own tokens
	Request     *modelRequest
}

// modelFile is the config file.
type modelFile struct {
	modelSettings
	Roles map[string]*modelRole
	Sites map[string]*modelSite
	Apps  map[string]*modelApp
}

type modelSettings struct {
	Providers           map[string]*modelProvider
	AdminsNeedFactor    bool
	AdminTokensSkip     bool
	CertificatesByEmail bool
}

type modelUser struct {
	ID          int
	Disabled    bool
	SwitchedOff bool // over SCIM
	Withdrawn   bool // until the next login at the provider

	NoPassword bool
	Claimable  bool           // by a provider's login with the account's email
	Identity   *modelIdentity // nil for an account that no provider knows
	TOTP       string
	TOTPUsedAt time.Time
	Passkey    int // the credential's id. The steps give nobody both a passkey and an authenticator app.

	Teams   []string // from admins
	Given   []providerMembership
	Roles   []string
	Former  []string  // roles that left the file
	Denials []string  // deny rules that stopped an earlier account
	Until   time.Time // when a membership or a role ends, within a step

	Email       string
	EmailSource emailSource
	Domain      string // what domain: rules see
	AdminDomain string // what deny rules see too
	MailedLinks int    // how many they have asked for since the throttle was last full
}

func (user *modelUser) hasFactor() bool { return user.TOTP != "" || user.Passkey != 0 }

func (user *modelUser) isBlocked() bool { return user.Disabled || user.SwitchedOff || user.Withdrawn }

type modelRole struct {
	Declared    bool
	Permissions []string
}

// modelRules are those of a site, a path or an app.
type modelRules struct {
	Allow, Deny              []string
	Require, Unless          []string // a nil Require asks for nothing
	Scope                    []string // of an app: who may have its own scope; nil for all
	SecondFactor, TokensSkip bool
	Match                    string // of a path: exact or regex, or else it is a prefix
}

type modelSite struct {
	modelRules
	Declared bool
	Paths    map[string]*modelRules // a nil Allow keeps the site's
	Apps     []string
	MCP      bool
}

type modelApp struct {
	modelRules
	Declared  bool
	Life      int // tells apart apps of one name
	Secret    string
	ActsAlone bool
	Offline   time.Duration
}

type modelSession struct {
	User, Cookie   string
	Strong         bool
	Provider       string // that the session rests on, if any
	ProvedAt, Ends time.Time
}

// modelGrant is whatever hangs from a session: a code, or the tokens that it gave.
type modelGrant struct {
	Kind       credentialKind
	Session    int
	App        string
	Strong     bool
	Ends       time.Time
	Scoped     bool // it has the app's own scope
	Generation int  // of the refresh token
	RotatedAt  time.Time
	Holder     *modelSession // of an offline grant, in place of Session
	MCP        *modelMCPAccess
	Gave       int // the grant for which a code was spent
}

type modelToken struct {
	User  string
	Hosts []string
	Ends  time.Time // zero for never
}

type modelRequest struct{ User, Host, Path string }

func newModel() *model {
	return &model{
		Users: map[string]*modelUser{}, Teams: map[string]string{}, Roles: map[string]*modelRole{}, Sites: map[string]*modelSite{}, Apps: map[string]*modelApp{},
		Sessions: map[int]*modelSession{}, Grants: map[int]*modelGrant{}, Tokens: map[int]*modelToken{}, Revoked: map[int]bool{}, Former: map[string][]string{},
		Links:       map[int]*modelLink{},
		Founders:    map[string]string{},
		SCIMGroups:  map[string]*modelSCIMGroup{},
		KeptDenials: map[string][]string{},
	}
}

func deepCopy[T any](value T) (copied T) {
	if err := json.Unmarshal([]byte(JsonText(value)), &copied); err != nil {
		panic(err)
	}
	return copied
}

func unionOf(lists ...[]string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(lists...))))
}

func without(list []string, name string) []string {
	return slices.DeleteFunc(list, func(other string) bool { return other == name })
}

// splitPlace takes "clerk@org:acme" apart.
func splitPlace(text string) (name, team string) {
	name, team, _ = strings.Cut(text, "@")
	return name, team
}

// ruleNames reports whether a rule names "group:red", "role:clerk" or the like, also as its place.
func ruleNames(rule, thing string) bool {
	name, team := splitPlace(rule)
	return name == thing || team == thing
}

// eachRules visits every site, path and app.
func (m *model) eachRules(visit func(rules *modelRules, declared bool)) {
	for _, site := range m.Sites {
		visit(&site.modelRules, site.Declared)
		for _, path := range site.Paths {
			visit(path, site.Declared)
		}
	}
	for _, app := range m.Apps {
		visit(&app.modelRules, app.Declared)
	}
}

func (m *model) named(thing string) (byAllow, byDeny bool) {
	names := func(rule string) bool { return ruleNames(rule, thing) }
	m.eachRules(func(rules *modelRules, _ bool) {
		byAllow = byAllow || slices.ContainsFunc(slices.Concat(rules.Allow, rules.Require, rules.Unless, rules.Scope), names)
		byDeny = byDeny || slices.ContainsFunc(rules.Deny, names)
	})
	return byAllow, byDeny
}

func (m *model) denyNames(thing string) bool {
	_, byDeny := m.named(thing)
	return byDeny
}

// strike takes a name out of the stored lists that admit.
func (m *model) strike(thing string) {
	m.eachRules(func(rules *modelRules, declared bool) {
		if !declared {
			for _, list := range []*[]string{&rules.Allow, &rules.Require, &rules.Unless, &rules.Scope} {
				*list = slices.DeleteFunc(*list, func(rule string) bool { return ruleNames(rule, thing) })
			}
		}
	})
}

// settle follows a change of a user's teams: a team exists once someone is in it, and roles bound in one that they left go.
func (m *model) settle(user *modelUser) {
	teams := user.allTeams()
	for _, team := range teams {
		m.Teams[team] += ""
	}
	left := func(role string) bool {
		_, team := splitPlace(role)
		return team != "" && !slices.Contains(teams, team)
	}
	user.Roles, user.Former = slices.DeleteFunc(user.Roles, left), slices.DeleteFunc(user.Former, left)
}

// edited follows any change of one user. A former holder who has the role again is
// an ordinary holder, unless that would lift a deny rule.
func (m *model) edited(user *modelUser) {
	m.settle(user)
	user.Former = slices.DeleteFunc(user.Former, func(held string) bool {
		name, _ := splitPlace(held)
		return slices.Contains(user.Roles, held) && !slices.ContainsFunc(m.Former[name], func(p string) bool {
			return !slices.Contains(m.Roles[name].Permissions, p) && m.denyNames("permission:"+p)
		})
	})
}

func (m *model) leave(user *modelUser, team string) {
	user.Teams = without(user.Teams, team)
	user.takeGiven(func(given providerMembership) bool { return given.Team == team })
	m.settle(user)
}

func (m *model) endSessions(user string) {
	maps.DeleteFunc(m.Sessions, func(_ int, session *modelSession) bool { return session.User == user })
	m.endOffline(user)
	for _, link := range m.Links {
		if link.UserID == m.Users[user].ID {
			link.Unspecified = true
		}
	}
}

// logOut also ends the service tokens of the user's other sessions.
func (m *model) logOut(id int) {
	maps.DeleteFunc(m.Grants, func(_ int, grant *modelGrant) bool {
		session := m.Sessions[grant.Session]
		return grant.Kind == serviceTokenKind && session != nil && session.User == m.Sessions[id].User
	})
	delete(m.Sessions, id)
}

func (m *model) disable(user string) {
	m.Users[user].Disabled = true
	m.endCredentials(user)
}

// endCredentials follows any blocking of an account. Lifting the block brings nothing back.
func (m *model) endCredentials(user string) {
	m.endLinks(m.Users[user], linkKinds...)
	m.endSessions(user)
	maps.DeleteFunc(m.Tokens, func(_ int, token *modelToken) bool { return token.User == user })
}

func (m *model) resetFactors(user string) {
	m.Users[user].TOTP = ""
	m.Users[user].Passkey = 0
	m.endSessions(user)
}

func (m *model) dropUser(user string) {
	m.keepDenials(user)
	m.endCredentials(user)
	delete(m.Users, user)
	m.strike("user:" + user)
	if m.Request != nil && m.Request.User == user {
		m.Request = nil
	}
}

// mayRename says no if a denial in the file would lapse, or a stored rule for another would admit them.
func (m *model) mayRename(from, to string) bool {
	may := m.Users[to] == nil
	alone := func(list []string, name, other string) bool {
		return slices.Contains(list, "user:"+name) && !slices.Contains(list, "user:"+other)
	}
	m.eachRules(func(rules *modelRules, declared bool) {
		if declared && alone(rules.Deny, from, to) ||
			!declared && (alone(rules.Allow, to, from) || alone(rules.Require, to, from) || alone(rules.Unless, to, from) || alone(rules.Scope, to, from)) {
			may = false
		}
	})
	return may
}

func (m *model) rename(from, to string) {
	m.endSessions(from)
	m.endLinks(m.Users[from], passwordLinkKind)
	m.Users[to] = m.Users[from]
	delete(m.Users, from)
	for _, token := range m.Tokens {
		if token.User == from {
			token.User = to
		}
	}
	if m.Request != nil && m.Request.User == from {
		m.Request.User = to
	}
	m.eachRules(func(rules *modelRules, declared bool) {
		for _, list := range []*[]string{&rules.Allow, &rules.Deny, &rules.Require, &rules.Unless, &rules.Scope} {
			if i := slices.Index(*list, "user:"+from); i >= 0 && !declared {
				if !slices.Contains(*list, "user:"+to) {
					(*list)[i] = "user:" + to
				}
				*list = without(*list, "user:"+from)
			}
		}
	})
}

func (m *model) dropTeam(team string) {
	for _, user := range m.Users {
		m.leave(user, team)
	}
	delete(m.Teams, team)
	delete(m.Founders, team)
	m.strike(team)
}

// addRole strikes what was allowed to an earlier role of the name.
func (m *model) addRole(name string, role *modelRole) {
	m.strike("role:" + name)
	m.Roles[name] = role
}

func (m *model) mayDropRole(name string) bool {
	byAllow, byDeny := m.named("role:" + name)
	return !byAllow && !byDeny && !slices.ContainsFunc(m.Roles[name].Permissions, func(p string) bool { return m.denyNames("permission:" + p) })
}

func (m *model) mayChangeRole(name string, permissions []string) bool {
	return !slices.ContainsFunc(m.Roles[name].Permissions, func(p string) bool {
		granting := keysWhere(m.Roles, func(role *modelRole) bool { return slices.Contains(role.Permissions, p) })
		return !slices.Contains(permissions, p) && m.denyNames("permission:"+p) && len(granting) == 1
	})
}

// dropRole leaves former holders if the role came from the file.
func (m *model) dropRole(name string) {
	for _, user := range m.Users {
		user.Roles = slices.DeleteFunc(user.Roles, func(held string) bool {
			role, _ := splitPlace(held)
			if role == name && m.Roles[name].Declared {
				user.Former, m.Former[name] = unionOf(user.Former, []string{held}), unionOf(m.Former[name], m.Roles[name].Permissions)
			}
			return role == name
		})
	}
	delete(m.Roles, name)
}

// formerRoles lists the roles that have former holders.
func (m *model) formerRoles() (names []string) {
	for _, user := range m.Users {
		for _, held := range user.Former {
			role, _ := splitPlace(held)
			names = append(names, role)
		}
	}
	return unionOf(names)
}

func (m *model) clearFormerHolders(name string, giveBack bool) {
	for _, user := range m.Users {
		user.Former = slices.DeleteFunc(user.Former, func(held string) bool {
			role, _ := splitPlace(held)
			if role == name && giveBack {
				user.Roles = unionOf(user.Roles, []string{held})
			}
			return role == name
		})
	}
	delete(m.Former, name)
}

func (m *model) unlistApp(name string) {
	for _, site := range m.Sites {
		if !site.Declared {
			site.Apps = without(site.Apps, name)
		}
	}
}

func (m *model) addApp(name string, app *modelApp) {
	m.unlistApp(name)
	m.Apps[name] = app
}

func (m *model) dropApp(name string) {
	maps.DeleteFunc(m.Grants, func(_ int, grant *modelGrant) bool { return grant.App == name })
	if !m.Apps[name].Declared {
		m.unlistApp(name)
	}
	delete(m.Apps, name)
}

// hidesStored reports a file that declares what is also stored. The model does not cover that.
func (m *model) hidesStored(file modelFile) bool {
	return slices.ContainsFunc(sortedKeys(file.Roles), func(name string) bool { return m.Roles[name] != nil && !m.Roles[name].Declared }) ||
		slices.ContainsFunc(sortedKeys(file.Apps), func(name string) bool { return m.Apps[name] != nil && !m.Apps[name].Declared })
}

// start brings in the config file, as an engine's start does.
func (m *model) start(file modelFile, nextID func() int) {
	file = deepCopy(file)
	m.modelSettings = file.modelSettings
	maps.Copy(m.Sites, file.Sites)
	m.endOrphanedMCPGrants()
	for name, role := range m.Roles {
		if role.Declared && file.Roles[name] == nil {
			m.dropRole(name)
		}
	}
	for name, role := range file.Roles {
		if m.Roles[name] == nil {
			m.addRole(name, role)
		}
		m.Roles[name] = role
	}
	for name, app := range m.Apps {
		if app.Declared && file.Apps[name] == nil {
			m.dropApp(name)
		}
	}
	for _, name := range sortedKeys(file.Apps) {
		app := file.Apps[name]
		before := m.Apps[name]
		app.Life = nextID()
		switch {
		case before == nil:
			m.addApp(name, app)
		case before.Secret != app.Secret:
			m.dropApp(name)
		default:
			app.Life = before.Life
			m.limitOffline(name, app.Offline)
		}
		m.Apps[name] = app
	}
	m.changeProviders()
}

// remedy is what granting the open request does, or nil if it cannot be granted.
func (m *model) remedy() func() {
	site := m.siteFor(m.Request.Host)
	user := m.Users[m.Request.User]
	if site == nil {
		return nil
	}
	who := &modelCaller{name: m.Request.User, user: user}
	levels := site.levels(m.Request.Path)
	deciding := decidingRules(levels)
	switch {
	case m.denied(who, levels):
		return nil
	case m.matches(who, deciding.Allow, false):
		return func() {}
	case !site.Declared:
		return func() { deciding.Allow = append(deciding.Allow, "user:"+who.name) }
	}
	for _, rule := range deciding.Allow {
		kind, name, _ := strings.Cut(rule, ":")
		switch {
		case kind == "group" || kind == "org":
			return func() { user.Teams = unionOf(user.Teams, []string{rule}); m.edited(user) }
		case kind == "role" && name != "admin" && !strings.Contains(name, "@"):
			return func() { user.Roles = unionOf(user.Roles, []string{name}); m.edited(user) }
		}
	}
	return nil
}
