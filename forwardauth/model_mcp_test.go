package forwardauth_test

import (
	"maps"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// MCP clients: their part of the model, and their steps.

const mcpPath = "/mcp"

// modelMCPAccess is what a person agreed to.
type modelMCPAccess struct {
	Host string
	Site string // the entry that guarded the host then, which may be a wildcard
}

// endOrphanedMCPGrants follows any change of the sites.
func (m *model) endOrphanedMCPGrants() {
	maps.DeleteFunc(m.Grants, func(_ int, grant *modelGrant) bool {
		if grant.MCP == nil {
			return false
		}
		site := m.Sites[grant.MCP.Site]
		return site == nil || !site.MCP
	})
}

func (s *scenario) setMCP(entry string, on bool) {
	s.administer("POST /api/sites/"+entry, Object{"mcp": on}).Expect(200)
	s.Sites[entry].MCP = on
	s.endOrphanedMCPGrants()
}

// openToMCP has a stored site take clients for anyone who is signed in.
func (s *scenario) openToMCP(entry string) {
	s.setRules(entry, modelRules{Allow: []string{"signed-in"}, Deny: []string{}})
	s.setMCP(entry, true)
}

// consentToMCP returns the client's refresh token, or nil if the session is turned away.
func (s *scenario) consentToMCP(session int, host string) *credential {
	s.say("session %d connects an MCP client to %s", session, host)
	at := s.engine()
	client := at.RegisterMCP("Agent", MCPCallback)
	client.Server = "http://" + host + mcpPath
	who := s.signedInAs(session, true, s.now())
	site := s.siteFor(host)
	should := site != nil && site.MCP && s.admits(who, site.levels(mcpPath)...)
	page := s.browserOf(at, session).Step(client.AuthURL())
	if !s.agree("asking for consent", page, page.StatusCode == 200 && strings.Contains(page.Content, ">Allow<"), should) {
		return nil
	}
	tokens := client.Exchange(codeIn(page.Press("Allow"))).Expect(200)
	access := &modelMCPAccess{Host: host, Site: s.entryFor(host)}
	grant := s.addGrant(modelGrant{Kind: mcpRefreshKind, Session: session, Strong: who.strong, MCP: access})
	return s.keepMCPPair(grant, client, tokens)
}

func (s *scenario) keepMCPPair(grant int, client MCPClient, got *Answer) *credential {
	session := s.Sessions[s.Grants[grant].Session]
	ends := s.Users[session.User].capped(s.now().Add(15 * time.Minute))
	seconds, _ := got.JSON()["expires_in"].(float64)
	s.agree("keeping expires_in within the token's life", got, seconds <= ends.Sub(s.now()).Seconds(), true)
	access := s.keep(credential{kind: mcpTokenKind, value: got.Field("access_token"), grant: grant, ends: ends})
	refresh := s.keep(credential{
		kind:       mcpRefreshKind,
		value:      got.Field("refresh_token"),
		grant:      grant,
		generation: s.Grants[grant].Generation,
		mcpClient:  client,
	})
	s.say("  which gives %v and %v", access, refresh)
	return refresh
}

// redeemMCPRefresh leaves reuse to redeemRefresh, since all grants rotate alike.
func (s *scenario) redeemMCPRefresh(at *World, c *credential) {
	grant := s.Grants[c.grant]
	who := s.callerOf(c, s.now())
	if who != nil {
		admitted := s.entryFor(grant.MCP.Host) == grant.MCP.Site && s.admits(who, s.Sites[grant.MCP.Site].levels(mcpPath)...)
		if !admitted || c.generation != grant.Generation {
			return // the docs promise only that each request is judged
		}
	}
	client := c.mcpClient
	client.World = at
	got := client.Refresh(c.value)
	if s.agree(c.String(), got, got.StatusCode == 200, who != nil) {
		grant.Generation++
		s.keepMCPPair(c.grant, client, got)
	}
}

// connectMCP takes the sites as they are, and then one that is sure to have mcp.
func (s *scenario) connectMCP() {
	s.consentToMCP(s.someSession(), pick(s, "host", modelHosts...))
	s.openToMCP(blogHost)
	refresh := s.consentToMCP(s.sessionNotHeldBack(), blogHost)
	s.probe()
	s.redeem(refresh)
	if s.oneIn(2, "the client revokes") {
		s.say("the client revokes %v", refresh)
		client := refresh.mcpClient
		client.World = s.engine()
		client.Call("/revoke", "token", refresh.value).Expect(200)
		delete(s.Grants, refresh.grant)
	}
}

func (s *scenario) switchMCPOffAndOn() {
	s.openToMCP(blogHost)
	s.consentToMCP(s.sessionNotHeldBack(), blogHost)
	s.probe()
	s.setMCP(blogHost, false)
	s.setMCP(blogHost, true)
}

// connectMCPUnderWildcard gets a token that must open one host, of two that the wildcard covers.
func (s *scenario) connectMCPUnderWildcard() {
	for _, entry := range []string{blogHost, teamWildcard} {
		if s.Sites[entry] != nil {
			s.administer("DELETE /api/sites/"+entry, nil).Expect(204)
			delete(s.Sites, entry)
			s.endOrphanedMCPGrants()
		}
	}
	s.openToMCP(labWildcard)
	s.consentToMCP(s.sessionNotHeldBack(), blogHost)
	s.probe()
	s.openToMCP(blogHost)
}

// sessionNotHeldBack returns one that passes wherever being signed in is enough.
func (s *scenario) sessionNotHeldBack() int {
	session := s.someSession()
	if !s.heldBack(s.signedInAs(session, true, s.now())) {
		return session
	}
	session = s.signInAs(s.userWithPassword())
	s.stepUpIn(session)
	return session
}
