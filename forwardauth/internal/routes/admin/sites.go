package admin

import (
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var (
	sitesPage = page.New(templates, "sites")
	sitePage  = page.New(templates, "site")
)

// nobody is how a form spells a list that is empty, where a blank one is a list that is left out.
const nobody = "nobody"

func (p Pages) siteRoutes() map[string]web.Handler {
	list := screen(p.listSites)
	one := screen(p.showSite)
	save := func(v *web.Visit, mode directory.Mode, ref directory.Ref) (string, error) {
		pattern, _, _ := policy.ParseHostPattern(ref.Name)
		return pathTo("sites", pattern), p.directory.SaveSite(v.Context(), v.Actor(), mode, ref, func(site *config.Site) error {
			readSiteForm(v, site)
			return nil
		})
	}
	routes := map[string]web.Handler{
		"GET /admin/sites":         list.get,
		"POST /admin/sites":        list.post("saved", func(v *web.Visit) (string, error) { return save(v, directory.Create, typed(v, "host")) }),
		"GET /admin/sites/{name}":  one.get,
		"POST /admin/sites/{name}": one.post("saved", func(v *web.Visit) (string, error) { return save(v, directory.Change, shown(v)) }),
		"POST /admin/sites/{name}/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return "/admin/sites", p.directory.DeleteSite(v.Context(), v.Actor(), shown(v))
		}),
	}
	// The first release had these pages at /admin/domains.
	for pattern, handler := range maps.Clone(routes) {
		if strings.HasPrefix(pattern, http.MethodGet) {
			handler = func(v *web.Visit) error {
				return v.To(strings.Replace(v.URL.RequestURI(), "/admin/domains", "/admin/sites", 1))
			}
		}
		routes[strings.Replace(pattern, "/admin/sites", "/admin/domains", 1)] = handler
	}
	maps.Copy(routes, iconRoutes("sites", one, func(v *web.Visit, icon string) error {
		return p.directory.SaveSite(v.Context(), v.Actor(), directory.Change, shown(v), func(site *config.Site) error {
			site.Icon = icon
			return nil
		})
	}))
	return routes
}

// optionalList reads a list that closes what it guards if it is empty.
func optionalList(text string) []string {
	switch text {
	case "":
		return nil
	case nobody:
		return []string{}
	}
	return web.Lines(text)
}

// spellEmpty is how a form shows what optionalList reads.
func spellEmpty(list []string) []string {
	if list != nil && len(list) == 0 {
		return []string{nobody}
	}
	return list
}

// readSiteForm sets what the form shows, and leaves the rest of the site alone.
func readSiteForm(v *web.Visit, site *config.Site) {
	site.Allow = web.Lines(v.Field("allow"))
	site.Deny = web.Lines(v.Field("deny"))
	site.Apps = web.Words(v.Field("apps"))
	site.Preflight = v.Checked("preflight")
	site.QueryToken = v.Checked("query_token")
	site.SecondFactor = v.Checked("second_factor")
	site.TokensSkipSecondFactor = v.Checked("tokens_skip")
	if v.PostForm.Has("headers") {
		site.Basic = v.Checked("basic")
		site.Assertion = v.Checked("assertion")
		site.Headers = readHeaders(v.Field("headers"))
		site.MCP = v.Checked("mcp")
	}
	if v.PostForm.Has("require") {
		site.Require = optionalList(v.Field("require"))
		site.SecondFactorUnless = web.Lines(v.Field("unless"))
	}
	if v.PostForm.Has("title") {
		site.Title = v.Field("title")
		site.Hidden = v.Checked("hidden")
	}
	site.Paths = nil
	for i := 0; v.PostForm.Has("prefix." + strconv.Itoa(i)); i++ {
		n := "." + strconv.Itoa(i)
		// The form always offers a blank path.
		blank := v.Field("prefix"+n)+v.Field("allow"+n)+v.Field("deny"+n)+v.Field("require"+n)+v.Field("second_factor"+n) == ""
		if !blank && !v.Checked("remove"+n) {
			site.Paths = append(site.Paths, readPathForm(v, n))
		}
	}
}

func readPathForm(v *web.Visit, n string) config.Path {
	path := config.Path{
		Methods: web.Words(v.Field("methods" + n)),
		Allow:   optionalList(v.Field("allow" + n)),
		Deny:    web.Lines(v.Field("deny" + n)),
		Require: optionalList(v.Field("require" + n)),
		SecondFactor: v.Checked(
			"second_factor" + n,
		),
		TokensSkipSecondFactor: v.Checked("tokens_skip" + n),
		SecondFactorUnless:     web.Lines(v.Field("unless" + n)),
	}
	text := v.Field("prefix" + n)
	switch v.Field("match" + n) {
	case "exact":
		path.Exact = text
	case "regex":
		path.Regex = text
	default:
		path.Prefix = text
	}
	return path
}

// readHeaders reads lines of "NAME: FIELD". A name that comes twice keeps both
// fields, so that it is refused and neither is lost.
func readHeaders(text string) map[string]string {
	headers := map[string]string{}
	for _, line := range web.Lines(text) {
		name, field, _ := strings.Cut(line, ":")
		name = strings.TrimSpace(name)
		headers[name] = strings.TrimSpace(headers[name] + " " + strings.TrimSpace(field))
	}
	return headers
}

func (p Pages) listSites(v *web.Visit, after error) error {
	sites, next := cutNamed(v, p.env.Snapshot().Sites, func(site *registry.Site) string { return site.Rules.Host })
	content := data{"Sites": sites, "Next": next}
	if after == nil && v.Field("url") != "" {
		var answer directory.Explanation
		answer, after = p.directory.Explain(v.Context(), questionOf(v))
		if after == nil {
			content["Answer"] = answer
		}
	}
	return show(v, after, sitesPage, "sites", "Sites", content)
}

func (p Pages) showSite(v *web.Visit, after error) error {
	found, err := p.directory.Site(v.PathValue("name"))
	if err != nil {
		return err
	}
	site := found.Clone()
	if v.PostForm.Has("allow") {
		readSiteForm(v, &site)
	}
	site.Require = spellEmpty(site.Require)
	for i, path := range site.Paths {
		site.Paths[i].Allow = spellEmpty(path.Allow)
		site.Paths[i].Require = spellEmpty(path.Require)
	}
	if !found.Declared {
		site.Paths = append(site.Paths, config.Path{})
	}
	return p.showNamed(v, after, sitePage, "sites", found.Host, directory.SiteName(found.Host), data{
		"Site":     site,
		"Key":      found.Rules.Host,
		"Declared": found.Declared,
		"Path":     pathTo("sites", found.Rules.Host),
		"Version":  directory.SiteVersion(found),
	})
}
