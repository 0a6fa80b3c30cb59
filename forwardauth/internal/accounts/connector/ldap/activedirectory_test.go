package ldap

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/internal/ldaptest"
)

// TestSamba shares one domain, since making it is slow.
func TestSamba(t *testing.T) {
	ldaptest.Need(t, "samba")
	d := ldaptest.Samba(t)
	client := func(t *testing.T, settings config.Directory) tester {
		settings.BindDN = ldaptest.SambaBindDN
		return clientOf(t, d.Server, settings)
	}

	t.Run("names", func(t *testing.T) {
		c := client(t, config.Directory{})
		d.AddUser("sam", secret, "userPrincipalName", "sam.e@corp.example.org", "mail", "sam@mail.example.org", "displayName", "Sam E")
		sam := c.admits("sam")
		same(t, "profile", fmt.Sprint([]string{sam.Username, sam.Email, sam.DisplayName}), "[sam sam@mail.example.org Sam E]")
		if shown := d.Tool("user", "show", "sam"); !strings.Contains(shown, "objectGUID: "+sam.ID+"\n") {
			t.Errorf("the id is %s, of:\n%s", sam.ID, shown)
		}
		for _, name := range []string{"SAM", "sam.e@corp.example.org", "sam@EXAMPLE.com", "sam@mail.example.org", `example\Sam`} {
			same(t, "id of "+name, c.admits(name).ID, sam.ID)
		}
		for _, name := range []string{`OTHER\sam`, `*\sam`, `\sam`, `EXAMPLE\`, `EXAMPLE\s*`, "sam@other.example", "@example.com", "s*", "DC$", "Domain Users"} {
			c.refuses(name, secret, connector.ErrUnknownUser)
		}
		c.refuses("sam", "wrong", connector.ErrWrongPassword)
		c.refuses("sam", "", connector.ErrWrongPassword)
		d.AddUser("twin", secret, "mail", "sam.e@corp.example.org")
		c.refuses("sam.e@corp.example.org", secret, connector.ErrAmbiguousUser)

		client(t, config.Directory{URL: d.URL, StartTLS: true}).admits("sam")
		client(t, config.Directory{URL: d.URL}).refuses("sam", secret, connector.ErrUnavailable, "demands TLS")
	})

	t.Run("renamed and removed", func(t *testing.T) {
		c := client(t, config.Directory{})
		dn := d.AddUser("kim", secret)
		id := c.admits("kim").ID
		d.Set(dn, "sAMAccountName", "kimberly")
		same(t, "id", c.admits("kimberly").ID, id)
		d.Delete(dn)
		d.AddUser("kim", secret)
		c.rechecks(c.admits("kim").ID, nil)
		c.rechecks(id, connector.ErrUnknownUser)
		c.rechecks("no guid", connector.ErrUnknownUser)
	})

	t.Run("disabled, expired and locked", func(t *testing.T) {
		c := client(t, config.Directory{})
		dn := d.AddUser("lee", secret)
		id := c.admits("lee").ID
		d.Tool("user", "disable", "lee")
		c.rechecks(id, connector.ErrAccountDisabled)
		c.refuses("lee", secret, connector.ErrAccountDisabled)
		d.Set(dn, "userAccountControl", "512")
		d.Tool("user", "setexpiry", "lee", "--days", "1")
		c.rechecks(id, nil)
		d.Tool("user", "setexpiry", "lee", "--days", "0")
		c.rechecks(id, connector.ErrAccountDisabled)
		d.Set(dn, "accountExpires", "0")

		d.Set(dn, "pwdLastSet", "0")
		c.refuses("lee", "wrong", connector.ErrWrongPassword)
		c.refuses("lee", secret, connector.ErrPasswordExpired)
		d.Set(dn, "pwdLastSet", "-1")
		c.admits("lee")

		d.Set(ldaptest.BaseDN, "lockoutThreshold", "2")
		for _, guess := range []string{"one", "two", secret} {
			c.refuses("lee", guess, connector.ErrWrongPassword)
		}
		c.rechecks(id, nil)
	})

	t.Run("groups", func(t *testing.T) {
		dn := d.AddUser("ann", secret)
		ops := d.AddGroup("ops", dn)
		d.Set(ops, "member", dn, d.AddGroup("staff", ops)) // a cycle
		d.AddGroup("wifi", "CN=Domain Users,"+ldaptest.SambaUsers)
		d.Set(d.AddGroup("newsletter", dn), "groupType", "2")
		client(t, config.Directory{}).inGroups("ann", "Domain Users|Users|ops|staff|wifi")
		client(t, config.Directory{GroupFilter: "(cn=staff)"}).inGroups("ann", "staff")
		client(t, config.Directory{GroupFilter: "(member:1.2.840.113556.1.4.1941:={dn})"}).inGroups("ann", "newsletter|ops|staff")

		var records []string
		for i := range pageSize + 10 {
			records = append(records, ldaptest.Record(fmt.Sprintf("CN=g%d,%s", i, ldaptest.SambaUsers), "objectClass", "group", "member", dn))
		}
		d.Apply(records...)
		same(t, "groups", len(client(t, config.Directory{}).admits("ann").Groups), 5+pageSize+10)
	})

	t.Run("probe", func(t *testing.T) {
		report := client(t, config.Directory{}).Probe(t.Context())[0]
		if report.Err != nil || report.Unusable != nil || report.Kind != "Active Directory" || report.People == 0 || report.WithGroups != report.People {
			t.Errorf("%+v", report)
		}
	})
}
