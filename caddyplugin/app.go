// Package caddyplugin runs Postern inside Caddy. Importing it registers three modules and the command "caddy postern".
//
// [App] runs the engine, [Guard] asks the engine about each request, and [Portal] serves the login host. The package
// only translates Caddy's config and requests; every decision about access is made by package forwardauth.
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

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/internal/reload"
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
	guards []*Guard // the guards that have rules
	// startDone is closed when the app has started, or when it is clear that it never will.
	startDone     chan struct{}
	markStartDone func()
	engine        *reload.Engine
}

// running lists the engines of the configs that are loaded, oldest first. Caddy does not wait for old requests during
// a reload, so such a request may have to use the newest engine.
var running struct {
	sync.Mutex
	engines []*reload.Engine
}

// CaddyModule implements caddy.Module.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appName, New: func() caddy.Module { return new(App) }}
}

// Provision implements caddy.Provisioner. "caddy validate" calls it while another server may be running, so it only
// validates, and does not open or create the store.
func (a *App) Provision(ctx caddy.Context) error {
	a.ctx = ctx
	a.startDone = make(chan struct{})
	a.markStartDone = sync.OnceFunc(func() { close(a.startDone) })
	_, _, err := complete(a.Config, nil)
	return err
}

// Start implements caddy.App. All routes are provisioned by now, so the hosts of each guard's rules are known.
func (a *App) Start() error {
	defer a.markStartDone()
	var servers map[string]*caddyhttp.Server
	// A config without the HTTP app has no guards, so the error needs no handling.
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
	a.engine, err = reload.Start(a.ctx, config, a.ctx.Logger(), os.Stderr)
	if err != nil {
		return err
	}
	running.Lock()
	defer running.Unlock()
	running.engines = append(running.engines, a.engine)
	return a.ctx.GetMetricsRegistry().Register(a.engine.Metrics())
}

// Stop implements caddy.App. Caddy's HTTP servers may still be running, so the engine is closed in Cleanup.
func (*App) Stop() error { return nil }

// Cleanup implements caddy.CleanerUpper. Caddy also calls it after Provision has failed.
func (a *App) Cleanup() error {
	if a.markStartDone != nil {
		a.markStartDone()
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

// acquire returns an engine, which the caller must release. Caddy starts its apps in any order, so a request may have
// to wait here for this app to start.
func (a *App) acquire() (*reload.Engine, error) {
	<-a.startDone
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
