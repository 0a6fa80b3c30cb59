package admin

import (
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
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
	routes := map[string]web.Handler{
		"GET /admin/apps":        list.get,
		"POST /admin/apps":       p.createApp,
		"GET /admin/apps/{name}": one.get,
		"POST /admin/apps/{name}": one.post("saved", func(v *web.Visit) (string, error) {
			_, err := p.directory.SaveApp(v.Context(), v.Actor(), directory.Change, shown(v), false, func(app *config.App) error {
				return readAppForm(v, app)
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
	maps.Copy(routes, iconRoutes("apps", one, func(v *web.Visit, icon string) error {
		_, err := p.directory.SaveApp(v.Context(), v.Actor(), directory.Change, shown(v), false, func(app *config.App) error {
			app.Icon = icon
			return nil
		})
		return err
	}))
	return routes
}

// readAppForm sets what the form shows, and leaves the rest of the app alone.
func readAppForm(v *web.Visit, app *config.App) error {
	app.URL = v.Field("url")
	app.LogoutURL = v.Field("logout_url")
	app.Allow = web.Lines(v.Field("allow"))
	app.Deny = web.Lines(v.Field("deny"))
	if v.PostForm.Has("require") {
		app.Require = optionalList(v.Field("require"))
	}
	app.RedirectURIs = web.Lines(v.Field("redirect_uris"))
	app.PostLogoutRedirectURIs = web.Lines(v.Field("post_logout_redirect_uris"))
	app.Scopes = strings.Fields(v.Field("scopes"))
	app.Grants = slices.Clone(v.PostForm["grants"])
	app.Subject = v.Field("subject")
	app.SigningAlg = v.Field("signing_alg")
	app.Proof = v.Checked("proof")
	app.SecondFactor = v.Checked("second_factor")
	if v.PostForm.Has("title") {
		app.Title = v.Field("title")
		app.Hidden = v.Checked("hidden")
	}
	if !v.PostForm.Has("claims") {
		return nil
	}
	app.Claims = readClaims(v.Field("claims"))
	app.ScopeRules = readScopeRules(v.Field("scope_rules"))
	app.Audiences = strings.Fields(v.Field("audiences"))
	app.Offline = 0
	if text := v.Field("offline"); text != "" {
		if err := app.Offline.UnmarshalText([]byte(text)); err != nil {
			return refusal.Invalid("offline: %v", err)
		}
	}
	return nil
}

// cutEntry reads a line of "NAME: VALUE". Both may hold colons, so the name ends at a space.
func cutEntry(line string) (name, value string) {
	name, value, _ = strings.Cut(line, " ")
	return strings.TrimSuffix(name, ":"), strings.TrimSpace(value)
}

// readClaims keeps both values of a name that comes twice, so that it is refused and neither is lost.
func readClaims(text string) map[string]string {
	claims := map[string]string{}
	for _, line := range web.Lines(text) {
		name, value := cutEntry(line)
		claims[name] = strings.TrimSpace(claims[name] + "\n" + value)
	}
	return claims
}

// readScopeRules reads a line for each rule of each scope.
func readScopeRules(text string) map[string][]string {
	rules := map[string][]string{}
	for _, line := range web.Lines(text) {
		scope, rule := cutEntry(line)
		rules[scope] = append(rules[scope], rule)
	}
	for scope := range rules {
		rules[scope] = slices.DeleteFunc(rules[scope], func(rule string) bool { return rule == nobody })
	}
	return rules
}

func (p Pages) listApps(v *web.Visit, after error) error {
	apps, next := cutNamed(v, p.env.Snapshot().AllApps(), func(app *registry.App) string { return app.Name })
	return show(v, after, appsPage, "apps", "Apps", data{"Apps": apps, "Next": next})
}

func (p Pages) createApp(v *web.Visit) error {
	secret, err := p.directory.SaveApp(
		v.Context(),
		v.Actor(),
		directory.Create,
		typed(v, "name"),
		!v.Checked("public"),
		func(app *config.App) error {
			err := readAppForm(v, app)
			app.Grants = []string{config.GrantCode, config.GrantRefresh}
			return err
		},
	)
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
	app := found.Clone()
	offline := ""
	if v.Unsaved(after).Has("allow") {
		_ = readAppForm(v, &app) // after says what is wrong with it
		offline = v.Field("offline")
	} else if app.Offline > 0 {
		offline = app.Offline.String()
	}
	for scope, rules := range app.ScopeRules {
		app.ScopeRules[scope] = spellEmpty(rules)
	}
	app.Require = spellEmpty(app.Require)
	grants := map[string]bool{}
	for _, grant := range config.Grants {
		grants[grant] = slices.Contains(app.Grants, grant)
	}
	return p.showNamed(v, after, appPage, "apps", name, directory.AppName(name), data{
		"Name":     name,
		"App":      app,
		"Grants":   grants,
		"Offline":  offline,
		"Declared": found.Declared,
		"Public":   found.Public(),
		"Secret":   secret,
		"Version": directory.AppVersion(
			found,
		),
		"Path":      pathTo("apps", name),
		"Endpoints": append([][2]string{{"Client id", name}}, openid.Endpoints(p.env.Settings.URL)...),
	})
}
