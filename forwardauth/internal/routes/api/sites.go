package api

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type site struct {
	config.Site
	ReadOnly bool `json:"read_only"`
	warned
}

func (a *API) siteEndpoints() []endpoint {
	return []endpoint{
		{route: "GET /api/sites", summary: "List sites", query: searchable, handler: get(a.listSites)},
		{route: "GET /api/sites/{name}", summary: "Read a site by its host", handler: get(a.readSite)},
		{route: "PUT /api/sites/{name}", summary: "Create a site", status: http.StatusCreated, handler: a.saveSite(directory.Create)},
		{route: "POST /api/sites/{name}", summary: "Change the given fields of a site", handler: a.saveSite(directory.Change)},
		{route: "DELETE /api/sites/{name}", summary: "Remove a site", handler: action(onNamed(a.directory.Sites.Delete), noContent)},
		{
			route:   "GET /api/who",
			summary: "List who may pass at a URL",
			query:   []string{"url", "method", "ip", "after", "limit", "partial"},
			handler: get(a.who),
		},
	}
}

func (a *API) who(c *call) (list[accessreport.Passer], error) {
	question := directory.Question{URL: c.query("url"), Method: c.query("method"), Address: c.query("ip")}
	fetch := func(page store.Page) (store.SearchResult[accessreport.Passer], error) {
		return a.directory.Access.Who(c.Context(), question, page)
	}
	return searchOf(c, fetch, func(passer accessreport.Passer) (accessreport.Passer, string, error) {
		return passer, passer.Key(), nil
	})
}

func viewSite(found *registry.Site) site { return site{Site: found.Site, ReadOnly: found.Declared} }

func (a *API) listSites(c *call) (list[site], error) {
	return listNamed(c, a.env.Snapshot().Sites, func(found *registry.Site) string { return found.Rules.Host }, viewSite)
}

func (a *API) respondWithSite(c *call, result directory.Result) (site, error) {
	found, err := a.directory.Sites.Get(c.PathValue("name"))
	if err != nil {
		return site{}, err
	}
	c.setETag(directory.SiteVersion(found))
	view := viewSite(found)
	view.Warnings = result.Warnings
	return view, nil
}

func (a *API) readSite(c *call) (site, error) {
	view, err := a.respondWithSite(c, directory.Result{})
	if err != nil {
		return site{}, err
	}
	view.Warnings, err = a.directory.Warnings.Of(c.Context(), directory.SiteName(view.Host))
	c.setWarningHeaders(view.Warnings)
	return view, err
}

func (a *API) saveSite(mode directory.Mode) handler {
	save := func(c *call, request directory.Request, _ site) (directory.Result, error) {
		edit := func(stored *config.Site) error { return merge(c, stored) }
		return a.directory.Sites.Save(c.Context(), request, mode, c.ref("name"), edit)
	}
	return change(save, a.respondWithSite)
}
