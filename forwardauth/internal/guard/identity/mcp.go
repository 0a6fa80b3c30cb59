package identity

import (
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// mcpToken has a channel of its own, so whatever takes other tokens never takes this one.
func (l load) mcpToken(value string) (*Caller, error) {
	if token.KindOf(value) != token.MCP {
		return nil, Refused{Why: ErrNotOurs}
	}
	var claims token.MCPClaims
	if err := l.verify(token.MCP, value, &claims); err != nil {
		return nil, err
	}
	grant, login, err := l.sessions.FindGrant(l.reader, store.OAuthGrant, claims.Grant)
	if err != nil {
		return nil, err
	}
	site, resource := l.snapshot.MCPSite(grant.MCP.MCPServer)
	if site == nil {
		return nil, Refused{Why: ErrRevoked}
	}
	caller := l.forLogin(MCPToken, login)
	caller.Audience = resource.Host
	caller.Hosts = []string{site.Host}
	caller.endBy(min(claims.Expires, grant.ExpiresAt.Unix()))
	return caller, nil
}
