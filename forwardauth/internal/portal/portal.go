// Package portal is the pages on which people sign in and out and look after
// their own account.
//
// Every login is a trip to a destination (destination.go). However the person
// proves who they are, the handler ends in proceed, which sets the cookies and
// sends them there.
package portal

import (
	"embed"

	"github.com/postern/postern/forwardauth/internal/openid"
	"github.com/postern/postern/forwardauth/internal/privilege"
	"github.com/postern/postern/forwardauth/internal/servicelogin"
	"github.com/postern/postern/forwardauth/internal/web"
)

//go:embed templates
var templates embed.FS

// Portal holds what the pages share.
type Portal struct {
	*web.Router
	openID   *openid.Provider
	services *servicelogin.Service
}

// Mount adds the pages.
func Mount(router *web.Router, openID *openid.Provider, services *servicelogin.Service) {
	p := &Portal{router, openID, services}
	p.Open("GET /{$}", p.home)
	p.Open("GET /login", p.travelling(p.showLogin))
	p.Open("POST /login", p.travelling(p.submitPassword))
	p.Open("GET /login/{id}", p.providerOrTicket)
	p.Open("POST /login/{id}", p.confirmTicket)
	p.Open("GET /auth/{provider}", p.providerCallback)
	p.Program("POST /auth/{provider}/logout", p.backChannelLogout)
	p.Open("GET /second-factor", p.travelling(p.showSecondFactor))
	p.Open("POST /second-factor", p.travelling(p.submitCode))
	p.Program("POST /passkey/options", p.passkeyOptions)
	p.Open("POST /passkey", p.travelling(p.submitPasskey))
	p.Open("GET /setup", p.showSetup)
	p.Open("POST /setup", p.submitSetup)
	p.Open("GET /password", p.showPasswordLink)
	p.Open("POST /password", p.submitPasswordLink)

	p.CrossOrigin("GET /logout", p.showLogout)
	p.CrossOrigin("POST /logout", p.submitLogout)
	p.CrossOrigin("GET "+openid.AuthPath, p.authorize)
	p.CrossOrigin("POST "+openid.AuthPath, p.asGet(authParameters, false))
	p.CrossOrigin("GET "+openid.EndSessionPath, p.endSession)
	p.CrossOrigin("POST "+openid.EndSessionPath, p.asGet(endSessionParameters, true))

	p.SignedIn("GET /access", p.showAccessRequest)
	p.SignedIn("POST /access", p.submitAccessRequest)
	p.SignedIn("GET /account", p.showAccount)
	p.SignedIn("POST /account/sessions/{id}/end", p.endOwnSession)
	p.SignedIn("POST /account/logout", p.signOutEverywhere)
	p.SignedIn("POST /account/tokens/{id}/revoke", p.revokeOwnToken)
	p.SignedIn("POST /account/password", web.For(privilege.ChangeOwnLogin, p.changePassword))
	p.SignedIn("POST /account/tokens", p.createOwnToken)
	p.SignedIn("GET /account/totp", web.For(privilege.ChangeOwnLogin, p.showTOTP))
	p.SignedIn("POST /account/totp", web.For(privilege.ChangeOwnLogin, p.confirmTOTP))
	p.SignedIn("GET /account/passkey", web.For(privilege.ChangeOwnLogin, p.showNewPasskey))
	p.SignedIn("POST /account/passkey", web.For(privilege.ChangeOwnLogin, p.addPasskey))
	p.SignedIn("POST /account/factors/{id}/remove", web.For(privilege.ChangeOwnLogin, p.removeFactor))
	p.SignedIn("POST /account/recovery-codes", web.For(privilege.ChangeOwnLogin, p.renewRecoveryCodes))
}
