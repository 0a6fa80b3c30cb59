// Package session begins and ends logins, and all that hangs from them: site
// cookies, hand-off codes and programs' grants. Every way to be signed in goes
// through [Starter.Start], and every way out through [Manager.End].
package session

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

// multiFactor is among the methods of every login that has a second factor.
const multiFactor = "mfa"

// ErrEnded means that a session or a grant is over, or never was.
var ErrEnded = errors.New("the session has ended")

// Manager is safe for concurrent use.
type Manager struct {
	env      *core.Env
	store    *store.Store
	keys     *keys.Current
	audit    *audit.Log
	limits   *throttle.Limiter
	Activity *Activity
}

// NewManager returns a Manager. Flush its Activity now and then.
func NewManager(env *core.Env, db *store.Store, current *keys.Current, log *audit.Log, limits *throttle.Limiter) *Manager {
	return &Manager{
		env:      env,
		store:    db,
		keys:     current,
		audit:    log,
		limits:   limits,
		Activity: newActivity(db),
	}
}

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
	// DependsOn is what the first step rests on.
	DependsOn store.Dependency `json:"depends_on,omitzero"`
	// At is when a provider last saw the person prove it; zero for just now.
	At time.Time `json:"at,omitzero"`
	// Until is when the provider wants the session to end; zero if it does not say.
	Until time.Time `json:"until,omitzero"`

	Provider        string `json:"provider,omitempty"`
	ProviderSession string `json:"provider_session,omitempty"`
	ProviderLogin   string `json:"provider_login,omitempty"`
	IDToken         string `json:"id_token,omitempty"` // sealed
}

// PendingLifetime is how long a half-finished login waits for its second factor.
const PendingLifetime = 10 * time.Minute

// PendingLogins are no sessions: nothing but the second step reads them.
const PendingLogins store.Ticket[Proof] = "pending login"

// CanSignIn says why a user may not begin a session.
func CanSignIn(user *store.User) error {
	switch {
	case user.Disabled:
		return refusal.Forbidden("This account is disabled. Ask an administrator.")
	case user.SCIMBlock != store.NotBlocked:
		return refusal.Forbidden("Your identity provider has switched this account off. Ask an administrator.")
	case user.Service:
		return refusal.Forbidden("This is a service account, which cannot sign in.")
	case user.ProviderBlock != store.NotBlocked:
		return refusal.Forbidden("Your identity provider must confirm this account again. Sign in through it.")
	}
	return nil
}

// HasUsablePassword reports whether a user can sign in without a provider.
func (m *Manager) HasUsablePassword(user *store.User) bool {
	return user.SignIn.Password && m.env.Settings.PasswordsOn()
}

// AllowsSessionless reports whether a user's API tokens and certificates count. They do not if all that
// vouched for the user is missing from this replica's config, since nothing here would withdraw them.
func (m *Manager) AllowsSessionless(r *store.Reader, user *store.User) (bool, error) {
	if !user.Active() {
		return false, nil
	}
	if user.Service || !user.SignIn.Provider || m.HasUsablePassword(user) {
		return true, nil
	}
	links, err := r.Identities().OfUser(user.ID)
	if err != nil {
		return false, err
	}
	snapshot := m.env.Snapshot()
	if slices.ContainsFunc(links, func(link *store.Identity) bool { return !link.Withdrawn && snapshot.HasProvider(link.Provider) }) {
		return true, nil
	}
	record, err := r.SCIM().User(user.ID)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return record.AwaitsLogin && !record.Deleted && snapshot.HasProvider(record.Provider), nil
}

// WithSecondFactor adds a method to an "amr" list.
func WithSecondFactor(methods []string, method string) []string {
	return slices.Compact(slices.Sorted(slices.Values(append([]string{method, multiFactor}, methods...))))
}

// Find returns a session that is live and whose user is active, or ErrEnded.
func (m *Manager) Find(r *store.Reader, id string) (*Login, error) {
	pending := m.Activity.pendingUse(id)
	s, err := r.Sessions().ByID(id)
	if err != nil {
		return nil, endedIfMissing(err)
	}
	if pending.After(s.SeenAt) {
		s.SeenAt = pending
	}
	if !m.env.Now().Before(s.EndsAt(m.env.Settings.Session.Idle.Value())) || !m.env.Snapshot().Supports(s.DependsOn) {
		return nil, ErrEnded
	}
	user, err := r.Users().ByID(s.UserID)
	if err != nil {
		return nil, endedIfMissing(err)
	}
	if CanSignIn(user) != nil {
		return nil, ErrEnded
	}
	return &Login{Session: s, User: user}, nil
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
	login, err := m.Find(m.store.Read(ctx), id)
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
	if now := m.env.Now(); now.Sub(login.SeenAt) >= m.TouchInterval() {
		m.Activity.SessionUsed(login.ID, now)
	}
}

// TouchInterval is how often the use of a session is worth a write.
func (m *Manager) TouchInterval() time.Duration {
	if idle := m.env.Settings.Session.Idle.Value(); idle > 0 {
		return min(idle/20, 10*time.Minute)
	}
	return 15 * time.Minute
}

// Subject describes a login to the rules.
func (m *Manager) Subject(login *Login) *policy.Subject {
	who := m.env.Snapshot().Subject(login.User)
	who.SecondFactor = login.SecondFactor
	who.NeedsSecondFactor = m.env.Settings.NeedsSecondFactor(&who)
	return &who
}

// IsAdmin reports whether a user can sign in and administer.
func IsAdmin(user *store.User) bool {
	return CanSignIn(user) == nil && slices.Contains(user.Names(policy.Role), config.AdminRole)
}

// LiveOf lists a user's sessions that have neither expired nor gone idle, those of offline grants too.
func (m *Manager) LiveOf(r *store.Reader, userID string) ([]*store.Session, error) {
	sessions, err := r.Sessions().OfUser(userID)
	return slices.DeleteFunc(sessions, func(s *store.Session) bool {
		return !m.env.Now().Before(s.EndsAt(m.env.Settings.Session.Idle.Value()))
	}), err
}
