// Package openid is the HTTP interface of Postern's OAuth 2.0 and OpenID Connect
// server. Each handler parses a request, calls [oauth.Server] and writes the
// response. Every decision is made in package oauth.
//
// Start at [Provider.Mount], which lists the endpoints that clients call. The
// endpoints that show pages (/auth, /device and /end-session) are in package portal.
package openid

import (
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/rs/cors"
	"github.com/zitadel/oidc/v3/pkg/oidc"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/validity"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// The paths of the endpoints, relative to Postern's URL.
const (
	AuthPath       = "/auth"
	EndSessionPath = "/end-session"
	DevicePath     = "/device"
	deviceCodePath = "/device/code"
	pushPath       = "/par"
	tokenPath      = "/token"
	userinfoPath   = "/userinfo"
	introspectPath = "/introspect"
	revokePath     = "/revoke"
	keysPath       = "/jwks"
)

// Provider serves the endpoints of an OpenID provider.
type Provider struct {
	env    *core.Env
	server *oauth.Server
}

// New returns a Provider.
func New(env *core.Env, server *oauth.Server) *Provider {
	return &Provider{env: env, server: server}
}

// Mount adds the endpoints that clients call.
func (p *Provider) Mount(router *web.Router) {
	p.mount(router, oidc.DiscoveryEndpoint, p.serveMetadata, http.MethodGet)
	p.mount(router, oidc.AuthorizationServerMetadataEndpoint, p.serveMetadata, http.MethodGet)
	p.mount(router, webFingerPath, p.serveWebFinger, http.MethodGet)
	p.mount(router, keysPath, p.serveKeys, http.MethodGet)
	p.mount(router, userinfoPath, p.serveUserInfo, http.MethodGet, http.MethodPost)
	p.mount(router, tokenPath, p.serveToken, http.MethodPost)
	p.mount(router, introspectPath, p.serveIntrospection, http.MethodPost)
	p.mount(router, revokePath, p.serveRevocation, http.MethodPost)
	p.mount(router, deviceCodePath, p.serveDeviceAuthorization, http.MethodPost)
	p.mount(router, pushPath, p.servePush, http.MethodPost)
	p.mountMCP(router, gate.ResourcePath, p.serveResourceMetadata, http.MethodGet)
	p.mountMCP(router, registerPath, p.serveRegistration, http.MethodPost)
}

// anyOrigin is the CORS policy, which lets browser apps on any origin call. That is safe because no endpoint reads a cookie.
var anyOrigin = sync.OnceValue(func() *cors.Cors {
	return cors.New(cors.Options{
		AllowOriginFunc:  func(string) bool { return true },
		AllowCredentials: true,
		AllowedHeaders: []string{
			"Accept", "Accept-Language", "Authorization", "Cache-Control", "Content-Type",
			"MCP-Protocol-Version", "Origin", "Pragma", "X-Requested-With",
		},
		ExposedHeaders: []string{"Content-Length", "Location", "WWW-Authenticate"},
	})
})

// mount adds one endpoint with its CORS preflight. The handler's error is sent as an OAuth error response.
func (p *Provider) mount(router *web.Router, path string, handler web.Handler, methods ...string) {
	serve := func(v *web.Visit) error {
		if !p.env.View.IsFresh() {
			return validity.ErrStale
		}
		anyOrigin().ServeHTTP(v.W, v.Request, func(http.ResponseWriter, *http.Request) {
			if err := handler(v); err != nil {
				p.sendError(v, path, err)
			}
		})
		return nil
	}
	for _, method := range methods {
		router.Program(method+" "+path, serve)
	}
	router.Program(http.MethodOptions+" "+path, serve)
}

func (p *Provider) sendError(v *web.Visit, path string, err error) {
	response := p.errorResponse(err)
	// RFC 6749 and RFC 6750 require a challenge with status 401.
	if response.Status == http.StatusUnauthorized {
		challenge := `Basic realm="postern"`
		if path == userinfoPath {
			challenge = `Bearer error="invalid_token"`
		}
		v.W.Header().Set("WWW-Authenticate", challenge)
	}
	v.Send(response.Status, web.JSON, response)
}

// errorResponse returns what a client may be told about an error. The text of an internal error goes only to the log.
func (p *Provider) errorResponse(err error) *oauth.Error {
	if response, ok := errors.AsType[*oauth.Error](err); ok {
		return response
	}
	if refused := refusal.As(err); refused != nil {
		return &oauth.Error{Status: refused.Status, Code: "slow_down", Description: refused.Message}
	}
	id := page.NewID()
	p.env.Log.Error("failed", zap.String("id", id), zap.Error(err))
	return &oauth.Error{
		Status:      http.StatusServiceUnavailable,
		Code:        "server_error",
		Description: fmt.Sprintf("%s (id %s)", page.Unavailable, id),
	}
}

// WriteLogout returns the body of a back-channel logout request to an app.
func (p *Provider) WriteLogout(app *registry.App, notice session.LogoutNotice) (mediaType string, body []byte, err error) {
	logoutToken, err := p.server.LogoutToken(app, notice)
	if err != nil {
		return "", nil, err
	}
	return "application/x-www-form-urlencoded", []byte("logout_token=" + logoutToken), nil
}
