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
		{route: "PUT /api/sites/{name}", summary: "Create a site", status: http.StatusCreated, handler: with(a.saveSite(directory.Create))},
		{route: "POST /api/sites/{name}", summary: "Change the given fields of a site", handler: with(a.saveSite(directory.Change))},
		{route: "DELETE /api/sites/{name}", summary: "Remove a site", handler: remover(directory.SiteName, a.directory.DeleteSite)},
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
	return searchOf(c, func(page store.Page) (store.Found[accessreport.Passer], error) {
		return a.directory.Who(c.Context(), question, page)
	},
		func(p accessreport.Passer) (accessreport.Passer, string, error) { return p, p.Key(), nil })
}

func viewSite(found *registry.Site) site { return site{Site: found.Site, ReadOnly: found.Declared} }

func (a *API) listSites(c *call) (list[site], error) {
	return listNamed(c, a.env.Snapshot().Sites, func(found *registry.Site) string { return found.Rules.Host }, viewSite)
}

func (a *API) readSite(c *call) (site, error) {
	found, err := a.directory.Site(c.PathValue("name"))
	if err != nil {
		return site{}, err
	}
	c.tag(directory.SiteVersion(found))
	warnings, err := a.directory.DanglingIn(c.Context(), directory.SiteName(found.Host))
	return site{Site: found.Site, ReadOnly: found.Declared, warned: c.warn(warnings)}, err
}

func (a *API) saveSite(mode directory.Mode) func(*call, site) (site, error) {
	return func(c *call, _ site) (site, error) {
		err := a.directory.SaveSite(c.Context(), c.Actor(), mode, c.ref("name"), func(stored *config.Site) error { return merge(c, stored) })
		if err != nil {
			return site{}, err
		}
		return a.readSite(c)
	}
}
