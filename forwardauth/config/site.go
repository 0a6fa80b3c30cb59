package config

import (
	"cmp"
	"maps"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// Site says who may access a host. A rule is a string such as "group:staff"; docs/rules.md lists the kinds.
type Site struct {
	// Host is a name such as wiki.example.com, or *.example.com. With a port, other ports are denied.
	Host string `json:"host,omitempty"`
	// Allow admits a request that matches any of its rules.
	Allow []string `json:"allow,omitzero"`
	// Deny refuses a request that matches any of its rules, whatever Allow says.
	Deny []string `json:"deny,omitempty"`
	// Require has rules of which one must match as well, on every path. Nil requires nothing; an empty list admits
	// nobody.
	Require []string `json:"require,omitzero"`
	// Paths gives parts of the site rules of their own.
	Paths []Path `json:"paths,omitempty"`
	// Apps names the apps whose OAuth access tokens are accepted here.
	Apps []string `json:"apps,omitempty"`
	// Preflight lets CORS preflight requests pass, with no identity.
	Preflight bool `json:"preflight,omitempty"`
	// QueryToken accepts an API token in the query parameter postern_token.
	QueryToken bool `json:"query_token,omitempty"`
	// SecondFactor requires more than a password.
	SecondFactor bool `json:"second_factor,omitempty"`
	// TokensSkipSecondFactor exempts API tokens, certificates and apps' own tokens from SecondFactor.
	TokensSkipSecondFactor bool `json:"tokens_skip_second_factor,omitempty"`
	// SecondFactorUnless exempts requests that match any of its rules from SecondFactor.
	SecondFactorUnless []string `json:"second_factor_unless,omitempty"`
	// Basic asks clients that are not browsers for Basic authentication, with an API token as the password.
	Basic bool `json:"basic,omitempty"`
	// Headers maps the names of additional identity headers to user, id, email, name, groups, roles or assertion.
	Headers map[string]string `json:"headers,omitempty"`
	// Assertion adds the header Remote-Assertion, a signed statement of the caller's identity.
	Assertion bool `json:"assertion,omitempty"`
	// MCP lets an MCP client sign its user in by OAuth, for tokens that are valid only for this site.
	MCP bool `json:"mcp,omitempty"`

	// Title is the text of the tile on the launcher.
	Title string `json:"title,omitempty"`
	// Icon is the picture of the tile: a file name in a config, and a data: URI in a stored definition.
	Icon string `json:"icon,omitempty" config:"path"`
	// Hidden leaves the tile off the launcher.
	Hidden bool `json:"hidden,omitempty"`
}

// Path gives part of a site rules of its own. Exactly one of Prefix, Exact and Regex is set.
type Path struct {
	// Prefix covers a path and all paths beneath it: /admin covers /admin/users, but not /administrator.
	Prefix string `json:"prefix,omitempty"`
	// Exact covers one path.
	Exact string `json:"exact,omitempty"`
	// Regex covers the paths that an RE2 expression matches in full.
	Regex string `json:"regex,omitempty"`
	// Methods limits the entry to these HTTP methods. GET includes HEAD.
	Methods []string `json:"methods,omitempty"`
	// Allow replaces the site's list. Nil keeps that list; an empty list admits nobody.
	Allow []string `json:"allow,omitzero"`
	// Deny adds to the site's list.
	Deny []string `json:"deny,omitempty"`
	// Require must match as well as the site's list. Nil requires nothing; an empty list admits nobody.
	Require []string `json:"require,omitzero"`
	// SecondFactor requires more than a password.
	SecondFactor bool `json:"second_factor,omitempty"`
	// TokensSkipSecondFactor exempts tokens and certificates from this entry's SecondFactor, but not from the site's.
	TokensSkipSecondFactor bool `json:"tokens_skip_second_factor,omitempty"`
	// SecondFactorUnless exempts matching requests from this entry's SecondFactor, but not from the site's.
	SecondFactorUnless []string `json:"second_factor_unless,omitempty"`
}

// Clone returns a deep copy of s.
func (s Site) Clone() Site {
	s.Allow = slices.Clone(s.Allow)
	s.Deny = slices.Clone(s.Deny)
	s.Require = slices.Clone(s.Require)
	s.SecondFactorUnless = slices.Clone(s.SecondFactorUnless)
	s.Apps = slices.Clone(s.Apps)
	s.Paths = slices.Clone(s.Paths)
	s.Headers = maps.Clone(s.Headers)
	for i := range s.Paths {
		path := &s.Paths[i]
		path.Methods = slices.Clone(path.Methods)
		path.Allow = slices.Clone(path.Allow)
		path.Deny = slices.Clone(path.Deny)
		path.Require = slices.Clone(path.Require)
		path.SecondFactorUnless = slices.Clone(path.SecondFactorUnless)
	}
	return s
}

// Admitting returns the lists in which a matching rule helps a caller in, including those of the paths.
func (s *Site) Admitting() []*[]string {
	lists := []*[]string{&s.Allow, &s.Require, &s.SecondFactorUnless}
	for i := range s.Paths {
		lists = append(lists, &s.Paths[i].Allow, &s.Paths[i].Require, &s.Paths[i].SecondFactorUnless)
	}
	return lists
}

// Denying returns the deny lists of the site and its paths.
func (s *Site) Denying() []*[]string {
	lists := []*[]string{&s.Deny}
	for i := range s.Paths {
		lists = append(lists, &s.Paths[i].Deny)
	}
	return lists
}

// App is a client of OpenID Connect or of service login.
type App struct {
	// Name identifies the app, and is its OAuth client ID.
	Name string `json:"name,omitempty"`
	// Secret is the client secret. A public client has none, and must use PKCE.
	Secret string `json:"secret,omitempty"`
	// URL is the app's front page. Return URLs may lie beneath it.
	URL string `json:"url,omitempty"`
	// Allow admits a user who matches any of its rules.
	Allow []string `json:"allow,omitempty"`
	// Deny refuses a user who matches any of its rules, whatever Allow says.
	Deny []string `json:"deny,omitempty"`
	// Require has rules of which one must match as well. Nil requires nothing; an empty list admits nobody.
	Require []string `json:"require,omitzero"`

	// RedirectURIs are matched exactly, except for the port of a loopback address.
	RedirectURIs []string `json:"redirect_uris,omitempty"`
	// PostLogoutRedirectURIs are allowed after a logout, in addition to RedirectURIs and the addresses beneath URL.
	PostLogoutRedirectURIs []string `json:"post_logout_redirect_uris,omitempty"`
	// Scopes lists the app's own scopes, beyond the standard OpenID ones.
	Scopes []string `json:"scopes,omitempty"`
	// ScopeRules maps a scope to rules, of which a user must match one to be granted it. A scope that is not also in
	// Scopes is granted only to users.
	ScopeRules map[string][]string `json:"scope_rules,omitempty"`
	// Claims maps the names of additional claims to user, id, email, name, groups or roles, or to a rule, which gives
	// a boolean.
	Claims map[string]string `json:"claims,omitempty"`
	// Audiences lists the URIs that the parameters "resource" and "audience" may ask for.
	Audiences []string `json:"audiences,omitempty"`
	// Grants lists the grant types: authorization_code (the default), refresh_token, client_credentials and
	// device_code.
	Grants []string `json:"grants,omitempty"`
	// Offline is how long a grant with the scope offline_access lasts from its last use, even if the session ends. By
	// default there are no such grants.
	Offline Duration `json:"offline,omitempty"`
	// Subject is what the claim "sub" holds: id (the default) or username.
	Subject string `json:"subject,omitempty"`
	// SigningAlg is RS256 (the default) or ES256.
	SigningAlg string `json:"signing_alg,omitempty"`
	// LogoutURL is notified of each logout, in the protocol that was used to sign in.
	LogoutURL string `json:"logout_url,omitempty"`
	// Proof lets a service login skip the confirmation page.
	Proof bool `json:"proof,omitempty"`
	// SecondFactor requires more than a password.
	SecondFactor bool `json:"second_factor,omitempty"`

	// Title is the text of the tile on the launcher.
	Title string `json:"title,omitempty"`
	// Icon is the picture of the tile: a file name in a config, and a data: URI in a stored definition.
	Icon string `json:"icon,omitempty" config:"path"`
	// Hidden leaves the tile off the launcher.
	Hidden bool `json:"hidden,omitempty"`
}

// Clone returns a deep copy of a.
func (a App) Clone() App {
	a.Allow = slices.Clone(a.Allow)
	a.Deny = slices.Clone(a.Deny)
	a.Require = slices.Clone(a.Require)
	a.RedirectURIs = slices.Clone(a.RedirectURIs)
	a.PostLogoutRedirectURIs = slices.Clone(a.PostLogoutRedirectURIs)
	a.Scopes = slices.Clone(a.Scopes)
	a.Audiences = slices.Clone(a.Audiences)
	a.Grants = slices.Clone(a.Grants)
	a.Claims = maps.Clone(a.Claims)
	a.ScopeRules = maps.Clone(a.ScopeRules)
	for scope, rules := range a.ScopeRules {
		a.ScopeRules[scope] = slices.Clone(rules)
	}
	return a
}

// Admitting returns the lists in which a matching rule helps a user in.
func (a *App) Admitting() []*[]string { return []*[]string{&a.Allow, &a.Require} }

// Denying returns the app's deny list.
func (a *App) Denying() []*[]string { return []*[]string{&a.Deny} }

// ReplaceKeyedRule replaces a rule in ScopeRules and Claims. If to is empty, the rule is removed from ScopeRules,
// and a claim that had it becomes "nobody", which is always false.
func (a *App) ReplaceKeyedRule(from, to string) {
	for scope, rules := range a.ScopeRules {
		i := slices.Index(rules, from)
		if i >= 0 && to != "" && !slices.Contains(rules, to) {
			rules[i] = to
		}
		a.ScopeRules[scope] = slices.DeleteFunc(rules, func(rule string) bool { return rule == from })
	}
	for name, value := range a.Claims {
		if value == from {
			a.Claims[name] = cmp.Or(to, policy.Nobody)
		}
	}
}
