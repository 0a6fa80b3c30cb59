// Package web mounts Postern's own routes. A route is protected by where it is
// mounted: [Router.Open], [Router.SignedIn] and [Router.Admin] refuse
// cross-origin posts and then ask for more and more, while [Router.Program]
// reads no cookie by itself.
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

// requestTimeout bounds one request, from its first byte to the last of the answer.
const requestTimeout = time.Minute

// Handler serves a visit. Its error is a [Detour], a [refusal.Refusal] or
// something broken, and is turned into the answer.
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

// Sessions is what the router asks about the holder of a login cookie.
type Sessions interface {
	FromCookie(ctx context.Context, cookie string) (*session.Login, error)
	Credential(*session.Login) privilege.Credential
	Permit(context.Context, privilege.Credential, privilege.Act) error
}

// NewRouter returns a router with no routes. The sealer must be for [TypedPurpose].
func NewRouter(env *core.Env, sessions Sessions, sealer keys.Sealer) (*Router, error) {
	r := &Router{
		env: env, sessions: sessions, cookies: cookie.NewSpecs(env.Settings), sealer: sealer,
		mux: http.NewServeMux(), trust: proxy.NewTrust(env.Settings), origins: http.NewCrossOriginProtection(),
	}
	r.mux.HandleFunc("GET /assets/{file}", page.ServeScript)
	r.mux.Handle("GET /assets/logo", env.Settings.Logo)
	// For a proxy that changes Host, in a browser that sends no Sec-Fetch-Site.
	return r, r.origins.AddTrustedOrigin(env.Settings.Origin)
}

func (r *Router) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	controller := http.NewResponseController(w)
	deadline := time.Now().Add(requestTimeout)
	_ = controller.SetReadDeadline(deadline)
	_ = controller.SetWriteDeadline(deadline) // a host server may not allow it
	// A server that limits writes needs the deadline for the answer's last bytes, and sets the next itself.
	if host, _ := request.Context().Value(http.ServerContextKey).(*http.Server); host == nil || host.WriteTimeout == 0 {
		defer func() { _ = controller.SetWriteDeadline(time.Time{}) }()
	}
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	request.Body = boundedBody{ReadCloser: http.MaxBytesReader(w, request.Body, MaxBody), whole: request.Body}

	handler, pattern := r.mux.Handler(request)
	if pattern != "" && path.Clean(request.URL.EscapedPath()) == request.URL.EscapedPath() {
		r.mux.ServeHTTP(w, request)
		return
	}
	// Say what the mux would, but in Postern's own voice.
	probe := headerOnly{header: http.Header{}}
	if pattern == "" {
		handler.ServeHTTP(probe, request)
	}
	err := refusal.NotFound("There is nothing at this address.")
	if allowed := probe.header.Get("Allow"); allowed != "" {
		w.Header().Set("Allow", allowed)
		err = refusal.New(http.StatusMethodNotAllowed, "This address takes %s only.", allowed)
	}
	r.visit(w, request).fail(err, !strings.HasPrefix(request.URL.Path, "/api/"))
}

type headerOnly struct{ header http.Header }

func (h headerOnly) Header() http.Header       { return h.header }
func (headerOnly) Write(b []byte) (int, error) { return len(b), nil }
func (headerOnly) WriteHeader(int)             {}

func (r *Router) visit(w http.ResponseWriter, request *http.Request) *Visit {
	return &Visit{Request: request, W: w, Address: r.trust.Client(request), router: r}
}

func (r *Router) mount(pattern string, forPeople bool, handler Handler) {
	r.mux.HandleFunc(pattern, func(w http.ResponseWriter, request *http.Request) {
		v := r.visit(w, request)
		if err := r.env.View.Halted(); err != nil {
			v.fail(err, forPeople)
			return
		}
		if err := handler(v); err != nil {
			v.fail(err, forPeople)
		}
	})
}

// Program mounts a route for programs, whose errors are problem+json.
func (r *Router) Program(pattern string, handler Handler) { r.mount(pattern, false, handler) }

// CrossOrigin mounts a page that other origins may post to. Its handler must
// change nothing on such a post's word alone.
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

// SignedIn mounts a page for holders of a login cookie.
func (r *Router) SignedIn(pattern string, handler Handler) {
	r.Open(pattern, func(v *Visit) error {
		if v.Login == nil {
			return v.ToLogin(gate.Trip{}, false)
		}
		v.resumeTyped()
		return handler(v)
	})
}

// Admin mounts a page for admins.
func (r *Router) Admin(pattern string, handler Handler) {
	r.SignedIn(pattern, For(privilege.Administer, handler))
}

// For guards a page that leads up to an act. Mount it for those who are signed in.
func For(act privilege.Act, handler Handler) Handler {
	return func(v *Visit) error {
		if err := v.router.sessions.Permit(v.Context(), v.Actor().Credential, act); err != nil {
			return err
		}
		return handler(v)
	}
}
