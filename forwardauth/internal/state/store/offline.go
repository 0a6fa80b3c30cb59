package store

import (
	"errors"
	"time"
)

// Offline reports that the session is no login: it carries one offline grant.
func (s *Session) Offline() bool { return s.App != "" }

// SID is the id by which apps know the session: that of the browser's login.
func (s *Session) SID() string {
	if s.Offline() {
		return s.GrantedIn
	}
	return s.ID
}

// LimitOffline has an app's offline grants expire no later than a lifetime after
// their last renewal, and so with none, now. A longer one later revives nothing.
func (w GrantWriter) LimitOffline(app string, lifetime time.Duration) error {
	const offline = "app = $1 AND session_id IN (SELECT id FROM postern_sessions WHERE app = $1)"
	if err := w.tx.changedHolders("postern_grants", offline, app); err != nil {
		return err
	}
	if lifetime <= 0 {
		return errors.Join(
			w.tx.exec("DELETE FROM postern_grants WHERE "+offline, app),
			w.tx.exec("DELETE FROM postern_sessions WHERE app = $1", app),
		)
	}
	return errors.Join(
		w.tx.exec(
			"UPDATE postern_grants SET expires_at = renewed_at + $2 WHERE "+offline+" AND expires_at > renewed_at + $2",
			app,
			lifetime.Milliseconds(),
		),
		w.tx.exec(
			"UPDATE postern_sessions SET expires_at = coalesce((SELECT max(expires_at) FROM postern_grants WHERE session_id = postern_sessions.id), 0) WHERE app = $1",
			app,
		),
	)
}
