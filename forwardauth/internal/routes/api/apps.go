package api

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// app has a secret only in the answer that made it.
type app struct {
	config.App
	// Public apps have no secret, and must use PKCE. It can be set at creation only.
	Public   bool `json:"public"`
	ReadOnly bool `json:"read_only"`
	warned
}

func (a *API) appEndpoints() []endpoint {
	return []endpoint{
		{route: "GET /api/apps", summary: "List apps", query: searchable, handler: get(a.listApps)},
		{route: "GET /api/apps/{name}", summary: "Read an app", handler: get(func(c *call) (app, error) { return a.readApp(c, "", nil) })},
		{
			route:   "PUT /api/apps/{name}",
			summary: "Create an app; its secret is shown this once",
			status:  http.StatusCreated,
			handler: with(a.saveApp(directory.Create)),
		},
		{route: "POST /api/apps/{name}", summary: "Change the given fields of an app", handler: with(a.saveApp(directory.Change))},
		{
			route:   "DELETE /api/apps/{name}",
			summary: "Remove an app and end its tokens",
			handler: remover(directory.AppName, a.directory.DeleteApp),
		},
		{route: "POST /api/apps/{name}/secret", summary: "Replace an app's secret", handler: get(a.renewAppSecret)},
	}
}

func viewApp(found *registry.App) app {
	return app{App: found.App, Public: found.Public(), ReadOnly: found.Declared, warned: warned{}}
}

func (a *API) listApps(c *call) (list[app], error) {
	return listNamed(c, a.env.Snapshot().AllApps(), func(found *registry.App) string { return found.Name }, viewApp)
}

// readApp answers with the app, after a change that may have failed or made a secret.
func (a *API) readApp(c *call, secret string, err error) (app, error) {
	if err != nil {
		return app{}, err
	}
	found, err := a.directory.App(c.PathValue("name"))
	if err != nil {
		return app{}, err
	}
	c.tag(directory.AppVersion(found))
	view := viewApp(found)
	warnings, err := a.directory.DanglingIn(c.Context(), directory.AppName(found.Name))
	view.Secret = secret
	view.warned = c.warn(warnings)
	return view, err
}

func (a *API) saveApp(mode directory.Mode) func(*call, app) (app, error) {
	return func(c *call, given app) (app, error) {
		newSecret := mode == directory.Create && !given.Public
		secret, err := a.directory.SaveApp(
			c.Context(),
			c.Actor(),
			mode,
			c.ref("name"),
			newSecret,
			func(stored *config.App) error { return merge(c, stored) },
		)
		return a.readApp(c, secret, err)
	}
}

func (a *API) renewAppSecret(c *call) (app, error) {
	secret, err := a.directory.RenewAppSecret(c.Context(), c.Actor(), c.ref("name"))
	return a.readApp(c, secret, err)
}
