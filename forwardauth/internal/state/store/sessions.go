package store

import "time"

// Session is one login, or what an offline grant has in place of one. Site cookies and grants all hang from one.
type Session struct {
	ID           string
	UserID       string
	SecretHash   string   // of the login cookie; empty after /api/login
	Methods      []string // as in RFC 8176
	SecondFactor bool
	Remembered   bool
	DependsOn    Dependency
	Address      string
	UserAgent    string

	// App and GrantedIn are set for an offline grant: whose it is, and the session in which it was made.
	App, GrantedIn string

	Provider        string
	ProviderSession string
	ProviderLogin   string // names this login's token among those of the Identity
	IDToken         string // sealed, for signing out at the provider

	CreatedAt       time.Time
	AuthenticatedAt time.Time
	SeenAt          time.Time
	ExpiresAt       time.Time
}

// EndsAt is when the session ends if nothing uses it again. An idle of zero is off.
func (s *Session) EndsAt(idle time.Duration) time.Time {
	if idleAt := s.SeenAt.Add(idle); idle > 0 && !s.Remembered && idleAt.Before(s.ExpiresAt) {
		return idleAt
	}
	return s.ExpiresAt
}

var sessions = table[Session]{
	name: "postern_sessions", columns: "id, user_id, secret_hash, methods, second_factor, remembered, address, user_agent, " +
		"depends_on_password, depends_on_provider, " +
		"app, granted_in, provider, provider_session, provider_login, id_token, created_at, authenticated_at, seen_at, expires_at", key: 1,
	fields: func(s *Session) []any {
		return []any{
			&s.ID, &s.UserID, &s.SecretHash, words{list: &s.Methods}, &s.SecondFactor, &s.Remembered, &s.Address, &s.UserAgent,
			&s.DependsOn.Password, &s.DependsOn.Provider,
			&s.App, &s.GrantedIn, &s.Provider, &s.ProviderSession, &s.ProviderLogin, &s.IDToken,
			millis{Time: &s.CreatedAt}, millis{Time: &s.AuthenticatedAt}, millis{Time: &s.SeenAt}, millis{Time: &s.ExpiresAt},
		}
	},
}

// ByID finds a session, expired or not.
func (r SessionReader) ByID(id string) (*Session, error) {
	return sessions.one(r.reader, "WHERE id = $1", id)
}

// OfUser lists a user's sessions, the most recently used first.
func (r SessionReader) OfUser(userID string) ([]*Session, error) {
	return sessions.all(r.reader, "WHERE user_id = $1 ORDER BY seen_at DESC, id", userID)
}

// FromProviderSession lists the sessions that one session at a provider began.
func (r SessionReader) FromProviderSession(provider, providerSession string) ([]*Session, error) {
	return sessions.all(r.reader, "WHERE provider = $1 AND provider_session = $2", provider, providerSession)
}

// List lists unexpired sessions by id: one user's, or with no userID everyone's.
func (r SessionReader) List(userID string, now time.Time, page Page) ([]*Session, error) {
	var f filter
	f.and("expires_at > ?", now)
	f.andText("user_id = ?", userID)
	f.andText("id > ?", page.After)
	return sessions.all(r.reader, f.clauses("id", page.Limit), f.args...)
}

// Save writes a session.
func (w SessionWriter) Save(session *Session) error {
	w.tx.Needs(OfUser(session.UserID))
	w.tx.Changed(session.UserID)
	return sessions.put(w.tx, session)
}

// Delete removes sessions, and tells verifiers of those that had cookies. An offline grant goes with its own.
func (w SessionWriter) Delete(some ...*Session) error {
	var ended []Revocation
	var offline []*Session
	for _, session := range some {
		w.tx.Needs(OfUser(session.UserID))
		w.tx.Changed(session.UserID)
		if session.Offline() {
			offline = append(offline, session)
		} else {
			ended = append(ended, Revocation{UserID: session.UserID, SessionID: session.ID, ExpiresAt: session.ExpiresAt})
		}
	}
	if err := revocations.addAll(w.tx, "revocations", ended); err != nil {
		return err
	}
	id := func(s *Session) []any { return []any{s.ID} }
	if err := execFor(w.tx, "DELETE FROM postern_grants WHERE session_id IN (ROWS)", nil, offline, id); err != nil {
		return err
	}
	return execFor(w.tx, "DELETE FROM postern_sessions WHERE id IN (ROWS)", nil, some, id)
}
