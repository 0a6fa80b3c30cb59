package session

import (
	"errors"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxSessionsPerUser = 1000 // beyond it, the least recently used ends
	maxUserAgent       = 300
)

// Starter begins sessions and makes them stronger. Only package login is given one.
type Starter struct{ sessions *Manager }

// NewStarter returns a Starter.
func NewStarter(sessions *Manager) *Starter { return &Starter{sessions: sessions} }

// Start begins a session and returns the value of its login cookie. If the
// browser already has a session of the same user, that one is renewed instead,
// so its site cookies live on.
func (st *Starter) Start(tx *store.Tx, user *store.User, proof Proof, client Client, previous *Login) (*Login, string, error) {
	if err := CanSignIn(user); err != nil {
		return nil, "", err
	}
	s, err := st.succeed(tx, user, previous)
	if err != nil {
		return nil, "", err
	}
	now := st.sessions.env.Now()
	lifetime := st.sessions.env.Settings.Session.Lifetime
	s.Remembered = (s.Remembered || proof.Remember) && st.sessions.env.Settings.Session.Remember != config.Off
	if s.Remembered {
		lifetime = max(lifetime, st.sessions.env.Settings.Session.Remember)
	}
	if proof.Provider != "" {
		s.Provider = proof.Provider
		s.ProviderSession = proof.ProviderSession
		s.ProviderLogin = proof.ProviderLogin
		s.IDToken = proof.IDToken
	}
	s.DependsOn = proof.DependsOn
	if s.Provider != "" { // a session that is renewed in another way can still be ended by its provider
		s.DependsOn.Provider = s.Provider
	}
	s.Methods = proof.Methods
	s.SecondFactor = proof.SecondFactor
	s.Address = clientaddr.Text(client.Address)
	s.UserAgent = plaintext.Clean(client.UserAgent, maxUserAgent)
	s.AuthenticatedAt = now
	s.SeenAt = now
	if !proof.At.IsZero() && proof.At.Before(now) {
		s.AuthenticatedAt = proof.At
	}
	expires := now.Add(lifetime.Value())
	if !proof.Until.IsZero() && proof.Until.Before(expires) {
		expires = proof.Until
	}
	// Never earlier: verifiers keep a revocation only until this time.
	if expires.After(s.ExpiresAt) {
		s.ExpiresAt = expires
	}
	cookie, err := st.save(tx, s)
	return &Login{Session: s, User: user}, cookie, err
}

// succeed returns the session to go on with: the previous one, or a new one.
func (st *Starter) succeed(tx *store.Tx, user *store.User, previous *Login) (*store.Session, error) {
	if previous != nil {
		switch current, err := st.sessions.Find(tx.Reader, previous.ID); {
		case errors.Is(err, ErrEnded):
		case err != nil:
			return nil, err
		case current.UserID == user.ID:
			return current.Session, nil
		default:
			if err := st.sessions.End(tx, current.Session); err != nil {
				return nil, err
			}
		}
	}
	others, err := tx.Sessions().OfUser(user.ID)
	others = slices.DeleteFunc(others, (*store.Session).Offline)
	if err == nil && len(others) >= maxSessionsPerUser {
		err = st.sessions.End(tx, others[maxSessionsPerUser-1:]...)
	}
	return &store.Session{ID: token.Random(), UserID: user.ID, CreatedAt: st.sessions.env.Now()}, err
}

// Strengthen adds a second factor to a session, and returns its new login cookie.
func (st *Starter) Strengthen(tx *store.Tx, id, method string) (*Login, string, error) {
	login, err := st.sessions.Find(tx.Reader, id)
	if err != nil {
		return nil, "", err
	}
	login.Methods = WithSecondFactor(login.Methods, method)
	login.SecondFactor = true
	cookie, err := st.save(tx, login.Session)
	return login, cookie, err
}

// save replaces the secret, so that a copy of the weaker cookie gains nothing.
func (st *Starter) save(tx *store.Tx, s *store.Session) (cookie string, err error) {
	secret := token.Random()
	s.SecretHash = token.Hash(secret)
	return s.ID + "." + secret, tx.Sessions().Save(s)
}
