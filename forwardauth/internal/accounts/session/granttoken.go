package session

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Refresh tokens and service tokens are not stored. Each consists of its grant's id, a generation number and a MAC of
// the two, so rotating a refresh token only increments the grant's generation.

const (
	// refreshGrace is how long a refresh token is still accepted after its rotation, for requests made in parallel.
	refreshGrace   = 10 * time.Second
	xTokenLifetime = time.Minute
)

// RefreshToken returns a grant's current refresh token.
func (m *Manager) RefreshToken(grant *store.Grant) string {
	return m.grantToken(token.PrefixRefresh, grant.ID, grant.Generation)
}

// ServiceToken returns the token of a service grant.
func (m *Manager) ServiceToken(grantID string) string {
	return m.grantToken(token.PrefixService, grantID, 0)
}

func (m *Manager) grantToken(prefix, id string, generation int64) string {
	body := prefix + id + "." + strconv.FormatInt(generation, 10)
	return body + "." + m.keys.Vault().MAC("grant", body)
}

// parseGrantToken is the inverse of grantToken. It returns an empty id if the token is malformed or its MAC is wrong.
func (m *Manager) parseGrantToken(prefix, presented string) (id string, generation int64) {
	id, rest, _ := strings.Cut(strings.TrimPrefix(presented, prefix), ".")
	generationText, _, _ := strings.Cut(rest, ".")
	generation, err := strconv.ParseInt(generationText, 10, 64)
	if err != nil {
		return "", 0
	}
	if !token.Equal(presented, m.grantToken(prefix, id, generation)) {
		return "", 0
	}
	return id, generation
}

// GrantID returns the id of the grant for which a refresh token was issued, or "" if the token is not authentic.
func (m *Manager) GrantID(refreshToken string) string {
	id, _ := m.parseGrantToken(token.PrefixRefresh, refreshToken)
	return id
}

// GrantFor returns the grant for which a token was issued, whether or not it is still active, and the token's
// generation. It returns [ErrEnded] unless the token was issued to this client for a grant of this kind.
func (m *Manager) GrantFor(r *store.Reader, kind string, client store.Client, presented string) (*store.Grant, int64, error) {
	prefix := token.PrefixRefresh
	if kind == store.ServiceGrant {
		prefix = token.PrefixService
	}
	id, generation := m.parseGrantToken(prefix, presented)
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

// Refresh rotates a refresh token. If an old token is presented after its grace period, it must have been copied, so
// the grant is revoked for both holders.
func (m *Manager) Refresh(ctx context.Context, kind string, client store.Client, presented string) (*store.Grant, *Login, error) {
	// This first read only finds the user to lock. rotate reads the grant again under the lock.
	unlocked, _, err := m.GrantFor(m.store.Read(ctx), kind, client, presented)
	if err != nil {
		return nil, nil, err
	}
	var grant *store.Grant
	var login *Login
	err = m.store.UpdateIn(ctx, store.UserScope(unlocked.UserID), func(tx *store.Tx) error {
		var err error
		grant, login, err = m.rotate(tx, kind, client, presented)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	return grant, login, nil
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
		grant.Generation++
		grant.RenewedAt = now
		if err := m.saveRenewed(tx, login, grant); err != nil {
			return nil, nil, err
		}
		return grant, login, nil
	case generation == grant.Generation-1 && now.Sub(grant.RenewedAt) <= refreshGrace:
		// A parallel request gets the same successor as the request that rotated the token.
		return grant, login, nil
	default:
		if err := m.Revoke(tx, grant); err != nil {
			return nil, nil, err
		}
		if err := m.audit.Record(tx, audit.Background, "grant.reuse", login.User.Name, client.String()); err != nil {
			return nil, nil, err
		}
		// The revocation must be committed although the request fails.
		return nil, nil, store.CommitAnyway{Err: ErrEnded}
	}
}

// saveRenewed saves a grant that was just refreshed. An offline grant gets its whole lifetime again.
func (m *Manager) saveRenewed(tx *store.Tx, login *Login, grant *store.Grant) error {
	if !login.Offline() {
		return tx.Grants().Save(grant)
	}
	lifetime, err := m.offlineLifetime(tx.Reader, login, grant)
	if err != nil {
		return err
	}
	return saveOffline(tx, login.Session, grant, lifetime)
}

// Capped returns the given expiry, or the end of one of the user's memberships if that is earlier. An application that
// does not check a token again would otherwise honour the membership for too long.
func (l *Login) Capped(expires time.Time) time.Time {
	return time.Unix(l.User.CapExpiry(expires.Unix()), 0)
}

// TokenExpiry returns when a token for a grant expires: after its lifetime, with the grant, or with one of the user's
// memberships, whichever comes first.
func (l *Login) TokenExpiry(grant *store.Grant, now time.Time, lifetime time.Duration) time.Time {
	lifetime = min(lifetime, grant.ExpiresAt.Sub(now))
	return l.Capped(now.Add(lifetime))
}

// XToken signs a token for a grant from /api/login, and returns it with its lifetime.
func (m *Manager) XToken(grant *store.Grant, login *Login) (signed string, seconds int, err error) {
	now := m.env.Now()
	rights := m.env.Snapshot().Roles.Rights(m.Subject(login).InForce().Roles)
	claims := &token.XTokenClaims{
		Standard: token.NewStandard(login.UserID, m.env.Settings.URL, now, login.TokenExpiry(grant, now, xTokenLifetime)),
		Grant:    grant.ID,
		ID:       login.UserID,
		Email:    login.User.Email,
		Roles:    rights[""].Roles,
	}
	signed, err = m.keys.Ring().Sign(token.XToken, token.ES256, claims)
	if err != nil {
		return "", 0, err
	}
	return signed, int(max(claims.Expires-claims.IssuedAt, 0)), nil
}
