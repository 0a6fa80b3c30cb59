// Package installation opens the store and the keys that a config names. A server calls [Open], a command that
// only reads calls [Inspect], and a restore calls [OpenStore]. The engine gives each service only the parts that it needs.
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

// Installation holds the open store and the keys. Code that has one has full control over every account.
type Installation struct {
	Store    *store.Store
	Master   *keys.Master
	Keys     *keys.Current
	Follower *validity.Follower
}

// Open opens the store, creates keys if there are none, and loads the rules into env's view.
// It needs the complete settings, because the copy in env has no secrets.
func Open(ctx context.Context, settings *config.Settings, env *core.Env) (*Installation, error) {
	i, err := OpenStore(ctx, settings)
	if err != nil {
		return nil, err
	}
	i.Store.Now = env.Now
	i.follow(env)
	if err := keys.Ensure(ctx, i.Store, i.Master, env.Now()); err != nil {
		return nil, errors.Join(err, i.Store.Close())
	}
	if err := i.Follower.Sync(ctx); err != nil {
		return nil, errors.Join(err, i.Store.Close())
	}
	return i, nil
}

// Inspect is like [Open], but does not create, migrate or write anything.
// The result place describes where it looked for the store, and is set even if there is an error.
func Inspect(ctx context.Context, settings *config.Settings, env *core.Env) (i *Installation, place string, err error) {
	i = &Installation{Master: masterKey(settings)}
	if settings.Database != "" {
		place = "The PostgreSQL database"
		i.Store, err = store.InspectPostgres(ctx, settings.Database)
	} else {
		place = databasePath(settings)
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

func masterKey(settings *config.Settings) *keys.Master {
	return &keys.Master{Secret: settings.Secret, Previous: settings.PreviousSecret, File: filepath.Join(settings.DataDir, "postern.key")}
}

func databasePath(settings *config.Settings) string {
	return filepath.Join(settings.DataDir, "postern.db")
}

// OpenStore opens the store without loading its keys. A restore needs that, because the keys may have been lost.
func OpenStore(ctx context.Context, settings *config.Settings) (i *Installation, err error) {
	if settings.Verifier != nil {
		return nil, errors.New("this config is a verifier's, which has no store: use the login server's config, which answers by its own rules")
	}
	defer progress.Begin(ctx, progress.Step{Name: "Opening the store"})() // a migration can take minutes
	i = &Installation{Master: masterKey(settings)}
	if settings.Database != "" {
		i.Store, err = store.OpenPostgres(ctx, settings.Database)
	} else {
		i.Store, err = store.OpenSQLite(ctx, databasePath(settings))
	}
	return i, store.Explain(err)
}

// load reads the keys and the rules. It installs the keys before the caller publishes
// the rules, because publishing is what invalidates everything that the old keys verified.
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
