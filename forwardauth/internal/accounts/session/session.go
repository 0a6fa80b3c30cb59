// Package session begins and ends sessions, and manages what belongs to them: site cookies, hand-off codes, and the
// grants that let programs act for a user.
//
// Every way to sign in ends at [Starter.Start], and every way to sign out at [Manager.End]. [Manager.Find] decides
// whether a session is still active; each credential that belongs to a session is checked through it.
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

// multiFactor is the "amr" value (RFC 8176) that every login with a second factor has among its methods.
const multiFactor = "mfa"

// ErrEnded means that a session or a grant has ended or does not exist.
var ErrEnded = errors.New("the session has ended")

// Manager finds and ends sessions, and issues their cookies, codes and grants. It is safe for concurrent use.
type Manager struct {
	env      *core.Env
	store    *store.Store
	keys     *keys.Current
	audit    *audit.Log
	limits   *throttle.Limiter
	Activity *Activity
}

// Dependencies holds the dependencies of a [Manager].
type Dependencies struct {
	Env    *core.Env
	Store  *store.Store
	Keys   *keys.Current
	Audit  *audit.Log
	Limits *throttle.Limiter
}

// NewManager returns a Manager. The caller must call [Activity.Flush] on its Activity periodically.
func NewManager(deps Dependencies) *Manager {
	return &Manager{
		env:      deps.Env,
		store:    deps.Store,
		keys:     deps.Keys,
		audit:    deps.Audit,
		limits:   deps.Limits,
		Activity: newActivity(deps.Store),
	}
}

// Login is an active session together with its user.
type Login struct {
	*store.Session
	User *store.User
}

// Client is the browser or the program that signs in.
type Client struct {
	Address   netip.Addr
	UserAgent string
}

// Proof records how a person has authenticated so far. It is stored while the login waits for a second factor.
type Proof struct {
	UserID       string   `json:"user_id"`
	Methods      []string `json:"methods"`
	SecondFactor bool     `json:"second_factor,omitempty"`
	Remember     bool     `json:"remember,omitempty"`
	// DependsOn is the password or the provider that the first factor used. The session ends if that is removed.
	DependsOn store.Dependency `json:"depends_on,omitzero"`
	// At is when the person last authenticated at the provider. It is zero if they authenticated just now.
	At time.Time `json:"at,omitzero"`
	// Until is when the provider wants the session to end. It is zero if the provider does not say.
	Until time.Time `json:"until,omitzero"`

	Provider        string `json:"provider,omitempty"`
	ProviderSession string `json:"provider_session,omitempty"`
	ProviderLogin   string `json:"provider_login,omitempty"`
	IDToken         string `json:"id_token,omitempty"` // encrypted
}

// PendingLifetime is how long a pending login waits for its second factor.
const PendingLifetime = 10 * time.Minute

// PendingLogins stores the logins that wait for a second factor. They are not sessions, and only that step reads them.
const PendingLogins store.Ticket[Proof] = "pending login"

// CanSignIn returns nil if a user may have a session, and otherwise a refusal that says why not.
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

// HasUsablePassword reports whether a user has a password, and the settings allow signing in with one.
func (m *Manager) HasUsablePassword(user *store.User) bool {
	return user.SignIn.Password && m.env.Settings.PasswordsOn()
}

// AllowsSessionless reports whether a user's API tokens and client certificates are accepted. They are not if the
// account depends on providers that are all missing from this replica's config, because no provider could then
// deactivate the account.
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
	for _, link := range links {
		if !link.Withdrawn && snapshot.HasProvider(link.Provider) {
			return true, nil
		}
	}
	// A user who was provisioned by SCIM has no link until their first login.
	record, err := r.SCIM().User(user.ID)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return record.AwaitsLogin && !record.Deleted && snapshot.HasProvider(record.Provider), nil
}

// WithSecondFactor returns a sorted "amr" list with a second factor's method and "mfa" added.
func WithSecondFactor(methods []string, method string) []string {
	all := append([]string{method, multiFactor}, methods...)
	slices.Sort(all)
	return slices.Compact(all)
}

// Find returns a session with its user. It returns [ErrEnded] if the session is missing, has expired or timed out, or
// depends on something that the config no longer has, or if its user may not sign in.
func (m *Manager) Find(r *store.Reader, id string) (*Login, error) {
	// The pending use is read first. Otherwise a flush between the two reads could hide it from both.
	pendingUse := m.Activity.pendingUse(id)
	session, err := r.Sessions().ByID(id)
	if err != nil {
		return nil, endedIfMissing(err)
	}
	if pendingUse.After(session.SeenAt) {
		session.SeenAt = pendingUse
	}
	if m.hasExpired(session) || !m.env.Snapshot().Supports(session.DependsOn) {
		return nil, ErrEnded
	}
	user, err := r.Users().ByID(session.UserID)
	if err != nil {
		return nil, endedIfMissing(err)
	}
	if CanSignIn(user) != nil {
		return nil, ErrEnded
	}
	return &Login{Session: session, User: user}, nil
}

// hasExpired reports whether a session has reached its expiry or its idle timeout.
func (m *Manager) hasExpired(session *store.Session) bool {
	endsAt := session.EndsAt(m.env.Settings.Session.Idle.Value())
	return !m.env.Now().Before(endsAt)
}

func endedIfMissing(err error) error {
	if errors.Is(err, store.ErrNotFound) {
		return ErrEnded
	}
	return err
}

// FromCookie returns the login for the value of a login cookie, or [ErrEnded], and records a use of its session.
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

// Touch records a use of a session, unless one was recorded within [Manager.TouchInterval].
func (m *Manager) Touch(login *Login) {
	if now := m.env.Now(); now.Sub(login.SeenAt) >= m.TouchInterval() {
		m.Activity.SessionUsed(login.ID, now)
	}
}

// TouchInterval returns how often the use of a session is written to the store.
func (m *Manager) TouchInterval() time.Duration {
	if idle := m.env.Settings.Session.Idle.Value(); idle > 0 {
		return min(idle/20, 10*time.Minute)
	}
	return 15 * time.Minute
}

// Subject returns a login in the form that rules are applied to.
func (m *Manager) Subject(login *Login) *policy.Subject {
	subject := m.env.Snapshot().Subject(login.User)
	subject.SecondFactor = login.SecondFactor
	subject.NeedsSecondFactor = m.env.Settings.NeedsSecondFactor(&subject)
	return &subject
}

// IsAdmin reports whether a user may sign in and has the admin role.
func IsAdmin(user *store.User) bool {
	return CanSignIn(user) == nil && slices.Contains(user.Names(policy.Role), config.AdminRole)
}

// ActiveSessions returns a user's sessions that have neither expired nor timed out, including those of offline grants.
func (m *Manager) ActiveSessions(r *store.Reader, userID string) ([]*store.Session, error) {
	sessions, err := r.Sessions().OfUser(userID)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(sessions, m.hasExpired), nil
}
