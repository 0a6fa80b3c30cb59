package registry

import (
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// MCPClientSettings returns the OAuth settings that all MCP clients share: those of a public
// app with the code and refresh grants. It has no name and no rules; the site's rules apply.
func MCPClientSettings() *App {
	settings := config.App{Grants: []string{config.GrantCode, config.GrantRefresh}}
	return &App{StoredApp: StoredApp{App: settings}}
}

// HasMCP reports whether any site has mcp.
func (s *Snapshot) HasMCP() bool { return s.hasMCP }

// MCPSite returns the rules of an MCP server's site, and the server's URL. The rules
// are nil if that site no longer guards the server, or no longer has mcp.
func (s *Snapshot) MCPSite(server store.MCPServer) (*policy.Site, weburl.URL) {
	resource, err := weburl.Parse(server.Resource)
	if err != nil {
		return nil, resource
	}
	site := s.FindURL(resource)
	if site == nil || !site.MCP || site.Host != server.Site {
		return nil, resource
	}
	return site, resource
}

// DeclaredMCP lists the config file's sites that have mcp, in order.
func (s *Snapshot) DeclaredMCP() (patterns []string) {
	for _, site := range s.Sites {
		if site.Declared && site.MCP {
			patterns = append(patterns, site.Rules.Host)
		}
	}
	return patterns
}
