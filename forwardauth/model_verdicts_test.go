package forwardauth_test

import (
	"fmt"
	"slices"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

type credentialKind string

const (
	loginCookieKind  credentialKind = "login cookie"
	domainCookieKind credentialKind = "domain cookie"
	siteCookieKind   credentialKind = "site cookie"
	handoffKind      credentialKind = "hand-off code"
	apiTokenKind     credentialKind = "API token"
	xTokenKind       credentialKind = "X-Token"
	xRefreshKind     credentialKind = "X-Refresh-Token"
	codeKind         credentialKind = "OAuth code"
	deviceCodeKind   credentialKind = "device code"
	accessKind       credentialKind = "access token"
	refreshKind      credentialKind = "refresh token"
	appTokenKind     credentialKind = "app's own token"
	appSecretKind    credentialKind = "app secret"
	loginTokenKind   credentialKind = "login token"
	serviceTokenKind credentialKind = "service token"
	certificateKind  credentialKind = "client certificate"
	passkeyKind      credentialKind = "passkey"
	mcpTokenKind     credentialKind = "MCP token"
	mcpRefreshKind   credentialKind = "MCP refresh token"
	invitationKind   credentialKind = "invitation"
	passwordLinkKind credentialKind = "password link"
	resetLinkKind    credentialKind = "reset link"
	emailLinkKind    credentialKind = "email link"
)

// credential is something that Postern once gave out. No restore takes it back from its holder.
type credential struct {
	kind  credentialKind
	id    int // also that of an API token's or a link's record
	value string
	ends  time.Time // zero if it lasts as long as what it hangs from

	session    int
	strong     bool
	scoped     bool // an access token that was given the app's own scope
	grant      int
	generation int
	app        string
	life       int    // the app's
	beside     string // the secret that got an app's own token; the cookies that a hand-off needs; an API token's path

	commonName string // of a certificate
	email      string // of a certificate
	key        *SecurityKey
	mcpClient  MCPClient
	seenDead   bool // every site has refused it since it last counted
}

func (c *credential) String() string { return fmt.Sprintf("%s #%d", c.kind, c.id) }

// modelCaller is whom a credential stands for.
type modelCaller struct {
	name            string
	user            *modelUser // nil for an app that acts for itself, and for someone who is not signed in
	session         *modelSession
	strong, program bool
	scoped          bool // the app's own scope counts
	inOffice        bool // the request comes from officeNetwork
}

func over(ends, now time.Time) bool { return !ends.IsZero() && !now.Before(ends) }

// callerOf returns nil if the credential no longer counts.
func (m *model) callerOf(c *credential, now time.Time) *modelCaller {
	if over(c.ends, now) {
		return nil
	}
	switch c.kind {
	case loginCookieKind:
		if who := m.signedInAs(c.session, true, now); who != nil && who.session.Cookie == c.value {
			return who
		}
	case domainCookieKind, siteCookieKind:
		return m.signedInAs(c.session, c.strong, now)
	case apiTokenKind:
		if token := m.Tokens[c.id]; token != nil && !over(token.Ends, now) && !m.Users[token.User].isBlocked() {
			return &modelCaller{name: token.User, user: m.Users[token.User], program: true}
		}
	case certificateKind:
		return m.holderOfCertificate(c, now)
	case appTokenKind:
		if app := m.Apps[c.app]; app != nil && app.Life == c.life && app.Secret == c.beside && !m.Revoked[c.id] {
			return &modelCaller{program: true, scoped: true}
		}
	default:
		who := m.grantedTo(c.grant, now)
		if who != nil {
			who.scoped = c.scoped && m.entitled(c.app, who)
		}
		return who
	}
	return nil
}

// standsAlone reports whether a user may have a session that no login at a provider bounds.
func (m *model) standsAlone(user *modelUser) bool {
	return !user.NoPassword || user.Identity == nil || user.Identity.HasToken
}

// signedInAs is no stronger than the session was when the credential was made.
func (m *model) signedInAs(id int, strong bool, now time.Time) *modelCaller {
	return m.holderOf(m.Sessions[id], strong, now)
}

func (m *model) holderOf(session *modelSession, strong bool, now time.Time) *modelCaller {
	if session == nil || over(session.Ends, now) {
		return nil
	}
	return &modelCaller{name: session.User, user: m.Users[session.User], session: session, strong: strong && session.Strong}
}

// grantedTo asks the app's rules at each use.
func (m *model) grantedTo(id int, now time.Time) *modelCaller {
	grant := m.Grants[id]
	if grant == nil || over(grant.Ends, now) {
		return nil
	}
	who := m.holderOf(m.sessionBehind(grant), grant.Strong, now)
	if grant.App != "" && !m.appAdmits(grant.App, who) {
		return nil
	}
	return who
}

// grantIsGone tells a grant that is over for good from one that a changed rule could revive.
func (m *model) grantIsGone(id int, now time.Time) bool {
	grant := m.Grants[id]
	return grant == nil || over(grant.Ends, now) || m.sessionBehind(grant) == nil || over(m.sessionBehind(grant).Ends, now)
}

// holdings are the teams and roles that count, and each role's permissions.
// What has left the config file counts against a person, never for them.
func (m *model) holdings(user *modelUser, against bool) (teams []string, roles map[string][]string) {
	roles = map[string][]string{}
	teams = m.admittingTeams(user)
	if against {
		teams = user.allTeams()
	}
	for _, held := range user.Roles {
		if name, team := splitPlace(held); against || team == "" || slices.Contains(teams, team) {
			roles[held] = nil
			if name != "admin" {
				roles[held] = m.Roles[name].Permissions
			}
		}
	}
	if against {
		for _, held := range user.Former {
			name, _ := splitPlace(held)
			roles[held] = unionOf(roles[held], m.Former[name])
		}
	}
	return teams, roles
}

// matches reports whether any of the rules matches. Against says that they are deny rules.
func (m *model) matches(who *modelCaller, rules []string, against bool) bool {
	for _, rule := range rules {
		if against && who.user != nil && who.user.inheritedDenial(rule) {
			return true
		}
		kind, value, _ := strings.Cut(rule, ":")
		if modelRuleKinds[kind].matches(m, ruleQuestion{who: who, value: value, against: against}) {
			return true
		}
	}
	return false
}

// entryFor returns the host of the site that guards a host: the exact one, or else the longest wildcard.
func (m *model) entryFor(host string) string {
	if m.Sites[host] != nil {
		return host
	}
	longest := ""
	for pattern := range m.Sites {
		if hostMatches(pattern, host) && len(pattern) > len(longest) {
			longest = pattern
		}
	}
	return longest
}

// siteFor returns nil for a host that is not listed.
func (m *model) siteFor(host string) *modelSite { return m.Sites[m.entryFor(host)] }

func hostMatches(pattern, host string) bool {
	suffix, isWildcard := strings.CutPrefix(pattern, "*")
	if isWildcard {
		return strings.HasSuffix(host, suffix)
	}
	return pattern == host
}

// deeper follows a path. A prefix covers it, and so does the model's regex.
const deeper = "/7"

func (site *modelSite) levels(path string) []*modelRules {
	entry, beneath := strings.CutSuffix(path, deeper)
	if inner := site.Paths[entry]; inner != nil && (!beneath || inner.Match != "exact") {
		return []*modelRules{&site.modelRules, inner}
	}
	return []*modelRules{&site.modelRules}
}

func decidingRules(levels []*modelRules) *modelRules {
	if last := levels[len(levels)-1]; last.Allow != nil {
		return last
	}
	return levels[0]
}

func (m *model) denied(who *modelCaller, levels []*modelRules) bool {
	for _, level := range levels {
		if m.matches(who, level.Deny, true) {
			return true
		}
	}
	return !m.meetsRequirements(who, levels)
}

func (m *model) meetsRequirements(who *modelCaller, levels []*modelRules) bool {
	for _, level := range levels {
		if level.Require != nil && !m.matches(who, level.Require, false) {
			return false
		}
	}
	return true
}

func (who *modelCaller) isAdmin() bool {
	return who.user != nil && slices.Contains(who.user.Roles, "admin")
}

// heldBack reports an admin who lacks the second factor that admins need.
func (m *model) heldBack(who *modelCaller) bool {
	return m.AdminsNeedFactor && who.isAdmin() && !who.strong && (!who.program || !m.AdminTokensSkip)
}

func (m *model) admits(who *modelCaller, levels ...*modelRules) bool {
	if who == nil || m.denied(who, levels) {
		return false
	}
	deciding := decidingRules(levels)
	if !m.matches(who, deciding.Allow, false) {
		return false
	}
	stranger := &modelCaller{inOffice: who.inOffice}
	isPublic := slices.Contains(deciding.Allow, "anyone") && m.meetsRequirements(stranger, levels)
	switch {
	case isPublic && m.heldBack(who):
		return !m.owesFactor(stranger, deciding)
	case isPublic:
		return !m.owesFactor(who, deciding)
	case m.heldBack(who):
		return false
	}
	return !slices.ContainsFunc(levels, func(level *modelRules) bool { return m.owesFactor(who, level) })
}

func (m *model) owesFactor(who *modelCaller, level *modelRules) bool {
	if !level.SecondFactor || who.strong || who.program && level.TokensSkip {
		return false
	}
	return !m.matches(who, level.Unless, false)
}

func (m *model) appAdmits(name string, who *modelCaller) bool {
	return m.Apps[name] != nil && m.admits(who, &m.Apps[name].modelRules)
}

// visitorWith returns whom a site sees. A credential that does not count there leaves someone who is not signed in.
func (m *model) visitorWith(c *credential, site *modelSite, host string, now time.Time) *modelCaller {
	who := m.callerOf(c, now)
	if who == nil || site == nil || !m.countsAt(c, site, host) {
		return &modelCaller{}
	}
	return who
}

func (m *model) countsAt(c *credential, site *modelSite, host string) bool {
	switch c.kind {
	case domainCookieKind:
		return strings.HasSuffix(host, "."+labDomain)
	case siteCookieKind:
		return host == shopHost
	case apiTokenKind:
		patterns := m.Tokens[c.id].Hosts
		return len(patterns) == 0 || slices.ContainsFunc(patterns, func(pattern string) bool { return hostMatches(pattern, host) })
	case xTokenKind, certificateKind:
		return true
	case accessKind, appTokenKind:
		return slices.Contains(site.Apps, c.app)
	case mcpTokenKind:
		access := m.Grants[c.grant].MCP
		return host == access.Host && m.entryFor(host) == access.Site
	default:
		return false
	}
}

// rights are what /api/me shows: teams, and the roles and permissions that hold everywhere.
func (m *model) rights(who *modelCaller) (teams, roles, permissions []string) {
	if who.user == nil || m.heldBack(who) {
		return nil, nil, nil
	}
	teams, all := m.holdings(who.user, false)
	for role, granted := range all {
		if !strings.Contains(role, "@") {
			roles = append(roles, role)
			permissions = append(permissions, granted...)
		}
	}
	return unionOf(teams), unionOf(roles), unionOf(permissions)
}

// makesTokens reports a credential that can make its user an API token, if its login is recent.
func (m *model) makesTokens(c *credential, now time.Time) bool {
	who := m.callerOf(c, now)
	return who != nil && !m.heldBack(who) && (c.kind == loginCookieKind || c.kind == xTokenKind || c.kind == apiTokenKind && len(m.Tokens[c.id].Hosts) == 0)
}

func (m *model) administers(c *credential, now time.Time) bool {
	return m.makesTokens(c, now) && m.callerOf(c, now).isAdmin()
}

// isSure reports a recent login with all that the account can show, or an admin's API token.
func (who *modelCaller) isSure(now time.Time) bool {
	if who.program {
		return who.isAdmin()
	}
	return now.Sub(who.session.ProvedAt) <= 10*time.Minute && (who.strong || !who.user.hasFactor())
}
