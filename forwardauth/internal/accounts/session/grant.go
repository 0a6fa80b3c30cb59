package session

import (
	"errors"
	"net/netip"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxGrantsPerSession limits a session's grants. Beyond it, the least recently renewed grant is deleted.
const maxGrantsPerSession = 500

// Grant saves a new grant, which lets a program act for a login. The grant lasts as long as the session, unless it has
// an earlier expiry. If its app and its scopes allow offline access, Grant returns an offline grant instead, which has
// a session of its own.
func (m *Manager) Grant(tx *store.Tx, login *Login, grant store.Grant) (*store.Grant, error) {
	if app := m.env.Snapshot().App(grant.App); app != nil && grant.Kind == store.OAuthGrant {
		grant.Scopes = app.GrantableTo(m.Subject(login), grant.Scopes)
	}
	if err := makeRoomForGrant(tx, login.ID); err != nil {
		return nil, err
	}
	grant.ID = token.Random()
	grant.UserID = login.UserID
	grant.SessionID = login.ID
	grant.RenewedAt = m.env.Now()
	grant.Address = login.Address
	grant.Methods = login.Methods
	grant.ProvedAt = login.AuthenticatedAt
	if grant.ExpiresAt.IsZero() || grant.ExpiresAt.After(login.ExpiresAt) {
		grant.ExpiresAt = login.ExpiresAt
	}
	tx.MarkCreated(grant.ID)
	if err := tx.Grants().Save(&grant); err != nil {
		return nil, err
	}
	lifetime, err := m.offlineLifetime(tx.Reader, login, &grant)
	if err != nil {
		return nil, err
	}
	if lifetime == 0 {
		return &grant, nil
	}
	return m.createOfflineGrant(tx, login, grant, lifetime)
}

func makeRoomForGrant(tx *store.Tx, sessionID string) error {
	existing, err := tx.Grants().OfSession(sessionID)
	if err != nil {
		return err
	}
	if len(existing) < maxGrantsPerSession {
		return nil
	}
	return tx.Grants().Delete(existing[len(existing)-1])
}

// Revoke ends one grant and all its tokens. An offline grant is deleted together with its session.
func (m *Manager) Revoke(tx *store.Tx, grant *store.Grant) error {
	grant.Ended = true
	session, err := tx.Sessions().ByID(grant.SessionID)
	if errors.Is(err, store.ErrNotFound) {
		return tx.Grants().Save(grant)
	}
	if err != nil {
		return err
	}
	if session.Offline() {
		return tx.Sessions().Delete(session)
	}
	return tx.Grants().Save(grant)
}

// FindGrant returns an active grant of the given kind and its login, or [ErrEnded].
func (m *Manager) FindGrant(r *store.Reader, kind, id string) (*store.Grant, *Login, error) {
	grant, err := r.Grants().ByID(id)
	if err != nil {
		return nil, nil, endedIfMissing(err)
	}
	if grant.Kind != kind {
		return nil, nil, ErrEnded
	}
	login, err := m.LoginOf(r, grant)
	return grant, login, err
}

// LoginOf returns the login behind a grant, with the address and the strength that it had when the grant was made, or
// [ErrEnded]. It applies the app's current rules each time, so that access ends when the rules no longer allow it.
func (m *Manager) LoginOf(r *store.Reader, grant *store.Grant) (*Login, error) {
	if !grant.Active(m.env.Now()) {
		return nil, ErrEnded
	}
	login, err := m.Find(r, grant.SessionID)
	if err != nil {
		return nil, err
	}
	login.Address = grant.Address
	login.RestoreStrength(Strength{Methods: grant.Methods, ProvedAt: grant.ProvedAt})
	if grant.Kind != store.APIGrant && !m.Admits(grant.Client(), login) {
		return nil, ErrEnded
	}
	if login.Offline() {
		if err := m.checkOffline(r, login, grant); err != nil {
			return nil, err
		}
	}
	return login, nil
}

// Admits reports whether a client's rules allow a login. It is for requests that the person does not make themselves,
// so network rules are applied to the address that is recorded in the login.
func (m *Manager) Admits(client store.Client, login *Login) bool {
	// The rules of an MCP client are those of its site, and the gate applies them to each request.
	if client.IsMCP() {
		site, _ := m.env.Snapshot().MCPSite(client.MCP.MCPServer)
		return site != nil
	}
	app := m.env.Snapshot().App(client.App)
	if app == nil {
		return false
	}
	address, _ := netip.ParseAddr(login.Address) // an unknown address matches no network
	return app.Decide(m.Subject(login), address).Outcome == policy.Allow
}
