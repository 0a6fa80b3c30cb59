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

// What stands for a value in a filter.
const (
	TypedName      = "{name}"     // in user_filter
	PersonDN       = "{dn}"       // in group_filter
	PersonUsername = "{username}" // likewise
)

const (
	maxFilter      = 4096
	maxLDAPTimeout = 10 * time.Second // so that a call's budget holds one at each server
)

func vetDirectory(a at, d *Directory) {
	if d == nil {
		a.fail("is missing: give the directory's url and base_dn, and a bind_dn and bind_password to search with")
		return
	}
	vetLDAPServers(a, d)
	a.key("timeout").duration(&d.Timeout, 5*time.Second)
	if d.Timeout.Value() > maxLDAPTimeout {
		a.key("timeout").fail("is too long: write at most %s", Duration(maxLDAPTimeout))
	}
	if d.BindDN != "" {
		a.key("bind_password").require(d.BindPassword, "without one, a directory takes bind_dn for an anonymous visitor")
	} else if d.BindPassword != "" {
		a.key("bind_dn").fail("is missing: name the account that bind_password belongs to")
	}
	if a.key("base_dn").check(d.BaseDN, checkDN(d.BaseDN)) {
		d.GroupBaseDN = cmp.Or(d.GroupBaseDN, d.BaseDN)
		a.key("group_base_dn").check(d.GroupBaseDN, checkDN(d.GroupBaseDN))
	}
	a.key("user_filter").check(d.UserFilter, checkFilter(d.UserFilter, TypedName))
	a.key("group_filter").check(d.GroupFilter, checkFilter(d.GroupFilter, PersonDN, PersonUsername))
	vetLDAPAttributes(a.key("attributes"), d.Attributes)
}

func vetLDAPServers(a at, d *Directory) {
	vet := func(a at, text string) {
		server, ok := parseLDAPServer(text, d.StartTLS)
		switch {
		case !ok: // the message leaves it out, since it may hold a password
			a.fail("is not a directory's address: write ldaps://HOST or ldap://HOST, with a port or none, and nothing more")
		case server.Port == "3268" || server.Port == "3269":
			a.fail("is a global catalog, which does not tell who has expired, nor all their groups: use port 636 or 389")
		case server.Exposed() && d.Insecure:
			a.warn("is plain text, so passwords travel in the clear: use ldaps:// or start_tls")
		case server.Exposed():
			a.fail("would send passwords in the clear: use ldaps:// or start_tls, or set insecure on a network that you trust")
		}
	}
	if d.URL == "" {
		a.key("url").fail("is missing: write the directory's address, such as ldaps://dc.example.com")
		return
	}
	vet(a.key("url"), d.URL)
	if d.FallbackURL != "" {
		vet(a.key("fallback_url"), d.FallbackURL)
	}
	servers := d.Servers()
	if d.StartTLS && len(servers) > 0 && !slices.ContainsFunc(servers, func(s LDAPServer) bool { return s.StartTLS }) {
		a.key("start_tls").fail("has no effect on ldaps://, which is TLS from the start: remove it")
	}
	if d.Insecure && len(servers) > 0 && !slices.ContainsFunc(servers, func(s LDAPServer) bool { return !s.ImplicitTLS && !s.StartTLS }) {
		a.key("insecure").fail(`allows plain text, and never an untrusted certificate: remove it, and give the provider a "ca"`)
	}
}

func vetLDAPAttributes(a at, names LDAPAttributes) {
	attribute := regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,127}$`)
	for _, one := range [][2]string{{"id", names.ID}, {"username", names.Username}, {"email", names.Email}, {"name", names.Name}, {"group_name", names.GroupName}} {
		key := one[0]
		name := one[1]
		if name != "" && !attribute.MatchString(name) {
			a.key(key).fail("%q is not an attribute's name: write one, such as uid", name)
		}
	}
	if slices.Contains(
		[]string{"uid", "cn", "mail", "samaccountname", "userprincipalname", "entrydn", "distinguishedname"},
		policy.Fold(names.ID),
	) {
		a.key("id").warn("is a name, so whoever is given it next gets the account too: use an id that is never reused")
	}
}

func checkDN(text string) error {
	if name, err := ldap.ParseDN(text); err != nil || len(name.RDNs) == 0 {
		return errors.New("write a distinguished name, such as dc=example,dc=com")
	}
	return nil
}

// checkFilter also refuses other products' placeholders, which would quietly match nothing.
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
