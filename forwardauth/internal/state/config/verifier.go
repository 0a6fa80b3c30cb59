package config

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// validateVerifier validates a verifier's config, and refuses every setting that needs a store, a secret or a private key.
func (s *Settings) validateVerifier(root location) {
	if s.Verifier == nil {
		return
	}
	at := root.key("verifier")
	at.key("max_stale").duration(&s.Verifier.MaxStale, time.Minute)
	if s.Verifier.MaxStale.Value() < 5*time.Second {
		at.key("max_stale").fail("is too short for polling every 2s: write at least 5s")
	}
	if s.Verifier.PublicKey == "" {
		at.key("public_key").fail(`is missing: name a file made with "postern key export" on the login server`)
	} else {
		keys, err := readPublicKeys(s.Verifier.PublicKey)
		s.VerifierKeys = keys
		at.key("public_key").check(s.Verifier.PublicKey, err)
	}
	if len(s.CookieDomains) == 0 {
		at.fail(`needs "cookie_domains", since only a domain cookie says who a person is: set it as on the login server`)
	}
	for key, set := range map[string]bool{
		"database":            s.Database != "",
		"secret":              s.Secret != "",
		"providers":           len(s.Providers) > 0,
		"apps":                len(s.Apps) > 0,
		"client_certificates": s.ClientCertificates != nil,
		"notify":              s.Notify != Notify{},
		"session.idle":        s.Session.Idle > 0,
		"backup":              s.Backup != nil,
		"log_audit":           s.LogAudit,
	} {
		if set {
			root.key(key).fail("needs a store, and a verifier has none: remove it")
		}
	}
	for i, site := range s.Sites {
		s.validateVerifierSite(root.key("sites").index(i), site)
	}
}

func readPublicKeys(file string) ([]token.Key, error) {
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	return token.ParsePublicKeys(pem)
}

func (s *Settings) validateVerifierSite(at location, site Site) {
	host, _, _ := policy.ParseHostPattern(site.Host)
	domain := s.CookieDomain(strings.TrimPrefix(host, "*."))
	switch {
	case len(s.CookieDomains) == 0 || host == "":
	case domain == "":
		at.key("host").fail(`%q is outside "cookie_domains", so a verifier would never see a cookie for it: add its domain`, site.Host)
	case domain != s.CookieDomain(s.Host):
		at.key("host").warn("does not share a cookie domain with the login host, so a visit cannot start here: "+
			"move the login host into %s", domain)
	}
	validateVerifierHeaders(at, site)
	if site.MCP {
		at.key("mcp").fail("a verifier cannot check an MCP client's token: guard this site from the login server")
	}
	if site.QueryToken {
		at.key("query_token").fail("a verifier cannot check API tokens: remove it")
	}
	eachLevel(at, &site, func(at location, level *Path) {
		eachRule(at, level, func(at location, rule string, denies bool) { at.check(rule, s.checkVerifierRule(rule, denies)) })
	})
}

// checkVerifierRule refuses a rule that a verifier lacks the information to evaluate.
func (s *Settings) checkVerifierRule(text string, denies bool) error {
	const cannot = "a verifier cannot check it, since %s"
	rule, err := policy.ParseRule(text)
	if err != nil {
		return nil // it is reported where the list is compiled
	}
	switch rule.Kind {
	case policy.Anyone, policy.SignedIn, policy.User, policy.Group, policy.Org, policy.Role, policy.Domain, policy.Network:
		return nil
	case policy.Permission:
		if denies {
			return fmt.Errorf(cannot, "a role that it has never heard of may hold the permission; deny the roles by name")
		}
		if len(policy.Roles(s.Roles).Granting(rule.Value)) == 0 {
			return fmt.Errorf(cannot, `no role here holds the permission; copy "roles" from the login server`)
		}
		return nil
	case policy.Scope:
		return fmt.Errorf(cannot, "it accepts no access tokens; guard this site from the login server")
	default:
		return fmt.Errorf(cannot, "a cookie does not carry what the rule needs; guard this site from the login server")
	}
}
