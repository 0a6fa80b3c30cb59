package config

import (
	"errors"
	"fmt"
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
	Paths []Path   `json:"paths,omitempty"`
	// Apps names the apps whose OAuth access tokens count here.
	Apps []string `json:"apps,omitempty"`
	// Preflight passes CORS preflights with no identity.
	Preflight bool `json:"preflight,omitempty"`
	// QueryToken accepts ?postern_token=.
	QueryToken             bool `json:"query_token,omitempty"`
	SecondFactor           bool `json:"second_factor,omitempty"`
	TokensSkipSecondFactor bool `json:"tokens_skip_second_factor,omitempty"`
	// Basic asks clients that are not browsers for Basic, with an API token as the password.
	Basic bool `json:"basic,omitempty"`
	// Headers maps the names of more identity headers to user, id, email, name, groups, roles or assertion.
	Headers map[string]string `json:"headers,omitempty"`
	// Assertion adds Remote-Assertion, a signed statement of who came.
	Assertion bool `json:"assertion,omitempty"`
}

// Path gives part of a site rules of its own.
type Path struct {
	Prefix  string   `json:"prefix,omitempty"`
	Methods []string `json:"methods,omitempty"`
	// Allow replaces the site's. Nil keeps it; empty admits nobody.
	Allow                  []string `json:"allow,omitzero"`
	Deny                   []string `json:"deny,omitempty"`
	SecondFactor           bool     `json:"second_factor,omitempty"`
	TokensSkipSecondFactor bool     `json:"tokens_skip_second_factor,omitempty"`
}

// Clone returns a copy that shares nothing with s.
func (s Site) Clone() Site {
	s.Headers = maps.Clone(s.Headers)
	s.Allow, s.Deny, s.Apps, s.Paths = slices.Clone(s.Allow), slices.Clone(s.Deny), slices.Clone(s.Apps), slices.Clone(s.Paths)
	for i := range s.Paths {
		path := &s.Paths[i]
		path.Methods, path.Allow, path.Deny = slices.Clone(path.Methods), slices.Clone(path.Allow), slices.Clone(path.Deny)
	}
	return s
}

// Admitting returns the lists of rules that let people in.
func (s *Site) Admitting() []*[]string {
	lists := []*[]string{&s.Allow}
	for i := range s.Paths {
		lists = append(lists, &s.Paths[i].Allow)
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
	for i := range s.Sites {
		a := list.index(i)
		site := v.site(a, &s.Sites[i])
		a.key("host").unique(seen, site.Host, "merge the two; a client chooses the port it names, so ports cannot tell sites apart")
		if site.Host == s.Host && s.Host != "" && s.BasePath == "" {
			a.key("host").warn("is also the login host, so its application can see the login cookie: give the login host a name of its own")
		}
		if site.Allow == nil && len(site.Paths) == 0 {
			a.warn(`admits nobody: add "allow"`)
		}
	}
}

func (v Vocabulary) site(a at, written *Site) *policy.Site {
	site := &policy.Site{
		Level: policy.Level{
			Allow: v.list(a.key("allow"), written.Allow), Deny: v.list(a.key("deny"), written.Deny),
			SecondFactor: written.SecondFactor, TokensSkipSecondFactor: written.TokensSkipSecondFactor,
		},
		Apps: written.Apps, Preflight: written.Preflight, QueryToken: written.QueryToken,
		Basic: written.Basic, Extra: extra(a, written),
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
	a.key("paths").limit(len(written.Paths), maxListLength)
	seen := map[string]bool{}
	for i := range written.Paths {
		site.AddPath(v.path(a.key("paths").index(i), &written.Paths[i], seen))
	}
	return site
}

func (v Vocabulary) path(a at, written *Path, seen map[string]bool) *policy.Level {
	prefix, err := policy.ParsePrefix(written.Prefix)
	if a.key("prefix").check(written.Prefix, err) {
		written.Prefix = prefix
	}
	for i, method := range written.Methods {
		written.Methods[i] = strings.ToUpper(method)
		if !policy.IsMethod(written.Methods[i]) {
			a.key("methods").index(i).fail("%q is not a method: write GET, POST and the like", method)
		}
	}
	methods := slices.Clone(written.Methods)
	if len(methods) == 0 {
		methods = []string{""}
	} else if slices.Contains(methods, "GET") && !slices.Contains(methods, "HEAD") {
		methods = append(methods, "HEAD")
	}
	for _, method := range methods {
		if err == nil {
			a.key("prefix").unique(seen, strings.TrimSpace(fmt.Sprint(method, " ", policy.FoldPath(prefix))), "merge the two")
		}
	}
	if written.Allow == nil && len(written.Deny) == 0 && !written.SecondFactor {
		a.fail(`changes nothing: add "allow", "deny" or "second_factor"`)
	}
	return &policy.Level{
		Prefix: prefix, Methods: written.Methods,
		Allow: v.list(a.key("allow"), written.Allow), Deny: v.list(a.key("deny"), written.Deny),
		SecondFactor: written.SecondFactor, TokensSkipSecondFactor: written.TokensSkipSecondFactor,
	}
}
