package config

import (
	"cmp"
	"crypto/x509"
	"encoding/json"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/postern/postern/forwardauth/internal/base/picture"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// Limits on a config.
const (
	maxListLength = 100_000
	maxProviders  = 50
)

// MinSecret is the length from which a secret counts as too long to guess.
const MinSecret = 16

// AdminRole is built in.
const AdminRole = "admin"

// Settings is a vetted Config with its defaults filled in.
type Settings struct {
	Config
	Origin   string // of URL: scheme, host and port
	Host     string // of URL, without the port
	BasePath string // of URL, without a final slash
	Secure   bool   // URL is https

	Proxies       []netip.Prefix
	ProxiesChosen bool // as opposed to the default
	Logo          picture.Picture
	icons         map[string]picture.Picture // by file
	ClientCAs     *x509.CertPool
	VerifierKeys  []token.Key
	Warnings      Problems
}

// Compile vets a config. Its error is [Problems].
func Compile(written Config) (*Settings, error) {
	s := &Settings{}
	// Work on a deep copy: the caller's config stays as it was written.
	encoded, err := json.Marshal(written)
	if err == nil {
		err = json.Unmarshal(encoded, &s.Config)
	}
	if err != nil {
		return nil, Problems{{Key: "config", Message: err.Error()}}
	}
	root := at{report: &report{}}
	s.vetURL(root.key("url"))
	s.vetServer(root)
	s.vetTLS(root.key("tls"))
	s.vetStore(root)
	s.vetBackup(root.key("backup"))
	s.vetCookieDomains(root.key("cookie_domains"))
	s.vetSession(root.key("session"))
	s.vetCertificates(root.key("client_certificates"))
	s.vetBrand(root.key("brand"))
	s.vetLanguage(root.key("language"))
	s.vetNotify(root.key("notify"))
	vocabulary := s.vetRoles(root.key("roles"))
	s.vetProviders(root, vocabulary)
	s.vetApps(root.key("apps"), vocabulary)
	s.vetSites(root.key("sites"), vocabulary)
	s.vetMCPClientHosts(root.key("mcp_client_hosts"))
	s.vetSpelling(root)
	s.vetVerifier(root)
	s.Warnings = root.warnings
	if err := root.err(); err != nil {
		return nil, err
	}
	return s, nil
}

// PasswordsOn reports whether people may sign in with a password.
func (s *Settings) PasswordsOn() bool { return s.Passwords == nil || *s.Passwords }

// NeedsSecondFactor reports whether a subject must have one wherever it goes.
func (s *Settings) NeedsSecondFactor(who *policy.Subject) bool {
	exempt := who.Program && s.Admins.TokensSkipSecondFactor
	// A partial list of roles may hide that of admin.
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

func (s *Settings) vetURL(a at) {
	parsed, err := weburl.Parse(s.URL)
	if !a.check(s.URL, err) {
		return
	}
	s.BasePath = strings.TrimRight(parsed.Path, "/")
	for segment := range strings.SplitSeq(strings.TrimPrefix(s.BasePath, "/"), "/") {
		if s.BasePath != "" && policy.CheckName(segment) != nil {
			a.fail("has an odd path: use letters, digits, dashes and slashes")
		}
	}
	if parsed.Query != "" || parsed.Fragment != "" {
		a.fail("has a query or a fragment: remove it")
	}
	s.Origin = parsed.Origin()
	s.Host = parsed.Host
	s.Secure = parsed.Scheme == "https"
	s.URL = s.Origin + s.BasePath
	if !s.Secure && !weburl.IsLoopback(s.Host) {
		a.warn("is http, so passwords and cookies travel in the clear: use https outside a trial")
	}
}

func (s *Settings) vetServer(root at) {
	s.Listen = cmp.Or(s.Listen, "127.0.0.1:9090")
	for key, address := range map[string]string{"listen": s.Listen, "metrics_listen": s.MetricsListen} {
		if path, unix := strings.CutPrefix(address, "unix:"); address != "" && (!unix || path == "") && !isHostPort(address) {
			root.key(key).fail("%q is not an address: write 127.0.0.1:9090, [::1]:9090 or unix:/run/postern.sock", address)
		}
	}
	root.key("log_level").choice(&s.LogLevel, "info", "debug", "warn", "error")
	root.key("request_headers").choice(&s.RequestHeaders, "forwarded", "original", "original_url")
	s.ProxiesChosen = s.TrustedProxies != nil
	if !s.ProxiesChosen {
		s.TrustedProxies = []string{"127.0.0.1", "::1"}
	}
	for i, text := range s.TrustedProxies {
		a := root.key("trusted_proxies").index(i)
		if network, err := policy.ParseNetwork(text); a.check(text, err) {
			s.Proxies = append(s.Proxies, network)
			if network.Bits() == 0 {
				a.warn("trusts everyone, so any client can choose its address: list only your proxies")
			}
		}
	}
}

func isHostPort(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil
}

func (s *Settings) vetStore(root at) {
	s.DataDir = cmp.Or(s.DataDir, "postern-data")
	root.key("outage_grace").duration(&s.OutageGrace, 5*time.Minute)
	s.CacheSize = cmp.Or(s.CacheSize, 64*megabyte)
	root.key("audit_retention").duration(&s.AuditRetention, 90*day)
	warnOfMonths(root.key("audit_retention"), s.AuditRetention)
	if s.Database != "" {
		if !strings.HasPrefix(s.Database, "postgres://") && !strings.HasPrefix(s.Database, "postgresql://") {
			root.key("database").fail("is not a PostgreSQL URL: write postgres://USER:PASSWORD@HOST/NAME, or leave it out for SQLite")
		}
		if s.Secret == "" && s.Verifier == nil {
			root.key("database").fail(`needs "secret" to encrypt the keys it will hold: make one with "openssl rand -hex 32"`)
		}
	}
	if s.Secret != "" && len(s.Secret) < MinSecret {
		root.key("secret").fail(`is shorter than %d characters: make one with "openssl rand -hex 32"`, MinSecret)
	}
	if s.PreviousSecret != "" && (s.Secret == "" || s.Secret == s.PreviousSecret) {
		root.key("previous_secret").fail(`needs a new "secret" to move the keys to: make one with "openssl rand -hex 32"`)
	}
}

func (s *Settings) vetCookieDomains(list at) {
	list.limit(len(s.CookieDomains), 100)
	for i, text := range s.CookieDomains {
		a := list.index(i)
		domain, err := policy.ParseDomain(strings.TrimPrefix(text, "."))
		if !a.check(text, err) {
			continue
		}
		s.CookieDomains[i] = domain
		if _, err := netip.ParseAddr(domain); err == nil {
			a.fail("%q is an address, and browsers share cookies only within a domain: remove it", domain)
		} else if suffix, _ := publicsuffix.PublicSuffix(domain); suffix == domain {
			a.fail(
				"%q is a public suffix, which strangers share and browsers set no cookie for: write your own domain, such as home.%s",
				domain,
				domain,
			)
		}
		for _, other := range s.CookieDomains[:i] {
			if policy.InDomain(domain, other) || policy.InDomain(other, domain) {
				a.fail("%q overlaps %q: keep one of them", domain, other)
			}
		}
	}
}

func (s *Settings) vetSession(a at) {
	session := &s.Session
	a.key("lifetime").duration(&session.Lifetime, 12*time.Hour)
	a.key("idle").optionalDuration(&session.Idle, Off)
	a.key("remember").optionalDuration(&session.Remember, Duration(30*day))
	a.key("cookie_lifetime").duration(&session.CookieLifetime, session.Lifetime.Value())
	warnOfMonths(a.key("lifetime"), session.Lifetime)
	warnOfMonths(a.key("idle"), session.Idle)
	warnOfMonths(a.key("remember"), session.Remember)
}

func (s *Settings) vetRoles(roles at) Vocabulary {
	vocabulary := Vocabulary{Catalogue: s.Permissions, Roles: policy.Roles{AdminRole: nil}, Apps: map[string]bool{}}
	roles.limit(len(s.Roles), maxListLength)
	for _, name := range slices.Sorted(maps.Keys(s.Roles)) {
		vocabulary.vetRole(roles.key(name), name, s.Roles[name])
		vocabulary.Roles[name] = s.Roles[name]
	}
	for _, app := range s.Apps {
		vocabulary.Apps[app.Name] = true
	}
	return vocabulary
}
