// Package portal serves the pages on which users sign in, sign out and manage their own account.
// [Portal.Mount] lists every route.
//
// Every login has a destination: a site, an app or one of Postern's own pages (destination.go). The handler of each
// sign-in method passes the credential to package login and then calls proceed, which sets the cookies and
// redirects to the destination. For a site, handoff.go gives the browser that site's cookie and detects redirect loops.
//
// A function with a formErr parameter renders a form. If formErr is not nil, it is why the form's last submission failed.
package portal

import (
	"context"
	"embed"
	"net/netip"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/servicelogin"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

//go:embed templates
var templates embed.FS

// Portal serves the pages. It is safe for concurrent use.
type Portal struct {
	env          *core.Env
	logins       *login.Service
	federation   ProviderAccounts
	sessions     Sessions
	directory    Directory
	providers    connector.Providers
	oauth        *oauth.Server
	serviceLogin *servicelogin.Service
	sealer       keys.Sealer
	cookies      *cookie.Specs
}

// ProviderAccounts is what the pages need for users who sign in through a provider.
type ProviderAccounts interface {
	NeedsToken(context.Context, *connector.Provider, *connector.Profile) (bool, error)
	LogoutURL(ctx context.Context, login *session.Login, state string) string
	Logout(context.Context, audit.Actor, *connector.Provider, *connector.Logout) error
}

// Sessions is what the pages need to work with a session that package login has started.
type Sessions interface {
	Subject(*session.Login) *policy.Subject
	HasUsablePassword(*store.User) bool
	IssueCode(ctx context.Context, login *session.Login, target weburl.URL, nonceHash string) (string, error)
	CountSharedHandoff(ctx context.Context, login *session.Login, target weburl.URL) error
	CountLoopCheck(ctx context.Context, login *session.Login, target weburl.URL) error
	CountLink(ctx context.Context, login *session.Login, target weburl.URL, repeats int) error
	SiteCookie(login *session.Login, host string, address netip.Addr, limit int) (session.SiteCookie, error)
	Logout(ctx context.Context, from netip.Addr, id string) error
}

// Directory is what the pages need to show and change the signed-in user's own records.
type Directory interface {
	HasUsers(context.Context) (bool, error)
	HoldingsOf(ctx context.Context, userID string) (directory.Holdings, error)
	Factors(ctx context.Context, userID string) (store.Factors, error)
	CreateToken(ctx context.Context, by audit.Actor, owner directory.Ref, spec directory.TokenSpec) (*store.APIToken, string, error)
	RevokeToken(ctx context.Context, by audit.Actor, ownerID string, id directory.Ref) error
	EndSession(ctx context.Context, by audit.Actor, ownerID, id string) error
	MCPGrantsOf(context.Context, []*store.Session) ([]directory.MCPGrant, error)
	EndMCPGrant(ctx context.Context, by audit.Actor, ownerID, id string) error
	EndOtherSessions(ctx context.Context, by audit.Actor, user directory.Ref, keptID string) error
	SignOutEverywhere(ctx context.Context, by audit.Actor, user directory.Ref) error
	AskForAccess(ctx context.Context, by audit.Actor, user *store.User, method string, target weburl.URL, note string) error
	RequestsOf(context.Context, *store.User) ([]*store.AccessRequest, error)
}

// Purposes lists the sealing purposes of the values that the pages keep in cookies and URLs.
var Purposes = []string{flowPurpose, noncePurpose, pkcePurpose, afterLogoutPurpose}

// Dependencies holds everything that [New] needs.
type Dependencies struct {
	Env          *core.Env
	Logins       *login.Service
	Federation   ProviderAccounts
	Sessions     Sessions
	Directory    Directory
	Providers    connector.Providers
	OAuth        *oauth.Server
	ServiceLogin *servicelogin.Service
	// Sealer must be for [Purposes].
	Sealer keys.Sealer
}

// New returns a Portal.
func New(deps Dependencies) *Portal {
	return &Portal{
		env:          deps.Env,
		logins:       deps.Logins,
		federation:   deps.Federation,
		sessions:     deps.Sessions,
		directory:    deps.Directory,
		providers:    deps.Providers.WithRedirectLogin(),
		oauth:        deps.OAuth,
		serviceLogin: deps.ServiceLogin,
		sealer:       deps.Sealer,
		cookies:      cookie.NewSpecs(deps.Env.Settings),
	}
}

// Mount adds the pages to a router.
func (p *Portal) Mount(router *web.Router) {
	router.Open("GET /{$}", p.home)
	router.Open("GET /login", p.loginEntry)
	router.Open("POST /login", p.withDestination(p.submitPassword))
	router.Open("GET /login/{id}", p.providerOrTicket)
	router.Open("POST /login/{id}", p.confirmTicket)
	router.Open("GET /auth/{provider}", p.providerCallback)
	router.Program("GET /auth/{provider}/metadata", p.providerMetadata)
	router.Program("POST /auth/{provider}/logout", p.backChannelLogout)
	router.Open("GET /second-factor", p.withDestination(p.showSecondFactor))
	router.Open("POST /second-factor", p.withDestination(p.submitCode))
	router.Program("POST /passkey/options", p.passkeyOptions)
	router.Open("POST /passkey", p.withDestination(p.submitPasskey))
	router.Open("POST /mcp/consent", p.withDestination(p.submitConsent))
	router.Open("GET /setup", p.showSetup)
	router.Open("POST /setup", p.submitSetup)
	router.Open("GET /invite", p.showInvitation)
	router.Open("POST /invite", p.acceptInvitation)
	router.Open("GET /forgot", p.forgot)
	router.Open("POST /forgot", p.forgot)
	router.Open("GET /password", p.showPasswordLink)
	router.Open("POST /password", p.submitPasswordLink)
	router.Open("POST /password/factor", p.submitLinkFactor)

	router.CrossOrigin("POST /auth/{provider}", p.providerPostCallback)
	router.CrossOrigin("GET /logout", p.showLogout)
	router.CrossOrigin("POST /logout", p.submitLogout)
	router.CrossOrigin("GET "+openid.AuthPath, p.authorize)
	router.CrossOrigin("POST "+openid.AuthPath, p.submitAuth)
	router.CrossOrigin("GET "+openid.EndSessionPath, p.endSession)
	router.CrossOrigin("POST "+openid.EndSessionPath, p.submitEndSession)

	router.SignedIn("GET "+openid.DevicePath, p.device)
	router.SignedIn("POST "+openid.DevicePath, p.device)
	router.Open("GET /unlisted", p.recordUnknownHost)
	router.SignedIn("GET /access", p.showAccessRequest)
	router.SignedIn("POST /access", p.submitAccessRequest)
	router.SignedIn("GET /icons/{section}/{name}", p.serveIcon)
	router.SignedIn("GET /account", p.showAccount)
	router.SignedIn("POST /account/name", p.setDisplayName)
	router.SignedIn("POST /account/new-email", p.requestEmailChange)
	router.SignedIn("GET /account/email", p.showEmailLink)
	router.SignedIn("POST /account/email/confirm", p.confirmEmail)
	router.SignedIn("POST /account/sessions/{id}/end", p.endOwnSession)
	router.SignedIn("POST /account/mcp/{id}/end", p.endMCPGrant)
	router.SignedIn("POST /account/end-other-sessions", p.endOtherSessions)
	router.SignedIn("POST /account/logout", p.signOutEverywhere)
	router.SignedIn("POST /account/tokens/{id}/revoke", p.revokeOwnToken)
	router.SignedIn("POST /account/password", web.For(privilege.ChangeOwnLogin, p.changePassword))
	router.SignedIn("POST /account/tokens", p.createOwnToken)
	router.SignedIn("GET /account/totp", web.For(privilege.ChangeOwnLogin, p.showTOTP))
	router.SignedIn("POST /account/totp", web.For(privilege.ChangeOwnLogin, p.confirmTOTP))
	router.SignedIn("GET /account/passkey", web.For(privilege.ChangeOwnLogin, p.showNewPasskey))
	router.SignedIn("POST /account/passkey", web.For(privilege.ChangeOwnLogin, p.addPasskey))
	router.SignedIn("POST /account/factors/{id}/remove", web.For(privilege.ChangeOwnLogin, p.removeFactor))
	router.SignedIn("POST /account/recovery-codes", web.For(privilege.ChangeOwnLogin, p.renewRecoveryCodes))
}
