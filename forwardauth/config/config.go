// Package config defines Postern's settings. Start with [Config]; docs/config.md has the same reference by key.
//
// Package forwardauth has an alias for each type that a config is made of, so a program need not import this package.
// forwardauth.Validate checks a config and fills in its defaults.
//
// A field's json tag is the name of its setting in YAML, JSON and the Caddyfile. The tag config:"path" marks a file
// name, which a config file may give relative to its own directory. Structs may gain fields in later releases, so name
// the fields that you set.
package config

import (
	"strings"

	"github.com/postern/postern/forwardauth/permission"
)

// Config is all of Postern's settings. Only URL is required.
type Config struct {
	// URL is the public address of the login host. It may have a port and a path.
	URL string `json:"url,omitempty"`
	// Listen is where the standalone server listens: HOST:PORT or unix:PATH. The default is 127.0.0.1:9090.
	Listen string `json:"listen,omitempty"`
	// TLS makes the standalone server speak TLS and HTTP/2 at Listen.
	TLS *TLS `json:"tls,omitempty"`
	// MetricsListen is where the standalone server serves /metrics. By default it does not.
	MetricsListen string `json:"metrics_listen,omitempty"`
	// LogLevel is the standalone server's log level: debug, info (the default), warn or error.
	LogLevel string `json:"log_level,omitempty"`

	// DataDir holds the SQLite file and its key. The default is postern-data.
	DataDir string `json:"data_dir,omitempty" config:"path"`
	// Database is a postgres:// URL, to use instead of SQLite.
	Database string `json:"database,omitempty"`
	// Secret encrypts the keys in the store. It has at least 16 characters, and Database requires it.
	Secret string `json:"secret,omitempty"`
	// PreviousSecret decrypts the keys that "postern key reseal" has not yet moved to Secret.
	PreviousSecret string `json:"previous_secret,omitempty"`
	// OutageGrace is how long known sessions are accepted while the store is unreachable. The default is 5m.
	OutageGrace Duration `json:"outage_grace,omitempty"`
	// CacheSize limits the memory for verified credentials. The default is 64MB.
	CacheSize Size `json:"cache_size,omitempty"`
	// AuditRetention is how long audit events are kept. The default is 90d.
	AuditRetention Duration `json:"audit_retention,omitempty"`
	// LogAudit copies audit events to the log.
	LogAudit bool `json:"log_audit,omitempty"`
	// Backup makes a running server write scheduled backups.
	Backup *Backup `json:"backup,omitempty"`

	// TrustedProxies lists the addresses and ranges that may call /authrequest and report the client's address. Nil
	// means loopback.
	TrustedProxies []string `json:"trusted_proxies,omitzero"`
	// RequestHeaders is the family of headers in which the proxy describes a request: forwarded (the default),
	// original or original_url.
	RequestHeaders string `json:"request_headers,omitempty"`
	// CookieDomains lists the domains whose hosts share one site cookie.
	CookieDomains []string `json:"cookie_domains,omitempty"`

	// Brand sets the look of the pages and mails.
	Brand Brand `json:"brand,omitzero"`
	// Language is used when a browser asks for no language that Postern has. The default is en.
	Language string `json:"language,omitempty"`

	// Passwords switches Postern's own passwords off if it points to false.
	Passwords *bool `json:"passwords,omitempty"`
	// Session sets how long a login lasts.
	Session Session `json:"session,omitzero"`
	// Admins sets what is required of users with the role admin.
	Admins Admins `json:"admins,omitzero"`
	// Verifier makes the engine a verifier, which has no store and signs nobody in.
	Verifier *Verifier `json:"verifier,omitempty"`
	// ClientCertificates lets a TLS client certificate identify a user.
	ClientCertificates *ClientCertificates `json:"client_certificates,omitempty"`
	// Notify sets how admins are told of new users and access requests.
	Notify Notify `json:"notify,omitzero"`
	// Providers lists the identity providers at which people can sign in.
	Providers []Provider `json:"providers,omitempty"`
	// Permissions optionally lists the words that permissions may be made of.
	Permissions permission.Catalogue `json:"permissions,omitzero"`
	// Roles maps each role to its permissions.
	Roles map[string][]string `json:"roles,omitempty"`
	// Sites lists the guarded hosts and their rules.
	Sites []Site `json:"sites,omitempty"`
	// Apps lists the OpenID Connect and service login clients.
	Apps []App `json:"apps,omitempty"`
	// MCPClientHosts lists the only hosts from which an MCP client's metadata document is fetched.
	MCPClientHosts []string `json:"mcp_client_hosts,omitempty"`
}

// TLS names the certificate of the standalone server.
type TLS struct {
	// Cert is a PEM file with the server's certificate, followed by any intermediates.
	Cert string `json:"cert,omitempty" config:"path"`
	// Key is a PEM file with the certificate's private key.
	Key string `json:"key,omitempty" config:"path"`
}

// Backup is the schedule on which a running server writes backups.
type Backup struct {
	// Dir is the directory for the backups. It is created if it does not exist.
	Dir string `json:"dir,omitempty" config:"path"`
	// Every is the length of a period. Each period gets one backup. The default is 1d.
	Every Duration `json:"every,omitempty"`
	// Keep is the number of backups to keep, from 1 to 10,000. The default is 7.
	Keep *int `json:"keep,omitempty"`
}

// Brand sets the look of the pages and mails.
type Brand struct {
	// Name replaces "Postern". It has at most 64 characters.
	Name string `json:"name,omitempty"`
	// Logo is a PNG, JPEG, GIF or SVG file.
	Logo string `json:"logo,omitempty" config:"path"`
	// Color is the colour of buttons and links, as #rrggbb.
	Color string `json:"color,omitempty"`
	// Help tells visitors whom to ask for help, in at most 500 characters.
	Help string `json:"help,omitempty"`
}

// Session sets how long a login lasts.
type Session struct {
	// Lifetime is the length of a session. The default is 12h.
	Lifetime Duration `json:"lifetime,omitempty"`
	// Idle ends a session that has been unused for this long, unless it is remembered. The default is [Off].
	Idle Duration `json:"idle,omitempty"`
	// Remember is the lifetime after "Remember me". The default is 30d, and [Off] removes the checkbox.
	Remember Duration `json:"remember,omitempty"`
	// CookieLifetime is how long a site cookie lasts before a redirect renews it. The default is Lifetime.
	CookieLifetime Duration `json:"cookie_lifetime,omitempty"`
	// BindIP ties site cookies to the client's address, or to its /64 for IPv6.
	BindIP bool `json:"bind_ip,omitempty"`
}

// Admins sets what is required of users with the role admin.
type Admins struct {
	// SecondFactor requires a second factor for the admin pages, the API, and every site and app.
	SecondFactor bool `json:"second_factor,omitempty"`
	// TokensSkipSecondFactor exempts admins' API tokens from SecondFactor.
	TokensSkipSecondFactor bool `json:"tokens_skip_second_factor,omitempty"`
}

// Verifier makes an engine check domain cookies with public keys alone.
type Verifier struct {
	// PublicKey is a file made by "postern key export".
	PublicKey string `json:"public_key,omitempty" config:"path"`
	// Follow polls the login server for keys and revocations.
	Follow bool `json:"follow,omitempty"`
	// MaxStale is how long a verifier with Follow keeps working without an answer. The default is 1m.
	MaxStale Duration `json:"max_stale,omitempty"`
}

// ClientCertificates lets a TLS client certificate identify a user.
type ClientCertificates struct {
	// UserFrom is the certificate's field that names the user: common_name (the default) or email.
	UserFrom string `json:"user_from,omitempty"`
	// Header is the header in which a trusted proxy passes the certificate.
	Header string `json:"header,omitempty"`
	// CA is a PEM file of the issuers to accept. Header requires it.
	CA string `json:"ca,omitempty" config:"path"`
}

// Notify sets how admins are told of new users and access requests.
type Notify struct {
	// Webhook is a URL that receives each notification as a POST of JSON.
	Webhook string `json:"webhook,omitempty"`
	// SMTP is the server that sends mail, to admins and to users.
	SMTP *SMTP `json:"smtp,omitempty"`
}

// SMTP is a mail server.
type SMTP struct {
	// Address is HOST:PORT.
	Address string `json:"address,omitempty"`
	// TLS is starttls (the default), implicit or off.
	TLS string `json:"tls,omitempty"`
	// Username is the account to authenticate as, if the server requires one.
	Username string `json:"username,omitempty"`
	// Password is the password of Username.
	Password string `json:"password,omitempty"`
	// From is the sender's address.
	From string `json:"from,omitempty"`
	// To lists the recipients of notifications. The default is every admin who has an email address.
	To []string `json:"to,omitempty"`
}

// Problem is one error or warning about a config.
type Problem struct {
	// Key locates the setting, as in "sites[0].allow[1]".
	Key string
	// Message says what is wrong and how to fix it.
	Message string
}

// String returns the key and the message.
func (p Problem) String() string { return p.Key + ": " + p.Message }

// Problems lists the errors or the warnings of a config.
type Problems []Problem

// Error returns one line for each problem.
func (p Problems) Error() string {
	lines := make([]string, len(p))
	for i, problem := range p {
		lines[i] = problem.String()
	}
	return strings.Join(lines, "\n")
}
