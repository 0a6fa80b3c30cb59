package admin

import (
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

// nobody is how a form spells a path's empty allow list; a blank one keeps the site's.
const nobody = "nobody"

func (p Pages) siteRoutes() map[string]web.Handler {
	list, one := screen(p.listSites), screen(p.showSite)
	save := func(v *web.Visit, mode directory.Mode, ref directory.Ref) (string, error) {
		pattern, _, _ := policy.ParseHostPattern(ref.Name)
		return pathTo("domains", pattern), p.directory.SaveSite(v.Context(), v.Actor(), mode, ref, func(site *config.Site) error {
			*site = readSiteForm(v)
			return nil
		})
	}
	return map[string]web.Handler{
		"GET /admin/domains":         list.get,
		"POST /admin/domains":        list.post("saved", func(v *web.Visit) (string, error) { return save(v, directory.Create, typed(v, "host")) }),
		"GET /admin/domains/{name}":  one.get,
		"POST /admin/domains/{name}": one.post("saved", func(v *web.Visit) (string, error) { return save(v, directory.Change, shown(v)) }),
		"POST /admin/domains/{name}/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return "/admin/domains", p.directory.DeleteSite(v.Context(), v.Actor(), shown(v))
		}),
	}
}

// readSiteForm passes over the blank path that the form always offers.
func readSiteForm(v *web.Visit) config.Site {
	site := config.Site{
		Allow: web.Lines(v.Field("allow")), Deny: web.Lines(v.Field("deny")), Apps: web.Words(v.Field("apps")),
		Preflight: v.Checked("preflight"), QueryToken: v.Checked("query_token"),
		SecondFactor: v.Checked("second_factor"), TokensSkipSecondFactor: v.Checked("tokens_skip"),
		Basic: v.Checked("basic"), Assertion: v.Checked("assertion"), Headers: readHeaders(v.Field("headers")),
	}
	for i := 0; v.PostForm.Has("prefix." + strconv.Itoa(i)); i++ {
		n := "." + strconv.Itoa(i)
		path := config.Path{
			Prefix: v.Field("prefix" + n), Methods: web.Words(v.Field("methods" + n)), Deny: web.Lines(v.Field("deny" + n)),
			SecondFactor: v.Checked("second_factor" + n), TokensSkipSecondFactor: v.Checked("tokens_skip" + n),
		}
		if allow := v.Field("allow" + n); allow == nobody {
			path.Allow = []string{}
		} else if allow != "" {
			path.Allow = web.Lines(allow)
		}
		if !v.Checked("remove"+n) && (path.Prefix != "" || path.Allow != nil || len(path.Deny) > 0) {
			site.Paths = append(site.Paths, path)
		}
	}
	return site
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
		question := directory.Question{User: v.Field("user"), Method: v.Field("method"), Address: v.Field("ip"), URL: v.Field("url")}
		var answer directory.Explanation
		if answer, after = p.directory.Explain(v.Context(), question); after == nil {
			content["Answer"] = answer
		}
	}
	return show(v, after, sitesPage, "domains", "Domains", content)
}

func (p Pages) showSite(v *web.Visit, after error) error {
	found, err := p.directory.Site(v.PathValue("name"))
	if err != nil {
		return err
	}
	site := found.Clone()
	if v.PostForm.Has("allow") {
		site = readSiteForm(v)
	}
	for i, path := range site.Paths {
		if path.Allow != nil && len(path.Allow) == 0 {
			site.Paths[i].Allow = []string{nobody}
		}
	}
	if !found.Declared {
		site.Paths = append(site.Paths, config.Path{})
	}
	return p.showNamed(v, after, sitePage, "domains", found.Host, directory.SiteName(found.Host), data{
		"Site": site, "Declared": found.Declared, "Path": pathTo("domains", found.Rules.Host), "Version": directory.SiteVersion(found),
	})
}
