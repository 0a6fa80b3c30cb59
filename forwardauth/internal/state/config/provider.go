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

func (s *Settings) validateProviders(root location, v Vocabulary) {
	list := root.key("providers")
	list.limit(len(s.Providers), maxProviders)
	seen := map[string]bool{}
	for i := range s.Providers {
		at := list.index(i)
		p := &s.Providers[i]
		at.key("name").check(p.Name, policy.CheckName(p.Name))
		at.key("name").unique(seen, policy.Fold(p.Name), "rename one")
		at.key("type").choice(&p.Type, OIDC, Google, GitHub, GitLab, Entra, OAuth2, LDAP, SAML)
		at.key("label").check(p.Label, plaintext.Check(p.Label, policy.MaxName))
		at.key("group_prefix").check(p.GroupPrefix, plaintext.Check(p.GroupPrefix, policy.MaxName))
		at.key("scopes").each(p.Scopes, policy.CheckScope)
		validateSAML(at, p)
		if p.Type != SAML {
			at.key("recheck").optionalDuration(&p.Recheck, Duration(15*time.Minute))
			at.key("recheck_grace").duration(&p.RecheckGrace, 24*time.Hour)
		}
		for _, name := range reservedAuthParams {
			if _, set := p.AuthParams[name]; set {
				at.key("auth_params").key(name).fail("is set by Postern: remove it")
			}
		}
		_, err := p.Authorities()
		at.key("ca").check(p.CA, err)
		validateProtocol(at, p)
		validateProviderLDAP(at, p)
		validateAccounts(at, p, v)
	}
	s.validateSCIM(list)
	if !s.PasswordsOn() && len(s.Providers) == 0 && s.Verifier == nil {
		root.key("passwords").fail("is off and there is no provider, so nobody could sign in: add a provider")
	}
}

func validateEndpoints(at location, p *Provider) {
	label := p.Name
	switch p.Type {
	case OIDC:
		at.key("issuer").require(p.Issuer, "write the provider's issuer URL, exactly as its discovery document has it")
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
		validateTenants(at.key("tenants"), p)
		p.APIURL = cmp.Or(p.APIURL, "https://graph.microsoft.com/v1.0")
		label = "Microsoft"
	case OAuth2:
		for key, value := range map[string]string{"auth_url": p.AuthURL, "token_url": p.TokenURL, "userinfo_url": p.UserinfoURL} {
			at.key(key).require(value, "copy it from the provider's documentation")
		}
	}
	p.Label = cmp.Or(p.Label, label)
	p.APIURL = strings.TrimRight(p.APIURL, "/")
	if p.Type != Entra && len(p.Tenants) > 0 {
		at.key("tenants").fail("has no effect on type %s: remove it, or use type entra", p.Type)
	}
	if p.Type != OAuth2 && p.AuthURL+p.TokenURL+p.UserinfoURL != "" {
		at.key("type").fail("%s finds its own endpoints: remove auth_url, token_url and userinfo_url, or use type oauth2", p.Type)
	}
	for key, value := range map[string]string{
		"issuer":       p.Issuer,
		"api_url":      p.APIURL,
		"auth_url":     p.AuthURL,
		"token_url":    p.TokenURL,
		"userinfo_url": p.UserinfoURL,
	} {
		if value == "" {
			continue
		}
		parsed, err := weburl.Parse(value)
		if !at.key(key).check(value, err) {
			continue
		}
		if parsed.Scheme == "http" && !weburl.IsLoopback(parsed.Host) {
			at.key(key).warn("is http, so tokens travel in the clear: use https outside a trial")
		}
	}
}

func validateTenants(at location, p *Provider) {
	if len(p.Tenants) == 0 {
		at.fail("is missing: list the directory (tenant) id of each organisation to admit")
		return
	}
	for i, tenant := range p.Tenants {
		p.Tenants[i] = policy.Fold(tenant)
		if !tenantID.MatchString(p.Tenants[i]) {
			at.index(i).fail("%q is not a tenant id: copy the GUID from the app registration's overview", tenant)
		}
	}
	directory := "organizations"
	if len(p.Tenants) == 1 {
		directory = p.Tenants[0]
	}
	p.Issuer = cmp.Or(p.Issuer, "https://login.microsoftonline.com/"+directory+"/v2.0")
}

func validateAccounts(at location, p *Provider, v Vocabulary) {
	if len(p.Allow) == 0 {
		at.key("allow").fail("is missing: say who may get an account from here, such as [domain:example.com] or [anyone]")
	}
	v.compileList(at.key("allow"), p.Allow)
	at.key("allow").each(p.Allow, func(text string) error {
		rule, err := policy.ParseRule(text)
		if err != nil {
			return nil // compileList has reported it
		}
		switch rule.Kind {
		case policy.Anyone, policy.SignedIn, policy.User, policy.Domain, policy.Group, policy.Org:
			return nil
		default:
			return errors.New("a provider does not vouch for this; use user:, domain:, group:, org: or anyone")
		}
	})
	at.key("default_roles").each(p.DefaultRoles, v.KnownRole)
	for i, text := range p.Domains {
		domain, err := policy.ParseDomain(text)
		if at.key("domains").index(i).check(text, err) {
			p.Domains[i] = domain
		}
	}
	byDomain := map[string][]string{}
	for _, text := range slices.Sorted(maps.Keys(p.DomainRoles)) {
		entry := at.key("domain_roles").key(text)
		domain, err := policy.ParseDomain(text)
		entry.check(text, err)
		entry.each(p.DomainRoles[text], v.KnownRole)
		byDomain[domain] = append(byDomain[domain], p.DomainRoles[text]...)
	}
	p.DomainRoles = byDomain
}

// validateProtocol validates the OAuth settings of a provider, or refuses them if its type does not use OAuth.
func validateProtocol(at location, p *Provider) {
	if p.SpeaksOAuth() {
		at.key("client_id").require(p.ClientID, "copy it from the provider")
		validateEndpoints(at, p)
		return
	}
	p.Label = cmp.Or(p.Label, p.Name)
	for key, set := range map[string]bool{
		"issuer":        p.Issuer != "",
		"client_id":     p.ClientID != "",
		"client_secret": p.ClientSecret != "",
		"scopes":        len(p.Scopes) > 0,
		"auth_params":   len(p.AuthParams) > 0,
		"tenants":       len(p.Tenants) > 0,
		"logout":        p.Logout,
		"api_url":       p.APIURL != "",
		"auth_url":      p.AuthURL != "",
		"token_url":     p.TokenURL != "",
		"userinfo_url":  p.UserinfoURL != "",
	} {
		if set {
			at.key(key).fail("has no effect on type %s: remove it", p.Type)
		}
	}
}

// validateSCIM validates the SCIM tokens. Problems are logged, so no message contains a token.
func (s *Settings) validateSCIM(providers location) {
	owners := map[string]string{}
	for i, p := range s.Providers {
		at := providers.index(i).key("scim_token")
		switch {
		case p.SCIMToken == "":
			continue
		case len(p.SCIMToken) < MinSecret:
			at.fail(`is shorter than %d characters: make one with "openssl rand -hex 32"`, MinSecret)
		case strings.ContainsFunc(p.SCIMToken, func(r rune) bool { return r <= ' ' || r > '~' }):
			at.fail("cannot be sent in a header: use visible ASCII characters, and no spaces")
		case owners[p.SCIMToken] != "":
			at.fail("is also that of %s, and the token says whose accounts are meant: give each its own", owners[p.SCIMToken])
		case p.SCIMToken == p.ClientSecret || p.SCIMToken == s.Secret:
			at.fail("is the same as another secret: give it its own")
		case p.Type == Entra && len(p.Domains) == 0 && !p.TrustEmail:
			at.warn(`brings emails that count only within "domains": list those that the tenant owns`)
		}
		owners[p.SCIMToken] = p.Name
	}
}
