package directory

import (
	"cmp"
	"context"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// App finds an app, stored or declared.
func (d *Directory) App(name string) (*registry.App, error) {
	if app := d.env.Snapshot().App(name); app != nil {
		return app, nil
	}
	return nil, found(store.ErrNotFound, "app", name)
}

func (d *Directory) ownApp(name string) error {
	if app := d.env.Snapshot().App(name); app != nil && app.Declared {
		return declared("app", name)
	}
	return nil
}

// SaveApp creates or changes a stored app. With newSecret it also returns one,
// this once, in place of any earlier secret.
func (d *Directory) SaveApp(
	ctx context.Context,
	by audit.Actor,
	mode Mode,
	ref Ref,
	newSecret bool,
	edit func(*config.App) error,
) (secret string, err error) {
	name := ref.Name
	if err := d.ownApp(name); err != nil {
		return "", err
	}
	if newSecret {
		secret = token.PrefixApp + token.Random() + token.Random()
	}
	return secret, d.update(ctx, func(tx *store.Tx) error {
		if newSecret || mode == Create {
			if err := d.sessions.PermitIn(tx.Reader, by.Credential, privilege.MakeCredential); err != nil {
				return err
			}
		}
		err := define(d, tx, by, mode, store.AppDefinition, ref, func(app *registry.StoredApp) (any, error) {
			hadOffline := app.Offline.Value()
			if err := edit(&app.App); err != nil {
				return nil, err
			}
			app.Name = cmp.Or(app.Name, name)
			if app.Name != name || app.Secret != "" {
				return nil, refusal.Invalid("An app cannot change its name, and Postern makes its secret.")
			}
			if err := vetIcon(&app.Icon); err != nil {
				return nil, err
			}
			if newSecret {
				app.SecretHash = token.Hash(secret)
			}
			_, err := d.vocabulary(AppName(name)).CompileApp(&app.App, app.SecretHash != "")
			summary := app.App
			summary.Icon = briefIcon(app.Icon)
			if err == nil && app.Offline.Value() < hadOffline {
				return summary, tx.Grants().LimitOffline(name, app.Offline.Value())
			}
			return summary, vetted(err)
		})
		if err == nil && newSecret && mode == Change {
			return d.audit.Record(tx, by, "app.secret", name, "")
		}
		return err
	})
}

// RenewAppSecret replaces a stored app's secret.
func (d *Directory) RenewAppSecret(ctx context.Context, by audit.Actor, ref Ref) (string, error) {
	return d.SaveApp(ctx, by, Change, ref, true, func(*config.App) error { return nil })
}

// DeleteApp removes a stored app and ends its codes and tokens.
func (d *Directory) DeleteApp(ctx context.Context, by audit.Actor, ref Ref) error {
	if err := d.ownApp(ref.Name); err != nil {
		return err
	}
	return d.undefine(ctx, by, store.AppDefinition, ref)
}
