package config

import (
	"cmp"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"net/textproto"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

func (s *Settings) validateURL(at location) {
	parsed, err := weburl.Parse(s.URL)
	if !at.check(s.URL, err) {
		return
	}
	s.BasePath = strings.TrimRight(parsed.Path, "/")
	for segment := range strings.SplitSeq(strings.TrimPrefix(s.BasePath, "/"), "/") {
		if s.BasePath != "" && policy.CheckName(segment) != nil {
			at.fail("has an odd path: use letters, digits, dashes and slashes")
		}
	}
	if parsed.Query != "" || parsed.Fragment != "" {
		at.fail("has a query or a fragment: remove it")
	}
	s.Origin = parsed.Origin()
	s.Host = parsed.Host
	s.Secure = parsed.Scheme == "https"
	s.URL = s.Origin + s.BasePath
	if !s.Secure && !weburl.IsLoopback(s.Host) {
		at.warn("is http, so passwords and cookies travel in the clear: use https outside a trial")
	}
}

func (s *Settings) validateServer(root location) {
	s.Listen = cmp.Or(s.Listen, "127.0.0.1:9090")
	for key, address := range map[string]string{"listen": s.Listen, "metrics_listen": s.MetricsListen} {
		isSocket := strings.HasPrefix(address, "unix:") && address != "unix:"
		if address != "" && !isSocket && !isHostPort(address) {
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
		at := root.key("trusted_proxies").index(i)
		network, err := policy.ParseNetwork(text)
		if at.check(text, err) {
			s.Proxies = append(s.Proxies, network)
			if network.Bits() == 0 {
				at.warn("trusts everyone, so any client can choose its address: list only your proxies")
			}
		}
	}
}

func isHostPort(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return false
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return err == nil
}

func (s *Settings) validateStore(root location) {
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

func (s *Settings) validateCookieDomains(list location) {
	list.limit(len(s.CookieDomains), 100)
	for i, text := range s.CookieDomains {
		at := list.index(i)
		domain, err := policy.ParseDomain(strings.TrimPrefix(text, "."))
		if !at.check(text, err) {
			continue
		}
		s.CookieDomains[i] = domain
		_, err = netip.ParseAddr(domain)
		isAddress := err == nil
		suffix, _ := publicsuffix.PublicSuffix(domain)
		if isAddress {
			at.fail("%q is an address, and browsers share cookies only within a domain: remove it", domain)
		} else if suffix == domain {
			at.fail("%q is a public suffix, which strangers share and browsers set no cookie for: "+
				"write your own domain, such as home.%s", domain, domain)
		}
		for _, other := range s.CookieDomains[:i] {
			if policy.InDomain(domain, other) || policy.InDomain(other, domain) {
				at.fail("%q overlaps %q: keep one of them", domain, other)
			}
		}
	}
}

func (s *Settings) validateSession(at location) {
	session := &s.Session
	at.key("lifetime").duration(&session.Lifetime, 12*time.Hour)
	at.key("idle").optionalDuration(&session.Idle, Off)
	at.key("remember").optionalDuration(&session.Remember, Duration(30*day))
	at.key("cookie_lifetime").duration(&session.CookieLifetime, session.Lifetime.Value())
	warnOfMonths(at.key("lifetime"), session.Lifetime)
	warnOfMonths(at.key("idle"), session.Idle)
	warnOfMonths(at.key("remember"), session.Remember)
}

// validateTLS does not read the files, because only the standalone server uses them.
func (s *Settings) validateTLS(at location) {
	if s.TLS == nil {
		return
	}
	validate := func(at location, path, what string) {
		at.require(path, "name the PEM file of the "+what)
		// If the key was pasted in place of a file name, the error from opening that file would print the key.
		if strings.Contains(path, "-----BEGIN") {
			at.fail("holds the %s itself: name its file", what)
		}
	}
	validate(at.key("cert"), s.TLS.Cert, "certificate")
	validate(at.key("key"), s.TLS.Key, "private key")
}

const maxBackupsKept = 10_000

func (s *Settings) validateBackup(at location) {
	if s.Backup == nil {
		return
	}
	at.key("dir").require(s.Backup.Dir, "name the directory for the backups")
	at.key("every").duration(&s.Backup.Every, day)
	s.Backup.Keep = cmp.Or(s.Backup.Keep, new(7))
	if *s.Backup.Keep < 1 || *s.Backup.Keep > maxBackupsKept {
		at.key("keep").fail("is %d: write a number from 1 to %d", *s.Backup.Keep, maxBackupsKept)
	}
}

func (s *Settings) validateCertificates(at location) {
	c := s.ClientCertificates
	if c == nil {
		return
	}
	at.key("user_from").choice(&c.UserFrom, "common_name", "email")
	if c.Header != "" {
		at.key("header").check(c.Header, policy.CheckName(c.Header))
		at.key("ca").require(c.CA, "name the PEM file of the authority that issues the certificates")
		c.Header = textproto.CanonicalMIMEHeaderKey(c.Header)
	}
	if c.CA != "" {
		s.ClientCAs = x509.NewCertPool()
		at.key("ca").check(c.CA, addAuthorities(s.ClientCAs, c.CA))
	}
}

func addAuthorities(pool *x509.CertPool, file string) error {
	pem, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	if !pool.AppendCertsFromPEM(pem) {
		return errors.New("name a file of PEM certificates")
	}
	return nil
}

func (s *Settings) validateNotify(at location) {
	// A webhook's URL often contains a secret, so the message does not repeat it.
	if err := checkURL(s.Notify.Webhook); err != nil {
		at.key("webhook").fail("is not a URL: %v", err)
	}
	mail := s.Notify.SMTP
	if mail == nil {
		return
	}
	at = at.key("smtp")
	if !isHostPort(mail.Address) {
		at.key("address").fail("%q is not an address: write HOST:PORT, such as mail.example.com:587", mail.Address)
	}
	at.key("tls").choice(&mail.TLS, "starttls", "implicit", "off")
	checkEmail := func(email string) error {
		_, err := policy.EmailDomain(email)
		return err
	}
	at.key("from").check(mail.From, checkEmail(mail.From))
	at.key("to").each(mail.To, checkEmail)
}
