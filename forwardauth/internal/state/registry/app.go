package registry

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// StoredApp is an app's stored form, in which Secret is empty.
type StoredApp struct {
	config.App
	SecretHash string `json:"secret_hash,omitempty"`
}

// App is a registered app.
type App struct {
	StoredApp
	Declared bool       // in the config file
	Home     weburl.URL // its URL, if it has one
	rules    *config.AppRules
}

func declaredApp(app config.App) StoredApp {
	stored := StoredApp{App: app.Clone()}
	if app.Secret != "" {
		stored.Secret = ""
		stored.SecretHash = token.Hash(app.Secret)
	}
	return stored
}

func (s *Snapshot) addApp(stored StoredApp, declared bool) error {
	app := &App{StoredApp: stored, Declared: declared}
	rules, err := s.lenient().CompileApp(&app.App, !app.Public())
	if err != nil {
		return err
	}
	app.rules = rules
	name := Name{Kind: store.AppDefinition, Value: app.Name}
	s.addOwner(owner{Name: name, declared: declared, rules: rules.Site, app: rules})
	s.stored[name] = !declared
	if s.apps[app.Name] != nil {
		return nil // The config file overrides this app.
	}
	app.Home, _ = weburl.Parse(app.URL) // An app need not have a URL.
	s.apps[app.Name] = app
	s.Apps[app.Name] = true
	if !app.Public() {
		s.appsBySecret[app.SecretHash] = app
	}
	return nil
}

// Public reports whether the app is a public client, which has no secret.
func (a *App) Public() bool {
	return a.SecretHash == ""
}

// HasSecret reports whether secret is the app's secret. For a public app, only the empty secret matches.
func (a *App) HasSecret(secret string) bool {
	if a.Public() {
		return secret == ""
	}
	return token.Equal(token.Hash(secret), a.SecretHash)
}

// StandardScopes are the scopes that an app does not have to list.
var StandardScopes = []string{"openid", "profile", "email", "groups", "roles", "offline_access"}

// Grantable returns the requested scopes that the app may be granted, without duplicates.
func (a *App) Grantable(requested []string) []string {
	granted := []string{}
	for _, scope := range requested {
		if a.mayHave(scope) && !slices.Contains(granted, scope) {
			granted = append(granted, scope)
		}
	}
	return granted
}

func (a *App) mayHave(scope string) bool {
	if scope == "offline_access" {
		return slices.Contains(a.Grants, config.GrantRefresh)
	}
	_, hasRule := a.ScopeRules[scope]
	return hasRule || slices.Contains(StandardScopes, scope) || slices.Contains(a.Scopes, scope)
}

// GrantableTo is like [App.Grantable] for one person. It omits the scopes whose rules that person does not match.
func (a *App) GrantableTo(who *policy.Subject, requested []string) []string {
	return slices.DeleteFunc(a.Grantable(requested), func(scope string) bool {
		_, hasRule := a.ScopeRules[scope]
		return hasRule && a.rules.Scopes[scope].Match(&policy.Request{Who: who}) == ""
	})
}

// GrantableToItself is like [App.Grantable] for the client credentials grant.
// Scope rules apply only to people, so the app gets only the scopes in its "scopes" list.
func (a *App) GrantableToItself(requested []string) []string {
	return slices.DeleteFunc(a.Grantable(requested), func(scope string) bool { return !slices.Contains(a.Scopes, scope) })
}

// AllowedAudiences returns the audiences in a list that the app's tokens may have. The app's own name is always allowed.
func (a *App) AllowedAudiences(audiences []string) []string {
	return slices.DeleteFunc(slices.Clone(audiences), func(audience string) bool {
		return audience != a.Name && !slices.Contains(a.Audiences, audience)
	})
}

// CustomClaims returns the app's compiled "claims".
func (a *App) CustomClaims() []config.AppClaim {
	return a.rules.Claims
}

// Decide applies the app's rules to a person.
func (a *App) Decide(who *policy.Subject, address netip.Addr) policy.Verdict {
	verdict := a.rules.Decide(policy.Request{Path: "/", Address: address, Who: who})
	// A public site treats a person who lacks a required second factor as anonymous, but an app would receive their roles.
	if verdict.Outcome == policy.Allow && who.OwesFactor() {
		verdict.Outcome = policy.StepUp
	}
	return verdict
}

// Rules returns who may use the app.
func (a *App) Rules() *policy.Site {
	return a.rules.Site
}

// App returns the app with a name, or nil.
func (s *Snapshot) App(name string) *App {
	return s.apps[name]
}

// AppWithSecret returns the app that has a secret, or nil.
func (s *Snapshot) AppWithSecret(secret string) *App {
	return s.appsBySecret[token.Hash(secret)]
}

// AllApps lists the apps, sorted by name.
func (s *Snapshot) AllApps() []*App {
	return slices.SortedFunc(maps.Values(s.apps), func(a, b *App) int { return strings.Compare(a.Name, b.Name) })
}

// AppAt returns an app under whose URL u lies, or nil.
func (s *Snapshot) AppAt(u weburl.URL) *App {
	for _, app := range s.apps {
		if app.URL != "" && u.Under(app.Home) {
			return app
		}
	}
	return nil
}

// SecretTag returns a value that changes when the app's secret changes, or when
// another app takes its name. The value reveals nothing about the secret.
func (s *Snapshot) SecretTag(vault *token.Vault, app *App) string {
	return vault.MAC("app secret", app.SecretHash+s.ConfigRecord.Apps[app.Name].Life)[:12]
}

// MCPClientSettings returns the OAuth settings that all MCP clients share: those of a public
// app with the code and refresh grants. It has no name and no rules; the site's rules apply.
func MCPClientSettings() *App {
	settings := config.App{Grants: []string{config.GrantCode, config.GrantRefresh}}
	return &App{StoredApp: StoredApp{App: settings}}
}

// HasMCP reports whether any site has mcp.
func (s *Snapshot) HasMCP() bool {
	return s.hasMCP
}

// MCPSite returns the rules of an MCP server's site, and the server's URL. The rules
// are nil if that site no longer guards the server, or no longer has mcp.
func (s *Snapshot) MCPSite(server store.MCPServer) (*policy.Site, weburl.URL) {
	resource, err := weburl.Parse(server.Resource)
	if err != nil {
		return nil, resource
	}
	site := s.FindURL(resource)
	if site == nil || !site.MCP || site.Host != server.Site {
		return nil, resource
	}
	return site, resource
}

// DeclaredMCP returns the sorted host patterns of the config file's sites that have mcp enabled.
func (s *Snapshot) DeclaredMCP() []string {
	var patterns []string
	for _, site := range s.Sites {
		if site.Declared && site.MCP {
			patterns = append(patterns, site.Rules.Host)
		}
	}
	return patterns
}
