package session

import (
	"errors"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// An offline grant outlives the login in which it was made. It hangs from a session
// of its own, which no cookie opens. So whatever ends all of a user's sessions ends
// it, and their provider goes on being asked about them.

const (
	offlineScope      = "offline_access"
	maxOfflinePerUser = 100
)

// offlineFor says how long a grant may go unused if it is an offline one, or 0 if it may not be.
func (m *Manager) offlineFor(r *store.Reader, login *Login, grant *store.Grant) (time.Duration, error) {
	app := m.env.Snapshot().App(grant.App)
	if grant.Kind != store.OAuthGrant || app == nil || app.Offline <= 0 ||
		!slices.Contains(app.GrantableTo(m.Subject(login), grant.Scopes), offlineScope) {
		return 0, nil
	}
	if stands, err := m.StandsAlone(r, login.User); !stands {
		return 0, err
	}
	return app.Offline.Value(), nil
}

// StandsAlone reports whether a user may have a session that no login at a provider bounds.
func (m *Manager) StandsAlone(r *store.Reader, user *store.User) (bool, error) {
	_, stands, err := m.BasisOf(r, user)
	return stands, err
}

// BasisOf returns what a session depends on that begins with a passkey: nothing, if the user has only passkeys;
// or their password; or a provider that can be asked about them. It returns false if there is none of these.
func (m *Manager) BasisOf(r *store.Reader, user *store.User) (store.Dependency, bool, error) {
	if user.SignIn.Passkey {
		return store.Dependency{}, true, nil
	}
	if m.HasUsablePassword(user) {
		return store.Dependency{Password: true}, true, nil
	}
	links, err := r.Identities().OfUser(user.ID)
	if err != nil {
		return store.Dependency{}, false, err
	}
	for _, link := range links {
		canBeAsked := slices.ContainsFunc(m.env.Settings.Providers, func(p config.Provider) bool {
			return p.Name == link.Provider && p.Recheck != config.Off
		})
		if canBeAsked && link.Tokens != "" {
			return store.Dependency{Provider: link.Provider}, true, nil
		}
	}
	return store.Dependency{}, false, nil
}

// detach makes the offline twin of a grant. The grant itself gets no tokens, and
// stays so that the app is told when the browser signs out.
func (m *Manager) detach(tx *store.Tx, login *Login, grant store.Grant, lifetime time.Duration) (*store.Grant, error) {
	if err := m.makeRoomOffline(tx, login.UserID); err != nil {
		return nil, err
	}
	own := &store.Session{
		ID:              token.Random(),
		UserID:          login.UserID,
		App:             grant.App,
		GrantedIn:       login.SID(),
		Remembered:      true, // so it never goes idle
		Methods:         login.Methods,
		SecondFactor:    login.SecondFactor,
		Address:         login.Address,
		UserAgent:       login.UserAgent,
		DependsOn:       login.DependsOn,
		Provider:        login.Provider,
		ProviderLogin:   login.ProviderLogin,
		CreatedAt:       grant.RenewedAt,
		AuthenticatedAt: login.AuthenticatedAt,
	}
	grant.ID, grant.SessionID = token.Random(), own.ID
	return &grant, renewOffline(tx, own, &grant, lifetime)
}

func renewOffline(tx *store.Tx, own *store.Session, grant *store.Grant, lifetime time.Duration) error {
	grant.ExpiresAt = grant.RenewedAt.Add(lifetime)
	own.SeenAt = grant.RenewedAt
	own.ExpiresAt = grant.ExpiresAt
	return errors.Join(tx.Sessions().Save(own), tx.Grants().Save(grant))
}

// makeRoomOffline takes from the app that has the most, so that one which asks at
// every login does not sign another's devices out.
func (m *Manager) makeRoomOffline(tx *store.Tx, userID string) error {
	held, err := m.LiveOf(tx.Reader, userID)
	held = slices.DeleteFunc(held, func(s *store.Session) bool { return !s.Offline() })
	if err != nil || len(held) < maxOfflinePerUser {
		return err
	}
	var oldest *store.Session
	counts := map[string]int{}
	for _, s := range held { // the most recently used first
		counts[s.App]++
		if oldest == nil || counts[s.App] >= counts[oldest.App] {
			oldest = s
		}
	}
	return tx.Sessions().Delete(oldest)
}

// checkOffline holds a grant to what its app may have now, which can be less than when it was last renewed.
func (m *Manager) checkOffline(r *store.Reader, login *Login, grant *store.Grant) error {
	lifetime, err := m.offlineFor(r, login, grant)
	if err != nil {
		return err
	}
	if ends := grant.RenewedAt.Add(lifetime); ends.Before(grant.ExpiresAt) {
		grant.ExpiresAt = ends
	}
	if lifetime == 0 || !grant.Live(m.env.Now()) {
		return ErrEnded
	}
	return nil
}
