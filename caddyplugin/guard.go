package caddyplugin

import (
	"cmp"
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
// its host allow it, and passes the caller's identity to the handlers after it.
//
// It may carry the rules of its site, which then apply to the hosts that its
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
func (g *Guard) Provision(ctx caddy.Context) error {
	app, err := appFor(ctx)
	if err != nil {
		return err
	}
	g.app = app
	if !g.hasRules() {
		return nil
	}
	app.guards = append(app.guards, g)
	if _, _, err := complete(withOnlySite(app.Config, g.Site), nil); err != nil {
		return err
	}
	if g.Host == "" {
		return nil
	}
	address := url.URL{Host: g.Host}
	g.ownHost = caddyhttp.MatchHost{address.Hostname()}
	return g.ownHost.Provision(ctx)
}

// withOnlySite returns a config in which one guard's rules can be validated before its hosts are known.
func withOnlySite(config forwardauth.Config, site forwardauth.Site) forwardauth.Config {
	domain := "invalid"
	if len(config.CookieDomains) > 0 { // a verifier refuses a host outside its cookie domains
		domain = strings.TrimPrefix(config.CookieDomains[0], ".")
	}
	site.Host = cmp.Or(site.Host, "*."+domain)
	config.Sites = []forwardauth.Site{site}
	return config
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Guard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	// If the route matches any host, a client must not be able to pass by naming a host with more lenient rules.
	if g.ownHost != nil {
		matches, err := g.ownHost.MatchWithError(r)
		if err != nil {
			return caddyhttp.Error(http.StatusForbidden, fmt.Errorf("postern guards only %s here: %w", g.Host, err))
		}
		if !matches {
			return caddyhttp.Error(http.StatusForbidden, fmt.Errorf("postern guards only %s here", g.Host))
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
	// Rules and return URLs refer to the request as the client sent it, and not as earlier handlers have rewritten it.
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

// userPlaceholder returns the value of {http.auth.user.*}. As with basic_auth, "id" is the user's name.
func userPlaceholder(decision forwardauth.Decision, key string) (any, bool) {
	name, found := strings.CutPrefix(key, "http.auth.user.")
	if !found {
		return nil, false
	}
	who := decision.Identity()
	if who == nil {
		who = &forwardauth.Identity{}
	}
	switch name {
	case "id":
		return who.Name, true
	case "uuid":
		return who.ID, true
	case "email":
		return who.Email, true
	case "name":
		return who.DisplayName, true
	case "groups":
		return joinList(who.Groups), true
	case "orgs":
		return joinList(who.Orgs), true
	case "roles":
		return joinList(who.Roles), true
	default:
		return "", false
	}
}

var escapeItem = strings.NewReplacer("%", "%25", ",", "%2C")

// joinList joins names with commas. It escapes commas inside a name, which would otherwise read as two names.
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
