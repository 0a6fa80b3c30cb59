package admin

import (
	"maps"
	"net/http"
	"slices"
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

// nobody is how a form spells an empty list. A blank field means that the list is not set.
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

// optionalList reads a list for which being empty, which admits nobody, differs from not being set.
func optionalList(text string) []string {
	switch text {
	case "":
		return nil
	case nobody:
		return []string{}
	}
	return web.Lines(text)
}

// spellEmpty returns a list as a form shows it. It is the inverse of optionalList.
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
		suffix := "." + strconv.Itoa(i)
		// The form always offers one more entry than the site has, and it is usually left blank.
		blank := !slices.ContainsFunc([]string{"prefix", "allow", "deny", "require", "second_factor"}, func(field string) bool {
			return v.Field(field+suffix) != ""
		})
		if !blank && !v.Checked("remove"+suffix) {
			site.Paths = append(site.Paths, readPathForm(v, suffix))
		}
	}
}

// readPathForm reads one entry of paths. The names of its fields end in a suffix such as ".0".
func readPathForm(v *web.Visit, suffix string) config.Path {
	path := config.Path{
		Methods:                web.Words(v.Field("methods" + suffix)),
		Allow:                  optionalList(v.Field("allow" + suffix)),
		Deny:                   web.Lines(v.Field("deny" + suffix)),
		Require:                optionalList(v.Field("require" + suffix)),
		SecondFactor:           v.Checked("second_factor" + suffix),
		TokensSkipSecondFactor: v.Checked("tokens_skip" + suffix),
		SecondFactorUnless:     web.Lines(v.Field("unless" + suffix)),
	}
	text := v.Field("prefix" + suffix)
	switch v.Field("match" + suffix) {
	case "exact":
		path.Exact = text
	case "regex":
		path.Regex = text
	default:
		path.Prefix = text
	}
	return path
}

// readHeaders reads lines of "NAME: FIELD". If a name comes twice it joins the
// fields, so that validation refuses them and neither is lost.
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
	sites, next := paginateNamed(v, p.env.Snapshot().Sites, func(site *registry.Site) string { return site.Rules.Host })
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
