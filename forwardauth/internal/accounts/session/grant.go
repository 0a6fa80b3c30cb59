package session

import (
	"context"
	"errors"
	"net/netip"
	"strconv"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	// refreshGrace is how long a refresh token still answers after its rotation,
	// for calls made in parallel.
	refreshGrace        = 10 * time.Second
	maxGrantsPerSession = 500 // beyond it, the least recently renewed goes
)

// Grant gives a program a hold on a session, for as long as that lasts unless
// the grant says less. This is also where a grant becomes an offline one, by its
// app and its scopes; the one returned then has a session of its own.
func (m *Manager) Grant(tx *store.Tx, login *Login, grant store.Grant) (*store.Grant, error) {
	if app := m.env.Snapshot().App(grant.App); app != nil && grant.Kind == store.OAuthGrant {
		grant.Scopes = app.GrantableTo(m.Subject(login), grant.Scopes)
	}
	others, err := tx.Grants().OfSession(login.ID)
	if err == nil && len(others) >= maxGrantsPerSession {
		err = tx.Grants().Delete(others[len(others)-1])
	}
	if err != nil {
		return nil, err
	}
	grant.ID, grant.UserID, grant.SessionID, grant.RenewedAt = token.Random(), login.UserID, login.ID, m.env.Now()
	grant.Address = login.Address
	grant.Methods = login.Methods
	grant.ProvedAt = login.AuthenticatedAt
	if grant.ExpiresAt.IsZero() || grant.ExpiresAt.After(login.ExpiresAt) {
		grant.ExpiresAt = login.ExpiresAt
	}
	tx.Made(grant.ID)
	if err := tx.Grants().Save(&grant); err != nil {
		return nil, err
	}
	lifetime, err := m.offlineFor(tx.Reader, login, &grant)
	if lifetime == 0 {
		return &grant, err
	}
	return m.detach(tx, login, grant, lifetime)
}

// Revoke ends one grant and all its tokens.
func (m *Manager) Revoke(tx *store.Tx, grant *store.Grant) error {
	grant.Ended = true
	s, err := tx.Sessions().ByID(grant.SessionID)
	switch {
	case err == nil && s.Offline():
		return tx.Sessions().Delete(s)
	case err != nil && !errors.Is(err, store.ErrNotFound):
		return err
	}
	return tx.Grants().Save(grant)
}

// FindGrant returns a grant that still holds and its login, or ErrEnded.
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

// LoginOf returns the login behind a grant, or ErrEnded. The app's rules are
// asked every time, so that access does not outlive them.
func (m *Manager) LoginOf(r *store.Reader, grant *store.Grant) (*Login, error) {
	if !grant.Live(m.env.Now()) {
		return nil, ErrEnded
	}
	login, err := m.Find(r, grant.SessionID)
	if err != nil {
		return nil, err
	}
	login.Address = grant.Address
	login.AsOf(Strength{Methods: grant.Methods, ProvedAt: grant.ProvedAt})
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

// Admits applies an app's rules when the person is not there to be seen, so by
// the address in the login.
func (m *Manager) Admits(client store.Client, login *Login) bool {
	// An MCP client's rules are its site's, which the gate applies to each request.
	if client.IsMCP() {
		site, _ := m.env.Snapshot().MCPSite(client.MCP.MCPServer)
		return site != nil
	}
	app := m.env.Snapshot().App(client.App)
	address, _ := netip.ParseAddr(login.Address)
	return app != nil && app.Decide(m.Subject(login), address).Outcome == policy.Allow
}

// RefreshToken returns a grant's current refresh token.
func (m *Manager) RefreshToken(grant *store.Grant) string {
	return m.grantToken(token.PrefixRefresh, grant.ID, grant.Generation)
}

// Capped returns an expiry, or the end of one of the user's memberships if that comes
// first. An application that does not ask again has nothing else to go by.
func (l *Login) Capped(expires time.Time) time.Time {
	return time.Unix(l.User.Capped(expires.Unix()), 0)
}

// TokenExpiry returns when a token for a grant expires: after its lifetime, with the
// grant, or with one of the user's memberships, whichever comes first.
func (l *Login) TokenExpiry(grant *store.Grant, now time.Time, lifetime time.Duration) time.Time {
	return l.Capped(now.Add(min(lifetime, grant.ExpiresAt.Sub(now))))
}

const xTokenLifetime = time.Minute

// XToken signs a token for a grant from /api/login, and says how long it lasts.
func (m *Manager) XToken(grant *store.Grant, login *Login) (signed string, seconds int, err error) {
	now := m.env.Now()
	standard := token.NewStandard(login.UserID, m.env.Settings.URL, now, login.TokenExpiry(grant, now, xTokenLifetime))
	signed, err = m.keys.Ring().Sign(token.XToken, token.ES256, &token.XTokenClaims{
		Standard: standard,
		Grant:    grant.ID,
		ID:       login.UserID,
		Email:    login.User.Email,
		Roles:    m.env.Snapshot().Roles.Rights(m.Subject(login).InForce().Roles)[""].Roles,
	})
	return signed, int(max(standard.Expires-standard.IssuedAt, 0)), err
}

// ServiceToken returns the token of a service grant.
func (m *Manager) ServiceToken(grantID string) string {
	return m.grantToken(token.PrefixService, grantID, 0)
}

func (m *Manager) grantToken(prefix, id string, generation int64) string {
	body := prefix + id + "." + strconv.FormatInt(generation, 10)
	return body + "." + m.keys.Vault().MAC("grant", body)
}

// GrantFor returns the grant, live or not, for which one client was issued a token,
// and the token's generation. Any other token gives ErrEnded.
func (m *Manager) GrantFor(r *store.Reader, kind string, client store.Client, presented string) (*store.Grant, int64, error) {
	prefix := token.PrefixRefresh
	if kind == store.ServiceGrant {
		prefix = token.PrefixService
	}
	id, generation := m.readGrantToken(prefix, presented)
	if id == "" {
		return nil, 0, ErrEnded
	}
	grant, err := r.Grants().ByID(id)
	if err != nil {
		return nil, 0, endedIfMissing(err)
	}
	if grant.Kind != kind || grant.Client() != client {
		return nil, 0, ErrEnded
	}
	return grant, generation, nil
}

// Refresh rotates a refresh token. An old one that turns up after its grace has
// been copied, so it ends the grant for both holders.
func (m *Manager) Refresh(ctx context.Context, kind string, client store.Client, presented string) (*store.Grant, *Login, error) {
	seen, _, err := m.GrantFor(m.store.Read(ctx), kind, client, presented)
	if err != nil {
		return nil, nil, err
	}
	var grant *store.Grant
	var login *Login
	err = m.store.UpdateIn(ctx, store.OfUser(seen.UserID), func(tx *store.Tx) (err error) {
		grant, login, err = m.rotate(tx, kind, client, presented)
		return err
	})
	return grant, login, err
}

func (m *Manager) rotate(tx *store.Tx, kind string, client store.Client, presented string) (*store.Grant, *Login, error) {
	grant, generation, err := m.GrantFor(tx.Reader, kind, client, presented)
	if err != nil {
		return nil, nil, err
	}
	login, err := m.LoginOf(tx.Reader, grant)
	if err != nil {
		return nil, nil, err
	}
	now := m.env.Now()
	switch {
	case generation == grant.Generation:
		m.Touch(login)
		grant.Generation = generation + 1
		grant.RenewedAt = now
		return grant, login, m.renew(tx, login, grant)
	case generation == grant.Generation-1 && now.Sub(grant.RenewedAt) <= refreshGrace:
		return grant, login, nil
	}
	if err := m.Revoke(tx, grant); err != nil {
		return nil, nil, err
	}
	if err := m.audit.Record(tx, audit.Background, "grant.reuse", login.User.Name, client.String()); err != nil {
		return nil, nil, err
	}
	return nil, nil, store.Kept{Err: ErrEnded}
}

// renew saves a grant that was just used. An offline one gets its whole lifetime again.
func (m *Manager) renew(tx *store.Tx, login *Login, grant *store.Grant) error {
	if !login.Offline() {
		return tx.Grants().Save(grant)
	}
	lifetime, err := m.offlineFor(tx.Reader, login, grant)
	if err != nil {
		return err
	}
	return renewOffline(tx, login.Session, grant, lifetime)
}
