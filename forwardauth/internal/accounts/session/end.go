package session

import (
	"cmp"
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

// End ends sessions, and with them their site cookies and grants. Apps hear of
// it later, from the outbox, so none can delay it.
func (m *Manager) End(tx *store.Tx, sessions ...*store.Session) error {
	grants, err := tx.Grants().OfSessions(sessions)
	if err == nil {
		err = m.endGrants(tx, grants, sessions...)
	}
	if err != nil {
		return err
	}
	return tx.Sessions().Delete(sessions...)
}

// EndAll ends all of a user's sessions, offline grants, half-finished logins, codes and links.
func (m *Manager) EndAll(tx *store.Tx, userID string) error {
	sessions, err := tx.Sessions().OfUser(userID)
	if err == nil {
		err = m.End(tx, sessions...)
	}
	if err != nil {
		return err
	}
	if err := tx.Links().DeleteOfUser(userID); err != nil {
		return err
	}
	return tx.DeleteTicketsOf(userID)
}

// Logout ends a session and, as service login promises, all its user's service tokens.
func (m *Manager) Logout(ctx context.Context, from netip.Addr, id string) error {
	seen, err := m.store.Read(ctx).Sessions().ByID(id)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	return m.store.UpdateIn(ctx, store.OfUser(seen.UserID), func(tx *store.Tx) error {
		s, err := tx.Sessions().ByID(id)
		if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		if err == nil {
			err = m.End(tx, s)
		}
		if err != nil {
			return err
		}
		grants, err := tx.Grants().OfUser(s.UserID, store.ServiceGrant)
		if err == nil {
			err = m.endGrants(tx, grants)
		}
		if err != nil {
			return err
		}
		user, err := tx.Users().ByID(s.UserID)
		if err != nil {
			return err
		}
		return m.audit.Record(tx, audit.Actor{Name: user.Name, Address: from}, "logout", user.Name, "")
	})
}

// endGrants needs the sessions of those that are offline, which apps know by another id.
func (m *Manager) endGrants(tx *store.Tx, grants []*store.Grant, sessions ...*store.Session) error {
	sids := map[string]string{}
	for _, s := range sessions {
		sids[s.ID] = s.SID()
	}
	var notices []store.Outgoing
	told := map[[2]string]bool{} // an OpenID app hears once of a session, however many grants it has
	for _, grant := range grants {
		sid := cmp.Or(sids[grant.SessionID], grant.SessionID)
		app := m.env.Snapshot().App(grant.App)
		of := [2]string{grant.App, sid}
		if !grant.Live(m.env.Now()) || app == nil || app.LogoutURL == "" || grant.Kind == store.OAuthGrant && told[of] {
			continue
		}
		told[of] = told[of] || grant.Kind == store.OAuthGrant
		notice := LogoutNotice{App: grant.App, Kind: grant.Kind, GrantID: grant.ID, SessionID: sid, Subject: grant.Subject}
		notices = append(notices, store.Outgoing{App: grant.App, Body: notice})
	}
	if err := tx.Outbox().PostAll(LogoutMessage, notices, m.env.Now()); err != nil {
		return err
	}
	return tx.Grants().End(grants)
}
