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

// The OAuth grant types that an app may have.
const (
	GrantCode    = "authorization_code"
	GrantRefresh = "refresh_token"
	GrantClient  = "client_credentials"
	GrantDevice  = "device_code"
)

// Grants lists all grant types. The first is the default.
var Grants = []string{GrantCode, GrantRefresh, GrantClient, GrantDevice}

const (
	maxAppListLength = 100
	maxAudience      = 256
)

// AppRules holds the compiled rules of an app.
type AppRules struct {
	*policy.Site // the rules for who may use the app
	Scopes       map[string]*policy.List
	Claims       []AppClaim // sorted by name
}

// CompileApp validates an app, fills in its defaults and returns its rules.
func (v Vocabulary) CompileApp(app *App, hasSecret bool) (*AppRules, error) {
	at := location{report: &report{}}
	rules := v.compileApp(at, app, hasSecret)
	return rules, at.err()
}

func (s *Settings) validateApps(list location, v Vocabulary) {
	list.limit(len(s.Apps), maxListLength)
	names := map[string]bool{}
	secrets := map[string]bool{}
	for i := range s.Apps {
		at := list.index(i)
		app := &s.Apps[i]
		v.compileApp(at, app, app.Secret != "")
		s.loadIcon(at.key("icon"), app.Icon)
		at.key("name").unique(names, app.Name, "rename one")
		if len(app.Allow) == 0 && (slices.Contains(app.Grants, GrantCode) || slices.Contains(app.Grants, GrantDevice)) {
			at.warn(`admits nobody: add "allow"`)
		}
		warnOfAppSettings(at, app)
		if app.Secret == "" {
			continue
		}
		if secrets[app.Secret] {
			at.key("secret").fail("is also another app's, and service login knows an app by its secret: give each its own")
		}
		secrets[app.Secret] = true
		if len(app.Secret) < MinSecret {
			at.key("secret").warn(`is shorter than %d characters: make one with "openssl rand -hex 32"`, MinSecret)
		}
	}
}

func (v Vocabulary) compileApp(at location, app *App, hasSecret bool) *AppRules {
	at.key("title").line(app.Title, maxTitle)
	at.key("name").check(app.Name, policy.CheckName(app.Name))
	at.key("url").check(app.URL, checkURL(app.URL))
	at.key("logout_url").check(app.LogoutURL, checkURL(app.LogoutURL))
	at.key("subject").choice(&app.Subject, "id", "username")
	at.key("signing_alg").choice(&app.SigningAlg, "RS256", "ES256")
	validateList := func(key string, values []string, validate func(string) error) {
		at.key(key).limit(len(values), maxAppListLength)
		at.key(key).each(values, validate)
	}
	validateList("redirect_uris", app.RedirectURIs, checkRedirectURI)
	validateList("post_logout_redirect_uris", app.PostLogoutRedirectURIs, checkRedirectURI)
	validateList("scopes", app.Scopes, policy.CheckScope)
	validateList("audiences", app.Audiences, checkAudience)
	if len(app.Grants) == 0 {
		app.Grants = []string{GrantCode}
	}
	for i := range app.Grants {
		at.key("grants").index(i).choice(&app.Grants[i], Grants...)
	}
	if !hasSecret && slices.Contains(app.Grants, GrantClient) {
		at.key("grants").fail("client_credentials needs a secret: give the app one")
	}
	at.key("offline").optionalDuration(&app.Offline, 0)
	if app.Offline > 0 && !slices.Contains(app.Grants, GrantRefresh) {
		at.key("offline").fail(`is the life of a refresh token: add refresh_token to "grants"`)
	}
	return &AppRules{
		Site:   &policy.Site{Host: app.Name, Level: v.compileLevel(at, appLevel(app))},
		Scopes: v.compileScopeRules(at.key("scope_rules"), app.ScopeRules),
		Claims: v.compileClaims(at.key("claims"), app.Claims),
	}
}

// appLevel returns an app's rules as a Path, so that sites, paths and apps share one validation.
func appLevel(app *App) *Path {
	return &Path{Allow: app.Allow, Deny: app.Deny, Require: app.Require, SecondFactor: app.SecondFactor}
}

// checkAudience requires a URI, as RFC 8707 does. An app's name is never a URI, so a token for an audience cannot be
// mistaken for a token for an app.
func checkAudience(text string) error {
	parsed, err := url.Parse(text)
	switch {
	case err != nil || parsed.Scheme == "" || !isExactURI(text) || plaintext.Check(text, maxAudience) != nil:
		return fmt.Errorf("write an exact, absolute URI of at most %d bytes, such as https://api.example.com or urn:example:api", maxAudience)
	case parsed.Scheme == "http" || parsed.Scheme == "https":
		return checkURL(text)
	}
	return nil
}

func isExactURI(text string) bool {
	return !weburl.HasControl(text) && !strings.ContainsAny(text, "#*")
}

// checkRedirectURI accepts http, https and the private schemes of native apps (RFC 8252).
func checkRedirectURI(text string) error {
	parsed, err := url.Parse(text)
	switch {
	case err != nil || parsed.Scheme == "" || !isExactURI(text) || len(text) > 2048:
		return errors.New("write an exact, absolute URI of at most 2048 bytes, with no fragment or wildcard")
	case parsed.Scheme == "http" || parsed.Scheme == "https":
		return checkURL(text)
	case slices.Contains([]string{"javascript", "data", "vbscript", "file", "blob", "about"}, parsed.Scheme):
		return errors.New("use https, or the app's own scheme")
	}
	return nil
}

const maxMCPClientHosts = 100

// validateMCPClientHosts also rewrites each host to the form that it has in the origin of an https URL.
func (s *Settings) validateMCPClientHosts(list location) {
	list.limit(len(s.MCPClientHosts), maxMCPClientHosts)
	if len(s.MCPClientHosts) > 0 && s.Verifier != nil {
		list.fail("has no use in a verifier, which signs nobody in: remove it")
	}
	for i, text := range s.MCPClientHosts {
		host, port, err := policy.ParseHostPattern(text)
		if err != nil || strings.HasPrefix(host, "*") {
			list.index(i).fail("%q is not one host: write a name such as client.example.com, with no wildcard, scheme or path", text)
		}
		s.MCPClientHosts[i] = host
		if port != "" && port != "443" {
			s.MCPClientHosts[i] += ":" + port
		}
	}
}
