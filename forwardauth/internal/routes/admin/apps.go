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
	one := screen(func(v *web.Visit, after outcome) error { return p.showApp(v, after, v.PathValue("name"), "") })
	routes := map[string]web.Handler{
		"GET /admin/apps":                list.get,
		"POST /admin/apps":               p.createApp,
		"GET /admin/apps/{name}":         one.get,
		"POST /admin/apps/{name}":        one.post(p.updateApp, toShown("apps"), "saved"),
		"POST /admin/apps/{name}/secret": p.renewAppSecret,
		"POST /admin/apps/{name}/remove": one.post(onShown(p.directory.Apps.Delete), toList("apps"), "removed"),
	}
	maps.Copy(routes, iconRoutes("apps", one, p.saveAppIcon))
	return routes
}

func (p Pages) updateApp(v *web.Visit, request directory.Request) (directory.Result, error) {
	edit := func(app *config.App) error { return readAppForm(v, app) }
	result, err := p.directory.Apps.Save(v.Context(), request, directory.Change, shown(v), false, edit)
	return result.Result, err
}

func (p Pages) saveAppIcon(v *web.Visit, request directory.Request, icon string) (directory.Result, error) {
	result, err := p.directory.Apps.Save(v.Context(), request, directory.Change, shown(v), false, func(app *config.App) error {
		app.Icon = icon
		return nil
	})
	return result.Result, err
}

func (p Pages) renewAppSecret(v *web.Visit) error {
	renewed, err := p.directory.Apps.RenewSecret(v.Context(), requestOf(v), shown(v))
	return p.showApp(v, outcome{err: err, result: renewed.Result}, v.PathValue("name"), renewed.Secret)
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

// cutEntry reads a line of "NAME: VALUE". Both parts may contain colons, so the name ends at the first space.
func cutEntry(line string) (name, value string) {
	name, value, _ = strings.Cut(line, " ")
	return strings.TrimSuffix(name, ":"), strings.TrimSpace(value)
}

// readClaims reads a line for each claim. If a name comes twice it joins the values, so that validation refuses them and neither is lost.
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

func (p Pages) listApps(v *web.Visit, after outcome) error {
	apps, next := paginateNamed(v, p.env.Snapshot().AllApps(), func(app *registry.App) string { return app.Name })
	return show(v, after, view{template: appsPage, section: "apps", title: "Apps", content: data{"Apps": apps, "Next": next}})
}

// createApp shows the new app without a redirect, since its secret can be shown only once.
func (p Pages) createApp(v *web.Visit) error {
	name := v.Field("name")
	edit := func(app *config.App) error {
		if err := readAppForm(v, app); err != nil {
			return err
		}
		app.Grants = []string{config.GrantCode, config.GrantRefresh}
		return nil
	}
	var secret string
	after := submit(v, func(v *web.Visit, request directory.Request) (directory.Result, error) {
		created, err := p.directory.Apps.Save(v.Context(), request, directory.Create, directory.Named(name), !v.Checked("public"), edit)
		secret = created.Secret
		return created.Result, err
	})
	if !after.saved() {
		return p.listApps(v, after)
	}
	return p.showApp(v, after, name, secret)
}

func (p Pages) showApp(v *web.Visit, after outcome, name, secret string) error {
	found, err := p.directory.Apps.Get(name)
	if err != nil {
		return err
	}
	app := found.Clone()
	offline := ""
	if after.unsaved(v).Has("allow") {
		_ = readAppForm(v, &app) // the outcome already holds this error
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
	content := data{
		"Name":      name,
		"App":       app,
		"Grants":    grants,
		"Offline":   offline,
		"Declared":  found.Declared,
		"Public":    found.Public(),
		"Secret":    secret,
		"Version":   directory.AppVersion(found),
		"Path":      pathTo("apps", name),
		"Endpoints": append([][2]string{{"Client id", name}}, openid.Endpoints(p.env.Settings.URL)...),
	}
	return p.showRecord(v, after, directory.AppName(name), view{template: appPage, section: "apps", title: name, content: content})
}
