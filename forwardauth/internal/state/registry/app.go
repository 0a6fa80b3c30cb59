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
		stored.Secret, stored.SecretHash = "", token.Hash(app.Secret)
	}
	return stored
}

func (s *Snapshot) addApp(stored StoredApp, declared bool) (err error) {
	app := &App{StoredApp: stored, Declared: declared}
	if app.rules, err = s.lenient().CompileApp(&app.App, !app.Public()); err != nil {
		return err
	}
	name := Name{Kind: store.AppDefinition, Value: app.Name}
	s.addOwner(owner{Name: name, declared: declared, rules: app.rules.Site, app: app.rules})
	s.stored[name] = !declared
	if s.apps[app.Name] != nil {
		return nil
	}
	app.Home, _ = weburl.Parse(app.URL)
	s.apps[app.Name] = app
	s.Apps[app.Name] = true
	if !app.Public() {
		s.appsBySecret[app.SecretHash] = app
	}
	return nil
}

// Public reports that the app has no secret.
func (a *App) Public() bool { return a.SecretHash == "" }

// HasSecret reports whether secret is the app's. A public app's is "".
func (a *App) HasSecret(secret string) bool {
	if a.Public() {
		return secret == ""
	}
	return token.Equal(token.Hash(secret), a.SecretHash)
}

// StandardScopes are open to every app.
var StandardScopes = []string{"openid", "profile", "email", "groups", "roles", "offline_access"}

// Grantable returns those of the scopes that the app may have, each once.
func (a *App) Grantable(asked []string) []string {
	granted := []string{}
	for _, scope := range asked {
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
	_, ruled := a.ScopeRules[scope]
	return ruled || slices.Contains(StandardScopes, scope) || slices.Contains(a.Scopes, scope)
}

// GrantableTo is Grantable for one person, whom the app's scope rules must admit.
func (a *App) GrantableTo(who *policy.Subject, asked []string) []string {
	return slices.DeleteFunc(a.Grantable(asked), func(scope string) bool {
		_, ruled := a.ScopeRules[scope]
		return ruled && a.rules.Scopes[scope].Match(&policy.Request{Who: who}) == ""
	})
}

// GrantableToItself is Grantable for the app acting for itself. Scope rules are
// about people, as its other rules are, so it has just what its "scopes" list.
func (a *App) GrantableToItself(asked []string) []string {
	return slices.DeleteFunc(a.Grantable(asked), func(scope string) bool { return !slices.Contains(a.Scopes, scope) })
}

// Addressable returns those of the audiences that the app's tokens may have. Its own name is one.
func (a *App) Addressable(audiences []string) []string {
	return slices.DeleteFunc(slices.Clone(audiences), func(audience string) bool {
		return audience != a.Name && !slices.Contains(a.Audiences, audience)
	})
}

// OwnClaims returns the app's "claims", as compiled.
func (a *App) OwnClaims() []config.AppClaim { return a.rules.Claims }

// Decide applies the app's rules to a person.
func (a *App) Decide(who *policy.Subject, address netip.Addr) policy.Verdict {
	verdict := a.rules.Decide(policy.Request{Path: "/", Address: address, Who: who})
	// A site that allows anyone takes such a person as nobody; an app would be told their roles.
	if verdict.Outcome == policy.Allow && who.OwesFactor() {
		verdict.Outcome = policy.StepUp
	}
	return verdict
}

// Rules returns who may use the app.
func (a *App) Rules() *policy.Site { return a.rules.Site }

// App returns the app with a name, or nil.
func (s *Snapshot) App(name string) *App { return s.apps[name] }

// AppWithSecret returns the app that has a secret, or nil.
func (s *Snapshot) AppWithSecret(secret string) *App { return s.appsBySecret[token.Hash(secret)] }

// AllApps lists the apps by name.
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

// SecretTag changes when the app's secret does, or another app takes its name,
// and tells nothing about the secret.
func (s *Snapshot) SecretTag(vault *token.Vault, app *App) string {
	return vault.MAC("app secret", app.SecretHash+s.Past.Apps[app.Name].Life)[:12]
}
