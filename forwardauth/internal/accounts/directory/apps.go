package directory

import (
	"cmp"
	"context"

	"github.com/postern/postern/forwardauth/config"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Apps reads apps, and changes those that are stored. The config file's apps are read-only.
type Apps struct {
	*backend
}

// AppResult is the result of saving an app.
type AppResult struct {
	Result
	// Secret is the app's new secret, if it got one. Only its hash is stored.
	Secret string
}

// Get finds an app, stored or declared.
func (s *Apps) Get(name string) (*registry.App, error) {
	app := s.env.Snapshot().App(name)
	if app == nil {
		return nil, errMissing("app", name)
	}
	return app, nil
}

func (s *Apps) refuseDeclared(name string) error {
	app := s.env.Snapshot().App(name)
	if app != nil && app.Declared {
		return errDeclared("app", name)
	}
	return nil
}

// Save creates or changes a stored app. With newSecret, the app gets a secret in place of any earlier one.
func (s *Apps) Save(
	ctx context.Context,
	request Request,
	mode Mode,
	ref Ref,
	newSecret bool,
	edit func(*config.App) error,
) (AppResult, error) {
	if err := s.refuseDeclared(ref.Name); err != nil {
		return AppResult{}, err
	}
	var secret string
	if newSecret {
		secret = token.PrefixApp + token.Random() + token.Random()
	}
	d := definition{kind: store.AppDefinition, ref: ref, mode: mode}
	result, err := s.run(ctx, request, operation{
		change:   func(tx *store.Tx) error { return s.save(tx, request.Actor, d, secret, edit) },
		warnings: func(after inspector) ([]string, error) { return after.ownerWarnings(d.name()) },
	})
	if err != nil {
		return AppResult{}, err
	}
	if request.DryRun {
		return AppResult{Result: result}, nil
	}
	return AppResult{Result: result, Secret: secret}, nil
}

// save keeps the app's secret if newSecret is empty.
func (s *Apps) save(tx *store.Tx, by audit.Actor, d definition, newSecret string, edit func(*config.App) error) error {
	name := d.ref.Name
	if newSecret != "" || d.mode == Create {
		if err := s.permit(tx, by, privilege.MakeCredential); err != nil {
			return err
		}
	}
	var app registry.StoredApp
	err := s.readDefinition(tx, d, &app)
	if err != nil {
		return err
	}
	offlineBefore := app.Offline.Value()
	if err := edit(&app.App); err != nil {
		return err
	}
	app.Name = cmp.Or(app.Name, name)
	if app.Name != name || app.Secret != "" {
		return refusal.Invalid("An app cannot change its name, and Postern makes its secret.")
	}
	app.Icon, err = normaliseIcon(app.Icon)
	if err != nil {
		return err
	}
	if newSecret != "" {
		app.SecretHash = token.Hash(newSecret)
	}
	if _, err := vocabularyFor(s.env.Snapshot(), d.name()).CompileApp(&app.App, app.SecretHash != ""); err != nil {
		return refuseConfig(err)
	}

	if app.Offline.Value() < offlineBefore {
		if err := tx.Grants().LimitOffline(name, app.Offline.Value()); err != nil {
			return err
		}
	}
	summary := app.App
	summary.Icon = iconMediaType(app.Icon)
	if err := s.saveDefinition(tx, by, d, &app, summary); err != nil {
		return err
	}
	if newSecret != "" && d.mode == Change {
		return s.audit.Record(tx, by, "app.secret", name, "")
	}
	return nil
}

// RenewSecret replaces a stored app's secret.
func (s *Apps) RenewSecret(ctx context.Context, request Request, ref Ref) (AppResult, error) {
	return s.Save(ctx, request, Change, ref, true, func(*config.App) error { return nil })
}

// Delete removes a stored app, and ends its codes and tokens.
func (s *Apps) Delete(ctx context.Context, request Request, ref Ref) (Result, error) {
	if err := s.refuseDeclared(ref.Name); err != nil {
		return Result{}, err
	}
	return s.deleteDefinition(ctx, request, store.AppDefinition, ref, nil)
}
