package config

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// Site says who may enter a host.
type Site struct {
	// Host is a name such as wiki.example.com, or *.example.com.
	Host  string   `json:"host,omitempty"`
	Allow []string `json:"allow,omitzero"`
	Deny  []string `json:"deny,omitempty"`
	// Require must match too, on every path. Nil asks for nothing; empty admits nobody.
	Require []string `json:"require,omitzero"`
	Paths   []Path   `json:"paths,omitempty"`
	// Apps names the apps whose OAuth access tokens count here.
	Apps []string `json:"apps,omitempty"`
	// Preflight passes CORS preflights with no identity.
	Preflight bool `json:"preflight,omitempty"`
	// QueryToken accepts ?postern_token=.
	QueryToken             bool `json:"query_token,omitempty"`
	SecondFactor           bool `json:"second_factor,omitempty"`
	TokensSkipSecondFactor bool `json:"tokens_skip_second_factor,omitempty"`
	// SecondFactorUnless lifts SecondFactor for those whom it matches.
	SecondFactorUnless []string `json:"second_factor_unless,omitempty"`
	// Basic asks clients that are not browsers for Basic, with an API token as the password.
	Basic bool `json:"basic,omitempty"`
	// Headers maps the names of more identity headers to user, id, email, name, groups, roles or assertion.
	Headers map[string]string `json:"headers,omitempty"`
	// Assertion adds Remote-Assertion, a signed statement of who came.
	Assertion bool `json:"assertion,omitempty"`
	// MCP lets an MCP client sign its user in by OAuth, for tokens that count here alone.
	MCP bool `json:"mcp,omitempty"`

	// Title and Icon are those of its tile on the launcher, and Hidden leaves the tile out.
	Title string `json:"title,omitempty"`
	// Icon is a file in the config, and a data: URI in what is stored.
	Icon   string `json:"icon,omitempty" config:"path"`
	Hidden bool   `json:"hidden,omitempty"`
}

// Clone returns a copy that shares nothing with s.
func (s Site) Clone() Site {
	s.Headers = maps.Clone(s.Headers)
	s.Allow, s.Deny, s.Apps, s.Paths = slices.Clone(s.Allow), slices.Clone(s.Deny), slices.Clone(s.Apps), slices.Clone(s.Paths)
	s.Require, s.SecondFactorUnless = slices.Clone(s.Require), slices.Clone(s.SecondFactorUnless)
	for i := range s.Paths {
		path := &s.Paths[i]
		for _, list := range []*[]string{&path.Methods, &path.Allow, &path.Deny, &path.Require, &path.SecondFactorUnless} {
			*list = slices.Clone(*list)
		}
	}
	return s
}

// Admitting returns the lists of rules that let people in.
func (s *Site) Admitting() []*[]string {
	lists := []*[]string{&s.Allow, &s.Require, &s.SecondFactorUnless}
	for i := range s.Paths {
		lists = append(lists, &s.Paths[i].Allow, &s.Paths[i].Require, &s.Paths[i].SecondFactorUnless)
	}
	return lists
}

// Denying returns the lists of rules that keep people out.
func (s *Site) Denying() []*[]string {
	lists := []*[]string{&s.Deny}
	for i := range s.Paths {
		lists = append(lists, &s.Paths[i].Deny)
	}
	return lists
}

// CompileSite vets a site and rewrites it in its plain spelling.
func (v Vocabulary) CompileSite(site *Site) (*policy.Site, error) {
	a := at{report: &report{}}
	compiled := v.site(a, site)
	return compiled, a.err()
}

func (s *Settings) vetSites(list at, v Vocabulary) {
	list.limit(len(s.Sites), maxListLength)
	seen := map[string]bool{}
	byPattern := map[string]*Site{}
	patterns := make([]string, len(s.Sites))
	for i := range s.Sites {
		a := list.index(i)
		site := v.site(a, &s.Sites[i])
		s.loadIcon(a.key("icon"), s.Sites[i].Icon)
		a.key("host").unique(seen, site.Host, "merge the two; a client chooses the port it names, so ports cannot tell sites apart")
		if site.Host == s.Host && s.Host != "" && s.BasePath == "" {
			a.key("host").warn("is also the login host, so its application can see the login cookie: give the login host a name of its own")
		}
		warnOfIdleKeys(a, &s.Sites[i])
		if site.Allow == nil && len(site.Paths) == 0 {
			a.warn(`admits nobody: add "allow"`)
		}
		patterns[i] = site.Host
		byPattern[site.Host] = &s.Sites[i]
	}
	for i, pattern := range patterns {
		wildcard := WildcardAbove(pattern, func(pattern string) *Site { return byPattern[pattern] })
		warnOfNotInherited(list.index(i), &s.Sites[i], wildcard)
	}
}

func (v Vocabulary) site(a at, written *Site) *policy.Site {
	site := &policy.Site{
		Level: v.level(a, written.own()),
		Apps:  written.Apps, Preflight: written.Preflight, QueryToken: written.QueryToken,
		Basic: written.Basic, MCP: written.MCP, Extra: extra(a, written),
	}
	a.key("title").line(written.Title, maxTitle)
	if written.MCP && written.Basic {
		a.key("mcp").fail(`asks clients for a Bearer token, and "basic" for a password: remove one`)
	}
	var err error
	if site.Host, site.Port, err = policy.ParseHostPattern(written.Host); a.key("host").check(written.Host, err) {
		written.Host = strings.TrimSuffix(site.Host+":"+site.Port, ":")
	}
	a.key("apps").each(written.Apps, func(name string) error {
		if v.Apps[name] || v.Lenient {
			return nil
		}
		return errors.New(`declare the app under "apps"`)
	})
	v.paths(a.key("paths"), written.Paths, site)
	return site
}

// own returns the site's own rules, as those of a path that covers all.
func (s *Site) own() *Path {
	return &Path{
		Allow: s.Allow, Deny: s.Deny, Require: s.Require,
		SecondFactor: s.SecondFactor, TokensSkipSecondFactor: s.TokensSkipSecondFactor, SecondFactorUnless: s.SecondFactorUnless,
	}
}

// eachLevel visits the site's own rules, and then each path's.
func (s *Site) eachLevel(a at, visit func(at, *Path)) {
	visit(a, s.own())
	for i := range s.Paths {
		visit(a.key("paths").index(i), &s.Paths[i])
	}
}
