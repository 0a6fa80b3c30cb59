package config

import (
	"errors"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// CompileSite validates a site, rewrites its settings in their canonical form, and returns its rules.
func (v Vocabulary) CompileSite(site *Site) (*policy.Site, error) {
	at := location{report: &report{}}
	compiled := v.compileSite(at, site)
	return compiled, at.err()
}

func (s *Settings) validateSites(list location, v Vocabulary) {
	list.limit(len(s.Sites), maxListLength)
	seen := map[string]bool{}
	byPattern := map[string]*Site{}
	patterns := make([]string, len(s.Sites))
	for i := range s.Sites {
		at := list.index(i)
		site := v.compileSite(at, &s.Sites[i])
		s.loadIcon(at.key("icon"), s.Sites[i].Icon)
		at.key("host").unique(seen, site.Host, "merge the two; a client chooses the port it names, so ports cannot tell sites apart")
		if site.Host == s.Host && s.Host != "" && s.BasePath == "" {
			at.key("host").warn("is also the login host, so its application can see the login cookie: give the login host a name of its own")
		}
		warnOfSiteSettings(at, &s.Sites[i])
		if site.Allow == nil && len(site.Paths) == 0 {
			at.warn(`admits nobody: add "allow"`)
		}
		patterns[i] = site.Host
		byPattern[site.Host] = &s.Sites[i]
	}
	for i, pattern := range patterns {
		wildcard := WildcardAbove(pattern, func(pattern string) *Site { return byPattern[pattern] })
		warnOfNotInherited(list.index(i), &s.Sites[i], wildcard)
	}
}

func (v Vocabulary) compileSite(at location, written *Site) *policy.Site {
	site := &policy.Site{
		Level:      v.compileLevel(at, siteLevel(written)),
		Apps:       written.Apps,
		Preflight:  written.Preflight,
		QueryToken: written.QueryToken,
		Basic:      written.Basic,
		MCP:        written.MCP,
		Extra:      compileHeaders(at, written),
	}
	at.key("title").line(written.Title, maxTitle)
	if written.MCP && written.Basic {
		at.key("mcp").fail(`asks clients for a Bearer token, and "basic" for a password: remove one`)
	}
	var err error
	site.Host, site.Port, err = policy.ParseHostPattern(written.Host)
	if at.key("host").check(written.Host, err) {
		written.Host = strings.TrimSuffix(site.Host+":"+site.Port, ":")
	}
	at.key("apps").each(written.Apps, func(name string) error {
		if v.Apps[name] || v.Lenient {
			return nil
		}
		return errors.New(`declare the app under "apps"`)
	})
	v.compilePaths(at.key("paths"), written.Paths, site)
	return site
}

// siteLevel returns a site's own rules as a Path, so that sites, paths and apps share one validation.
func siteLevel(s *Site) *Path {
	return &Path{
		Allow:                  s.Allow,
		Deny:                   s.Deny,
		Require:                s.Require,
		SecondFactor:           s.SecondFactor,
		TokensSkipSecondFactor: s.TokensSkipSecondFactor,
		SecondFactorUnless:     s.SecondFactorUnless,
	}
}

// eachLevel visits the site's own rules, and then each path's.
func eachLevel(at location, s *Site, visit func(location, *Path)) {
	visit(at, siteLevel(s))
	for i := range s.Paths {
		visit(at.key("paths").index(i), &s.Paths[i])
	}
}
