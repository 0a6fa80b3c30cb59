package caddyplugin

import (
	"net/http"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Portal is the handler "postern_portal". It serves the login host: the pages,
// the API and /authrequest.
type Portal struct {
	app      *App
	warnOnce sync.Once
}

// CaddyModule implements caddy.Module.
func (*Portal) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.postern_portal", New: func() caddy.Module { return new(Portal) }}
}

// Provision implements caddy.Provisioner.
func (p *Portal) Provision(ctx caddy.Context) error {
	app, err := appFor(ctx)
	if err != nil {
		return err
	}
	p.app = app
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. It ends the chain.
func (p *Portal) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	engine, err := p.app.acquire()
	if err != nil {
		return err
	}
	defer engine.Release()
	if behindProxy(r) && p.app.TrustedProxies == nil {
		p.warnOnce.Do(func() {
			p.app.ctx.Logger().Warn(`Caddy trusts a proxy in front of it and Postern does not, so logins may all seem to come from it: ` +
				`list it in Postern's "trusted_proxies" too`)
		})
	}
	engine.Routes.ServeHTTP(w, r)
	return nil
}

var (
	_ caddy.Provisioner           = (*Portal)(nil)
	_ caddyhttp.MiddlewareHandler = (*Portal)(nil)
)
