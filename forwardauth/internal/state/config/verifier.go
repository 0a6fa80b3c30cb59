package config

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// vetVerifier refuses whatever would need a store, a secret or a private key.
func (s *Settings) vetVerifier(root at) {
	if s.Verifier == nil {
		return
	}
	a := root.key("verifier")
	a.key("max_stale").duration(&s.Verifier.MaxStale, time.Minute)
	if s.Verifier.MaxStale.Value() < 5*time.Second {
		a.key("max_stale").fail("is too short for polling every 2s: write at least 5s")
	}
	if s.Verifier.PublicKey == "" {
		a.key("public_key").fail(`is missing: name a file made with "postern key export" on the login server`)
	} else {
		pem, err := os.ReadFile(s.Verifier.PublicKey)
		if err == nil {
			s.VerifierKeys, err = token.ParsePublicKeys(pem)
		}
		a.key("public_key").check(s.Verifier.PublicKey, err)
	}
	if len(s.CookieDomains) == 0 {
		a.fail(`needs "cookie_domains", since only a domain cookie says who a person is: set it as on the login server`)
	}
	for key, set := range map[string]bool{
		"database": s.Database != "", "secret": s.Secret != "", "providers": len(s.Providers) > 0, "apps": len(s.Apps) > 0,
		"client_certificates": s.ClientCertificates != nil, "notify": s.Notify != Notify{}, "session.idle": s.Session.Idle > 0,
		"backup": s.Backup != nil, "log_audit": s.LogAudit,
	} {
		if set {
			root.key(key).fail("needs a store, and a verifier has none: remove it")
		}
	}
	for i, site := range s.Sites {
		s.vetVerifierSite(root.key("sites").index(i), site)
	}
}

func (s *Settings) vetVerifierSite(a at, site Site) {
	host, _, _ := policy.ParseHostPattern(site.Host)
	domain := s.CookieDomain(strings.TrimPrefix(host, "*."))
	switch {
	case len(s.CookieDomains) == 0 || host == "":
	case domain == "":
		a.key("host").fail(`%q is outside "cookie_domains", so a verifier would never see a cookie for it: add its domain`, site.Host)
	case domain != s.CookieDomain(s.Host):
		a.key(
			"host",
		).warn(
			"does not share a cookie domain with the login host, so a visit cannot start here: move the login host into %s",
			domain,
		)
	}
	vetVerifierHeaders(a, site)
	if site.MCP {
		a.key("mcp").fail("a verifier cannot judge an MCP client's token: guard this site from the login server")
	}
	if site.QueryToken {
		a.key("query_token").fail("a verifier cannot judge API tokens: remove it")
	}
	eachLevel(a, &site, func(a at, level *Path) {
		eachRule(a, level, func(a at, rule string, denies bool) { a.check(rule, s.judgeable(rule, denies)) })
	})
}

func (s *Settings) judgeable(text string, denies bool) error {
	const cannot = "a verifier cannot judge it, since %s"
	rule, _ := policy.ParseRule(text)
	switch {
	case rule.Kind == policy.Scope:
		return fmt.Errorf(cannot, "it accepts no access tokens; guard this site from the login server")
	case rule.Kind == policy.Permission && denies:
		return fmt.Errorf(cannot, "a role that it has never heard of may hold the permission; deny the roles by name")
	case rule.Kind == policy.Permission && len(policy.Roles(s.Roles).Granting(rule.Value)) == 0:
		return fmt.Errorf(cannot, `no role here holds the permission; copy "roles" from the login server`)
	}
	return nil
}
