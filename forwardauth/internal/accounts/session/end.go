package session

import (
	"context"
	"errors"
	"net/netip"

	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// LogoutMessage is the kind of outbox message whose body is a [LogoutNotice].
const LogoutMessage = "logout"

// LogoutNotice tells an app that one of its grants has ended.
type LogoutNotice struct {
	App       string `json:"app"`
	Kind      string `json:"kind"`
	GrantID   string `json:"grant_id"`
	SessionID string `json:"session_id"`
	Subject   string `json:"subject"`
}

// End ends sessions, and with them their site cookies and grants. Apps are notified later, from the outbox, so that a
// slow app cannot delay a logout.
func (m *Manager) End(tx *store.Tx, sessions ...*store.Session) error {
	grants, err := tx.Grants().OfSessions(sessions)
	if err != nil {
		return err
	}
	if err := m.endGrants(tx, grants, sessions...); err != nil {
		return err
	}
	return tx.Sessions().Delete(sessions...)
}

// EndAll ends all of a user's sessions, offline grants, pending logins, codes and one-time links.
func (m *Manager) EndAll(tx *store.Tx, userID string) error {
	sessions, err := tx.Sessions().OfUser(userID)
	if err != nil {
		return err
	}
	if err := m.End(tx, sessions...); err != nil {
		return err
	}
	if err := tx.Links().DeleteOfUser(userID); err != nil {
		return err
	}
	return tx.DeleteTicketsOf(userID)
}

// Logout ends a session. As the service login protocol promises, it also ends all service tokens of the session's user.
// It does nothing if the session no longer exists.
func (m *Manager) Logout(ctx context.Context, from netip.Addr, id string) error {
	// This first read only finds the user to lock.
	unlocked, err := m.store.Read(ctx).Sessions().ByID(id)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	return m.store.UpdateIn(ctx, store.UserScope(unlocked.UserID), func(tx *store.Tx) error {
		return m.logout(tx, from, id)
	})
}

func (m *Manager) logout(tx *store.Tx, from netip.Addr, id string) error {
	session, err := tx.Sessions().ByID(id)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	if err := m.End(tx, session); err != nil {
		return err
	}
	serviceGrants, err := tx.Grants().OfUser(session.UserID, store.ServiceGrant)
	if err != nil {
		return err
	}
	if err := m.endGrants(tx, serviceGrants); err != nil {
		return err
	}
	user, err := tx.Users().ByID(session.UserID)
	if err != nil {
		return err
	}
	return m.audit.Record(tx, audit.Actor{Name: user.Name, Address: from}, "logout", user.Name, "")
}

// endGrants ends grants, and queues a logout notice for each app that has a logout URL. For offline grants it needs
// their sessions too, because an app knows such a session by the id of the login in which the grant was made.
func (m *Manager) endGrants(tx *store.Tx, grants []*store.Grant, sessions ...*store.Session) error {
	publicIDs := map[string]string{}
	for _, session := range sessions {
		publicIDs[session.ID] = session.SID()
	}
	type appSession struct {
		app       string
		sessionID string
	}
	notified := map[appSession]bool{}
	var notices []store.Outgoing
	for _, grant := range grants {
		app := m.env.Snapshot().App(grant.App)
		if !grant.Active(m.env.Now()) || app == nil || app.LogoutURL == "" {
			continue
		}
		sessionID := publicIDs[grant.SessionID]
		if sessionID == "" {
			sessionID = grant.SessionID
		}
		// An OpenID Connect app gets one notice for a session, however many grants it has.
		if grant.Kind == store.OAuthGrant {
			key := appSession{app: grant.App, sessionID: sessionID}
			if notified[key] {
				continue
			}
			notified[key] = true
		}
		notice := LogoutNotice{App: grant.App, Kind: grant.Kind, GrantID: grant.ID, SessionID: sessionID, Subject: grant.Subject}
		notices = append(notices, store.Outgoing{App: grant.App, Body: notice})
	}
	if err := tx.Outbox().PostAll(LogoutMessage, notices, m.env.Now()); err != nil {
		return err
	}
	return tx.Grants().End(grants)
}
