// Package api is the REST API.
//
// Start at [API.Mount]. Each endpoint is declared once, with who may call it and the Go types of its
// bodies. Both the routes and the OpenAPI document are made from those declarations. An endpoint that
// changes a record calls an operation of package directory through [change], which gives it dry runs and warnings.
package api

import (
	"cmp"
	"context"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/guard/verifier"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

// access says who may call an endpoint.
type access int

const (
	// admins is the zero value, so an endpoint is for admins only unless it says otherwise.
	admins access = iota
	// owners admits admins, and other users for their own records.
	owners
	// callers admits any credential, a site cookie too. Such an endpoint must not change anything.
	callers
	// public needs no credential. Such an endpoint itself validates whatever it is sent.
	public
)

// endpoint is one method on one path.
type endpoint struct {
	route   string // "GET /api/users"
	summary string
	access  access
	query   []string // the names of its query parameters
	status  int      // on success; the default is 200, or 204 if there is no body
	handler
}

// handler is the function that serves an endpoint, and the types of its bodies.
type handler struct {
	in        reflect.Type
	out       reflect.Type
	canDryRun bool
	serve     func(*call) (any, error)
}

// none stands for no body.
type none struct{}

// with adapts a function that takes the request's body.
func with[In, Out any](serve func(*call, In) (Out, error)) handler {
	return handler{in: reflect.TypeFor[In](), out: reflect.TypeFor[Out](), serve: func(c *call) (any, error) {
		in, err := readBody[In](c)
		if err != nil {
			return nil, err
		}
		return serve(c, in)
	}}
}

// readBody decodes the request's body, and keeps its bytes in the call. An empty body gives the zero value.
func readBody[In any](c *call) (In, error) {
	var in In
	if reflect.TypeFor[In]() == reflect.TypeFor[none]() {
		return in, nil
	}
	body, err := c.ReadBody()
	if err != nil {
		return in, err
	}
	c.body = body
	if len(body) == 0 {
		return in, nil
	}
	err = web.DecodeStrictly(body, &in)
	return in, err
}

// get adapts a function that takes no body.
func get[Out any](serve func(*call) (Out, error)) handler {
	return with(func(c *call, _ none) (Out, error) { return serve(c) })
}

func (e endpoint) successStatus() int {
	if e.out == reflect.TypeFor[none]() {
		return http.StatusNoContent
	}
	return cmp.Or(e.status, http.StatusOK)
}

// API holds what the endpoints share.
type API struct {
	env       *core.Env
	directory *directory.Services
	logins    Logins
	sessions  Sessions
	callers   *identity.Cache
	describe  Describer
	feed      *verifier.Feed
	cookies   *cookie.Specs
}

// Logins signs in a program that sends a password.
type Logins interface {
	ForAPI(ctx context.Context, v login.Visitor, name, password, code string) (*store.Grant, *session.Login, error)
}

// Sessions is what the API asks of the session manager.
type Sessions interface {
	Permit(context.Context, privilege.Credential, privilege.Action) error
	Refresh(ctx context.Context, kind string, client store.Client, presented string) (*store.Grant, *session.Login, error)
	RefreshToken(*store.Grant) string
	XToken(*store.Grant, *session.Login) (signed string, seconds int, err error)
}

// Describer turns the holder of a login cookie into a caller.
type Describer func(*session.Login) *identity.Caller

// Dependencies is what [New] needs.
type Dependencies struct {
	Env       *core.Env
	Directory *directory.Services
	Logins    Logins
	Sessions  Sessions
	Callers   *identity.Cache
	Describe  Describer
	Feed      *verifier.Feed
}

// New returns the API.
func New(deps Dependencies) *API {
	return &API{
		env:       deps.Env,
		directory: deps.Directory,
		logins:    deps.Logins,
		sessions:  deps.Sessions,
		callers:   deps.Callers,
		describe:  deps.Describe,
		feed:      deps.Feed,
		cookies:   cookie.NewSpecs(deps.Env.Settings),
	}
}

// Mount adds the API's routes. The OpenAPI document states version as Postern's.
func (a *API) Mount(router *web.Router, version string) {
	endpoints := slices.Concat(
		a.callerEndpoints(), a.loginEndpoints(), a.userEndpoints(),
		a.teamEndpoints(policy.Group, "/api/groups"), a.teamEndpoints(policy.Org, "/api/orgs"),
		a.roleEndpoints(), a.siteEndpoints(), a.appEndpoints(), a.tokenEndpoints(), a.sessionEndpoints(), a.recordEndpoints(),
	)
	endpoints = append(endpoints, endpoint{
		route: "GET /api/openapi.json", summary: "This document", access: public,
		handler: get(func(*call) (map[string]any, error) {
			return openAPIDocument(endpoints, a.env.Settings.URL, version), nil
		}),
	})
	for _, e := range endpoints {
		router.Program(e.route, a.serve(e))
		_, path, _ := strings.Cut(e.route, " ")
		if e.access == callers {
			router.Program("OPTIONS "+path, a.preflight)
		}
	}
}

func (a *API) serve(e endpoint) web.Handler {
	return func(v *web.Visit) error {
		c := &call{Visit: v, api: a}
		if e.access == callers {
			a.allowOrigin(v)
		}
		if err := c.authorize(e.access); err != nil {
			return err
		}
		var err error
		c.dryRun, err = c.readDryRun(e)
		if err != nil {
			return err
		}
		body, err := e.serve(c)
		if err != nil {
			return asPrecondition(err)
		}
		status := e.successStatus()
		switch {
		case c.dryRun:
			v.Send(http.StatusOK, web.JSON, body)
		case status == http.StatusNoContent:
			v.W.WriteHeader(status)
		default:
			v.Send(status, web.JSON, body)
		}
		return nil
	}
}

// allowOrigin sets the CORS headers that let the pages of configured sites and apps read the response, and reports whether it did.
func (a *API) allowOrigin(v *web.Visit) bool {
	header := v.W.Header()
	origin := v.Header.Get("Origin")
	header.Add("Vary", "Origin")
	// A network attacker can alter any page that is served over http.
	if !a.env.Snapshot().KnowsOrigin(origin) || a.env.Settings.Secure && !strings.HasPrefix(origin, "https://") {
		return false
	}
	header.Set("Access-Control-Allow-Origin", origin)
	header.Set("Access-Control-Allow-Credentials", "true")
	return true
}

func (a *API) preflight(v *web.Visit) error {
	if !a.allowOrigin(v) {
		return refusal.Forbidden("That origin is not a configured site or app.")
	}
	const allowedHeaders = "Authorization, Cache-Control, Content-Type, MCP-Protocol-Version, X-Postern-Token, X-Token"
	v.W.Header().Set("Access-Control-Allow-Headers", allowedHeaders)
	v.W.Header().Set("Access-Control-Max-Age", "600")
	v.W.WriteHeader(http.StatusNoContent)
	return nil
}
