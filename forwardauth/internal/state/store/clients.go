package store

import (
	"database/sql"
	"errors"
	"fmt"
)

// Client is the program to which a grant or an authorization code is issued: a
// registered app or an MCP client. It is zero for a grant from /api/login.
type Client struct {
	App string    `json:"app"`
	MCP MCPClient `json:"mcp,omitzero"`
}

// MCPClient is an MCP client together with the server for which a person gave it access.
// MCP clients are not registered in the store, so each code and grant describes its own.
type MCPClient struct {
	MCPServer
	ClientTag   string `json:"client_tag"`  // a hash of the client's id
	Destination string `json:"destination"` // the origin to which the code was sent
	ClientName  string `json:"client_name"` // chosen by the client, and not verified
}

// MCPServer is an MCP server and the site that guarded it when access was given.
type MCPServer struct {
	Site     string `json:"site"`     // a host pattern
	Resource string `json:"resource"` // the server's URL
}

// IsMCP reports whether the client is an MCP client.
func (c Client) IsMCP() bool { return c.MCP.Site != "" }

// String describes the client for the audit log.
func (c Client) String() string {
	if c.IsMCP() {
		return fmt.Sprintf("MCP client %q at %s, for %s", c.MCP.ClientName, c.MCP.Destination, c.MCP.Resource)
	}
	return c.App
}

// An empty name would match every row that depends on no app or site.
var errEmptyName = errors.New("store: the name of the app or the MCP site is empty")

// DeleteIssuedTo removes the grants, offline sessions, tickets and messages that
// depend on an app, so that a later app of that name inherits none.
func (w GrantWriter) DeleteIssuedTo(app string) error {
	if app == "" {
		return errEmptyName
	}
	if err := w.tx.changedHolders("postern_grants", "app = $1", app); err != nil {
		return err
	}
	for _, table := range []string{"postern_tickets", "postern_outbox", "postern_sessions", "postern_grants"} {
		if err := w.tx.exec("DELETE FROM "+table+" WHERE app = $1", app); err != nil {
			return err
		}
	}
	return nil
}

// DeleteIssuedForMCPSite removes the grants and tickets of all MCP clients of a site.
func (w GrantWriter) DeleteIssuedForMCPSite(site string) error {
	if site == "" {
		return errEmptyName
	}
	if err := w.tx.changedHolders("postern_grants", "mcp_site = $1", site); err != nil {
		return err
	}
	if err := w.tx.exec("DELETE FROM postern_tickets WHERE mcp_site = $1", site); err != nil {
		return err
	}
	return w.tx.exec("DELETE FROM postern_grants WHERE mcp_site = $1", site)
}

// MCPServers lists the MCP servers for which there are grants.
func (r GrantReader) MCPServers() ([]MCPServer, error) {
	var servers []MCPServer
	err := r.reader.query("SELECT DISTINCT mcp_site, mcp_resource FROM postern_grants WHERE mcp_site <> ''", nil, func(rows *sql.Rows) error {
		var server MCPServer
		if err := rows.Scan(&server.Site, &server.Resource); err != nil {
			return err
		}
		servers = append(servers, server)
		return nil
	})
	return servers, err
}

// DeleteForMCPServer removes the grants for one MCP server.
func (w GrantWriter) DeleteForMCPServer(server MCPServer) error {
	if server.Site == "" {
		return errEmptyName
	}
	const condition = "mcp_site = $1 AND mcp_resource = $2"
	if err := w.tx.changedHolders("postern_grants", condition, server.Site, server.Resource); err != nil {
		return err
	}
	return w.tx.exec("DELETE FROM postern_grants WHERE "+condition, server.Site, server.Resource)
}
