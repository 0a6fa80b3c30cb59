package api

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// app is an app in a request or a response. Only the response to the call that made its secret holds the secret.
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
		{route: "GET /api/apps/{name}", summary: "Read an app", handler: get(a.readApp)},
		{
			route:   "PUT /api/apps/{name}",
			summary: "Create an app; its secret is shown this once",
			status:  http.StatusCreated,
			handler: a.saveApp(directory.Create),
		},
		{route: "POST /api/apps/{name}", summary: "Change the given fields of an app", handler: a.saveApp(directory.Change)},
		{
			route:   "DELETE /api/apps/{name}",
			summary: "Remove an app and end its tokens",
			handler: action(onNamed(a.directory.Apps.Delete), noContent),
		},
		{
			route:   "POST /api/apps/{name}/secret",
			summary: "Replace an app's secret",
			handler: action(onNamed(a.directory.Apps.RenewSecret), a.respondWithApp),
		},
	}
}

func viewApp(found *registry.App) app {
	return app{App: found.App, Public: found.Public(), ReadOnly: found.Declared}
}

func (a *API) listApps(c *call) (list[app], error) {
	return listNamed(c, a.env.Snapshot().AllApps(), func(found *registry.App) string { return found.Name }, viewApp)
}

// respondWithApp returns the app in the path, with the warnings and the new secret of a result.
func (a *API) respondWithApp(c *call, result directory.AppResult) (app, error) {
	found, err := a.directory.Apps.Get(c.PathValue("name"))
	if err != nil {
		return app{}, err
	}
	c.setETag(directory.AppVersion(found))
	view := viewApp(found)
	view.Secret = result.Secret
	view.Warnings = result.Warnings
	return view, nil
}

func (a *API) readApp(c *call) (app, error) {
	view, err := a.respondWithApp(c, directory.AppResult{})
	if err != nil {
		return app{}, err
	}
	view.Warnings, err = a.directory.Warnings.Of(c.Context(), directory.AppName(view.Name))
	c.setWarningHeaders(view.Warnings)
	return view, err
}

func (a *API) saveApp(mode directory.Mode) handler {
	save := func(c *call, request directory.Request, given app) (directory.AppResult, error) {
		newSecret := mode == directory.Create && !given.Public
		edit := func(stored *config.App) error { return merge(c, stored) }
		return a.directory.Apps.Save(c.Context(), request, mode, c.ref("name"), newSecret, edit)
	}
	return change(save, a.respondWithApp)
}
