package forwardauth

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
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

// services holds what both a login server and [Admin] need. This file is the only place that
// builds services, so it shows everything that each of them can use.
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
	s := &services{
		env:     env,
		opened:  opened,
		audit:   audit.NewLog(env),
		limits:  throttle.New(env, opened.Store),
		notices: notify.NewNotices(env, opened.Keys.ForPurposes(notify.EmailPurpose)),
	}
	s.sessions = session.NewManager(session.Dependencies{
		Env:    env,
		Store:  opened.Store,
		Keys:   opened.Keys,
		Audit:  s.audit,
		Limits: s.limits,
	})
	s.directory = directory.New(directory.Dependencies{
		Env:      env,
		Store:    opened.Store,
		Follower: opened.Follower,
		Tags:     opened.Keys.ForPurposes(directory.TagPurpose),
		Sessions: s.sessions,
		Audit:    s.audit,
		Limits:   s.limits,
		Notices:  s.notices,
	})
	return s
}

// reconcile updates the store to match the config file, and logs rules that refer to missing records.
func (s *services) reconcile(ctx context.Context, providers *federation.Reconciler) error {
	if err := s.directory.Reconciler.Run(ctx); err != nil {
		return err
	}
	if err := providers.Start(ctx); err != nil {
		return err
	}
	warnings, err := s.directory.Warnings.All(ctx)
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		s.env.Log.Warn(warning)
	}
	return nil
}

// sweep deletes what has expired. Its steps are independent, so one that fails does not stop the others.
func (s *services) sweep(ctx context.Context) error {
	membershipsErr := s.directory.Accounts.RemoveEnded(ctx)
	teamsErr := s.directory.Teams.RemoveEmpty(ctx)
	recordsErr := s.opened.Store.Sweep(ctx, s.env.Now(), s.env.Settings.AuditRetention.Value())
	return errors.Join(membershipsErr, teamsErr, recordsErr)
}

// loginServer holds the services of an engine that has a store, as opposed to a verifier.
type loginServer struct {
	*services
	providers    connector.Providers
	loader       *identity.StoreLoader
	callers      *identity.Cache
	accounts     *federation.Accounts
	logins       *login.Service
	oauth        *oauth.Server
	openID       *openid.Provider
	serviceLogin *servicelogin.Service
	sender       *notify.Sender
	overview     *overview.Service
	reconciler   *federation.Reconciler
}

func (e *Engine) startLoginServer(settings *config.Settings) error {
	ctx := context.Background()
	shared, err := openServices(ctx, settings, e.env)
	if err != nil {
		return err
	}
	e.services = shared
	e.close = shared.opened.Store.Close

	providers, err := builtin.NewProviders(e.env)
	if err != nil {
		return err
	}
	server := e.newLoginServer(shared, providers)
	e.accounts = server.accounts
	e.logins = server.logins
	e.close = sync.OnceValue(func() error { return server.close(ctx) })

	router, err := server.newRouter()
	if err != nil {
		return err
	}
	probes := probe.NewResponder(e.env, shared.opened.Keys.Verify)
	e.gate = gate.New(e.env, server.callers, shared.sessions, probes)
	e.routes = probes.Middleware(router)
	e.isReady = shared.opened.Follower.Healthy
	e.sync = server.sync

	if err := shared.reconcile(ctx, server.reconciler); err != nil {
		return err
	}
	server.startJobs(e.jobs)
	e.startUpkeep(settings)
	return nil
}

func (e *Engine) newLoginServer(shared *services, providers connector.Providers) *loginServer {
	env := shared.env
	db := shared.opened.Store
	keys := shared.opened.Keys

	s := &loginServer{services: shared, providers: providers}
	s.loader = identity.NewStoreLoader(identity.StoreLoaderDependencies{
		Env:      env,
		Store:    db,
		Follower: shared.opened.Follower,
		Keys:     keys,
		Sessions: s.sessions,
	})
	s.callers = e.newCache(s.loader)
	s.accounts = federation.New(federation.Dependencies{
		Env:       env,
		Store:     db,
		Sealer:    keys.ForPurposes(federation.Purposes...),
		Sessions:  s.sessions,
		Users:     s.directory.Accounts,
		Audit:     s.audit,
		Limits:    s.limits,
		Providers: providers,
	})
	s.logins = login.New(login.Dependencies{
		Env:        env,
		Store:      db,
		Sealer:     keys.ForPurposes(login.DevicePurpose),
		Starter:    session.NewStarter(s.sessions),
		Sessions:   s.sessions,
		Users:      s.directory.Accounts,
		Audit:      s.audit,
		Limits:     s.limits,
		Codes:      onetime.New(env, db, keys.Vault, s.audit),
		Passkeys:   passkey.New(env, keys.ForPurposes(passkey.Purposes...)),
		Federation: s.accounts,
		Notices:    s.notices,
	})
	s.oauth = oauth.New(oauth.Dependencies{
		Env:           env,
		Store:         db,
		Keys:          keys,
		Sessions:      s.sessions,
		Audit:         s.audit,
		Limits:        s.limits,
		Callers:       s.callers,
		FetchDocument: openid.FetchDocument,
	})
	s.openID = openid.New(env, s.oauth)
	s.serviceLogin = servicelogin.New(servicelogin.Dependencies{
		Env:      env,
		Store:    db,
		Sessions: s.sessions,
		Audit:    s.audit,
		Limits:   s.limits,
	})
	s.sender = notify.NewSender(env, db, keys.ForPurposes(notify.EmailPurpose), map[string]notify.LogoutWriter{
		store.OAuthGrant:   s.openID.WriteLogout,
		store.ServiceGrant: s.serviceLogin.WriteLogout,
	})
	s.overview = overview.New(env, db, s.notices)
	s.reconciler = &federation.Reconciler{
		Env:       env,
		Directory: s.directory.Accounts,
		Sessions:  s.sessions,
		Audit:     s.audit,
		Providers: providers,
	}
	return s
}

// newRouter mounts every route of the login host.
func (s *loginServer) newRouter() (*web.Router, error) {
	db := s.opened.Store
	keys := s.opened.Keys
	router, err := web.NewRouter(s.env, s.sessions, keys.ForPurposes(web.SavedFormPurpose))
	if err != nil {
		return nil, err
	}
	s.openID.Mount(router)
	s.serviceLogin.Mount(router)
	portal.New(portal.Dependencies{
		Env:          s.env,
		Logins:       s.logins,
		Federation:   s.accounts,
		Sessions:     s.sessions,
		Directory:    s.directory.SelfService,
		Providers:    s.providers,
		OAuth:        s.oauth,
		ServiceLogin: s.serviceLogin,
		Sealer:       keys.ForPurposes(portal.Purposes...),
	}).Mount(router)
	scim.Mount(router, s.env, federation.NewProvisioning(federation.ProvisioningDependencies{
		Env:       s.env,
		Store:     db,
		Records:   s.directory.Accounts,
		Audit:     s.audit,
		Limits:    s.limits,
		Providers: s.providers,
	}))
	admin.Mount(router, s.env, s.directory, s.overview)
	api.New(api.Dependencies{
		Env:       s.env,
		Directory: s.directory,
		Logins:    s.logins,
		Sessions:  s.sessions,
		Callers:   s.callers,
		Describe:  s.loader.ForLogin,
		Feed:      verifier.NewFeed(s.env, db, keys),
	}).Mount(router, version)
	return router, nil
}

func (s *loginServer) startJobs(group *jobs.Group) {
	db := s.opened.Store
	group.Every(validity.PollInterval, "reading the store's changes", s.opened.Follower.Sync)
	group.Every(validity.PollInterval, "bringing restored records in line with the config", s.reconciler.Follow)
	if db.CanListen() {
		group.Every(validity.PollInterval, "listening for changes", db.Listen)
	}
	group.Every(validity.PollInterval, "recording use", s.sessions.Activity.Flush)
	group.Every(validity.PollInterval, "sending notifications", s.sender.Drain)
	group.Every(time.Minute, "sweeping the store", s.sweep)
	group.Every(15*time.Second, "keeping the overview's counts", s.overview.Flush)
	for _, provider := range s.providers {
		if provider.Recheck == Off {
			continue
		}
		interval := min(provider.Recheck.Value()/4, 5*time.Second)
		group.Every(interval, "re-checking with "+provider.Name, func(ctx context.Context) error {
			return s.accounts.Recheck(ctx, provider.Name)
		})
	}
}

// sync does at once what the two jobs that follow the store do at their next poll.
func (s *loginServer) sync(ctx context.Context) error {
	if err := s.opened.Follower.Sync(ctx); err != nil {
		return err
	}
	return s.reconciler.Follow(ctx)
}

// close writes what is still in memory, and closes the store. The jobs must have stopped.
func (s *loginServer) close(ctx context.Context) error {
	s.sender.Wait()
	s.providers.Close()
	if s.opened.Follower.Healthy() {
		// If these fail, a time of last use or a count on the overview is slightly out of date.
		_ = s.sessions.Activity.Flush(ctx)
		_ = s.overview.Flush(ctx)
	}
	return s.opened.Store.Close()
}
