// Package installation opens the store and the keys that a config names. The
// engine hands each service only the parts that it needs.
package installation

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/postern/postern/forwardauth/internal/base/progress"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// Installation is all that gives power over the people in it.
type Installation struct {
	Store    *store.Store
	Master   *keys.Master
	Keys     *keys.Current
	Follower *validity.Follower
}

// Open opens the store, makes keys if there are none, and fills the view.
// The settings are the whole ones, of which the Env has a copy without the secrets.
func Open(ctx context.Context, settings *config.Settings, env *core.Env) (*Installation, error) {
	i, err := OpenStore(ctx, settings)
	if err != nil {
		return nil, err
	}
	i.Store.Now = env.Now
	i.follow(env)
	if err = keys.Ensure(ctx, i.Store, i.Master, env.Now()); err == nil {
		err = i.Follower.Sync(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, i.Store.Close())
	}
	return i, nil
}

// Inspect is [Open] for reading: it creates, migrates and writes nothing.
// Even with an error, place says where it looked.
func Inspect(ctx context.Context, settings *config.Settings, env *core.Env) (i *Installation, place string, err error) {
	i = &Installation{Master: masterOf(settings)}
	if settings.Database != "" {
		place = "The PostgreSQL database"
		i.Store, err = store.InspectPostgres(ctx, settings.Database)
	} else {
		place = fileOf(settings)
		i.Store, err = store.InspectSQLite(ctx, place)
	}
	if err != nil {
		return nil, place, err
	}
	i.follow(env)
	if err := i.Follower.Sync(ctx); err != nil {
		return nil, place, errors.Join(err, i.Store.Close())
	}
	return i, place, nil
}

func (i *Installation) follow(env *core.Env) {
	i.Keys = new(keys.Current)
	i.Follower = validity.Follow(env.View, i.Store, env.Settings.OutageGrace.Value(), func(r *store.Reader) (*registry.Snapshot, error) {
		return i.load(r, env.Settings)
	})
}

func masterOf(settings *config.Settings) *keys.Master {
	return &keys.Master{Secret: settings.Secret, Previous: settings.PreviousSecret, File: filepath.Join(settings.DataDir, "postern.key")}
}

func fileOf(settings *config.Settings) string { return filepath.Join(settings.DataDir, "postern.db") }

// OpenStore opens the store alone, as a restore needs it: its keys may be lost.
func OpenStore(ctx context.Context, settings *config.Settings) (i *Installation, err error) {
	if settings.Verifier != nil {
		return nil, errors.New("this config is a verifier's, which has no store: use the login server's config, which answers by its own rules")
	}
	defer progress.Begin(ctx, progress.Step{Name: "Opening the store"})() // a migration can take minutes
	i = &Installation{Master: masterOf(settings)}
	if settings.Database != "" {
		i.Store, err = store.OpenPostgres(ctx, settings.Database)
	} else {
		i.Store, err = store.OpenSQLite(ctx, fileOf(settings))
	}
	return i, store.Explain(err)
}

// load brings in the keys before the rules are published, which outdates all that the old keys vouched for.
func (i *Installation) load(r *store.Reader, settings *config.Settings) (*registry.Snapshot, error) {
	opened, err := keys.Load(r, i.Master, settings.URL)
	if err != nil {
		return nil, err
	}
	snapshot, err := registry.Load(settings, r)
	if err != nil {
		return nil, err
	}
	i.Keys.Set(&opened)
	return snapshot, nil
}
