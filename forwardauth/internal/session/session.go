// Package session begins and ends logins, and all that hangs from them: site
// cookies, hand-off codes and programs' grants. Every way to be signed in goes
// through [Manager.Start], and every way out through [Manager.End].
package session

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/clientaddr"
	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/plaintext"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
)

const (
	maxSessionsPerUser = 1000 // beyond it, the least recently used ends
	maxUserAgent       = 300
)

// multiFactor is among the methods of every login that has a second factor.
const multiFactor = "mfa"

// ErrEnded means that a session or a grant is over, or never was.
var ErrEnded = errors.New("the session has ended")

// Manager is safe for concurrent use.
type Manager struct {
	*core.Core
	Activity *Activity
}

// NewManager returns a Manager. Flush its Activity now and then.
func NewManager(c *core.Core) *Manager { return &Manager{c, newActivity(c.Store)} }

// Login is a live session and its user.
type Login struct {
	*store.Session
	User *store.User
}

// Client is the browser or the program that signs in.
type Client struct {
	Address   netip.Addr
	UserAgent string
}

// Proof is what a person has shown so far. It is stored while a second factor is awaited.
type Proof struct {
	UserID       string   `json:"user_id"`
	Methods      []string `json:"methods"`
	SecondFactor bool     `json:"second_factor,omitempty"`
	Remember     bool     `json:"remember,omitempty"`
	// At is when a provider last saw the person prove it; zero for just now.
	At time.Time `json:"at,omitzero"`

	Provider        string `json:"provider,omitempty"`
	ProviderSession string `json:"provider_session,omitempty"`
	ProviderLogin   string `json:"provider_login,omitempty"`
	IDToken         string `json:"id_token,omitempty"` // sealed
}

// Start begins a session and returns the value of its login cookie. If the
// browser already has a session of the same user, that one is renewed instead,
// so its site cookies live on.
func (m *Manager) Start(tx *store.Tx, user *store.User, proof Proof, client Client, previous *Login) (*Login, string, error) {
	if err := CanSignIn(user); err != nil {
		return nil, "", err
	}
	s, err := m.succeed(tx, user, previous)
	if err != nil {
		return nil, "", err
	}
	now, lifetime := m.Now(), m.Settings.Session.Lifetime
	s.Remembered = (s.Remembered || proof.Remember) && m.Settings.Session.Remember != config.Off
	if s.Remembered {
		lifetime = max(lifetime, m.Settings.Session.Remember)
	}
	if proof.Provider != "" {
		s.Provider, s.ProviderSession, s.ProviderLogin, s.IDToken = proof.Provider, proof.ProviderSession, proof.ProviderLogin, proof.IDToken
	}
	s.Methods, s.SecondFactor = proof.Methods, proof.SecondFactor
	s.Address, s.UserAgent = clientaddr.Text(client.Address), plaintext.Clean(client.UserAgent, maxUserAgent)
	if s.AuthenticatedAt, s.SeenAt = now, now; !proof.At.IsZero() && proof.At.Before(now) {
		s.AuthenticatedAt = proof.At
	}
	// Never earlier: verifiers keep a revocation only until this time.
	if expires := now.Add(lifetime.Value()); expires.After(s.ExpiresAt) {
		s.ExpiresAt = expires
	}
	cookie, err := m.save(tx, s)
	return &Login{s, user}, cookie, err
}

// CanSignIn says why a user may not begin a session.
func CanSignIn(user *store.User) error {
	switch {
	case user.Disabled:
		return refusal.Forbidden("This account is disabled. Ask an administrator.")
	case user.Service:
		return refusal.Forbidden("This is a service account, which cannot sign in.")
	case user.Lapsed:
		return refusal.Forbidden("Your identity provider must confirm this account again. Sign in through it.")
	}
	return nil
}

// HasUsablePassword reports whether a user can sign in without a provider.
func (m *Manager) HasUsablePassword(user *store.User) bool {
	return user.PasswordHash != "" && m.Settings.PasswordsOn()
}

// Stands reports whether a user's API tokens and certificates count. They do
// not if all that vouched for the user has left the config, since nothing would
// ever withdraw them.
func (m *Manager) Stands(r *store.Reader, user *store.User) (bool, error) {
	if !user.Active() || user.Service || m.HasUsablePassword(user) {
		return user.Active(), nil
	}
	links, err := r.Identities(user.ID)
	return err == nil && (len(links) == 0 ||
		slices.ContainsFunc(links, func(link *store.Identity) bool { return m.Snapshot().KnowsSource(link.Provider) })), err
}

// succeed returns the session to go on with: the previous one, or a new one.
func (m *Manager) succeed(tx *store.Tx, user *store.User, previous *Login) (*store.Session, error) {
	if previous != nil {
		switch current, err := m.Find(tx.Reader, previous.ID); {
		case errors.Is(err, ErrEnded):
		case err != nil:
			return nil, err
		case current.UserID == user.ID:
			return current.Session, nil
		default:
			if err := m.End(tx, current.Session); err != nil {
				return nil, err
			}
		}
	}
	others, err := tx.SessionsOf(user.ID)
	if err == nil && len(others) >= maxSessionsPerUser {
		err = m.End(tx, others[maxSessionsPerUser-1:]...)
	}
	return &store.Session{ID: token.Random(), UserID: user.ID, CreatedAt: m.Now()}, err
}

// Strengthen adds a second factor to a session, and returns its new login cookie.
func (m *Manager) Strengthen(tx *store.Tx, id, method string) (*Login, string, error) {
	login, err := m.Find(tx.Reader, id)
	if err != nil {
		return nil, "", err
	}
	login.Methods, login.SecondFactor = WithSecondFactor(login.Methods, method), true
	cookie, err := m.save(tx, login.Session)
	return login, cookie, err
}

// WithSecondFactor adds a method to an "amr" list.
func WithSecondFactor(methods []string, method string) []string {
	return slices.Compact(slices.Sorted(slices.Values(append([]string{method, multiFactor}, methods...))))
}

// save replaces the secret, so that a copy of the weaker cookie gains nothing.
func (m *Manager) save(tx *store.Tx, s *store.Session) (cookie string, err error) {
	secret := token.Random()
	s.SecretHash = token.Hash(secret)
	return s.ID + "." + secret, tx.SaveSession(s)
}

// Find returns a session that is live and whose user is active, or ErrEnded.
func (m *Manager) Find(r *store.Reader, id string) (*Login, error) {
	pending := m.Activity.pendingUse(id)
	s, err := r.Session(id)
	if err != nil {
		return nil, endedIfMissing(err)
	}
	if pending.After(s.SeenAt) {
		s.SeenAt = pending
	}
	if !m.Now().Before(s.EndsAt(m.Settings.Session.Idle.Value())) || !m.Snapshot().KnowsSource(s.Provider) {
		return nil, ErrEnded
	}
	user, err := r.User(s.UserID)
	if err != nil {
		return nil, endedIfMissing(err)
	}
	if CanSignIn(user) != nil {
		return nil, ErrEnded
	}
	return &Login{s, user}, nil
}

func endedIfMissing(err error) error {
	if errors.Is(err, store.ErrNotFound) {
		return ErrEnded
	}
	return err
}

// FromCookie is Find for the value of a login cookie.
func (m *Manager) FromCookie(ctx context.Context, cookie string) (*Login, error) {
	id, secret, ok := strings.Cut(cookie, ".")
	if !ok {
		return nil, ErrEnded
	}
	login, err := m.Find(m.Store.Read(ctx), id)
	if err != nil {
		return nil, err
	}
	if !token.Equal(token.Hash(secret), login.SecretHash) {
		return nil, ErrEnded
	}
	m.Touch(login)
	return login, nil
}

// Touch counts as use of a session.
func (m *Manager) Touch(login *Login) {
	if now := m.Now(); now.Sub(login.SeenAt) >= m.TouchInterval() {
		m.Activity.SessionUsed(login.ID, now)
	}
}

// TouchInterval is how often the use of a session is worth a write.
func (m *Manager) TouchInterval() time.Duration {
	if idle := m.Settings.Session.Idle.Value(); idle > 0 {
		return min(idle/20, 10*time.Minute)
	}
	return 15 * time.Minute
}

// Subject describes a login to the rules.
func (m *Manager) Subject(login *Login) *policy.Subject {
	who := m.Snapshot().Subject(login.User)
	who.SecondFactor = login.SecondFactor
	who.NeedsSecondFactor = m.Settings.NeedsSecondFactor(&who)
	return &who
}
