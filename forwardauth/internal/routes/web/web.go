// Package web is the router for Postern's own pages and endpoints. A [Handler] receives a [Visit] and returns an
// error, which the router turns into a response.
//
// The method that mounts a route decides how it is protected. [Router.Open] refuses cross-origin posts,
// [Router.SignedIn] also requires a session, and [Router.Admin] also requires an admin. [Router.Program] makes no
// checks and reads no cookies, so its handler must authenticate the caller.
package web

import (
	"context"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
	"github.com/postern/postern/forwardauth/internal/wire/page"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// MaxBody bounds every request body but that of [Visit.Upload].
const MaxBody = 1 << 20

// requestTimeout limits the time to read one request and write its response.
const requestTimeout = time.Minute

// Handler serves a request. The router turns its error into the response: a [Redirect] into a redirect, a
// [refusal.Refusal] into its status and message, and any other error into a 503.
type Handler func(*Visit) error

// Router is an http.Handler for paths below Postern's URL.
type Router struct {
	env      *core.Env
	sessions Sessions
	cookies  *cookie.Specs
	sealer   keys.Sealer

	mux     *http.ServeMux
	trust   proxy.Trust
	origins *http.CrossOriginProtection
}

// Sessions looks up login cookies and checks permissions for the router.
type Sessions interface {
	FromCookie(ctx context.Context, cookie string) (*session.Login, error)
	Credential(*session.Login) privilege.Credential
	Permit(context.Context, privilege.Credential, privilege.Action) error
}

// NewRouter returns a router with no routes. The sealer must be for [SavedFormPurpose].
func NewRouter(env *core.Env, sessions Sessions, sealer keys.Sealer) (*Router, error) {
	r := &Router{
		env:      env,
		sessions: sessions,
		cookies:  cookie.NewSpecs(env.Settings),
		sealer:   sealer,
		mux:      http.NewServeMux(),
		trust:    proxy.NewTrust(env.Settings),
		origins:  http.NewCrossOriginProtection(),
	}
	r.mux.HandleFunc("GET /assets/{file}", page.ServeScript)
	r.mux.Handle("GET /assets/logo", env.Settings.Logo)
	// Trusting our own origin covers a proxy that rewrites Host when the browser sends no Sec-Fetch-Site.
	if err := r.origins.AddTrustedOrigin(env.Settings.Origin); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Router) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	controller := http.NewResponseController(w)
	deadline := time.Now().Add(requestTimeout)
	// The server that embeds Postern may not support deadlines.
	_ = controller.SetReadDeadline(deadline)
	_ = controller.SetWriteDeadline(deadline)
	// Clear the write deadline afterwards, or it would apply to the connection's next request. A server with a
	// WriteTimeout resets it itself, and needs it to stay in force while the end of the response is flushed.
	server, _ := request.Context().Value(http.ServerContextKey).(*http.Server)
	if server == nil || server.WriteTimeout == 0 {
		defer func() { _ = controller.SetWriteDeadline(time.Time{}) }()
	}
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	request.Body = boundedBody{ReadCloser: http.MaxBytesReader(w, request.Body, MaxBody), unlimited: request.Body}

	handler, pattern := r.mux.Handler(request)
	if pattern != "" && path.Clean(request.URL.EscapedPath()) == request.URL.EscapedPath() {
		r.mux.ServeHTTP(w, request)
		return
	}
	// No route matches. Find out whether the mux would answer 404 or 405, and send that in Postern's error format.
	recorder := headerRecorder{header: http.Header{}}
	if pattern == "" {
		handler.ServeHTTP(recorder, request)
	}
	err := refusal.NotFound("There is nothing at this address.")
	if allowed := recorder.header.Get("Allow"); allowed != "" {
		w.Header().Set("Allow", allowed)
		err = refusal.New(http.StatusMethodNotAllowed, "This address takes %s only.", allowed)
	}
	r.visit(w, request).fail(err, !strings.HasPrefix(request.URL.Path, "/api/"))
}

// headerRecorder is an http.ResponseWriter that keeps the headers and discards the rest.
type headerRecorder struct{ header http.Header }

func (h headerRecorder) Header() http.Header       { return h.header }
func (headerRecorder) Write(b []byte) (int, error) { return len(b), nil }
func (headerRecorder) WriteHeader(int)             {}

func (r *Router) visit(w http.ResponseWriter, request *http.Request) *Visit {
	return &Visit{Request: request, W: w, Address: r.trust.Client(request), router: r}
}

func (r *Router) mount(pattern string, asHTML bool, handler Handler) {
	r.mux.HandleFunc(pattern, func(w http.ResponseWriter, request *http.Request) {
		v := r.visit(w, request)
		if err := r.env.View.Halted(); err != nil {
			v.fail(err, asHTML)
			return
		}
		if err := handler(v); err != nil {
			v.fail(err, asHTML)
		}
	})
}

// Program mounts a route for API clients. Its errors are sent as problem+json.
func (r *Router) Program(pattern string, handler Handler) { r.mount(pattern, false, handler) }

// CrossOrigin mounts a page that other origins may post to. There is no CSRF check, so its handler must not change
// anything merely because such a post asks for it.
func (r *Router) CrossOrigin(pattern string, handler Handler) {
	r.mount(pattern, true, func(v *Visit) error {
		v.escapeQuery()
		if err := v.ParseForm(); err != nil {
			return BadBody(err)
		}
		if err := v.LoadLogin(); err != nil {
			return err
		}
		return handler(v)
	})
}

// Open mounts a page for anyone.
func (r *Router) Open(pattern string, handler Handler) {
	r.CrossOrigin(pattern, func(v *Visit) error {
		if err := v.CheckOrigin(); err != nil {
			return err
		}
		return handler(v)
	})
}

// SignedIn mounts a page for signed-in users. Anyone else is redirected to the login page.
func (r *Router) SignedIn(pattern string, handler Handler) {
	r.Open(pattern, func(v *Visit) error {
		if v.Login == nil {
			return v.ToLogin(gate.LoginParams{}, false)
		}
		v.restoreForm()
		return handler(v)
	})
}

// Admin mounts a page for admins.
func (r *Router) Admin(pattern string, handler Handler) {
	r.SignedIn(pattern, For(privilege.Administer, handler))
}

// For wraps the handler of a page that leads to a privileged action, and checks that the user may perform it. Mount
// the result with [Router.SignedIn].
func For(act privilege.Action, handler Handler) Handler {
	return func(v *Visit) error {
		if err := v.router.sessions.Permit(v.Context(), v.Actor().Credential, act); err != nil {
			return err
		}
		return handler(v)
	}
}
