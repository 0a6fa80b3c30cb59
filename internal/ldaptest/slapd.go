package ldaptest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
)

// Places in slapd's tree. The policy is everyone's, and demands nothing until a test sets it to.
const (
	BindDN   = "cn=postern," + BaseDN
	People   = "ou=people," + BaseDN
	Groups   = "ou=groups," + BaseDN
	PolicyDN = "cn=policy," + BaseDN
)

// OpenLDAP is a running slapd.
type OpenLDAP struct{ *Server }

// Slapd starts one with Debian's schemas and access rules, password policies, and a service account.
// Like many a server, it takes a name with no password for an anonymous bind.
// More lines of slapd.conf for its database come before the access rules, and so prevail.
func Slapd(t testing.TB, more ...string) *OpenLDAP {
	t.Helper()
	s := newServer(t, net.IPv4(127, 0, 0, 1))
	s.URL = "ldap://" + s.freeAddress(0)
	s.SecureURL = "ldaps://" + s.freeAddress(1)
	s.admin = "cn=admin," + BaseDN
	config := s.write("slapd.conf", strings.ReplaceAll(`
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/nis.schema
include /etc/ldap/schema/inetorgperson.schema
include /etc/ldap/schema/dyngroup.schema
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload ppolicy
moduleload memberof
moduleload dynlist
TLSCertificateFile DIR/cert.pem
TLSCertificateKeyFile DIR/key.pem
allow bind_anon_dn
database mdb
directory DIR
maxsize 268435456
dbnosync
suffix `+BaseDN+`
rootdn `+s.admin+`
rootpw `+adminPassword+`
index objectClass,uid,member,uniqueMember,memberUid eq
`+strings.Join(more, "\n")+`
access to attrs=userPassword by self write by anonymous auth by * none
access to * by * read
overlay ppolicy
ppolicy_default `+PolicyDN+"\n", "DIR", s.dir))
	s.command = []string{"slapd", "-f", config, "-h", s.URL + " " + s.SecureURL, "-d", "stats"}
	s.Start()
	s.Apply(
		Record(BaseDN, "objectClass", "domain"),
		Record(People, "objectClass", "organizationalUnit"),
		Record(Groups, "objectClass", "organizationalUnit"),
		Record(PolicyDN, "objectClass", "device", "objectClass", "pwdPolicy", "pwdAttribute", "userPassword", "pwdLockout", "TRUE"),
		Record(BindDN, "objectClass", "organizationalRole", "objectClass", "simpleSecurityObject", "userPassword", BindPassword),
	)
	return &OpenLDAP{Server: s}
}

// freeAddress has an even or an odd port, below those that the kernel hands to outgoing connections.
func (s *Server) freeAddress(parity int) string {
	for range 1000 {
		address := fmt.Sprint("127.0.0.1:", 10000+2*rand.IntN(2500)+parity)
		if listener, err := net.Listen("tcp", address); err == nil {
			s.must(listener.Close())
			return address
		}
	}
	s.t.Fatal("no free port")
	return ""
}

// AddUser adds name@example.com, and returns their DN.
func (s *OpenLDAP) AddUser(name, password string) string {
	s.t.Helper()
	dn := "uid=" + inDN(name) + "," + People
	s.Apply(
		Record(dn, "objectClass", "inetOrgPerson", "objectClass", "shadowAccount", "cn", name+" Example", "givenName", name, "sn", "Example",
			"mail", strings.Map(asciiOnly, name)+"@example.com", "userPassword", password),
	)
	return dn
}

// asciiOnly is for mail, which the schema keeps to ASCII.
func asciiOnly(r rune) rune {
	if r > '~' {
		return -1
	}
	return r
}

// GroupDN returns where a group is, or would be.
func GroupDN(name string) string { return "cn=" + inDN(name) + "," + Groups }

// AddGroup adds a groupOfNames, and returns its DN.
func (s *OpenLDAP) AddGroup(name string, members ...string) string {
	s.t.Helper()
	s.Apply(Record(GroupDN(name), append(each("member", members), "objectClass", "groupOfNames")...))
	return GroupDN(name)
}

// AddPosixGroup adds a group that lists its members by uid, and returns its DN.
func (s *OpenLDAP) AddPosixGroup(name string, gid int, uids ...string) string {
	s.t.Helper()
	s.Apply(Record(GroupDN(name), append(each("memberUid", uids), "objectClass", "posixGroup", "gidNumber", fmt.Sprint(gid))...))
	return GroupDN(name)
}

// Disable locks someone out as an admin does.
func (s *OpenLDAP) Disable(dn string) {
	s.t.Helper()
	s.Set(dn, "pwdAccountLockedTime", "000001010000Z")
}

// Binds counts the attempts to bind as someone, right or wrong.
func (s *OpenLDAP) Binds(dn string) int {
	return strings.Count(s.Log(), ` BIND dn="`+dn+`" method=`)
}
