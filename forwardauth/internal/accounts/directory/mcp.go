package directory

import (
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// endMCP ends what MCP clients hold at a site. It runs when the site loses mcp, and
// again when it gains it: a replica that lagged may have issued more in between.
func endMCP(tx *store.Tx, site string) error { return tx.Grants().DeleteIssuedForMCPSite(site) }

// partWithMCP notices the config file's sites that have lost or gained mcp.
func (d *Directory) partWithMCP(tx *store.Tx, past *registry.Past) error {
	now := d.env.Snapshot().DeclaredMCP()
	for _, site := range slices.Concat(past.MCP, now) {
		if slices.Contains(past.MCP, site) == slices.Contains(now, site) {
			continue
		}
		if err := endMCP(tx, site); err != nil {
			return err
		}
	}
	past.MCP = now
	return nil
}

// endShadowedMCP ends the grants for MCP servers that a more specific site has taken over
// from their own, as a.example.com does from *.example.com. They would otherwise work again
// once that site was removed. It runs after a site is added, and again before one is
// removed: a replica that lagged may have issued more in between.
func (d *Directory) endShadowedMCP(tx *store.Tx) error {
	if !d.env.Snapshot().HasMCP() {
		return nil
	}
	servers, err := tx.Grants().MCPServers()
	if err != nil {
		return err
	}
	if len(servers) == 0 {
		return nil
	}
	snapshot, err := registry.Load(d.env.Settings, tx.Reader)
	if err != nil {
		return err
	}
	for _, server := range unguarded(snapshot, servers) {
		// The command line may have a config that lacks the server's own site.
		own := snapshot.Site(server.Site)
		if own == nil || !own.MCP {
			continue
		}
		if err := tx.Grants().DeleteForMCPServer(server); err != nil {
			return err
		}
	}
	return nil
}

// endUnguardedMCP ends the grants for MCP servers that a site in the config file has taken over.
func (d *Directory) endUnguardedMCP(ctx context.Context) error {
	servers, err := d.store.Read(ctx).Grants().MCPServers()
	if err != nil {
		return err
	}
	if len(unguarded(d.env.Snapshot(), servers)) == 0 {
		return nil
	}
	return d.update(ctx, func(tx *store.Tx) error {
		// The update has brought the snapshot up to date.
		for _, server := range unguarded(d.env.Snapshot(), servers) {
			if err := tx.Grants().DeleteForMCPServer(server); err != nil {
				return err
			}
		}
		return nil
	})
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
