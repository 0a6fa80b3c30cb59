package admin

import (
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var (
	appsPage = page.New(templates, "apps")
	appPage  = page.New(templates, "app")
)

func (p Pages) appRoutes() map[string]web.Handler {
	list := screen(p.listApps)
	one := screen(func(v *web.Visit, after error) error { return p.showApp(v, after, v.PathValue("name"), "") })
	return map[string]web.Handler{
		"GET /admin/apps":        list.get,
		"POST /admin/apps":       p.createApp,
		"GET /admin/apps/{name}": one.get,
		"POST /admin/apps/{name}": one.post("saved", func(v *web.Visit) (string, error) {
			_, err := p.directory.SaveApp(v.Context(), v.Actor(), directory.Change, shown(v), false, func(app *config.App) error {
				readAppForm(v, app)
				return nil
			})
			return pathTo("apps", v.PathValue("name")), err
		}),
		"POST /admin/apps/{name}/secret": func(v *web.Visit) error {
			secret, err := p.directory.RenewAppSecret(v.Context(), v.Actor(), shown(v))
			if err != nil {
				return one(v, err)
			}
			return p.showApp(v, nil, v.PathValue("name"), secret)
		},
		"POST /admin/apps/{name}/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return "/admin/apps", p.directory.DeleteApp(v.Context(), v.Actor(), shown(v))
		}),
	}
}

// readAppForm sets what the form shows, and leaves the rest of the app alone.
func readAppForm(v *web.Visit, app *config.App) {
	app.URL, app.LogoutURL = v.Field("url"), v.Field("logout_url")
	app.Allow, app.Deny = web.Lines(v.Field("allow")), web.Lines(v.Field("deny"))
	if v.PostForm.Has("require") {
		app.Require = optionalList(v.Field("require"))
	}
	app.RedirectURIs, app.PostLogoutRedirectURIs = web.Lines(v.Field("redirect_uris")), web.Lines(v.Field("post_logout_redirect_uris"))
	app.Scopes, app.Grants = strings.Fields(v.Field("scopes")), slices.Clone(v.PostForm["grants"])
	app.Subject, app.SigningAlg = v.Field("subject"), v.Field("signing_alg")
	app.Proof, app.SecondFactor = v.Checked("proof"), v.Checked("second_factor")
}

func (p Pages) listApps(v *web.Visit, after error) error {
	apps, next := cutNamed(v, p.env.Snapshot().AllApps(), func(app *registry.App) string { return app.Name })
	return show(v, after, appsPage, "apps", "Apps", data{"Apps": apps, "Next": next})
}

func (p Pages) createApp(v *web.Visit) error {
	secret, err := p.directory.SaveApp(v.Context(), v.Actor(), directory.Create, typed(v, "name"), !v.Checked("public"), func(app *config.App) error {
		readAppForm(v, app)
		app.Grants = []string{config.GrantCode, config.GrantRefresh}
		return nil
	})
	if err != nil {
		return p.listApps(v, err)
	}
	return p.showApp(v, nil, v.Field("name"), secret)
}

func (p Pages) showApp(v *web.Visit, after error, name, secret string) error {
	found, err := p.directory.App(name)
	if err != nil {
		return err
	}
	app := found.App
	if after != nil && v.PostForm.Has("allow") {
		readAppForm(v, &app)
	}
	app.Require = spellEmpty(app.Require)
	grants := map[string]bool{}
	for _, grant := range []string{config.GrantCode, config.GrantRefresh, config.GrantClient} {
		grants[grant] = slices.Contains(app.Grants, grant)
	}
	return p.showNamed(v, after, appPage, "apps", name, directory.AppName(name), data{
		"Name": name, "App": app, "Grants": grants, "Declared": found.Declared, "Public": found.Public(), "Secret": secret,
		"Version": directory.AppVersion(found), "Path": pathTo("apps", name), "Endpoints": append([][2]string{{"Client id", name}}, openid.Endpoints(p.env.Settings.URL)...),
	})
}
