// Package openid is Postern as an OpenID provider.
//
// zitadel/oidc's server routes and parses the calls that programs make, and its
// validators vet /auth. What a token holds and how long it lives is decided
// here, on the same sessions as everything else. The pages of /auth,
// /device and /end-session are package portal's.
package openid

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/rs/cors"
	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
	"github.com/postern/postern/forwardauth/internal/state/validity"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// The endpoints, below Postern's URL.
const (
	AuthPath       = "/auth"
	EndSessionPath = "/end-session"
	DevicePath     = "/device"
	deviceCodePath = "/device/code"
	tokenPath      = "/token"
	userinfoPath   = "/userinfo"
	introspectPath = "/introspect"
	revokePath     = "/revoke"
	keysPath       = "/jwks"
)

// TokenLifetime is how long access tokens and ID tokens last, at most.
const TokenLifetime = 15 * time.Minute

// Provider implements op.Server.
type Provider struct {
	op.UnimplementedServer
	env      *core.Env
	store    *store.Store
	keys     *keys.Current
	sessions *session.Manager
	audit    *audit.Log
	limits   *throttle.Limiter
	callers  *identity.Cache
}

// New returns a provider.
func New(
	env *core.Env,
	db *store.Store,
	current *keys.Current,
	sessions *session.Manager,
	log *audit.Log,
	limits *throttle.Limiter,
	callers *identity.Cache,
) *Provider {
	return &Provider{env: env, store: db, keys: current, sessions: sessions, audit: log, limits: limits, callers: callers}
}

type addressKey struct{}

// Mount adds the endpoints that programs call.
func (p *Provider) Mount(router *web.Router) {
	// Built on first use: the library announces each route in the default log.
	server := sync.OnceValue(func() http.Handler {
		return op.RegisterServer(p, op.Endpoints{
			Token: op.NewEndpoint(tokenPath), Userinfo: op.NewEndpoint(userinfoPath), Introspection: op.NewEndpoint(introspectPath),
			Revocation: op.NewEndpoint(revokePath), JwksURI: op.NewEndpoint(keysPath), DeviceAuthorization: op.NewEndpoint(deviceCodePath),
		}, op.WithServerCORSOptions(nil))
	})
	for path, methods := range map[string]string{
		oidc.DiscoveryEndpoint: "GET", keysPath: "GET", userinfoPath: "GET POST",
		tokenPath: "POST", introspectPath: "POST", revokePath: "POST", deviceCodePath: "POST",
	} {
		p.mount(router, methods, path, func(w http.ResponseWriter, r *http.Request) { server().ServeHTTP(w, r) })
	}
	p.mount(router, "GET", oidc.AuthorizationServerMetadataEndpoint, p.serveMetadata)
	p.mount(router, "POST", pushPath, p.servePush)
	p.mount(router, "GET", webFingerPath, p.serveWebFinger)
	p.mountMCP(router)
}

// anyOrigin lets browser apps call. No endpoint reads a cookie, so it exposes nothing.
var anyOrigin = sync.OnceValue(func() *cors.Cors {
	return cors.New(cors.Options{
		AllowOriginFunc:  func(string) bool { return true },
		AllowCredentials: true,
		AllowedHeaders: strings.Fields(
			"Accept Accept-Language Authorization Cache-Control Content-Type MCP-Protocol-Version Origin Pragma X-Requested-With",
		),
		ExposedHeaders: []string{"Content-Length", "Location", "WWW-Authenticate"},
	})
})

// mount adds one endpoint. Its handler finds a client's credentials in the form, however they were sent.
func (p *Provider) mount(router *web.Router, methods, path string, handler http.HandlerFunc) {
	serve := func(w http.ResponseWriter, r *http.Request) {
		if settled, err := moveBasicToForm(r); err != nil {
			op.WriteError(w, r, err, nil)
		} else {
			handler(w, settled)
		}
	}
	for method := range strings.FieldsSeq(methods + " OPTIONS") {
		router.Program(method+" "+path, func(v *web.Visit) error {
			if !p.env.View.Trusted() {
				return validity.ErrStale
			}
			r := v.Clone(context.WithValue(v.Context(), addressKey{}, v.Address))
			if path != webFingerPath {
				r.URL.RawQuery = "" // a secret in a URL ends up in logs, so none is read there
			}
			anyOrigin().ServeHTTP(challenging{ResponseWriter: v.W, path: path}, r, serve)
			return nil
		})
	}
}

// challenging adds the header that RFC 6749 and RFC 6750 require of a 401.
type challenging struct {
	http.ResponseWriter
	path string
}

func (c challenging) WriteHeader(status int) {
	if status == http.StatusUnauthorized && c.path == userinfoPath {
		c.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	} else if status == http.StatusUnauthorized {
		c.Header().Set("WWW-Authenticate", `Basic realm="postern"`)
	}
	c.ResponseWriter.WriteHeader(status)
}

// respond keeps what broke in the log; the library would send its text.
func (p *Provider) respond(body any, err error) (*op.Response, error) {
	if err != nil {
		return nil, p.wireError(err)
	}
	return op.NewResponse(body), nil
}

func (p *Provider) wireError(err error) error {
	if _, isOAuth := errors.AsType[*oidc.Error](err); isOAuth {
		return err
	}
	if refused := refusal.As(err); refused != nil {
		return op.NewStatusError(oidc.ErrSlowDown().WithDescription("%s", refused.Message), refused.Status)
	}
	id := page.NewID()
	p.env.Log.Error("failed", zap.String("id", id), zap.Error(err))
	return op.NewStatusError(oidc.ErrServerError().WithDescription("%s (id %s)", page.Unavailable, id), http.StatusServiceUnavailable)
}

// Keys implements op.Server.
func (p *Provider) Keys(context.Context, *op.Request[struct{}]) (*op.Response, error) {
	var set jose.JSONWebKeySet
	for _, key := range p.keys.Ring().Live(p.env.Now()) {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: key.Public, KeyID: key.ID, Algorithm: key.Alg, Use: "sig"})
	}
	// The simplest clients take the first key, and know only RS256.
	slices.SortStableFunc(set.Keys, func(a, b jose.JSONWebKey) int { return strings.Compare(b.Algorithm, a.Algorithm) })
	return op.NewResponse(set), nil
}

// Endpoints lists what an operator copies into an app's settings, by its usual label.
func Endpoints(issuer string) [][2]string {
	return [][2]string{
		{"Issuer", issuer}, {"Discovery", issuer + oidc.DiscoveryEndpoint}, {"Authorization", issuer + AuthPath}, {"Token", issuer + tokenPath},
		{"User info", issuer + userinfoPath}, {"Keys (JWKS)", issuer + keysPath}, {"End session", issuer + EndSessionPath},
	}
}
