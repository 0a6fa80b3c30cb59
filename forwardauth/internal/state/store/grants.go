package store

import (
	"database/sql"
	"errors"
	"fmt"
	"time"
)

// The kinds of grant.
const (
	OAuthGrant   = "oauth"
	ServiceGrant = "service"
	APIGrant     = "api"
)

// Grant is the access that a program has been given on behalf of a session.
// Its tokens are MACs of its id, so the record holds no secret.
type Grant struct {
	ID        string
	Kind      string
	App       string    // empty for an MCP client, and for a grant from /api/login
	MCP       MCPClient // zero unless it is an MCP client's
	UserID    string
	SessionID string
	Subject   string // the user's identifier for the app
	Scopes    []string
	Audiences []string // of its access tokens; if empty, the audience is the app itself
	// Address, Methods and ProvedAt are those of the login when the grant was made.
	Address    string
	Methods    []string
	ProvedAt   time.Time
	Generation int64 // counts the rotations of the refresh token
	Ended      bool
	RenewedAt  time.Time
	ExpiresAt  time.Time
}

// Active reports whether the grant has neither been ended nor expired. It does not check the grant's session.
func (g *Grant) Active(now time.Time) bool {
	return !g.Ended && now.Before(g.ExpiresAt)
}

// Client returns the program that holds the grant.
func (g *Grant) Client() Client {
	return Client{App: g.App, MCP: g.MCP}
}

var grants = table[Grant]{
	name: "postern_grants",
	columns: "id, kind, app, user_id, session_id, subject, scope, audiences, address, methods, proved_at, " +
		"generation, ended, renewed_at, expires_at, mcp_site, mcp_resource, mcp_client_tag, mcp_destination, mcp_client_name",
	key: 1,
	fields: func(g *Grant) []any {
		return []any{
			&g.ID,
			&g.Kind,
			&g.App,
			&g.UserID,
			&g.SessionID,
			&g.Subject,
			wordList{list: &g.Scopes},
			wordList{list: &g.Audiences},
			&g.Address,
			wordList{list: &g.Methods},
			millis{Time: &g.ProvedAt},
			&g.Generation,
			&g.Ended,
			millis{Time: &g.RenewedAt},
			millis{Time: &g.ExpiresAt},
			&g.MCP.Site,
			&g.MCP.Resource,
			&g.MCP.ClientTag,
			&g.MCP.Destination,
			&g.MCP.ClientName,
		}
	},
}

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
func (c Client) IsMCP() bool {
	return c.MCP.Site != ""
}

// String describes the client for the audit log.
func (c Client) String() string {
	if c.IsMCP() {
		return fmt.Sprintf("MCP client %q at %s, for %s", c.MCP.ClientName, c.MCP.Destination, c.MCP.Resource)
	}
	return c.App
}

// An empty name would match every row that depends on no app or site.
var errEmptyName = errors.New("store: the name of the app or the MCP site is empty")

// GrantReader reads grants to apps and programs.
type GrantReader struct {
	reader *Reader
}

// Grants returns the reader of grants to apps and programs.
func (r *Reader) Grants() GrantReader {
	return GrantReader{reader: r}
}

// ByID finds a grant, even one that has ended or expired.
func (r GrantReader) ByID(id string) (*Grant, error) {
	return grants.one(r.reader, "WHERE id = $1", id)
}

// OfSession lists a session's grants that were not ended, the most recently renewed first.
func (r GrantReader) OfSession(sessionID string) ([]*Grant, error) {
	return grants.all(r.reader, "WHERE session_id = $1 AND NOT ended ORDER BY renewed_at DESC, id", sessionID)
}

// OfSessions is like [GrantReader.OfSession] for many sessions.
func (r GrantReader) OfSessions(owners []*Session) ([]*Grant, error) {
	var all []*Grant
	err := inBatches(owners, nil, sessionIDField, func(rows string, args []any) error {
		batch, err := grants.all(r.reader, "WHERE session_id IN ("+rows+") AND NOT ended ORDER BY renewed_at DESC, id", args...)
		all = append(all, batch...)
		return err
	})
	return all, err
}

// OfUser lists a user's grants of one kind that were not ended.
func (r GrantReader) OfUser(userID, kind string) ([]*Grant, error) {
	return grants.all(r.reader, "WHERE user_id = $1 AND kind = $2 AND NOT ended", userID, kind)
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

// GrantWriter reads and changes grants to apps and programs.
type GrantWriter struct {
	GrantReader
	tx *Tx
}

// Grants returns the writer of grants to apps and programs.
func (tx *Tx) Grants() GrantWriter {
	return GrantWriter{GrantReader: tx.Reader.Grants(), tx: tx}
}

// Save writes a grant.
func (w GrantWriter) Save(grant *Grant) error {
	w.tx.RequireScope(UserScope(grant.UserID))
	if grant.Ended {
		w.tx.MarkChanged(grant.UserID)
	}
	return grants.put(w.tx, grant)
}

// End marks grants as ended.
func (w GrantWriter) End(some []*Grant) error {
	for _, grant := range some {
		grant.Ended = true
		w.tx.RequireScope(UserScope(grant.UserID))
		w.tx.MarkChanged(grant.UserID)
	}
	return execFor(w.tx, "UPDATE postern_grants SET ended = true WHERE id IN (ROWS)", nil, some, func(g *Grant) []any { return []any{g.ID} })
}

// Delete removes a grant. Unlike [GrantWriter.End], it leaves no record.
func (w GrantWriter) Delete(grant *Grant) error {
	w.tx.RequireScope(UserScope(grant.UserID))
	w.tx.MarkChanged(grant.UserID)
	return w.tx.exec("DELETE FROM postern_grants WHERE id = $1", grant.ID)
}

// DeleteAll removes all grants and offline sessions, which revokes every refresh token and service token.
func (w GrantWriter) DeleteAll() error {
	w.tx.MarkChanged(Everything)
	if err := w.tx.exec("DELETE FROM postern_sessions WHERE app <> ''"); err != nil {
		return err
	}
	return w.tx.exec("DELETE FROM postern_grants")
}

// LimitOffline makes each of an app's offline grants expire no later than lifetime after its last renewal.
// A lifetime of zero deletes them. Calling it later with a longer lifetime does not extend any grant.
func (w GrantWriter) LimitOffline(app string, lifetime time.Duration) error {
	const offline = "app = $1 AND session_id IN (SELECT id FROM postern_sessions WHERE app = $1)"
	if err := w.tx.invalidateOwners("postern_grants", offline, app); err != nil {
		return err
	}
	if lifetime <= 0 {
		if err := w.tx.exec("DELETE FROM postern_grants WHERE "+offline, app); err != nil {
			return err
		}
		return w.tx.exec("DELETE FROM postern_sessions WHERE app = $1", app)
	}
	const shortenGrants = "UPDATE postern_grants SET expires_at = renewed_at + $2 WHERE " + offline + " AND expires_at > renewed_at + $2"
	if err := w.tx.exec(shortenGrants, app, lifetime.Milliseconds()); err != nil {
		return err
	}
	const shortenSessions = `UPDATE postern_sessions
		SET expires_at = coalesce((SELECT max(expires_at) FROM postern_grants WHERE session_id = postern_sessions.id), 0) WHERE app = $1`
	return w.tx.exec(shortenSessions, app)
}

// DeleteIssuedTo removes the grants, offline sessions, tickets and messages that
// depend on an app, so that a later app of that name inherits none.
func (w GrantWriter) DeleteIssuedTo(app string) error {
	if app == "" {
		return errEmptyName
	}
	if err := w.tx.invalidateOwners("postern_grants", "app = $1", app); err != nil {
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
	if err := w.tx.invalidateOwners("postern_grants", "mcp_site = $1", site); err != nil {
		return err
	}
	if err := w.tx.exec("DELETE FROM postern_tickets WHERE mcp_site = $1", site); err != nil {
		return err
	}
	return w.tx.exec("DELETE FROM postern_grants WHERE mcp_site = $1", site)
}

// DeleteForMCPServer removes the grants for one MCP server.
func (w GrantWriter) DeleteForMCPServer(server MCPServer) error {
	if server.Site == "" {
		return errEmptyName
	}
	const condition = "mcp_site = $1 AND mcp_resource = $2"
	if err := w.tx.invalidateOwners("postern_grants", condition, server.Site, server.Resource); err != nil {
		return err
	}
	return w.tx.exec("DELETE FROM postern_grants WHERE "+condition, server.Site, server.Resource)
}
