package forwardauth

import (
	"encoding/json"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth/internal/guard/verifier"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
)

// Handler serves all of Postern's routes, under the path of the config's URL.
// /authrequest and the operators' routes are also answered without that path,
// since proxies and probes call them directly, and Envoy's /ext-authz/PATH only
// without it. A verifier has no others. WebFinger and the OAuth metadata are also
// answered where their standards put them, beneath /.well-known at the root.
func (e *Engine) Handler() http.Handler {
	base := e.env.Settings.BasePath
	routes := http.StripPrefix(base, e.routes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := strings.TrimPrefix(r.URL.Path, base)
		switch {
		case path == "/authrequest" || r.URL.Path == "/authrequest":
			e.gate.ServeHTTP(w, r)
		case e.gate.Trust.IsExtAuthz(r):
			e.gate.ServeExtAuthz(w, r)
		case path == "":
			http.Redirect(w, r, e.env.Settings.URL+"/", http.StatusFound)
		case isStatusRoute(path):
			e.serveStatus(w, path)
		case isStatusRoute(r.URL.Path):
			e.serveStatus(w, r.URL.Path)
		case path == verifier.FeedPath && e.env.View.Halted() != nil:
			rejectVerifier(w)
		case base == "" || strings.HasPrefix(r.URL.Path, base+"/"):
			routes.ServeHTTP(w, r)
		default:
			e.serveWellKnown(w, r)
		}
	})
}

// rejectVerifier stops a verifier that follows this server. It takes 400 as final,
// and any other failure as an outage, during which it would go on admitting until max_stale.
func rejectVerifier(w http.ResponseWriter) {
	problem := web.Problem{
		Type:   "about:blank",
		Title:  http.StatusText(http.StatusBadRequest),
		Status: http.StatusBadRequest,
		Detail: "The login server has stopped serving, because a newer Postern has migrated its store. Upgrade the login server.",
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(problem.Status)
	_ = json.NewEncoder(w).Encode(problem) // fails only if the client has gone
}

func (e *Engine) serveWellKnown(w http.ResponseWriter, r *http.Request) {
	route := openid.WellKnown(e.env.Settings.BasePath, r.URL.Path)
	if route == "" {
		w.Header().Set("Cache-Control", "no-store") // as the router's own 404 has it
		http.NotFound(w, r)
		return
	}
	r = r.Clone(r.Context())
	r.URL.Path = route
	r.URL.RawPath = ""
	e.routes.ServeHTTP(w, r)
}

func isStatusRoute(path string) bool {
	return path == "/healthz" || path == "/readyz" || path == "/version"
}

func (e *Engine) serveStatus(w http.ResponseWriter, path string) {
	status := http.StatusOK
	body := map[string]string{"status": "ok"}
	switch path {
	case "/version":
		body = map[string]string{"version": version}
	case "/readyz":
		if why := e.whyNotReady(); why != "" {
			status = http.StatusServiceUnavailable
			body["status"] = why
		}
	}
	w.Header().Set("Content-Type", web.JSON)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}
