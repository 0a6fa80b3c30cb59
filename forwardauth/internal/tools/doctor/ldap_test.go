package doctor_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/internal/ldaptest"
)

func TestADirectory(t *testing.T) {
	ldaptest.Need(t, "slapd")
	s := ldaptest.Slapd(t)
	stopped := ldaptest.Slapd(t)
	stopped.Stop()
	sam := s.AddUser("sam", "a password")
	s.AddGroup("staff", sam)
	s.Set(sam, "employeeNumber", "7")
	s.Set(s.AddUser("kim", "a password"), "mail")
	s.Disable(s.AddUser("lee", "a password"))
	w := NewWorld(t, overHTTP)
	connect := front(w)
	examineWith := func(change func(*forwardauth.Provider)) string {
		provider := forwardauth.Provider{Name: "corp", Type: "ldap", Allow: []string{"anyone"}, CA: s.CA, LDAP: &config.Directory{
			URL: s.SecureURL, BaseDN: ldaptest.BaseDN, BindDN: ldaptest.BindDN, BindPassword: ldaptest.BindPassword,
		}}
		change(&provider)
		c := w.Config
		c.Providers = []forwardauth.Provider{provider}
		return examine(t, c, connect, "http://wiki.example.com")
	}

	healthy := examineWith(func(*forwardauth.Provider) {})
	Contains(t, "output", healthy, "ok directory corp at "+s.SecureURL+" is a standard directory", "2 could sign in, 1 with an email, 1 in a group")
	Lacks(t, "output", healthy, "FAIL", "warn directory", "client secret")

	fails := "FAIL directory corp at " + s.SecureURL
	warns := "warn directory corp at " + s.SecureURL
	for line, change := range map[string]func(*forwardauth.Provider){
		fails + ": TLS: ":                         func(p *forwardauth.Provider) { p.CA = "" },
		fails + `: it refuses "bind_dn"`:          func(p *forwardauth.Provider) { p.LDAP.BindPassword = "outdated" },
		fails + ": searching dc=elsewhere":        func(p *forwardauth.Provider) { p.LDAP.BaseDN = "dc=elsewhere" },
		fails + ": the directory's entry cannot":  func(p *forwardauth.Provider) { p.LDAP.Attributes.ID = "objectGUID" },
		"FAIL directory corp at " + stopped.URL:   func(p *forwardauth.Provider) { p.LDAP.FallbackURL = stopped.URL },
		warns + ": the directory's entry cannot":  func(p *forwardauth.Provider) { p.LDAP.Attributes.ID = "employeeNumber" },
		warns + " answers, but shows nobody":      func(p *forwardauth.Provider) { p.LDAP.UserFilter = "(title=none)" },
		warns + " shows no group for any of them": func(p *forwardauth.Provider) { p.LDAP.BaseDN = ldaptest.People },
	} {
		output := examineWith(change)
		Contains(t, "output", output, line)
		Lacks(t, "output", output, "outdated", ldaptest.BindPassword)
	}
	Equal(t, "binds as a person", s.Binds(sam), 0)
}
