package config

import (
	"cmp"
	"crypto/x509"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// Provider is an external identity provider.
type Provider struct {
	// Name is part of the callback address, /auth/NAME, and of each account's key. Do not change or reuse it.
	Name string `json:"name,omitempty"`
	// Type is oidc (the default), google, github, gitlab, entra, oauth2, ldap or saml.
	Type string `json:"type,omitempty"`
	// Label is the text of the sign-in button.
	Label string `json:"label,omitempty"`
	// Issuer is the OpenID issuer, or the address of a GitHub Enterprise or GitLab server.
	Issuer string `json:"issuer,omitempty"`
	// ClientID is the OAuth client ID that the provider issued to Postern.
	ClientID string `json:"client_id,omitempty"`
	// ClientSecret is the secret of ClientID.
	ClientSecret string `json:"client_secret,omitempty"`
	// Allow has the rules for who may have an account through this provider. It is required.
	Allow []string `json:"allow,omitempty"`
	// DefaultRoles are given to a user at the first login.
	DefaultRoles []string `json:"default_roles,omitempty"`
	// Domains lists the only email domains whose addresses can count as verified. An empty list means any domain.
	Domains []string `json:"domains,omitempty"`
	// DomainRoles maps an email domain to more roles that are given at the first login.
	DomainRoles map[string][]string `json:"domain_roles,omitempty"`

	// Scopes are requested in addition to the type's own. "-name" drops one of those.
	Scopes []string `json:"scopes,omitempty"`
	// AuthParams are added to the authorization request.
	AuthParams map[string]string `json:"auth_params,omitempty"`
	// Claims names the claims that hold the user's profile.
	Claims Claims `json:"claims,omitzero"`
	// GroupPrefix is put before the name of each of the provider's groups and organisations.
	GroupPrefix string `json:"group_prefix,omitempty"`
	// CA is a PEM file of certificate authorities to trust in addition to the system's.
	CA string `json:"ca,omitempty" config:"path"`

	// Tenants lists the tenant IDs to admit. The type entra requires it.
	Tenants []string `json:"tenants,omitempty"`
	// APIURL replaces the address of GitHub's API or of Microsoft Graph.
	APIURL string `json:"api_url,omitempty"`
	// AuthURL is the authorization endpoint. The type oauth2 requires it.
	AuthURL string `json:"auth_url,omitempty"`
	// TokenURL is the token endpoint. The type oauth2 requires it.
	TokenURL string `json:"token_url,omitempty"`
	// UserinfoURL is the endpoint that returns the user's profile. The type oauth2 requires it.
	UserinfoURL string `json:"userinfo_url,omitempty"`
	// Metadata is a file or an https URL with the provider's SAML metadata. The type saml requires it.
	Metadata string `json:"metadata,omitempty" config:"path or URL"`
	// LDAP describes the directory. The type ldap requires it.
	LDAP *Directory `json:"ldap,omitempty"`

	// TrustEmail counts an email address as verified when the provider does not say whether it is.
	TrustEmail bool `json:"trust_email,omitempty"`
	// TrustSecondFactor counts every login through this provider as having a second factor.
	TrustSecondFactor bool `json:"trust_second_factor,omitempty"`
	// LinkByEmail lets a first login take over the account with the same verified email address.
	LinkByEmail bool `json:"link_by_email,omitempty"`
	// Recheck is how often Postern asks the provider whether a user still exists. The default is 15m.
	Recheck Duration `json:"recheck,omitempty"`
	// RecheckGrace is how long re-checks of one user may fail while the provider is up. The default is 24h.
	RecheckGrace Duration `json:"recheck_grace,omitempty"`
	// Logout also signs a user out at the provider.
	Logout bool `json:"logout,omitempty"`
	// SCIMToken is the bearer token with which the provider manages its own accounts and groups at /scim/v2.
	SCIMToken string `json:"scim_token,omitempty"`
}

// SpeaksOAuth reports whether the provider uses OAuth 2 or OpenID Connect.
func (p *Provider) SpeaksOAuth() bool { return p.Type != "ldap" && p.Type != "saml" }

// MetadataIsFile reports whether Metadata names a file, as opposed to a URL.
func (p *Provider) MetadataIsFile() bool { return !strings.Contains(p.Metadata, "://") }

// Admission compiles Allow for the engine. It leaves out invalid rules, which validation reports.
func (p *Provider) Admission() *policy.List {
	if p.Allow == nil {
		return nil
	}
	rules := make([]policy.Rule, 0, len(p.Allow))
	for _, text := range p.Allow {
		rule, err := policy.ParseRule(text)
		if err == nil {
			rules = append(rules, rule)
		}
	}
	return policy.NewList(rules, nil)
}

// Authorities returns the system's certificate authorities and those in CA. Without CA it returns nil,
// which crypto/tls takes to mean the system's.
func (p *Provider) Authorities() (*x509.CertPool, error) {
	if p.CA == "" {
		return nil, nil
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	pem, err := os.ReadFile(p.CA)
	if err != nil {
		return pool, err
	}
	if !pool.AppendCertsFromPEM(pem) {
		return pool, errors.New("name a file of PEM certificates")
	}
	return pool, nil
}

// Claims names the claims that hold a user's profile. A name is tried as written, and then as a path with dots.
type Claims struct {
	// Subject holds the user's permanent ID. The default is sub, and for the type oauth2 then id.
	Subject string `json:"subject,omitempty"`
	// Username holds the user name. The default is preferred_username.
	Username string `json:"username,omitempty"`
	// Email holds the email address. The default is email.
	Email string `json:"email,omitempty"`
	// EmailVerified says whether that address is verified. The default is email_verified.
	EmailVerified string `json:"email_verified,omitempty"`
	// Name holds the display name. The default is name.
	Name string `json:"name,omitempty"`
	// Groups holds the user's groups. The default is groups.
	Groups string `json:"groups,omitempty"`
}

// Directory says how to connect to an LDAP directory and search it. The default filters and attributes depend on
// the kind of server.
type Directory struct {
	// URL is ldaps://HOST or ldap://HOST, with an optional port.
	URL string `json:"url,omitempty"`
	// FallbackURL is a replica to use when URL fails.
	FallbackURL string `json:"fallback_url,omitempty"`
	// StartTLS encrypts an ldap:// connection.
	StartTLS bool `json:"start_tls,omitempty"`
	// Insecure allows an unencrypted connection to another machine.
	Insecure bool `json:"insecure,omitempty"`
	// Timeout limits connecting, and each request. The default is 5s, and the maximum 10s.
	Timeout Duration `json:"timeout,omitempty"`

	// BindDN is the account that searches. Without it, Postern searches anonymously.
	BindDN string `json:"bind_dn,omitempty"`
	// BindPassword is the password of BindDN.
	BindPassword string `json:"bind_password,omitempty"`

	// BaseDN is where the search for users starts.
	BaseDN string `json:"base_dn,omitempty"`
	// GroupBaseDN is where the search for groups starts. The default is BaseDN.
	GroupBaseDN string `json:"group_base_dn,omitempty"`
	// UserFilter replaces the default search for a user if it contains {name}, and otherwise narrows it.
	UserFilter string `json:"user_filter,omitempty"`
	// GroupFilter replaces the default search for groups if it contains {dn} or {username}, and otherwise narrows it.
	GroupFilter string `json:"group_filter,omitempty"`
	// Attributes names the attributes that hold a user's profile.
	Attributes LDAPAttributes `json:"attributes,omitzero"`
}

// LDAPAttributes names the attributes that hold a user's profile.
type LDAPAttributes struct {
	// ID holds a value that never changes and is never given to another user.
	ID string `json:"id,omitempty"`
	// Username holds the user name.
	Username string `json:"username,omitempty"`
	// Email holds the email address.
	Email string `json:"email,omitempty"`
	// Name holds the display name.
	Name string `json:"name,omitempty"`
	// GroupName holds the name in a group's entry.
	GroupName string `json:"group_name,omitempty"`
}

// LDAPServer is a parsed URL of a [Directory].
type LDAPServer struct {
	// URL is the address as it was written.
	URL string
	// Host is a name, or an IP address without brackets.
	Host string
	// Port is the URL's port, or the default of its scheme.
	Port string
	// ImplicitTLS is true for ldaps://.
	ImplicitTLS bool
	// StartTLS is true for an ldap:// connection that is upgraded to TLS.
	StartTLS bool
}

// Exposed reports whether passwords would leave this machine unencrypted.
func (s LDAPServer) Exposed() bool {
	return !s.ImplicitTLS && !s.StartTLS && !weburl.IsLoopback(s.Host)
}

// Servers returns the servers whose URLs are valid, in the order in which to try them.
func (d *Directory) Servers() []LDAPServer {
	var servers []LDAPServer
	for _, address := range []string{d.URL, d.FallbackURL} {
		scheme, rest, _ := strings.Cut(address, "://")
		host, port, ok := policy.SplitHost(strings.TrimSuffix(rest, "/"))
		if !ok {
			continue
		}
		server := LDAPServer{URL: address, Host: strings.Trim(host, "[]")}
		switch policy.Fold(scheme) {
		case "ldap":
			server.Port = cmp.Or(port, "389")
			server.StartTLS = d.StartTLS
		case "ldaps":
			server.Port = cmp.Or(port, "636")
			server.ImplicitTLS = true
		default:
			continue
		}
		servers = append(servers, server)
	}
	return servers
}

// Origin identifies the namespace of the directory's user IDs, as an issuer does in OpenID Connect.
// It stays the same after a move to another server, or to another branch of the same domain.
func (d *Directory) Origin() string {
	origin := d.BaseDN
	if base, err := ldap.ParseDN(d.BaseDN); err == nil {
		domainStart := slices.IndexFunc(base.RDNs, func(part *ldap.RelativeDN) bool {
			return strings.EqualFold(part.Attributes[0].Type, "dc")
		})
		domain := &ldap.DN{RDNs: base.RDNs[max(domainStart, 0):]}
		origin = domain.String()
	}
	id := policy.Fold(d.Attributes.ID)
	if id != "" && id != "entryuuid" && id != "objectguid" {
		origin += "?" + id
	}
	return "ldap:///" + policy.Fold(origin)
}
