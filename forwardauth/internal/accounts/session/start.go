package session

import (
	"errors"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	// maxSessionsPerUser limits a user's sessions. Beyond it, the least recently used session ends.
	maxSessionsPerUser = 1000
	maxUserAgentLength = 300
)

// Starter begins sessions and adds second factors to them. It is separate from [Manager] so that only package login
// has that power.
type Starter struct {
	sessions *Manager
}

// NewStarter returns a Starter.
func NewStarter(sessions *Manager) *Starter {
	return &Starter{sessions: sessions}
}

// Start begins a session, and returns it with the value of its login cookie. previous is the browser's current login,
// if it has one. If that belongs to the same user, its session is renewed instead, so that its site cookies stay valid.
func (st *Starter) Start(tx *store.Tx, user *store.User, proof Proof, client Client, previous *Login) (*Login, string, error) {
	if err := CanSignIn(user); err != nil {
		return nil, "", err
	}
	session, err := st.reuseOrCreate(tx, user, previous)
	if err != nil {
		return nil, "", err
	}
	now := st.sessions.env.Now()
	applyProof(session, proof, now)
	st.applyLifetime(session, proof, now)
	session.Address = clientaddr.Text(client.Address)
	session.UserAgent = plaintext.Clean(client.UserAgent, maxUserAgentLength)
	session.SeenAt = now
	cookie, err := saveWithNewSecret(tx, session)
	if err != nil {
		return nil, "", err
	}
	return &Login{Session: session, User: user}, cookie, nil
}

// applyProof records in a session how and when its user authenticated.
func applyProof(session *store.Session, proof Proof, now time.Time) {
	if proof.Provider != "" {
		session.Provider = proof.Provider
		session.ProviderSession = proof.ProviderSession
		session.ProviderLogin = proof.ProviderLogin
		session.IDToken = proof.IDToken
	}
	session.DependsOn = proof.DependsOn
	// A session that began at a provider can still be ended by that provider after it is renewed in another way.
	if session.Provider != "" {
		session.DependsOn.Provider = session.Provider
	}
	session.Methods = proof.Methods
	session.SecondFactor = proof.SecondFactor
	session.AuthenticatedAt = now
	if !proof.At.IsZero() && proof.At.Before(now) {
		session.AuthenticatedAt = proof.At
	}
}

// applyLifetime sets whether a session is remembered, and when it expires.
func (st *Starter) applyLifetime(session *store.Session, proof Proof, now time.Time) {
	settings := st.sessions.env.Settings.Session
	session.Remembered = (session.Remembered || proof.Remember) && settings.Remember != config.Off
	lifetime := settings.Lifetime
	if session.Remembered {
		lifetime = max(lifetime, settings.Remember)
	}
	expires := now.Add(lifetime.Value())
	if !proof.Until.IsZero() && proof.Until.Before(expires) {
		expires = proof.Until
	}
	// The expiry never moves earlier. Verifiers keep a revocation only until then, so older cookies would outlive it.
	if expires.After(session.ExpiresAt) {
		session.ExpiresAt = expires
	}
}

// reuseOrCreate returns the browser's previous session if it is active and belongs to the user, and otherwise a new
// one. It ends a previous session of another user.
func (st *Starter) reuseOrCreate(tx *store.Tx, user *store.User, previous *Login) (*store.Session, error) {
	if previous == nil {
		return st.create(tx, user)
	}
	current, err := st.sessions.Find(tx.Reader, previous.ID)
	if errors.Is(err, ErrEnded) {
		return st.create(tx, user)
	}
	if err != nil {
		return nil, err
	}
	if current.UserID == user.ID {
		return current.Session, nil
	}
	if err := st.sessions.End(tx, current.Session); err != nil {
		return nil, err
	}
	return st.create(tx, user)
}

// create returns a new, unsaved session. If the user is at the limit, it first ends the least recently used sessions.
func (st *Starter) create(tx *store.Tx, user *store.User) (*store.Session, error) {
	existing, err := tx.Sessions().OfUser(user.ID)
	if err != nil {
		return nil, err
	}
	existing = slices.DeleteFunc(existing, (*store.Session).Offline)
	if len(existing) >= maxSessionsPerUser {
		if err := st.sessions.End(tx, existing[maxSessionsPerUser-1:]...); err != nil {
			return nil, err
		}
	}
	return &store.Session{ID: token.Random(), UserID: user.ID, CreatedAt: st.sessions.env.Now()}, nil
}

// Strengthen adds a second factor to a session, and returns it with the value of its new login cookie.
func (st *Starter) Strengthen(tx *store.Tx, id, method string) (*Login, string, error) {
	login, err := st.sessions.Find(tx.Reader, id)
	if err != nil {
		return nil, "", err
	}
	login.Methods = WithSecondFactor(login.Methods, method)
	login.SecondFactor = true
	cookie, err := saveWithNewSecret(tx, login.Session)
	if err != nil {
		return nil, "", err
	}
	return login, cookie, nil
}

// saveWithNewSecret saves a session, and returns the value of its new login cookie. It replaces the secret, so that a
// copy of the earlier cookie does not gain from the new authentication.
func saveWithNewSecret(tx *store.Tx, session *store.Session) (string, error) {
	secret := token.Random()
	session.SecretHash = token.Hash(secret)
	if err := tx.Sessions().Save(session); err != nil {
		return "", err
	}
	return session.ID + "." + secret, nil
}
