package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// The placeholders of LDAP filters.
const (
	TypedName      = "{name}"     // in user_filter
	PersonDN       = "{dn}"       // in group_filter
	PersonUsername = "{username}" // in group_filter
)

const (
	maxFilter      = 4096
	maxLDAPTimeout = 10 * time.Second // so that one call has time to try both servers
)

func validateDirectory(at location, d *Directory) {
	if d == nil {
		at.fail("is missing: give the directory's url and base_dn, and a bind_dn and bind_password to search with")
		return
	}
	validateLDAPServers(at, d)
	at.key("timeout").duration(&d.Timeout, 5*time.Second)
	if d.Timeout.Value() > maxLDAPTimeout {
		at.key("timeout").fail("is too long: write at most %s", Duration(maxLDAPTimeout))
	}
	if d.BindDN != "" {
		at.key("bind_password").require(d.BindPassword, "without one, a directory takes bind_dn for an anonymous visitor")
	} else if d.BindPassword != "" {
		at.key("bind_dn").fail("is missing: name the account that bind_password belongs to")
	}
	if at.key("base_dn").check(d.BaseDN, checkDN(d.BaseDN)) {
		d.GroupBaseDN = cmp.Or(d.GroupBaseDN, d.BaseDN)
		at.key("group_base_dn").check(d.GroupBaseDN, checkDN(d.GroupBaseDN))
	}
	at.key("user_filter").check(d.UserFilter, checkFilter(d.UserFilter, TypedName))
	at.key("group_filter").check(d.GroupFilter, checkFilter(d.GroupFilter, PersonDN, PersonUsername))
	validateLDAPAttributes(at.key("attributes"), d.Attributes)
}

func validateLDAPServers(at location, d *Directory) {
	validate := func(at location, text string) {
		server, ok := parseLDAPServer(text, d.StartTLS)
		switch {
		case !ok: // the URL may contain a password, so the message does not repeat it
			at.fail("is not a directory's address: write ldaps://HOST or ldap://HOST, with a port or none, and nothing more")
		case server.Port == "3268" || server.Port == "3269":
			at.fail("is a global catalog, which does not tell who has expired, nor all their groups: use port 636 or 389")
		case server.Exposed() && d.Insecure:
			at.warn("is plain text, so passwords travel in the clear: use ldaps:// or start_tls")
		case server.Exposed():
			at.fail("would send passwords in the clear: use ldaps:// or start_tls, or set insecure on a network that you trust")
		}
	}
	if d.URL == "" {
		at.key("url").fail("is missing: write the directory's address, such as ldaps://dc.example.com")
		return
	}
	validate(at.key("url"), d.URL)
	if d.FallbackURL != "" {
		validate(at.key("fallback_url"), d.FallbackURL)
	}
	servers := d.Servers()
	if d.StartTLS && len(servers) > 0 && !slices.ContainsFunc(servers, func(s LDAPServer) bool { return s.StartTLS }) {
		at.key("start_tls").fail("has no effect on ldaps://, which is TLS from the start: remove it")
	}
	if d.Insecure && len(servers) > 0 && !slices.ContainsFunc(servers, func(s LDAPServer) bool { return !s.ImplicitTLS && !s.StartTLS }) {
		at.key("insecure").fail(`allows plain text, and never an untrusted certificate: remove it, and give the provider a "ca"`)
	}
}

func validateLDAPAttributes(at location, names LDAPAttributes) {
	attribute := regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,127}$`)
	validate := func(key, name string) {
		if name != "" && !attribute.MatchString(name) {
			at.key(key).fail("%q is not an attribute's name: write one, such as uid", name)
		}
	}
	validate("id", names.ID)
	validate("username", names.Username)
	validate("email", names.Email)
	validate("name", names.Name)
	validate("group_name", names.GroupName)
	reusable := []string{"uid", "cn", "mail", "samaccountname", "userprincipalname", "entrydn", "distinguishedname"}
	if slices.Contains(reusable, policy.Fold(names.ID)) {
		at.key("id").warn("is a name, so whoever is given it next gets the account too: use an id that is never reused")
	}
}

func checkDN(text string) error {
	if name, err := ldap.ParseDN(text); err != nil || len(name.RDNs) == 0 {
		return errors.New("write a distinguished name, such as dc=example,dc=com")
	}
	return nil
}

// checkFilter validates an LDAP filter. It refuses other products' placeholders, which would silently match nothing.
func checkFilter(filter string, placeholders ...string) error {
	if filter == "" {
		return nil
	}
	if len(filter) > maxFilter {
		return fmt.Errorf("use at most %d bytes", maxFilter)
	}
	for _, found := range regexp.MustCompile(`\{[^{}()]*\}|%[sudv]\b`).FindAllString(filter, -1) {
		if !slices.Contains(placeholders, found) {
			return fmt.Errorf("%s stands for nothing here; write %s", found, strings.Join(placeholders, " or "))
		}
	}
	if regexp.MustCompile(`\([^()=]*\{`).MatchString(filter) {
		return errors.New("a placeholder can stand only for a value, after the =")
	}
	if regexp.MustCompile(`(\*|[~<>]=)[^()]*\{|\}[^()]*\*`).MatchString(filter) {
		return errors.New("a placeholder must match exactly, or one person could pass for another; use = and no *")
	}
	if _, err := ldap.CompileFilter(filter); err != nil {
		return errors.New("write an LDAP filter with its parentheses, such as (objectClass=person)")
	}
	return nil
}

func parseLDAPServer(address string, startTLS bool) (LDAPServer, bool) {
	directory := Directory{URL: address, StartTLS: startTLS}
	servers := directory.Servers()
	if len(servers) == 0 {
		return LDAPServer{}, false
	}
	return servers[0], true
}

// HasDirectory reports whether any provider is of type ldap.
func (s *Settings) HasDirectory() bool {
	return slices.ContainsFunc(s.Providers, func(p Provider) bool { return p.Type == LDAP })
}

// TakesPasswords reports whether anyone can sign in with the password form, locally or through LDAP.
func (s *Settings) TakesPasswords() bool { return s.PasswordsOn() || s.HasDirectory() }

// DirectoryNamed returns the provider with a name if it is of type ldap, or else nil.
func (s *Settings) DirectoryNamed(name string) *Provider {
	for i := range s.Providers {
		if p := &s.Providers[i]; p.Name == name && p.Type == LDAP {
			return p
		}
	}
	return nil
}

// validateProviderLDAP validates a provider's "ldap" block, and refuses the settings that the block replaces.
func validateProviderLDAP(at location, p *Provider) {
	if p.Type != LDAP {
		if p.LDAP != nil {
			at.key("ldap").fail("has no effect on type %s: remove it, or use type ldap", p.Type)
		}
		return
	}
	validateDirectory(at.key("ldap"), p.LDAP)
	if p.Claims != (Claims{}) {
		at.key("claims").fail(`has no effect on type ldap: use "ldap.attributes"`)
	}
	if p.TrustEmail {
		at.key("trust_email").fail(`has no effect on type ldap, whose addresses count as verified: remove it, and narrow them with "domains"`)
	}
}
