package config

import (
	"cmp"
	"crypto/x509"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// The types of provider.
const (
	OIDC   = "oidc"
	Google = "google"
	GitHub = "github"
	GitLab = "gitlab"
	Entra  = "entra"
	OAuth2 = "oauth2"
	LDAP   = "ldap"
	SAML   = "saml"
)

// Provider is somewhere else that people sign in.
type Provider struct {
	// Name is part of the callback address, /auth/NAME, and of each account's key.
	Name string `json:"name,omitempty"`
	// Type is oidc, google, github, gitlab, entra, oauth2, ldap or saml.
	Type string `json:"type,omitempty"`
	// Label is what the button says.
	Label string `json:"label,omitempty"`
	// Issuer is the OpenID issuer, or the address of a GitHub Enterprise server.
	Issuer       string `json:"issuer,omitempty"`
	ClientID     string `json:"client_id,omitempty"`
	ClientSecret string `json:"client_secret,omitempty"`
	// Allow says who may have an account from here. It is required.
	Allow        []string `json:"allow,omitempty"`
	DefaultRoles []string `json:"default_roles,omitempty"`
	// Domains are the only email domains that it may speak for; none means any.
	Domains []string `json:"domains,omitempty"`
	// DomainRoles adds roles at first login by email domain.
	DomainRoles map[string][]string `json:"domain_roles,omitempty"`

	// Scopes are asked for beside the type's own; "-name" drops one of those.
	Scopes []string `json:"scopes,omitempty"`
	// AuthParams are added to the authorization request.
	AuthParams  map[string]string `json:"auth_params,omitempty"`
	Claims      Claims            `json:"claims,omitzero"`
	GroupPrefix string            `json:"group_prefix,omitempty"`
	// CA is a PEM file of certificate authorities to trust as well.
	CA string `json:"ca,omitempty" config:"path"`

	// Tenants lists the Entra tenant ids to admit.
	Tenants []string `json:"tenants,omitempty"`
	// APIURL replaces the address of GitHub's API or of Microsoft Graph.
	APIURL string `json:"api_url,omitempty"`
	// AuthURL, TokenURL and UserinfoURL are a plain OAuth 2 provider's endpoints.
	AuthURL     string `json:"auth_url,omitempty"`
	TokenURL    string `json:"token_url,omitempty"`
	UserinfoURL string `json:"userinfo_url,omitempty"`
	// Metadata describes a SAML provider: a file, or an https URL.
	Metadata string `json:"metadata,omitempty" config:"path or URL"`
	// LDAP describes a directory.
	LDAP *Directory `json:"ldap,omitempty"`

	// TrustEmail counts an email as verified when the provider does not say.
	TrustEmail bool `json:"trust_email,omitempty"`
	// TrustSecondFactor counts every login from here as having a second factor.
	TrustSecondFactor bool `json:"trust_second_factor,omitempty"`
	// LinkByEmail lets a first login take over the account with the same email.
	LinkByEmail bool `json:"link_by_email,omitempty"`
	// Recheck is how often to ask whether a person is still known there.
	Recheck Duration `json:"recheck,omitempty"`
	// RecheckGrace is how long a provider that is up may fail to vouch for one person.
	RecheckGrace Duration `json:"recheck_grace,omitempty"`
	// Logout also signs a person out at the provider.
	Logout bool `json:"logout,omitempty"`
	// SCIMToken opens /scim/v2 to the provider, for its own accounts and groups.
	SCIMToken string `json:"scim_token,omitempty"`
}

// Claims names where a provider keeps each fact. A name is tried as written,
// then as a path with dots.
type Claims struct {
	Subject       string `json:"subject,omitempty"`
	Username      string `json:"username,omitempty"`
	Email         string `json:"email,omitempty"`
	EmailVerified string `json:"email_verified,omitempty"`
	Name          string `json:"name,omitempty"`
	Groups        string `json:"groups,omitempty"`
}

var (
	tenantID           = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
	reservedAuthParams = []string{
		"client_id", "client_secret", "redirect_uri", "response_type", "response_mode",
		"scope", "state", "nonce", "code_challenge", "code_challenge_method",
	}
)

// Admission compiles the allow list of a vetted provider.
func (p *Provider) Admission() *policy.List {
	return Vocabulary{Lenient: true}.list(at{report: &report{}}, slices.Clone(p.Allow))
}

// Authorities returns the certificate authorities to trust; nil is the system's.
func (p *Provider) Authorities() (*x509.CertPool, error) {
	if p.CA == "" {
		return nil, nil
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	return pool, addAuthorities(pool, p.CA)
}

func (s *Settings) vetProviders(root at, v Vocabulary) {
	list := root.key("providers")
	list.limit(len(s.Providers), maxProviders)
	seen := map[string]bool{}
	for i := range s.Providers {
		a := list.index(i)
		p := &s.Providers[i]
		a.key("name").check(p.Name, policy.CheckName(p.Name))
		a.key("name").unique(seen, policy.Fold(p.Name), "rename one")
		a.key("type").choice(&p.Type, OIDC, Google, GitHub, GitLab, Entra, OAuth2, LDAP, SAML)
		a.key("label").check(p.Label, plaintext.Check(p.Label, policy.MaxName))
		a.key("group_prefix").check(p.GroupPrefix, plaintext.Check(p.GroupPrefix, policy.MaxName))
		a.key("scopes").each(p.Scopes, policy.CheckScope)
		p.vetSAML(a)
		if p.Type != SAML {
			a.key("recheck").optionalDuration(&p.Recheck, Duration(15*time.Minute))
			a.key("recheck_grace").duration(&p.RecheckGrace, 24*time.Hour)
		}
		for _, name := range reservedAuthParams {
			if _, set := p.AuthParams[name]; set {
				a.key("auth_params").key(name).fail("is set by Postern: remove it")
			}
		}
		_, err := p.Authorities()
		a.key("ca").check(p.CA, err)
		p.vetProtocol(a)
		p.vetDirectory(a)
		p.vetAccounts(a, v)
	}
	s.vetSCIM(list)
	if !s.PasswordsOn() && len(s.Providers) == 0 && s.Verifier == nil {
		root.key("passwords").fail("is off and there is no provider, so nobody could sign in: add a provider")
	}
}

func (p *Provider) vetEndpoints(a at) {
	label := p.Name
	switch p.Type {
	case OIDC:
		a.key("issuer").require(p.Issuer, "write the provider's issuer URL, exactly as its discovery document has it")
	case Google:
		p.Issuer = cmp.Or(p.Issuer, "https://accounts.google.com")
		label = "Google"
	case GitLab:
		p.Issuer = strings.TrimRight(cmp.Or(p.Issuer, "https://gitlab.com"), "/")
		label = "GitLab"
	case GitHub:
		p.Issuer = strings.TrimRight(cmp.Or(p.Issuer, "https://github.com"), "/")
		label = "GitHub"
		if p.Issuer == "https://github.com" {
			p.APIURL = cmp.Or(p.APIURL, "https://api.github.com")
		}
		p.APIURL = cmp.Or(p.APIURL, p.Issuer+"/api/v3")
	case Entra:
		p.vetTenants(a.key("tenants"))
		p.APIURL = cmp.Or(p.APIURL, "https://graph.microsoft.com/v1.0")
		label = "Microsoft"
	case OAuth2:
		for key, value := range map[string]string{"auth_url": p.AuthURL, "token_url": p.TokenURL, "userinfo_url": p.UserinfoURL} {
			a.key(key).require(value, "copy it from the provider's documentation")
		}
	}
	p.Label, p.APIURL = cmp.Or(p.Label, label), strings.TrimRight(p.APIURL, "/")
	if p.Type != Entra && len(p.Tenants) > 0 {
		a.key("tenants").fail("has no effect on type %s: remove it, or use type entra", p.Type)
	}
	if p.Type != OAuth2 && p.AuthURL+p.TokenURL+p.UserinfoURL != "" {
		a.key("type").fail("%s finds its own endpoints: remove auth_url, token_url and userinfo_url, or use type oauth2", p.Type)
	}
	for key, value := range map[string]string{
		"issuer": p.Issuer, "api_url": p.APIURL, "auth_url": p.AuthURL, "token_url": p.TokenURL, "userinfo_url": p.UserinfoURL,
	} {
		if parsed, err := weburl.Parse(
			value,
		); value != "" && a.key(key).check(value, err) && parsed.Scheme == "http" &&
			!weburl.IsLoopback(parsed.Host) {
			a.key(key).warn("is http, so tokens travel in the clear: use https outside a trial")
		}
	}
}

func (p *Provider) vetTenants(a at) {
	if len(p.Tenants) == 0 {
		a.fail("is missing: list the directory (tenant) id of each organisation to admit")
		return
	}
	for i, tenant := range p.Tenants {
		p.Tenants[i] = policy.Fold(tenant)
		if !tenantID.MatchString(p.Tenants[i]) {
			a.index(i).fail("%q is not a tenant id: copy the GUID from the app registration's overview", tenant)
		}
	}
	directory := "organizations"
	if len(p.Tenants) == 1 {
		directory = p.Tenants[0]
	}
	p.Issuer = cmp.Or(p.Issuer, "https://login.microsoftonline.com/"+directory+"/v2.0")
}

func (p *Provider) vetAccounts(a at, v Vocabulary) {
	if len(p.Allow) == 0 {
		a.key("allow").fail("is missing: say who may get an account from here, such as [domain:example.com] or [anyone]")
	}
	v.list(a.key("allow"), p.Allow)
	a.key("allow").each(p.Allow, func(text string) error {
		if rule, _ := policy.ParseRule(text); slices.Contains([]string{policy.Role, policy.Permission, policy.Scope, policy.Network}, rule.Kind) {
			return errors.New("a provider does not vouch for this; use user:, domain:, group:, org: or anyone")
		}
		return nil
	})
	a.key("default_roles").each(p.DefaultRoles, v.KnownRole)
	for i, text := range p.Domains {
		if domain, err := policy.ParseDomain(text); a.key("domains").index(i).check(text, err) {
			p.Domains[i] = domain
		}
	}
	byDomain := map[string][]string{}
	for _, text := range slices.Sorted(maps.Keys(p.DomainRoles)) {
		entry := a.key("domain_roles").key(text)
		domain, err := policy.ParseDomain(text)
		entry.check(text, err)
		entry.each(p.DomainRoles[text], v.KnownRole)
		byDomain[domain] = append(byDomain[domain], p.DomainRoles[text]...)
	}
	p.DomainRoles = byDomain
}
