package portal

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

const maxTiles = 1000

var (
	homePage   = page.New(templates, "home")
	accessPage = page.New(templates, "access")
)

type tile struct{ Name, Detail, URL string }

func (p *Portal) home(v *web.Visit) error {
	// A provider's logout comes back here, with where to go on to.
	var after string
	if p.sealer.Open(afterLogoutPurpose, v.Field("state"), &after) == nil && after != "" {
		return web.Detour(after)
	}
	if v.Login != nil {
		return v.Show(homePage, page.View{Title: "Your sites", Nav: v.Nav("home"), Data: p.tiles(v)})
	}
	if !p.hasNoChoice() {
		return v.To("/login")
	}
	// Going straight to the provider would undo the logout that led here.
	to, err := p.destination(v, gate.Trip{})
	if err != nil {
		return err
	}
	return p.askToSignIn(v, to, nil)
}

// tiles lists what the person may open. A wildcard has no address to show.
func (p *Portal) tiles(v *web.Visit) []tile {
	var tiles []tile
	snapshot, who, listed := p.env.Snapshot(), p.sessions.Subject(v.Login), map[string]bool{}
	for _, app := range snapshot.AllApps() {
		if app.URL != "" && app.Decide(who, v.Address).Outcome >= policy.StepUp {
			tiles, listed[app.Home.Host] = append(tiles, tile{app.Name, app.Home.Host, app.Home.String()}), true
		}
	}
	own, _ := weburl.Parse(p.env.Settings.URL)
	for _, site := range snapshot.Sites {
		rules := site.Rules
		request := policy.Request{Method: http.MethodGet, Path: "/", Address: v.Address, Who: who}
		if rules.Host[0] == '*' || listed[rules.Host] || rules.Decide(request).Outcome < policy.StepUp {
			continue
		}
		// Unless it names a port, a site is taken to be behind the login host's proxy.
		address := weburl.URL{Scheme: own.Scheme, Host: rules.Host, Port: cmp.Or(rules.Port, own.Port), Path: "/"}
		name, _, _ := strings.Cut(rules.Host, ".")
		tiles = append(tiles, tile{name, rules.Host, address.String()})
	}
	slices.SortStableFunc(tiles, func(a, b tile) int { return strings.Compare(policy.Fold(a.Name), policy.Fold(b.Name)) })
	return tiles[:min(len(tiles), maxTiles)]
}

func (p *Portal) showAccessRequest(v *web.Visit) error { return p.accessRequest(v, false) }

func (p *Portal) submitAccessRequest(v *web.Visit) error { return p.accessRequest(v, true) }

func (p *Portal) accessRequest(v *web.Visit, send bool) error {
	target, err := weburl.Parse(v.Field("url"))
	if err != nil || p.env.Snapshot().FindURL(target) == nil {
		return refusal.Invalid("That is not an address that Postern guards.")
	}
	if send {
		err = p.directory.AskForAccess(v.Context(), v.Actor(), v.Login.User, v.Field("method"), target, v.Field("note"))
	}
	return v.ShowAfter(err, accessPage, page.View{Title: "Ask for access", Data: map[string]any{
		"Host": target.Host, "URL": target.String(), "Method": v.Field("method"), "User": v.Login.User.Name, "Note": v.Field("note"), "Sent": send && err == nil,
	}})
}
