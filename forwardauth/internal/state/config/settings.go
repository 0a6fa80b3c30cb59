package config

import (
	"crypto/x509"
	"encoding/json"
	"net/netip"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/picture"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Limits on a config.
const (
	maxListLength = 100_000
	maxProviders  = 50
)

// MinSecret is the minimum length of a secret that is considered too long to guess.
const MinSecret = 16

// AdminRole is the built-in role that gives access to the admin pages and the API.
const AdminRole = "admin"

// Settings is a valid Config with its defaults filled in, and the values that are derived from it.
type Settings struct {
	Config
	Origin   string // of URL: scheme, host and port
	Host     string // of URL, without the port
	BasePath string // of URL, without a final slash
	Secure   bool   // URL is https

	Proxies       []netip.Prefix
	ProxiesChosen bool // the config sets trusted_proxies
	Logo          picture.Picture
	icons         map[string]picture.Picture // by file
	ClientCAs     *x509.CertPool
	VerifierKeys  []token.Key
	Warnings      Problems
}

// Compile validates a config. Its error is [Problems].
func Compile(written Config) (*Settings, error) {
	s := &Settings{}
	// Validation fills in defaults and rewrites values, so it works on a copy of the caller's config.
	if err := deepCopy(&s.Config, written); err != nil {
		return nil, Problems{{Key: "config", Message: err.Error()}}
	}
	root := location{report: &report{}}
	s.validateURL(root.key("url"))
	s.validateServer(root)
	s.validateTLS(root.key("tls"))
	s.validateStore(root)
	s.validateBackup(root.key("backup"))
	s.validateCookieDomains(root.key("cookie_domains"))
	s.validateSession(root.key("session"))
	s.validateCertificates(root.key("client_certificates"))
	s.validateBrand(root.key("brand"))
	s.validateLanguage(root.key("language"))
	s.validateNotify(root.key("notify"))
	vocabulary := s.validateRoles(root.key("roles"))
	s.validateProviders(root, vocabulary)
	s.validateApps(root.key("apps"), vocabulary)
	s.validateSites(root.key("sites"), vocabulary)
	s.validateMCPClientHosts(root.key("mcp_client_hosts"))
	s.warnOfUnmatchedRules(root)
	s.validateVerifier(root)
	s.Warnings = root.warnings
	if err := root.err(); err != nil {
		return nil, err
	}
	return s, nil
}

func deepCopy(to *Config, from Config) error {
	encoded, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(encoded, to)
}

// PasswordsOn reports whether people may sign in with a password.
func (s *Settings) PasswordsOn() bool { return s.Passwords == nil || *s.Passwords }

// NeedsSecondFactor reports whether a subject must have a second factor on every site and app.
func (s *Settings) NeedsSecondFactor(who *policy.Subject) bool {
	exempt := who.Program && s.Admins.TokensSkipSecondFactor
	// If the list of roles is incomplete, the role admin may be among those that are missing.
	return s.Admins.SecondFactor && !exempt && (who.Partial || slices.Contains(who.Roles, AdminRole))
}

// CookieDomain returns the cookie domain that covers host, or "".
func (s *Settings) CookieDomain(host string) string {
	for _, domain := range s.CookieDomains {
		if policy.InDomain(host, domain) {
			return domain
		}
	}
	return ""
}

// SharesCookie reports whether the login host can itself set a host's site cookie.
func (s *Settings) SharesCookie(host string) bool {
	domain := s.CookieDomain(host)
	return domain != "" && policy.InDomain(s.Host, domain)
}
