// Package caddyplugin is Postern inside Caddy. It translates and decides
// nothing: [App] runs the engine, [Guard] asks it about each request, and
// [Portal] serves its routes.
package caddyplugin

import (
	"errors"
	"net/http"
	"os"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/postern/postern/internal/reload"

	"github.com/postern/postern/forwardauth"
)

const appName = "postern"

func init() {
	caddy.RegisterModule(new(App))
	caddy.RegisterModule(new(Guard))
	caddy.RegisterModule(new(Portal))
}

// App is the Caddy app "postern". Its JSON is a forwardauth.Config, in whose
// strings {env.NAME} and {file.PATH} are filled in when it starts.
type App struct {
	forwardauth.Config

	ctx    caddy.Context
	guards []*Guard // those that carry rules
	// settled is closed once the app has started, or never will.
	settled chan struct{}
	settle  func()
	engine  *reload.Engine
}

// running lists the engines of live configs, oldest first. A reload does not
// wait for old requests, so these may have to finish on the newest.
var running struct {
	sync.Mutex
	engines []*reload.Engine
}

// CaddyModule implements caddy.Module.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appName, New: func() caddy.Module { return new(App) }}
}

// Provision implements caddy.Provisioner. "caddy validate" runs it beside a live
// server, so it opens and creates nothing.
func (a *App) Provision(ctx caddy.Context) error {
	a.ctx = ctx
	a.settled = make(chan struct{})
	a.settle = sync.OnceFunc(func() { close(a.settled) })
	_, _, err := complete(a.Config, nil)
	return err
}

// Start implements caddy.App. By now every route is provisioned, so each guard's
// rules can be given to its hosts.
func (a *App) Start() error {
	defer a.settle()
	var servers map[string]*caddyhttp.Server
	if app, err := a.ctx.AppIfConfigured("http"); err == nil {
		servers = app.(*caddyhttp.App).Servers
	}
	sites, err := sitesOf(servers, a.guards)
	if err != nil {
		return err
	}
	config, _, err := complete(a.Config, sites)
	if err != nil {
		return err
	}
	if a.engine, err = reload.Start(a.ctx, config, a.ctx.Logger(), os.Stderr); err != nil {
		return err
	}
	running.Lock()
	defer running.Unlock()
	running.engines = append(running.engines, a.engine)
	return a.ctx.GetMetricsRegistry().Register(a.engine.Metrics())
}

// Stop implements caddy.App. The servers may stop later, so Cleanup does the work.
func (*App) Stop() error { return nil }

// Cleanup implements caddy.CleanerUpper. It also follows a failed Provision.
func (a *App) Cleanup() error {
	if a.settle != nil {
		a.settle()
	}
	if a.engine == nil {
		return nil
	}
	running.Lock()
	running.engines = slices.DeleteFunc(running.engines, func(engine *reload.Engine) bool { return engine == a.engine })
	running.Unlock()
	if caddy.Exiting() {
		return a.engine.Retire()
	}
	log := a.ctx.Logger()
	go func() { // a slow login must not hold up the reload
		if err := a.engine.Retire(); err != nil {
			log.Warn("the previous config did not close cleanly", zap.Error(err))
		}
	}()
	return nil
}

// acquire returns an engine to release. Apps start in any order, so a request
// may have to wait for this one.
func (a *App) acquire() (*reload.Engine, error) {
	<-a.settled
	if a.engine != nil && a.engine.Acquire() {
		return a.engine, nil
	}
	running.Lock()
	defer running.Unlock()
	for _, engine := range slices.Backward(running.engines) {
		if engine.Acquire() {
			return engine, nil
		}
	}
	return nil, caddyhttp.Error(http.StatusServiceUnavailable, errors.New("postern is not running"))
}

func appFor(ctx caddy.Context) (*App, error) {
	app, err := ctx.AppIfConfigured(appName)
	if errors.Is(err, caddy.ErrNotConfigured) {
		return nil, errNoGlobalOption
	}
	if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

var errNoGlobalOption = errors.New(`postern has no settings: add "postern { url https://login.example.com }" to the global options`)

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
