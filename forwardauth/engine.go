package forwardauth

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/base/jobs"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/guard/verifier"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// version is set by the linker in a release.
var version = "dev"

// Version returns the release, or "dev".
func Version() string { return version }

// Engine decides which requests may pass, and serves Postern's routes. It is safe for
// concurrent use. Any number of engines, in any number of processes, may share one store.
type Engine struct {
	env     *core.Env
	gate    *gate.Gate
	jobs    *jobs.Group
	routes  http.Handler // below the URL's path
	isReady func() bool
	sync    func(context.Context) error // nil in a verifier that does not follow

	// These are nil in a verifier.
	services *services
	logins   *login.Service
	accounts *federation.Accounts
	close    func() error
}

// Option adjusts an engine.
type Option func(*core.Options)

// AuditLogger is the name of the child of the engine's logger that receives audit events.
const AuditLogger = audit.LoggerName

// WithLogger gives the engine a log. Without one it is silent.
func WithLogger(log *zap.Logger) Option { return func(o *core.Options) { o.Log = log } }

func collect(given []Option) core.Options {
	o := core.Options{Log: zap.NewNop(), Now: time.Now}
	for _, option := range given {
		option(&o)
	}
	return o
}

func newEnv(c Config, o core.Options) (*config.Settings, *core.Env, error) {
	settings, err := config.Compile(c)
	if err != nil {
		return nil, nil, err
	}
	return settings, core.NewEnv(settings, o.Log, o.Now), nil
}

// New opens the store, creates keys at the first start, and starts the background
// jobs. It contacts no provider. Close the engine when done.
func New(c Config, options ...Option) (*Engine, error) {
	o := collect(options)
	settings, env, err := newEnv(c, o)
	if err != nil {
		return nil, err
	}
	for _, warning := range env.Settings.Warnings {
		env.Log.Warn("config: " + warning.String())
	}
	e := &Engine{env: env, jobs: jobs.NewGroup(env.Log)}
	if settings.Verifier != nil {
		err = e.startVerifier()
	} else {
		err = e.startLoginServer(settings)
	}
	if err != nil {
		return nil, errors.Join(err, e.Close())
	}
	env.Metrics.Gauge("postern_store_up", "Whether the store, or a verifier's login server, answered last time.",
		func() float64 { return metrics.FromBool(e.isReady()) })
	if o.Inspect != nil {
		o.Inspect(e.sync, e.parts()...)
	}
	return e, nil
}

// parts returns the services that tests use to check what no route shows.
func (e *Engine) parts() []any {
	if s := e.services; s != nil {
		return []any{s.env, s.opened, s.sessions, s.directory, e.accounts}
	}
	return nil
}

func (e *Engine) startVerifier() error {
	v, err := verifier.New(e.env)
	if err != nil {
		return err
	}
	e.gate = gate.New(e.env, e.newCache(v), nil, probe.NewResponder(e.env, v.Verify))
	e.routes = http.NotFoundHandler()
	e.isReady = e.env.View.IsFresh
	if e.env.Settings.Verifier.Follow {
		// Waiting briefly avoids a 503 for the first requests. The start must not fail while the login server is down.
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = v.Sync(ctx) // the job below logs the error if it persists
		e.sync = v.Sync
		e.jobs.Every(verifier.PollInterval, "following the login server", e.sync)
		e.jobs.Every(time.Minute, "sweeping revocations", v.Sweep)
	}
	return nil
}

func (e *Engine) newCache(loader identity.Loader) *identity.Cache {
	callers := identity.NewCache(e.env, loader)
	e.jobs.Every(5*time.Minute, "sweeping the cache", callers.Sweep)
	return callers
}

// SetupLink returns a one-time link that creates the first admin, or "" if there
// are users already. Show it to the operator, and keep it out of logs.
func (e *Engine) SetupLink(ctx context.Context) (string, error) {
	if e.logins == nil {
		return "", nil
	}
	return e.logins.SetupLink(ctx)
}

// Metrics returns the engine's metrics, for the caller to register with Prometheus.
func (e *Engine) Metrics() prometheus.Collector { return e.env.Metrics }

// Close stops the background work and closes the store. From then on the
// engine would miss revocations, so it refuses every request.
func (e *Engine) Close() error {
	e.jobs.Stop()
	e.env.View.MarkStale()
	if e.close == nil {
		return nil
	}
	return e.close()
}
