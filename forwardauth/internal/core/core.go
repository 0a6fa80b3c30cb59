// Package core opens an installation: its store, its keys and its live view.
// Every package that reads or writes records is handed a [Core].
package core

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/keys"
	"github.com/postern/postern/forwardauth/internal/live"
	"github.com/postern/postern/forwardauth/internal/metrics"
	"github.com/postern/postern/forwardauth/internal/registry"
	"github.com/postern/postern/forwardauth/internal/store"
)

// Env is what every engine has, a verifier too.
type Env struct {
	Settings *config.Settings
	View     *live.View
	Log      *zap.Logger
	Metrics  *metrics.Metrics
	Now      func() time.Time
}

// NewEnv returns an Env whose view is still empty.
func NewEnv(settings *config.Settings, log *zap.Logger, now func() time.Time) *Env {
	return &Env{Settings: settings, View: live.NewView(), Log: log, Metrics: metrics.New(), Now: now}
}

// Snapshot returns the rules and the keys in force.
func (e *Env) Snapshot() *registry.Snapshot { return e.View.Snapshot() }

// Core is an Env with a store.
type Core struct {
	*Env
	Store    *store.Store
	Master   *keys.Master
	Follower *live.Follower
}

// Open opens the store, makes keys if there are none, and fills the view.
func Open(ctx context.Context, env *Env) (*Core, error) {
	c, err := OpenStore(ctx, env)
	if err != nil {
		return nil, err
	}
	c.Follower = live.Follow(env.View, c.Store, env.Settings.OutageGrace.Value(), c.loadSnapshot)
	if err = keys.Ensure(ctx, c.Store, c.Master, env.Now()); err == nil {
		err = c.Follower.Sync(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, c.Store.Close())
	}
	return c, nil
}

// OpenStore opens the store alone, as a restore needs it: its keys may be lost.
func OpenStore(ctx context.Context, env *Env) (c *Core, err error) {
	settings := env.Settings
	if settings.Verifier != nil {
		return nil, errors.New("this config is a verifier's, which has no store: use the login server's config, which answers by its own rules")
	}
	c = &Core{Env: env, Master: &keys.Master{Secret: settings.Secret, File: filepath.Join(settings.DataDir, "postern.key")}}
	if settings.Database != "" {
		c.Store, err = store.OpenPostgres(ctx, settings.Database)
	} else {
		c.Store, err = store.OpenSQLite(ctx, filepath.Join(settings.DataDir, "postern.db"))
	}
	return c, err
}

func (c *Core) loadSnapshot(r *store.Reader) (*registry.Snapshot, error) {
	opened, err := keys.Load(r, c.Master, c.Settings.URL)
	if err != nil {
		return nil, err
	}
	definitions, err := r.Definitions()
	if err != nil {
		return nil, err
	}
	snapshot, err := registry.Build(c.Settings, definitions)
	if err != nil {
		return nil, err
	}
	snapshot.Ring, snapshot.Vault = opened.Ring, opened.Vault
	snapshot.Past, err = registry.ReadPast(r)
	return snapshot, err
}

// Kept marks an error of an update whose writes must stand all the same, such
// as the record of a wrong guess.
type Kept struct{ Err error }

func (k Kept) Error() string { return k.Err.Error() }

// Update is [store.Store.Update], except that it commits after a [Kept] error.
func (c *Core) Update(ctx context.Context, change func(*store.Tx) error) error {
	var kept Kept
	err := c.Store.Update(ctx, func(tx *store.Tx) error {
		if err := change(tx); !errors.As(err, &kept) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	return kept.Err
}
