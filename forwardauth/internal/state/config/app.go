package config

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// The OAuth grants that an app may have.
const (
	GrantCode    = "authorization_code"
	GrantRefresh = "refresh_token"
	GrantClient  = "client_credentials"
	GrantDevice  = "device_code"
)

// Grants lists them, the default first.
var Grants = []string{GrantCode, GrantRefresh, GrantClient, GrantDevice}

const (
	maxAppListLength = 100
	maxAudience      = 256
)

// AppRules is an app as compiled.
type AppRules struct {
	*policy.Site // who may use it
	Scopes       map[string]*policy.List
	Claims       []AppClaim // by name
}

// CompileApp vets an app, fills in its defaults and returns its rules.
func (v Vocabulary) CompileApp(app *App, hasSecret bool) (*AppRules, error) {
	a := at{report: &report{}}
	rules := v.app(a, app, hasSecret)
	return rules, a.err()
}

func (s *Settings) vetApps(list at, v Vocabulary) {
	list.limit(len(s.Apps), maxListLength)
	names := map[string]bool{}
	secrets := map[string]bool{}
	for i := range s.Apps {
		a := list.index(i)
		app := &s.Apps[i]
		v.app(a, app, app.Secret != "")
		s.loadIcon(a.key("icon"), app.Icon)
		a.key("name").unique(names, app.Name, "rename one")
		if len(app.Allow) == 0 && (slices.Contains(app.Grants, GrantCode) || slices.Contains(app.Grants, GrantDevice)) {
			a.warn(`admits nobody: add "allow"`)
		}
		warnOfIdleAppKeys(a, app)
		if app.Secret == "" {
			continue
		}
		if secrets[app.Secret] {
			a.key("secret").fail("is also another app's, and service login knows an app by its secret: give each its own")
		}
		secrets[app.Secret] = true
		if len(app.Secret) < MinSecret {
			a.key("secret").warn(`is shorter than %d characters: make one with "openssl rand -hex 32"`, MinSecret)
		}
	}
}

func (v Vocabulary) app(a at, app *App, hasSecret bool) *AppRules {
	a.key("title").line(app.Title, maxTitle)
	a.key("name").check(app.Name, policy.CheckName(app.Name))
	a.key("url").check(app.URL, checkURL(app.URL))
	a.key("logout_url").check(app.LogoutURL, checkURL(app.LogoutURL))
	a.key("subject").choice(&app.Subject, "id", "username")
	a.key("signing_alg").choice(&app.SigningAlg, "RS256", "ES256")
	vetList := func(key string, values []string, vet func(string) error) {
		a.key(key).limit(len(values), maxAppListLength)
		a.key(key).each(values, vet)
	}
	vetList("redirect_uris", app.RedirectURIs, checkRedirectURI)
	vetList("post_logout_redirect_uris", app.PostLogoutRedirectURIs, checkRedirectURI)
	vetList("scopes", app.Scopes, policy.CheckScope)
	vetList("audiences", app.Audiences, checkAudience)
	if len(app.Grants) == 0 {
		app.Grants = []string{GrantCode}
	}
	for i := range app.Grants {
		a.key("grants").index(i).choice(&app.Grants[i], Grants...)
	}
	if !hasSecret && slices.Contains(app.Grants, GrantClient) {
		a.key("grants").fail("client_credentials needs a secret: give the app one")
	}
	a.key("offline").optionalDuration(&app.Offline, 0)
	if app.Offline > 0 && !slices.Contains(app.Grants, GrantRefresh) {
		a.key("offline").fail(`is the life of a refresh token: add refresh_token to "grants"`)
	}
	return &AppRules{
		Site:   &policy.Site{Host: app.Name, Level: v.level(a, appLevel(app))},
		Scopes: v.scopeRules(a.key("scope_rules"), app.ScopeRules), Claims: v.claims(a.key("claims"), app.Claims),
	}
}

// own returns the app's rules, as those of a path.
func appLevel(a *App) *Path {
	return &Path{Allow: a.Allow, Deny: a.Deny, Require: a.Require, SecondFactor: a.SecondFactor}
}

// checkAudience wants a URI, as RFC 8707 does. No app's name is one, so no app can take the token for its own.
func checkAudience(text string) error {
	parsed, err := url.Parse(text)
	switch {
	case err != nil || parsed.Scheme == "" || weburl.HasControl(text) || plaintext.Check(text, maxAudience) != nil || strings.ContainsAny(text, "#*"):
		return fmt.Errorf("write an exact, absolute URI of at most %d bytes, such as https://api.example.com or urn:example:api", maxAudience)
	case parsed.Scheme == "http" || parsed.Scheme == "https":
		return checkURL(text)
	}
	return nil
}

// checkRedirectURI also admits the private schemes of native apps (RFC 8252).
func checkRedirectURI(text string) error {
	parsed, err := url.Parse(text)
	switch {
	case err != nil || parsed.Scheme == "" || weburl.HasControl(text) || len(text) > 2048 || strings.ContainsAny(text, "#*"):
		return errors.New("write an exact, absolute URI of at most 2048 bytes, with no fragment or wildcard")
	case parsed.Scheme == "http" || parsed.Scheme == "https":
		return checkURL(text)
	case slices.Contains([]string{"javascript", "data", "vbscript", "file", "blob", "about"}, parsed.Scheme):
		return errors.New("use https, or the app's own scheme")
	}
	return nil
}
