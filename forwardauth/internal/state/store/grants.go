package store

import "time"

// The kinds of grant.
const (
	OAuthGrant   = "oauth"
	ServiceGrant = "service"
	APIGrant     = "api"
)

// Grant is a program's hold on a session. Its tokens are MACs of its id, so it
// stores no secret.
type Grant struct {
	ID        string
	Kind      string
	App       string    // empty for an MCP client, and for a grant from /api/login
	MCP       MCPClient // zero unless it is an MCP client's
	UserID    string
	SessionID string
	Subject   string // as the app knows the user
	Scopes    []string
	Audiences []string // of its access tokens; none stands for the app itself
	// Address, Methods and ProvedAt are those of the login when the grant was made.
	Address    string
	Methods    []string
	ProvedAt   time.Time
	Generation int64 // of the refresh token
	Ended      bool
	RenewedAt  time.Time
	ExpiresAt  time.Time
}

// Live reports whether the grant itself still stands; its session may not.
func (g *Grant) Live(now time.Time) bool { return !g.Ended && now.Before(g.ExpiresAt) }

// Client returns the program that holds the grant.
func (g *Grant) Client() Client { return Client{App: g.App, MCP: g.MCP} }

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
			words{list: &g.Scopes},
			words{list: &g.Audiences},
			&g.Address,
			words{list: &g.Methods},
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

// ByID finds a grant, live or not.
func (r GrantReader) ByID(id string) (*Grant, error) {
	return grants.one(r.reader, "WHERE id = $1", id)
}

// OfSession lists a session's grants that were not ended, the most recently renewed first.
func (r GrantReader) OfSession(sessionID string) ([]*Grant, error) {
	return grants.all(r.reader, "WHERE session_id = $1 AND NOT ended ORDER BY renewed_at DESC, id", sessionID)
}

// OfSessions is GrantsOfSession for many.
func (r GrantReader) OfSessions(some []*Session) (all []*Grant, err error) {
	err = inBatches(some, nil, func(s *Session) []any { return []any{s.ID} }, func(rows string, args []any) error {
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

// Save writes a grant.
func (w GrantWriter) Save(grant *Grant) error {
	w.tx.Needs(OfUser(grant.UserID))
	if grant.Ended {
		w.tx.Changed(grant.UserID)
	}
	return grants.put(w.tx, grant)
}

// End marks grants as ended.
func (w GrantWriter) End(some []*Grant) error {
	for _, grant := range some {
		grant.Ended = true
		w.tx.Needs(OfUser(grant.UserID))
		w.tx.Changed(grant.UserID)
	}
	return execFor(w.tx, "UPDATE postern_grants SET ended = true WHERE id IN (ROWS)", nil, some, func(g *Grant) []any { return []any{g.ID} })
}

// Delete removes a grant without a trace.
func (w GrantWriter) Delete(grant *Grant) error {
	w.tx.Needs(OfUser(grant.UserID))
	w.tx.Changed(grant.UserID)
	return w.tx.exec("DELETE FROM postern_grants WHERE id = $1", grant.ID)
}

// DeleteAll voids every refresh token and service token.
func (w GrantWriter) DeleteAll() error {
	w.tx.Changed(Everything)
	if err := w.tx.exec("DELETE FROM postern_sessions WHERE app <> ''"); err != nil {
		return err
	}
	return w.tx.exec("DELETE FROM postern_grants")
}
