package forwardauth

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector/builtin"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/accounts/onetime"
	"github.com/postern/postern/forwardauth/internal/accounts/overview"
	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/jobs"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/guard/verifier"
	"github.com/postern/postern/forwardauth/internal/routes/admin"
	"github.com/postern/postern/forwardauth/internal/routes/api"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/portal"
	"github.com/postern/postern/forwardauth/internal/routes/scim"
	"github.com/postern/postern/forwardauth/internal/routes/servicelogin"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/installation"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// version is set by the linker in a release.
var version = "dev"

// Version returns the release, or "dev".
func Version() string { return version }

// Engine judges requests and serves Postern's routes. It is safe for concurrent
// use, and any number of engines, in any processes, may share one store.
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

// AuditLogger is the name, beneath the engine's log, of that which gets audit events.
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

// New opens the store, makes keys at first start, and begins the background
// work. It contacts no provider. Close the engine when done.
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
		func() float64 { return metrics.Truth(e.isReady()) })
	if o.Inspect != nil {
		o.Inspect(e.sync, e.parts()...)
	}
	return e, nil
}

// parts are what tests may reach, for what no route shows.
func (e *Engine) parts() []any {
	if s := e.services; s != nil {
		return []any{s.env, s.opened, s.sessions, s.directory, e.accounts}
	}
	return nil
}

// services are those that the command line needs too. This file is the one place
// that wires them, so it shows all that each can touch.
type services struct {
	env       *core.Env
	opened    *installation.Installation
	audit     *audit.Log
	limits    *throttle.Limiter
	notices   *notify.Notices
	sessions  *session.Manager
	directory *directory.Services
}

func openServices(ctx context.Context, settings *config.Settings, env *core.Env) (*services, error) {
	opened, err := installation.Open(ctx, settings, env)
	if err != nil {
		return nil, err
	}
	return newServices(env, opened), nil
}

func newServices(env *core.Env, opened *installation.Installation) *services {
	s := &services{env: env, opened: opened, audit: audit.NewLog(env), limits: throttle.New(env, opened.Store)}
	s.sessions = session.NewManager(session.Deps{Env: env, Store: opened.Store, Keys: opened.Keys, Audit: s.audit, Limits: s.limits})
	s.notices = notify.NewNotices(env, opened.Keys.Only(notify.LetterPurpose))
	s.directory = directory.New(directory.Dependencies{
		Env:      env,
		Store:    opened.Store,
		Follower: opened.Follower,
		Tags:     opened.Keys.Only(directory.TagPurpose),
		Sessions: s.sessions,
		Audit:    s.audit,
		Limits:   s.limits,
		Notices:  s.notices,
	})
	return s
}

func (e *Engine) startLoginServer(settings *config.Settings) error {
	ctx := context.Background()
	env := e.env
	s, err := openServices(ctx, settings, env)
	if err != nil {
		return err
	}
	db := s.opened.Store
	keys := s.opened.Keys
	follower := s.opened.Follower
	loader := identity.NewStoreLoader(identity.StoreLoaderDeps{Env: env, Store: db, Follower: follower, Keys: keys, Sessions: s.sessions})
	callers := e.newCache(loader)
	oauthServer := oauth.New(oauth.Dependencies{
		Env:           env,
		Store:         db,
		Keys:          keys,
		Sessions:      s.sessions,
		Audit:         s.audit,
		Limits:        s.limits,
		Callers:       callers,
		FetchDocument: openid.FetchDocument,
	})
	openID := openid.New(env, oauthServer)
	serviceLogin := servicelogin.New(servicelogin.Dependencies{Env: env, Store: db, Sessions: s.sessions, Audit: s.audit, Limits: s.limits})
	sender := notify.NewSender(env, db, keys.Only(notify.LetterPurpose),
		map[string]notify.LogoutWriter{store.OAuthGrant: openID.WriteLogout, store.ServiceGrant: serviceLogin.WriteLogout})
	book := overview.New(env, db, s.notices)
	providers, err := builtin.NewProviders(env)
	e.services = s
	e.close = sync.OnceValue(func() error {
		sender.Wait()
		providers.Close()
		if follower.Healthy() {
			_ = s.sessions.Activity.Flush(ctx)
			_ = book.Flush(ctx) // at worst, a time or a count is a little old
		}
		return db.Close()
	})
	if err != nil {
		return err
	}
	e.accounts = federation.New(federation.Dependencies{
		Env:       env,
		Store:     db,
		Sealer:    keys.Only(federation.Purposes...),
		Sessions:  s.sessions,
		Users:     s.directory.Accounts,
		Audit:     s.audit,
		Limits:    s.limits,
		Providers: providers,
	})
	e.logins = login.New(login.Dependencies{
		Env:        env,
		Store:      db,
		Sealer:     keys.Only(login.DevicePurpose),
		Starter:    session.NewStarter(s.sessions),
		Sessions:   s.sessions,
		Users:      s.directory.Accounts,
		Audit:      s.audit,
		Limits:     s.limits,
		Codes:      onetime.New(env, db, keys.Vault, s.audit),
		Passkeys:   passkey.New(env, keys.Only(passkey.Purposes...)),
		Federation: e.accounts,
		Notices:    s.notices,
	})

	router, err := web.NewRouter(env, s.sessions, keys.Only(web.TypedPurpose))
	if err != nil {
		return err
	}
	openID.Mount(router)
	serviceLogin.Mount(router)
	portal.New(portal.Dependencies{
		Env:          env,
		Logins:       e.logins,
		Federation:   e.accounts,
		Sessions:     s.sessions,
		Directory:    s.directory.SelfService,
		Providers:    providers,
		OpenID:       openID,
		ServiceLogin: serviceLogin,
		Sealer:       keys.Only(portal.Purposes...),
	}).Mount(router)
	scim.Mount(router, env, federation.NewProvisioning(federation.ProvisioningDependencies{
		Env:       env,
		Store:     db,
		Records:   s.directory.Accounts,
		Audit:     s.audit,
		Limits:    s.limits,
		Providers: providers,
	}))
	admin.Mount(router, env, s.directory, book)
	api.New(api.Dependencies{
		Env:       env,
		Directory: s.directory,
		Logins:    e.logins,
		Sessions:  s.sessions,
		Callers:   callers,
		Describe:  loader.ForLogin,
		Feed:      verifier.NewFeed(env, db, keys),
	}).Mount(router, version)
	witness := probe.NewWitness(env, keys.Verify)
	e.gate = gate.New(env, callers, s.sessions, witness)
	e.routes = witness.Before(router)
	e.isReady = follower.Healthy
	reconciler := &federation.Reconciler{Env: env, Directory: s.directory.Accounts, Sessions: s.sessions, Audit: s.audit, Providers: providers}
	if err := s.reconcile(ctx, reconciler); err != nil {
		return err
	}
	e.sync = func(ctx context.Context) error {
		if err := follower.Sync(ctx); err != nil {
			return err
		}
		return reconciler.Follow(ctx)
	}

	e.jobs.Every(validity.PollInterval, "reading the store's changes", follower.Sync)
	e.jobs.Every(validity.PollInterval, "bringing restored records in line with the config", reconciler.Follow)
	if db.CanListen() {
		e.jobs.Every(validity.PollInterval, "listening for changes", db.Listen)
	}
	e.jobs.Every(validity.PollInterval, "recording use", s.sessions.Activity.Flush)
	e.jobs.Every(validity.PollInterval, "sending notifications", sender.Drain)
	e.jobs.Every(time.Minute, "sweeping the store", func(ctx context.Context) error {
		return errors.Join(
			s.directory.Accounts.RemoveEnded(ctx),
			s.directory.Teams.RemoveEmpty(ctx),
			db.Sweep(ctx, env.Now(), env.Settings.AuditRetention.Value()),
		)
	})
	e.jobs.Every(15*time.Second, "keeping the overview's counts", book.Flush)
	e.startUpkeep(settings)
	for _, provider := range providers {
		if provider.Recheck != Off {
			e.jobs.Every(min(provider.Recheck.Value()/4, 5*time.Second), "re-checking with "+provider.Name, func(ctx context.Context) error {
				return e.accounts.Recheck(ctx, provider.Name)
			})
		}
	}
	return nil
}

// reconcile brings the store in line with the config file, and logs what dangles.
func (s *services) reconcile(ctx context.Context, providers *federation.Reconciler) error {
	if err := s.directory.Reconciler.Run(ctx); err != nil {
		return err
	}
	if err := providers.Start(ctx); err != nil {
		return err
	}
	warnings, err := s.directory.Warnings.All(ctx)
	for _, warning := range warnings {
		s.env.Log.Warn(warning)
	}
	return err
}

func (e *Engine) startVerifier() error {
	v, err := verifier.New(e.env)
	if err != nil {
		return err
	}
	e.gate = gate.New(e.env, e.newCache(v), nil, probe.NewWitness(e.env, v.Verify))
	e.routes = http.NotFoundHandler()
	e.isReady = e.env.View.Trusted
	if e.env.Settings.Verifier.Follow {
		// A short wait spares the first requests a 503; a login server that is down holds up nothing.
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = v.Sync(ctx) // the job reports it if it lasts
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

// SetupLink returns a one-time link that makes the first admin, or "" if there
// are users already. Show it to the operator, and keep it out of logs.
func (e *Engine) SetupLink(ctx context.Context) (string, error) {
	if e.logins == nil {
		return "", nil
	}
	return e.logins.SetupLink(ctx)
}

// Metrics returns the engine's metrics, to register where they are wanted.
func (e *Engine) Metrics() prometheus.Collector { return e.env.Metrics }

// Close stops the background work and closes the store. From then on the
// engine hears of no revocation, so it refuses every request.
func (e *Engine) Close() error {
	e.jobs.Stop()
	e.env.View.Distrust()
	if e.close == nil {
		return nil
	}
	return e.close()
}
