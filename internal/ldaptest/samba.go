package ldaptest

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"unicode/utf16"
)

// In Samba's domain, EXAMPLE.
const (
	SambaBindDN = "postern@example.com"
	SambaUsers  = "CN=Users,DC=example,DC=com"
)

// sambaConfig is where provisioning writes it.
const sambaConfig = "etc/smb.conf"

// Domain is a running Active Directory domain controller.
type Domain struct{ *Server }

// Samba provisions a domain, which takes root and some seconds, and serves only its LDAP.
// The ports are fixed, so it has a loopback address of its own.
func Samba(t testing.TB) *Domain {
	t.Helper()
	address := net.IPv4(127, 17, byte(rand.IntN(256)), byte(1+rand.IntN(254)))
	s := newServer(t, address)
	s.URL = fmt.Sprintf("ldap://%s:389", address)
	s.SecureURL = fmt.Sprintf("ldaps://%s:636", address)
	s.admin = "Administrator@example.com"
	for _, port := range []string{"389", "636"} { // or the tests would talk to whatever has it
		listener, err := net.Listen("tcp", net.JoinHostPort(address.String(), port))
		if err != nil {
			t.Fatalf("%v: Samba needs root, and this machine's own slapd or samba stopped", err)
		}
		s.must(listener.Close())
	}
	blank := s.write("blank.conf", "") // or it would begin from the machine's
	provision := []string{
		"domain",
		"provision",
		"--configfile",
		blank,
		"--targetdir",
		s.dir,
		"--realm",
		"EXAMPLE.COM",
		"--domain",
		"EXAMPLE",
		"--server-role",
		"dc",
		"--host-name",
		"dc",
		"--host-ip",
		address.String(),
		"--dns-backend",
		"NONE",
		"--adminpass",
		adminPassword,
	}
	for _, option := range []string{
		"interfaces = " + address.String() + "/8", "bind interfaces only = yes", "server services = ldap",
		"tls certfile = " + s.path("cert.pem"), "tls keyfile = " + s.path("key.pem"), "tls cafile = " + s.CA,
		"pid directory = " + s.dir, "ncalrpc dir = " + s.path("ncalrpc"), "log file = " + s.path("samba.log"),
		"vfs objects = dfs_samba4 acl_xattr xattr_tdb", // a container may not write the real attributes
	} {
		provision = append(provision, "--option", option)
	}
	s.run("", "samba-tool", provision...)
	s.command = []string{
		"samba",
		"--configfile",
		s.path(sambaConfig),
		"--foreground",
		"--no-process-group",
		"--debug-stdout",
		"--model",
		"single",
	}
	s.Start()
	d := &Domain{Server: s}
	d.AddUser("postern", BindPassword)
	return d
}

// AddUser adds someone whose cn is "Example, NAME", and returns their DN.
func (d *Domain) AddUser(name, password string, more ...string) string {
	d.t.Helper()
	dn := `CN=Example\, ` + inDN(name) + "," + SambaUsers
	quoted, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(`"`+password+`"`)))
	d.must(err)
	d.Apply(
		Record(dn, append(more, "objectClass", "user", "sAMAccountName", name, "unicodePwd", string(quoted), "userAccountControl", "512")...),
	)
	return dn
}

// AddGroup adds a global security group, and returns its DN.
func (d *Domain) AddGroup(name string, members ...string) string {
	d.t.Helper()
	dn := "CN=" + inDN(name) + "," + SambaUsers
	d.Apply(Record(dn, append(each("member", members), "objectClass", "group", "sAMAccountName", name)...))
	return dn
}

// Tool runs samba-tool on the domain, and returns what it prints.
func (d *Domain) Tool(args ...string) string {
	d.t.Helper()
	return d.run("", "samba-tool", append(args, "--configfile", d.path(sambaConfig))...)
}
