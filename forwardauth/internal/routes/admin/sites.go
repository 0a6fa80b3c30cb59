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
	routes := map[string]web.Handler{
		"GET /admin/sites":                list.get,
		"POST /admin/sites":               list.post(p.saveSite(directory.Create), toSite(directory.Create), "saved"),
		"GET /admin/sites/{name}":         one.get,
		"POST /admin/sites/{name}":        one.post(p.saveSite(directory.Change), toSite(directory.Change), "saved"),
		"POST /admin/sites/{name}/remove": one.post(onShown(p.directory.Sites.Delete), toList("sites"), "removed"),
	}
	// The first release had these pages at /admin/domains.
	for pattern, handler := range maps.Clone(routes) {
		if strings.HasPrefix(pattern, http.MethodGet) {
			handler = redirectToSites
		}
		routes[strings.Replace(pattern, "/admin/sites", "/admin/domains", 1)] = handler
	}
	maps.Copy(routes, iconRoutes("sites", one, p.saveSiteIcon))
	return routes
}

func redirectToSites(v *web.Visit) error {
	return v.To(strings.Replace(v.URL.RequestURI(), "/admin/domains", "/admin/sites", 1))
}

// toSite leads to the page of the site that a form saved, under its normalised host.
func toSite(mode directory.Mode) destination {
	return func(v *web.Visit) string {
		pattern, _, _ := policy.ParseHostPattern(subjectOf(v, mode, "host").Name) // saving has validated it
		return pathTo("sites", pattern)
	}
}

func (p Pages) saveSite(mode directory.Mode) operation {
	return func(v *web.Visit, request directory.Request) (directory.Result, error) {
		return p.directory.Sites.Save(v.Context(), request, mode, subjectOf(v, mode, "host"), func(site *config.Site) error {
			readSiteForm(v, site)
			return nil
		})
	}
}

func (p Pages) saveSiteIcon(v *web.Visit, request directory.Request, icon string) (directory.Result, error) {
	return p.directory.Sites.Save(v.Context(), request, directory.Change, shown(v), func(site *config.Site) error {
		site.Icon = icon
		return nil
	})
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

func (p Pages) listSites(v *web.Visit, after outcome) error {
	sites, next := cutNamed(v, p.env.Snapshot().Sites, func(site *registry.Site) string { return site.Rules.Host })
	content := data{"Sites": sites, "Next": next}
	if after.saved() && v.Field("url") != "" {
		answer, err := p.directory.Access.Explain(v.Context(), questionOf(v))
		if err != nil {
			after.err = err
		} else {
			content["Answer"] = answer
		}
	}
	return show(v, after, view{template: sitesPage, section: "sites", title: "Sites", content: content})
}

func (p Pages) showSite(v *web.Visit, after outcome) error {
	found, err := p.directory.Sites.Get(v.PathValue("name"))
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
	content := data{
		"Site":     site,
		"Key":      found.Rules.Host,
		"Declared": found.Declared,
		"Path":     pathTo("sites", found.Rules.Host),
		"Version":  directory.SiteVersion(found),
	}
	name := directory.SiteName(found.Host)
	return p.showRecord(v, after, name, view{template: sitePage, section: "sites", title: found.Host, content: content})
}
