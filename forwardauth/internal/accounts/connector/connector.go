// Package connector defines how Postern talks to identity providers. It reduces the answers of every provider to a
// [Profile], and knows nothing about accounts or sessions.
//
// Start with [Connector], which every type of provider implements. What else a connector can do is an optional
// interface: [RedirectLogin] or [PasswordLogin] to sign people in, and any of [LoginRetrier], [FormPostCallback],
// [MetadataPublisher], [Rechecker], [SingleLogout], [HealthChecker] and [Closer]. A [Provider] joins a connector with its
// settings. Callers ask it for an optional interface or a trait, and never for its type.
//
// The implementations are in the subpackages oauth, ldap and saml. To add a type of provider, write a [Factory] in one of
// them or in a new one, list it in package builtin, and add the type's name and defaults to the configuration.
package connector

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// CallTimeout limits the total time that one step of a login, or one re-check, spends on calls to a provider.
const CallTimeout = 25 * time.Second

// A Factory builds the connector of one provider from validated settings. It must not contact the provider, so that
// Postern can start while the provider is down.
type Factory func(env *core.Env, settings *config.Provider) (Connector, error)

// Connector is the part that all types of provider have in common. Its methods, and those of the optional interfaces,
// may be called concurrently.
type Connector interface {
	// Origin names the authority that issues this provider's subjects. The same subject from another origin may be
	// another person.
	Origin() string
	// Traits returns the fixed properties of this type of provider.
	Traits() Traits
}

// Traits are the properties of a type of provider that affect how Postern treats its accounts.
type Traits struct {
	// PublicGroups means that anyone can create a group with any name at the provider.
	PublicGroups bool
	// AllowByHandle means that a "user:" rule in the provider's allow list may name a person by their handle.
	AllowByHandle bool
	// CaseSensitiveSubjects means that two subjects which differ only in case are different people.
	CaseSensitiveSubjects bool
	// TenantInSubject means that a subject has the form "tenant:id", while SCIM sends only the id.
	TenantInSubject bool
	// UnverifiedSCIMEmail means that an email address sent through SCIM does not count as verified by default, because a
	// tenant's administrator can enter any address.
	UnverifiedSCIMEmail bool
}

// RedirectLogin is implemented by connectors that sign people in by sending their browser to the provider.
type RedirectLogin interface {
	// LoginURL returns the address to send the browser to. The hint may be empty, or name the person who is expected.
	LoginURL(ctx context.Context, flow Flow, hint string) (string, error)
	// Exchange finishes a login with the parameters of the callback. The token is nil if the provider gave nothing that
	// can be used for re-checks.
	Exchange(ctx context.Context, callback url.Values, flow Flow) (*Profile, *Token, error)
}

// LoginRetrier is implemented by a [RedirectLogin] whose login may go better on a second attempt with another [Flow].
type LoginRetrier interface {
	// ConsentMayHelp reports whether a flow that returned no token could get one with [Flow.Consent] set.
	ConsentMayHelp(flow Flow) bool
	// CanOmitMoreScopes reports whether the next higher value of [Flow.OmitScopes] is a combination that is left to try.
	CanOmitMoreScopes(flow Flow) bool
}

// FormPostCallback is implemented by a [RedirectLogin] whose provider returns the browser with a POST instead of a GET.
type FormPostCallback interface {
	CallbackForm() CallbackForm
}

// CallbackForm describes the form that a provider posts to Postern.
type CallbackForm struct {
	// URL is the address that the form is posted to.
	URL string
	// StateField names the field that carries [Flow.State].
	StateField string
	// ResponseField names the field that is passed to [RedirectLogin.Exchange].
	ResponseField string
}

// MetadataPublisher is implemented by connectors that have a document which describes Postern to the provider.
type MetadataPublisher interface {
	Metadata() (document []byte, mediaType string, err error)
}

// PasswordLogin is implemented by connectors that check a password from Postern's own login form. Finding a person is a
// separate step from checking the password, so that the caller can apply the person's rate limit in between. Every
// error wraps one of the errors that are declared with [ErrUnknownUser].
type PasswordLogin interface {
	// FindByName returns the person whom a name from the login form refers to.
	FindByName(ctx context.Context, name string) (*Candidate, error)
	// FindBySubject returns the person with a stable id.
	FindBySubject(ctx context.Context, subject string) (*Candidate, error)
}

// Rechecker is implemented by connectors that can ask about a person again after the login.
type Rechecker interface {
	// Refresh returns the current profile of a subject. The profile is nil if the provider only confirms that it still
	// knows the person. The caller must store the returned token even after an error, because the old one may have been
	// used up. The errors with a special meaning are declared with [ErrRefused].
	Refresh(ctx context.Context, subject string, stored Token) (*Profile, Token, error)
}

// SingleLogout is implemented by connectors that can pass a logout to the provider, and receive one from it.
type SingleLogout interface {
	// LogoutURL returns the address at which a browser signs out at the provider. The browser then returns to Postern's
	// front page with the state.
	LogoutURL(ctx context.Context, idToken, state string) (string, error)
	// ReadLogout verifies a back-channel logout token.
	ReadLogout(ctx context.Context, logoutToken string) (*Logout, error)
}

// Logout is a provider's notice that one of its sessions, or all sessions of a subject, have ended.
type Logout struct {
	ID        string
	Subject   string
	SessionID string
	ExpiresAt time.Time
}

// HealthChecker is implemented by connectors that "postern doctor" can test.
type HealthChecker interface {
	// CheckHealth tests as much of the provider and its settings as is possible without signing anyone in.
	CheckHealth(ctx context.Context) Health
}

// Closer is implemented by connectors that keep connections open between calls.
type Closer interface {
	Close()
}

// MaxReauthenticationAge is how old a login may be and still count as the new one that Postern asked for.
const MaxReauthenticationAge = 5 * time.Minute

// Flow holds the secrets and the options of one round trip to a provider.
type Flow struct {
	State string
	Nonce string
	// Verifier is the PKCE code verifier.
	Verifier string
	// Reauthenticate asks the provider not to rely on its own session.
	Reauthenticate bool
	// Consent marks a second round trip, which asks for the refresh token that the first did not return.
	Consent bool
	// OmitScopes has one bit for each optional scope to leave out.
	OmitScopes int
}

// CheckReauthentication returns an error if the flow asked for a new login and the provider reports an old one.
func (flow Flow) CheckReauthentication(profile *Profile, now time.Time) error {
	if !flow.Reauthenticate || profile.AuthenticatedAt.IsZero() {
		return nil
	}
	if now.Sub(profile.AuthenticatedAt) > MaxReauthenticationAge {
		return fmt.Errorf("it was asked for a new login, and reports one from %s", profile.AuthenticatedAt.UTC().Format(time.RFC3339))
	}
	return nil
}

// These errors classify a failed re-check. Any other error may be an outage, or a fault in Postern.
var (
	// ErrRefused means that the provider rejected one token, for whatever reason.
	ErrRefused = errors.New("the provider refuses this person's token")
	// ErrRevoked is an [ErrRefused] which says that the token is revoked or expired.
	ErrRevoked = fmt.Errorf("%w for good", ErrRefused)
	// ErrReplaced is an [ErrRefused] that may only mean that the person's next login replaced the token. Dex rejects
	// every token in this way.
	ErrReplaced = fmt.Errorf("%w as unknown", ErrRefused)
	// ErrInconclusive means that the provider is up, but neither confirmed nor rejected the person. The person may have
	// caused this, for example by using up their rate limit.
	ErrInconclusive = errors.New("the provider will not describe this person")
)

// Token is what Postern stores from one login in order to re-check the person later.
type Token struct {
	Refresh string `json:"refresh_token,omitempty"`
	Access  string `json:"access_token,omitempty"`
	// SessionBound means that the token expires with the person's session at the provider.
	SessionBound bool `json:"session_bound,omitempty"`
	// Directory is the origin of the directory that checked the password. The other fields are then empty.
	Directory string `json:"directory,omitempty"`
}
