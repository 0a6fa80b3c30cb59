package config

import (
	"cmp"
	"strings"
	"testing"
	"time"
)

func TestValidatingADirectory(t *testing.T) {
	for _, c := range []struct {
		given            Directory
		problem, warning string
	}{
		{given: Directory{URL: "LDAPS://[2001:db8::1]:6360/", FallbackURL: "ldap://dc2.example.com", StartTLS: true}},
		{given: Directory{URL: "ldap://127.0.0.1:3890", FallbackURL: "ldap://[::1]"}},
		{given: Directory{URL: "ldap://lldap:3890", Insecure: true}, warning: "url: is plain text"},
		{given: Directory{URL: "ldap://lldap:3890"}, problem: "url: would send passwords in the clear"},
		{given: Directory{URL: "ldap://localhost.example.com"}, problem: "url: would send passwords in the clear"},
		{given: Directory{FallbackURL: "ldap://dc2.example.com"}, problem: "fallback_url: would send passwords in the clear"},
		{given: Directory{URL: "dc.example.com:636"}, problem: "url: is not a directory's address"},
		{given: Directory{URL: "ldaps://dc.example.com/dc=example"}, problem: "url: is not a directory's address"},
		{given: Directory{URL: "ldaps://me:hunter2@dc.example.com"}, problem: "url: is not a directory's address"},
		{given: Directory{URL: "ldaps://dc.example.com:3269"}, problem: "url: is a global catalog"},
		{given: Directory{StartTLS: true}, problem: "start_tls: has no effect"},
		{given: Directory{Insecure: true}, problem: "insecure: allows plain text, and never an untrusted certificate"},
		{given: Directory{Timeout: Duration(time.Minute)}, problem: "timeout: is too long"},
		{given: Directory{BindDN: "postern@example.com", BindPassword: "hunter2"}},
		{given: Directory{BindDN: "cn=postern"}, problem: "bind_password: is missing"},
		{given: Directory{BindPassword: "hunter2"}, problem: "bind_dn: is missing"},
		{given: Directory{BaseDN: "example.com"}, problem: "base_dn: \"example.com\" will not do"},
		{given: Directory{GroupBaseDN: "groups"}, problem: "group_base_dn: \"groups\" will not do"},
		{given: Directory{UserFilter: "(&(mail=*)(|(uid={name})(mail={name}@example.com))(cn=a*))", GroupFilter: "(member:1.2.840.113556.1.4.1941:={dn})"}},
		{given: Directory{UserFilter: "uid={name}"}, problem: "with its parentheses"},
		{given: Directory{UserFilter: "(a=b)(uid={name})"}, problem: "with its parentheses"},
		{given: Directory{UserFilter: "(uid=%s)"}, problem: "%s stands for nothing here; write {name}"},
		{given: Directory{UserFilter: "(uid={input})"}, problem: "{input} stands for nothing here"},
		{given: Directory{GroupFilter: "(memberUid={name})"}, problem: "write {dn} or {username}"},
		{given: Directory{UserFilter: "({name}=x)"}, problem: "only for a value"},
		{given: Directory{UserFilter: "(uid={name}*)"}, problem: "must match exactly"},
		{given: Directory{GroupFilter: "(memberUid~={username})"}, problem: "must match exactly"},
		{given: Directory{Attributes: LDAPAttributes{Email: "mail)(uid=*"}}, problem: "attributes.email: "},
		{given: Directory{Attributes: LDAPAttributes{ID: "UID"}}, warning: "attributes.id: is a name"},
	} {
		d := c.given
		found := &report{}
		d.URL, d.BaseDN = cmp.Or(d.URL, "ldaps://dc.example.com"), cmp.Or(d.BaseDN, "dc=example,dc=com")
		validateDirectory(location{report: found}, &d)
		for got, want := range map[*Problems]string{&found.problems: c.problem, &found.warnings: c.warning} {
			if text := got.Error(); len(*got) != min(len(want), 1) || !strings.Contains(text, want) || strings.Contains(text, "hunter2") {
				t.Errorf("%+v: got %q; want %q", c.given, text, want)
			}
		}
	}
	for missing, want := range map[*Directory]int{nil: 1, {}: 2} {
		found := &report{}
		validateDirectory(location{report: found}, missing)
		if strings.Count(found.problems.Error(), "is missing") != want {
			t.Errorf("%v: %v", missing, found.problems)
		}
	}
}

func TestTheOriginOfADirectory(t *testing.T) {
	for d, want := range map[Directory]string{
		{BaseDN: "dc=example,dc=com"}: "ldap:///dc=example,dc=com",
		{BaseDN: "OU=Staff, DC=Example, DC=com", Attributes: LDAPAttributes{ID: "objectGUID"}}: "ldap:///dc=example,dc=com",
		{BaseDN: "dc=example,dc=com", Attributes: LDAPAttributes{ID: "uidNumber"}}:             "ldap:///dc=example,dc=com?uidnumber",
		{BaseDN: "o=Acme,c=US"}: "ldap:///o=acme,c=us",
	} {
		if got := d.Origin(); got != want {
			t.Errorf("%+v: %s", d, got)
		}
	}
}
