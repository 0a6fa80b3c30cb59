package session

import (
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// An offline grant outlives the login in which it was made. It belongs to a session of its own, for which there is no
// cookie. So whatever ends all of a user's sessions also ends the grant, and the user's provider is still re-checked.

const (
	offlineScope      = "offline_access"
	maxOfflinePerUser = 100
)

// offlineLifetime returns how long a grant may go unused as an offline grant, or 0 if it may not be one.
func (m *Manager) offlineLifetime(r *store.Reader, login *Login, grant *store.Grant) (time.Duration, error) {
	app := m.env.Snapshot().App(grant.App)
	if grant.Kind != store.OAuthGrant || app == nil || app.Offline <= 0 {
		return 0, nil
	}
	if !slices.Contains(app.GrantableTo(m.Subject(login), grant.Scopes), offlineScope) {
		return 0, nil
	}
	_, hasBasis, err := m.BasisOf(r, login.User)
	if err != nil {
		return 0, err
	}
	if !hasBasis {
		return 0, nil
	}
	return app.Offline.Value(), nil
}

// BasisOf returns what a user's session depends on if no login at a provider limits it, as with a passkey login or an
// offline grant. That is nothing for an account that has only passkeys, or else the user's password, or else a provider
// that can be re-checked. It returns false if the user has none of these, and so may not have such a session.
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
		isRechecked := slices.ContainsFunc(m.env.Settings.Providers, func(provider config.Provider) bool {
			return provider.Name == link.Provider && provider.Recheck != config.Off
		})
		if isRechecked && link.Tokens != "" {
			return store.Dependency{Provider: link.Provider}, true, nil
		}
	}
	return store.Dependency{}, false, nil
}

// createOfflineGrant saves an offline copy of a grant, with a new session. The original gets no tokens. It is kept so
// that the app is notified when the browser signs out.
func (m *Manager) createOfflineGrant(tx *store.Tx, login *Login, grant store.Grant, lifetime time.Duration) (*store.Grant, error) {
	if err := m.makeRoomForOffline(tx, login.UserID); err != nil {
		return nil, err
	}
	session := &store.Session{
		ID:              token.Random(),
		UserID:          login.UserID,
		App:             grant.App,
		GrantedIn:       login.SID(),
		Remembered:      true, // so that the idle timeout does not apply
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
	grant.ID = token.Random()
	grant.SessionID = session.ID
	if err := saveOffline(tx, session, &grant, lifetime); err != nil {
		return nil, err
	}
	return &grant, nil
}

// saveOffline saves an offline grant and its session. Both expire the given lifetime after the grant's last renewal.
func saveOffline(tx *store.Tx, session *store.Session, grant *store.Grant, lifetime time.Duration) error {
	grant.ExpiresAt = grant.RenewedAt.Add(lifetime)
	session.SeenAt = grant.RenewedAt
	session.ExpiresAt = grant.ExpiresAt
	if err := tx.Sessions().Save(session); err != nil {
		return err
	}
	return tx.Grants().Save(grant)
}

// makeRoomForOffline deletes one offline session if the user has reached the limit. It takes the least recently used
// one of the app that has the most, so that an app which requests a grant at every login does not sign out the devices
// of other apps.
func (m *Manager) makeRoomForOffline(tx *store.Tx, userID string) error {
	sessions, err := m.ActiveSessions(tx.Reader, userID)
	if err != nil {
		return err
	}
	offline := slices.DeleteFunc(sessions, func(session *store.Session) bool { return !session.Offline() })
	if len(offline) < maxOfflinePerUser {
		return nil
	}
	var oldest *store.Session
	countByApp := map[string]int{}
	for _, session := range offline { // the most recently used first
		countByApp[session.App]++
		if oldest == nil || countByApp[session.App] >= countByApp[oldest.App] {
			oldest = session
		}
	}
	return tx.Sessions().Delete(oldest)
}

// checkOffline applies the app's current offline lifetime to a grant, which can be shorter than at its last renewal.
// It shortens the grant's expiry if necessary, and returns [ErrEnded] if the grant is over.
func (m *Manager) checkOffline(r *store.Reader, login *Login, grant *store.Grant) error {
	lifetime, err := m.offlineLifetime(r, login, grant)
	if err != nil {
		return err
	}
	if ends := grant.RenewedAt.Add(lifetime); ends.Before(grant.ExpiresAt) {
		grant.ExpiresAt = ends
	}
	if lifetime == 0 || !grant.Active(m.env.Now()) {
		return ErrEnded
	}
	return nil
}
