package directory

import (
	"cmp"
	"context"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Sites reads sites, and changes those that are stored. The config file's sites are read-only.
type Sites struct {
	*backend
}

// Get finds a site, stored or declared, by its host pattern.
func (s *Sites) Get(host string) (*registry.Site, error) {
	site := s.env.Snapshot().Site(SiteName(host).Value)
	if site == nil {
		return nil, errMissing("site", host)
	}
	return site, nil
}

// storedRef returns a reference by the host pattern under which a site is stored. It refuses a declared site.
func (s *Sites) storedRef(ref Ref) (Ref, error) {
	pattern, _, err := policy.ParseHostPattern(ref.Name)
	if err != nil {
		return Ref{}, errInvalidField("Host", err)
	}
	site := s.env.Snapshot().Site(pattern)
	if site != nil && site.Declared {
		return Ref{}, errDeclared("site", pattern)
	}
	return Ref{Name: pattern, Seen: ref.Seen}, nil
}

// Save creates or changes a stored site. The warnings name its rules that match nobody, and its settings that have no effect.
func (s *Sites) Save(ctx context.Context, request Request, mode Mode, ref Ref, edit func(*config.Site) error) (Result, error) {
	return s.run(ctx, request, operation{
		change:   func(tx *store.Tx) error { return s.save(tx, request.Actor, mode, ref, edit) },
		warnings: func(after inspector) ([]string, error) { return after.ownerWarnings(SiteName(ref.Name)) },
	})
}

func (s *Sites) save(tx *store.Tx, by audit.Actor, mode Mode, ref Ref, edit func(*config.Site) error) error {
	stored, err := s.storedRef(ref)
	if err != nil {
		return err
	}
	d := definition{kind: store.SiteDefinition, ref: stored, mode: mode}
	var site config.Site
	if err := s.readDefinition(tx, d, &site); err != nil {
		return err
	}
	host := cmp.Or(site.Host, ref.Name) // as it was written, with its port
	hadMCP := site.MCP
	if err := edit(&site); err != nil {
		return err
	}
	site.Host = cmp.Or(site.Host, host)
	site.Icon, err = normaliseIcon(site.Icon)
	if err != nil {
		return err
	}
	compiled, err := vocabularyFor(s.env.Snapshot(), d.name()).CompileSite(&site)
	if err != nil {
		return refuseConfig(err)
	}
	if compiled.Host != stored.Name {
		return refusal.Invalid("A site cannot change its host. Add a new site instead.")
	}

	// MCP grants end when the site loses "mcp", and again when it gains it: a replica that lagged may have issued more in between.
	if site.MCP != hadMCP {
		if err := tx.Grants().DeleteIssuedForMCPSite(stored.Name); err != nil {
			return err
		}
	}
	summary := site
	summary.Icon = iconMediaType(site.Icon)
	if err := s.saveDefinition(tx, by, d, &site, summary); err != nil {
		return err
	}
	if mode == Create {
		return s.endShadowedMCP(tx)
	}
	return nil
}

// Delete removes a stored site, and ends the grants of its MCP clients.
func (s *Sites) Delete(ctx context.Context, request Request, ref Ref) (Result, error) {
	stored, err := s.storedRef(ref)
	if err != nil {
		return Result{}, err
	}
	return s.deleteDefinition(ctx, request, store.SiteDefinition, stored, func(tx *store.Tx) error {
		site := s.env.Snapshot().Site(stored.Name)
		if site != nil && site.MCP {
			if err := tx.Grants().DeleteIssuedForMCPSite(stored.Name); err != nil {
				return err
			}
		}
		return s.endShadowedMCP(tx)
	})
}

// endShadowedMCP ends the grants for MCP servers that a more specific site has taken over from their own, as
// a.example.com does from *.example.com. They would otherwise work again once that site was removed. It runs
// after a site is added, and again before one is removed, because a replica that lagged may have issued more in between.
func (s *Sites) endShadowedMCP(tx *store.Tx) error {
	if !s.env.Snapshot().HasMCP() {
		return nil
	}
	servers, err := tx.Grants().MCPServers()
	if err != nil {
		return err
	}
	if len(servers) == 0 {
		return nil
	}
	rules, err := registry.Load(s.env.Settings, tx.Reader)
	if err != nil {
		return err
	}
	for _, server := range unguarded(rules, servers) {
		// The command line may have a config that lacks the server's own site.
		own := rules.Site(server.Site)
		if own == nil || !own.MCP {
			continue
		}
		if err := tx.Grants().DeleteForMCPServer(server); err != nil {
			return err
		}
	}
	return nil
}

// unguarded returns the servers whose own site no longer guards them with mcp.
func unguarded(snapshot *registry.Snapshot, servers []store.MCPServer) []store.MCPServer {
	var result []store.MCPServer
	for _, server := range servers {
		site, _ := snapshot.MCPSite(server)
		if site == nil {
			result = append(result, server)
		}
	}
	return result
}
