package caddyplugin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/postern/postern/forwardauth"
)

// Guard is the handler "postern". It lets a request pass only if the rules for
// its host do, and tells the handlers after it who came.
//
// It may carry the rules of its site, which then hold for the hosts that its
// route matches, exactly as if the app listed them.
type Guard struct {
	forwardauth.Site

	app     *App
	ownHost caddyhttp.MatchHost // set if the rules name their host
}

// CaddyModule implements caddy.Module.
func (*Guard) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.postern", New: func() caddy.Module { return new(Guard) }}
}

func (g *Guard) hasRules() bool { return !reflect.ValueOf(g.Site).IsZero() }

// Provision implements caddy.Provisioner.
func (g *Guard) Provision(ctx caddy.Context) (err error) {
	if g.app, err = appFor(ctx); err != nil || !g.hasRules() {
		return err
	}
	g.app.guards = append(g.app.guards, g)
	if _, _, err = complete(alone(g.app.Config, g.Site), nil); err != nil || g.Host == "" {
		return err
	}
	g.ownHost = caddyhttp.MatchHost{(&url.URL{Host: g.Host}).Hostname()}
	return g.ownHost.Provision(ctx)
}

// alone returns a config in which to vet one guard's rules before its hosts are known.
func alone(config forwardauth.Config, site forwardauth.Site) forwardauth.Config {
	domain := "invalid"
	if len(config.CookieDomains) > 0 { // a verifier refuses any other
		domain = strings.TrimPrefix(config.CookieDomains[0], ".")
	}
	site.Host = cmp.Or(site.Host, "*."+domain)
	config.Sites = []forwardauth.Site{site}
	return config
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Guard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	// A route that takes any host must not be opened by naming a more lenient one.
	if g.ownHost != nil {
		if own, err := g.ownHost.MatchWithError(r); !own {
			return caddyhttp.Error(http.StatusForbidden, errors.Join(fmt.Errorf("postern guards only %s here", g.Host), err))
		}
	}
	decision, err := g.check(r)
	if err != nil {
		return err
	}
	if !decision.Allowed() {
		decision.Deny(w)
		return nil
	}
	decision.Admit(r)
	if replacer, ok := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer); ok {
		replacer.Map(func(key string) (any, bool) { return userPlaceholder(decision, key) })
	}
	return next.ServeHTTP(w, r)
}

func (g *Guard) check(r *http.Request) (forwardauth.Decision, error) {
	engine, err := g.app.acquire()
	if err != nil {
		return forwardauth.Decision{}, err
	}
	defer engine.Release()
	request := engine.Describe(r, behindProxy(r))
	// Rules and return URLs are about the public address, whatever was rewritten since.
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		request.Method = original.Method
		request.URI = original.RequestURI
		if !strings.HasPrefix(request.URI, "/") {
			request.URI = original.URL.RequestURI()
		}
	}
	return engine.Check(r.Context(), request), nil
}

func behindProxy(r *http.Request) bool {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}

// userPlaceholder answers {http.auth.user.*}. Its id is the user's name, as with basic_auth.
func userPlaceholder(decision forwardauth.Decision, key string) (any, bool) {
	name, ours := strings.CutPrefix(key, "http.auth.user.")
	if !ours {
		return nil, false
	}
	who := cmp.Or(decision.Identity(), &forwardauth.Identity{})
	value, known := map[string]string{
		"id": who.Name, "uuid": who.ID, "email": who.Email, "name": who.DisplayName,
		"groups": joinList(who.Groups), "orgs": joinList(who.Orgs), "roles": joinList(who.Roles),
	}[name]
	return value, known
}

var escapeItem = strings.NewReplacer("%", "%25", ",", "%2C")

// joinList keeps a comma inside a name from making two of it.
func joinList(items []string) string {
	escaped := make([]string, len(items))
	for i, item := range items {
		escaped[i] = escapeItem.Replace(item)
	}
	return strings.Join(escaped, ",")
}

var (
	_ caddy.Provisioner           = (*Guard)(nil)
	_ caddyhttp.MiddlewareHandler = (*Guard)(nil)
)
