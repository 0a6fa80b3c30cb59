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
	// tilesWithoutSearch fit on a screen.
	tilesWithoutSearch = 8
)

var homePage = page.New(templates, "home")

type tile struct {
	Name, Detail, URL string
	Icon              string // its path, if it has one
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
		"Tiles": tiles[:min(len(tiles), maxTiles)], "Searchable": searchable, "Search": v.Field("q"), "Requests": requests,
	}})
}

// tiles lists what the person may open. A wildcard has no address to show.
func (p *Portal) tiles(v *web.Visit) []tile {
	var tiles []tile
	snapshot := p.env.Snapshot()
	who := p.sessions.Subject(v.Login)
	listed := map[string]bool{}
	for _, app := range snapshot.AllApps() {
		if app.URL != "" && !app.Hidden && opensApp(v, who, app) {
			tiles = append(
				tiles,
				tile{Name: cmp.Or(app.Title, app.Name), Detail: app.Home.Host, URL: app.Home.String(), Icon: iconPath("apps", app.Name, app.Icon)},
			)
			listed[app.Home.Host] = true
		}
	}
	own, _ := weburl.Parse(p.env.Settings.URL)
	for _, site := range snapshot.Sites {
		rules := site.Rules
		if rules.Host[0] == '*' || listed[rules.Host] || site.Hidden || !opensSite(v, who, site) {
			continue
		}
		// Unless it names a port, a site is taken to be behind the login host's proxy.
		address := weburl.URL{Scheme: own.Scheme, Host: rules.Host, Port: cmp.Or(rules.Port, own.Port), Path: "/"}
		name, _, _ := strings.Cut(rules.Host, ".")
		tiles = append(
			tiles,
			tile{Name: cmp.Or(site.Title, name), Detail: rules.Host, URL: address.String(), Icon: iconPath("sites", rules.Host, site.Icon)},
		)
	}
	slices.SortStableFunc(tiles, func(a, b tile) int { return strings.Compare(policy.Fold(a.Name), policy.Fold(b.Name)) })
	return tiles
}

func opensApp(v *web.Visit, who *policy.Subject, app *registry.App) bool {
	return app.Decide(who, v.Address).Outcome >= policy.StepUp
}

func opensSite(v *web.Visit, who *policy.Subject, site *registry.Site) bool {
	return site.Rules.Decide(policy.Request{Method: http.MethodGet, Path: "/", Address: v.Address, Who: who}).Outcome >= policy.StepUp
}

func iconPath(section, name, icon string) string {
	if icon == "" {
		return ""
	}
	return "/icons/" + section + "/" + url.PathEscape(name)
}

// serveIcon answers admins and those who may enter. To anyone else, the site might as well not exist.
func (p *Portal) serveIcon(v *web.Visit) error {
	snapshot := p.env.Snapshot()
	who := p.sessions.Subject(v.Login)
	name := v.PathValue("name")
	admin := slices.Contains(who.InForce().Roles, config.AdminRole)
	icon := ""
	if site := snapshot.Site(name); v.PathValue("section") == "sites" && site != nil && (admin || opensSite(v, who, site)) {
		icon = site.Icon
	}
	if app := snapshot.App(name); v.PathValue("section") == "apps" && app != nil && (admin || opensApp(v, who, app)) {
		icon = app.Icon
	}
	p.env.Settings.Icon(icon).ServeHTTP(v.W, v.Request)
	return nil
}
