package store

import (
	"time"
)

// Session is one sign-in. Every site cookie and every grant belongs to a session.
// An offline grant has a session of its own, so that it outlives the sign-in.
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

	// App and GrantedIn are set for an offline grant. They are its app, and the session in which it was granted.
	App       string
	GrantedIn string

	Provider        string
	ProviderSession string
	ProviderLogin   string // names this login's token among those of the Identity
	IDToken         string // sealed, for signing out at the provider

	CreatedAt       time.Time
	AuthenticatedAt time.Time
	SeenAt          time.Time
	ExpiresAt       time.Time
}

// EndsAt returns when the session ends if it is not used again. An idle timeout of zero is disabled.
func (s *Session) EndsAt(idle time.Duration) time.Time {
	if idle <= 0 || s.Remembered {
		return s.ExpiresAt
	}
	idleAt := s.SeenAt.Add(idle)
	if idleAt.Before(s.ExpiresAt) {
		return idleAt
	}
	return s.ExpiresAt
}

func sessionIDField(session *Session) []any {
	return []any{session.ID}
}

var sessions = table[Session]{
	name: "postern_sessions",
	columns: "id, user_id, secret_hash, methods, second_factor, remembered, address, user_agent, " +
		"depends_on_password, depends_on_provider, " +
		"app, granted_in, provider, provider_session, provider_login, id_token, created_at, authenticated_at, seen_at, expires_at",
	key: 1,
	fields: func(s *Session) []any {
		return []any{
			&s.ID, &s.UserID, &s.SecretHash, wordList{list: &s.Methods}, &s.SecondFactor, &s.Remembered, &s.Address, &s.UserAgent,
			&s.DependsOn.Password, &s.DependsOn.Provider,
			&s.App, &s.GrantedIn, &s.Provider, &s.ProviderSession, &s.ProviderLogin, &s.IDToken,
			millis{Time: &s.CreatedAt}, millis{Time: &s.AuthenticatedAt}, millis{Time: &s.SeenAt}, millis{Time: &s.ExpiresAt},
		}
	},
}

// Dependency is the sign-in method that a session depends on. The session ends if the config file drops that method.
// A sign-in with a passkey alone has the zero Dependency.
type Dependency struct {
	Password bool   `json:"password,omitempty"`
	Provider string `json:"provider,omitempty"`
}

// Offline reports whether the session belongs to an offline grant, and not to a sign-in.
func (s *Session) Offline() bool {
	return s.App != ""
}

// SID returns the session id that apps see. For an offline session, that is the id of the session that created it.
func (s *Session) SID() string {
	if s.Offline() {
		return s.GrantedIn
	}
	return s.ID
}

// SessionReader reads sessions.
type SessionReader struct {
	reader *Reader
}

// Sessions returns the reader of sessions.
func (r *Reader) Sessions() SessionReader {
	return SessionReader{reader: r}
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

// List returns a page of a user's unexpired sessions, sorted by id. An empty userID selects all users.
func (r SessionReader) List(userID string, now time.Time, page Page) ([]*Session, error) {
	var f filter
	f.and("expires_at > ?", now)
	f.andText("user_id = ?", userID)
	f.andText("id > ?", page.After)
	return sessions.all(r.reader, f.clauses("id", page.Limit), f.args...)
}

// DependingOn returns a page of the sessions that depend on passwords or on one provider, sorted by id.
func (r SessionReader) DependingOn(dependency Dependency, page Page) ([]*Session, error) {
	var f filter
	if dependency.Password {
		f.and("depends_on_password = ?", true)
	} else {
		f.and("depends_on_provider = ?", dependency.Provider)
	}
	f.andText("id > ?", page.After)
	return sessions.all(r.reader, f.clauses("id", page.Limit), f.args...)
}

// OfUsers lists all the sessions of some users.
func (r SessionReader) OfUsers(userIDs []string) ([]*Session, error) {
	var all []*Session
	err := inBatches(userIDs, nil, oneField, func(rows string, args []any) error {
		some, err := sessions.all(r.reader, "WHERE user_id IN ("+rows+")", args...)
		all = append(all, some...)
		return err
	})
	return all, err
}

// SessionWriter reads and changes sessions.
type SessionWriter struct {
	SessionReader
	tx *Tx
}

// Sessions returns the writer of sessions.
func (tx *Tx) Sessions() SessionWriter {
	return SessionWriter{SessionReader: tx.Reader.Sessions(), tx: tx}
}

// Save writes a session.
func (w SessionWriter) Save(session *Session) error {
	w.tx.RequireScope(UserScope(session.UserID))
	w.tx.MarkChanged(session.UserID)
	return sessions.put(w.tx, session)
}

// Delete removes sessions. It adds a [Revocation] for each one that had cookies, and deletes the grant of each offline one.
func (w SessionWriter) Delete(deleted ...*Session) error {
	var ended []Revocation
	var offline []*Session
	for _, session := range deleted {
		w.tx.RequireScope(UserScope(session.UserID))
		w.tx.MarkChanged(session.UserID)
		if session.Offline() {
			offline = append(offline, session)
		} else {
			ended = append(ended, Revocation{UserID: session.UserID, SessionID: session.ID, ExpiresAt: session.ExpiresAt})
		}
	}
	if err := revocations.addAll(w.tx, "revocations", ended); err != nil {
		return err
	}
	if err := execFor(w.tx, "DELETE FROM postern_grants WHERE session_id IN (ROWS)", nil, offline, sessionIDField); err != nil {
		return err
	}
	return execFor(w.tx, "DELETE FROM postern_sessions WHERE id IN (ROWS)", nil, deleted, sessionIDField)
}
