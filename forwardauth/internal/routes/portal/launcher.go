package portal

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

const (
	maxTiles = 1000
	// tilesWithoutSearch is how many tiles fit on a screen. With more, the page has a search field.
	tilesWithoutSearch = 8
)

var homePage = page.New(templates, "home")

type tile struct {
	Name   string
	Detail string
	URL    string
	Icon   string // the icon's path, or "" if there is none
}

func (p *Portal) showLauncher(v *web.Visit) error {
	requests, err := p.directory.RequestsOf(v.Context(), v.Login.User)
	if err != nil {
		return err
	}
	tiles := p.tiles(v)
	search := policy.Fold(v.Field("q"))
	searchable := len(tiles) > tilesWithoutSearch || search != ""
	tiles = slices.DeleteFunc(tiles, func(t tile) bool { return !strings.Contains(policy.Fold(t.Name+" "+t.Detail), search) })
	return v.Show(homePage, page.View{Title: "Your sites", Nav: v.Nav("home"), Data: map[string]any{
		"Tiles":      tiles[:min(len(tiles), maxTiles)],
		"Searchable": searchable,
		"Search":     v.Field("q"),
		"Requests":   requests,
	}})
}

// tiles lists the apps and sites that the user may open. It omits wildcard sites, which have no address to link to.
func (p *Portal) tiles(v *web.Visit) []tile {
	var tiles []tile
	snapshot := p.env.Snapshot()
	who := p.sessions.Subject(v.Login)
	listed := map[string]bool{}
	for _, app := range snapshot.AllApps() {
		if app.URL != "" && !app.Hidden && mayOpenApp(v, who, app) {
			tiles = append(tiles, tile{
				Name:   cmp.Or(app.Title, app.Name),
				Detail: app.Home.Host,
				URL:    app.Home.String(),
				Icon:   iconPath("apps", app.Name, app.Icon),
			})
			listed[app.Home.Host] = true
		}
	}
	own, _ := weburl.Parse(p.env.Settings.URL)
	for _, site := range snapshot.Sites {
		rules := site.Rules
		if rules.Host[0] == '*' || listed[rules.Host] || site.Hidden || !mayOpenSite(v, who, site) {
			continue
		}
		// A site without a port is assumed to be behind the same proxy as the login host.
		address := weburl.URL{Scheme: own.Scheme, Host: rules.Host, Port: cmp.Or(rules.Port, own.Port), Path: "/"}
		name, _, _ := strings.Cut(rules.Host, ".")
		tiles = append(tiles, tile{
			Name:   cmp.Or(site.Title, name),
			Detail: rules.Host,
			URL:    address.String(),
			Icon:   iconPath("sites", rules.Host, site.Icon),
		})
	}
	slices.SortStableFunc(tiles, func(a, b tile) int { return strings.Compare(policy.Fold(a.Name), policy.Fold(b.Name)) })
	return tiles
}

func mayOpenApp(v *web.Visit, who *policy.Subject, app *registry.App) bool {
	return app.Decide(who, v.Address).Outcome >= policy.StepUp
}

func mayOpenSite(v *web.Visit, who *policy.Subject, site *registry.Site) bool {
	return site.Rules.Decide(policy.Request{Method: http.MethodGet, Path: "/", Address: v.Address, Who: who}).Outcome >= policy.StepUp
}

func iconPath(section, name, icon string) string {
	if icon == "" {
		return ""
	}
	return "/icons/" + section + "/" + url.PathEscape(name)
}

// serveIcon serves a site's or an app's icon to admins and to users who may open it.
// Anyone else gets the same response as for a name that does not exist.
func (p *Portal) serveIcon(v *web.Visit) error {
	snapshot := p.env.Snapshot()
	who := p.sessions.Subject(v.Login)
	name := v.PathValue("name")
	admin := slices.Contains(who.InForce().Roles, config.AdminRole)
	icon := ""
	switch v.PathValue("section") {
	case "sites":
		site := snapshot.Site(name)
		if site != nil && (admin || mayOpenSite(v, who, site)) {
			icon = site.Icon
		}
	case "apps":
		app := snapshot.App(name)
		if app != nil && (admin || mayOpenApp(v, who, app)) {
			icon = app.Icon
		}
	}
	p.env.Settings.Icon(icon).ServeHTTP(v.W, v.Request)
	return nil
}
