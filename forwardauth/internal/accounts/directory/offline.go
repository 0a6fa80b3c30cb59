package directory

import (
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// declaredOffline is the "offline" of each app in the config file that has one.
func (d *Directory) declaredOffline() map[string]config.Duration {
	lifetimes := map[string]config.Duration{}
	for _, app := range d.env.Settings.Apps {
		if app.Offline > 0 {
			lifetimes[app.Name] = app.Offline
		}
	}
	return lifetimes
}

// limitOffline makes a shorter "offline", or none, hold for good for the grants that exist.
func (d *Directory) limitOffline(tx *store.Tx, past *registry.Past) error {
	had := past.Offline
	past.Offline = d.declaredOffline()
	for app, lifetime := range had {
		if has := past.Offline[app]; has < lifetime {
			if err := tx.Grants().LimitOffline(app, has.Value()); err != nil {
				return err
			}
		}
	}
	return nil
}
