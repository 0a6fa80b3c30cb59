package config

import (
	"errors"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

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
		Level: v.level(a, siteLevel(written)),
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
func siteLevel(s *Site) *Path {
	return &Path{
		Allow: s.Allow, Deny: s.Deny, Require: s.Require,
		SecondFactor: s.SecondFactor, TokensSkipSecondFactor: s.TokensSkipSecondFactor, SecondFactorUnless: s.SecondFactorUnless,
	}
}

// eachLevel visits the site's own rules, and then each path's.
func eachLevel(a at, s *Site, visit func(at, *Path)) {
	visit(a, siteLevel(s))
	for i := range s.Paths {
		visit(a.key("paths").index(i), &s.Paths[i])
	}
}
