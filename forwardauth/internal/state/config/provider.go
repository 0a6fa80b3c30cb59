package config

import (
	"cmp"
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

var (
	tenantID           = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
	reservedAuthParams = []string{
		"client_id", "client_secret", "redirect_uri", "response_type", "response_mode",
		"scope", "state", "nonce", "code_challenge", "code_challenge_method",
	}
)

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
		vetSAML(a, p)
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
		vetProtocol(a, p)
		vetProviderLDAP(a, p)
		vetAccounts(a, p, v)
	}
	s.vetSCIM(list)
	if !s.PasswordsOn() && len(s.Providers) == 0 && s.Verifier == nil {
		root.key("passwords").fail("is off and there is no provider, so nobody could sign in: add a provider")
	}
}

func vetEndpoints(a at, p *Provider) {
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
		vetTenants(a.key("tenants"), p)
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

func vetTenants(a at, p *Provider) {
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

func vetAccounts(a at, p *Provider, v Vocabulary) {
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
