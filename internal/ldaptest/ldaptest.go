// Package ldaptest runs Debian's slapd and Samba on loopback, for the tests of both modules.
// It changes their entries with OpenLDAP's own tools.
package ldaptest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Both servers hold this tree, and a service account with this password.
const (
	BaseDN       = "dc=example,dc=com"
	BindPassword = "Service-secret-1"
)

const adminPassword = "Admin-secret-1"

// Need skips a test unless POSTERN_TEST_LDAP names a server, "slapd" or "samba". So a plain
// "go test" needs neither, while integration/test.sh, which names them, fails without.
func Need(t testing.TB, server string) {
	t.Helper()
	if !strings.Contains(os.Getenv("POSTERN_TEST_LDAP"), server) {
		t.Skipf("set POSTERN_TEST_LDAP=%s to test against the real server", server)
	}
}

// Server is what the two have in common.
type Server struct {
	// URL offers StartTLS. CA is the file of the authority behind that and SecureURL.
	URL, SecureURL, CA string

	t       testing.TB
	dir     string
	admin   string
	command []string
	process *exec.Cmd
	exited  chan struct{}
}

func newServer(t testing.TB, address net.IP) *Server {
	dir, err := os.MkdirTemp("", "postern-ldap") // t.TempDir is too long for the name of a socket
	s := &Server{t: t, dir: dir}
	s.must(err)
	t.Cleanup(func() {
		s.Stop()
		_ = os.RemoveAll(dir)
	})
	s.certify(address)
	return s
}

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Server) write(name, content string) string {
	s.must(os.WriteFile(s.path(name), []byte(content), 0o600))
	return s.path(name)
}

// certify writes ca.pem, and cert.pem and key.pem for an address.
func (s *Server) certify(address net.IP) {
	write := func(name, kind string, der []byte, err error) string {
		s.must(err)
		return s.write(name, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	s.must(err)
	since := time.Now().Add(-time.Hour)
	until := time.Now().Add(24 * time.Hour)
	root := &x509.Certificate{Subject: pkix.Name{CommonName: "CA"}, NotBefore: since, NotAfter: until, IsCA: true, BasicConstraintsValid: true}
	leaf := &x509.Certificate{Subject: pkix.Name{CommonName: "directory"}, NotBefore: since, NotAfter: until, IPAddresses: []net.IP{address}}
	der, err := x509.CreateCertificate(rand.Reader, root, root, key.Public(), key)
	s.CA = write("ca.pem", "CERTIFICATE", der, err)
	der, err = x509.CreateCertificate(rand.Reader, leaf, root, key.Public(), key)
	write("cert.pem", "CERTIFICATE", der, err)
	der, err = x509.MarshalPKCS8PrivateKey(key)
	write("key.pem", "PRIVATE KEY", der, err)
}

func (s *Server) run(stdin, program string, args ...string) string {
	s.t.Helper()
	command := exec.Command(program, args...)
	command.Stdin = strings.NewReader(stdin)
	command.Env = append(os.Environ(), "LDAPTLS_CACERT="+s.CA)
	output, err := command.CombinedOutput()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", program, err, output[max(0, len(output)-4000):])
	}
	return string(output)
}

// Start starts the server again, with its entries and its addresses.
func (s *Server) Start() {
	s.t.Helper()
	log, err := os.OpenFile(s.path("log"), os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	s.must(err)
	process := exec.Command(s.command[0], s.command[1:]...)
	exited := make(chan struct{})
	process.Stdout = log
	process.Stderr = log
	if err := process.Start(); err != nil {
		s.t.Fatalf("%v: integration/test.sh installs what the tests need", err)
	}
	s.process = process
	s.exited = exited
	go func() {
		_ = process.Wait()
		_ = log.Close()
		close(exited)
	}()
	for deadline := time.After(time.Minute); !accepts(s.URL) || !accepts(s.SecureURL); {
		select {
		case <-exited:
			s.t.Fatalf("%s exited:\n%s", s.command[0], s.Log())
		case <-deadline:
			s.t.Fatalf("%s never listened:\n%s", s.command[0], s.Log())
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func accepts(url string) bool {
	_, address, _ := strings.Cut(url, "://")
	connection, err := net.Dial("tcp", address)
	return err == nil && connection.Close() == nil
}

// Stop ends the server, so that it refuses connections.
func (s *Server) Stop() {
	if s.process == nil {
		return
	}
	_ = s.process.Process.Signal(syscall.SIGTERM)
	_ = s.process.Process.Signal(syscall.SIGCONT) // it may have ended already
	select {
	case <-s.exited:
	case <-time.After(10 * time.Second):
		_ = s.process.Process.Kill()
		<-s.exited
	}
}

// Freeze makes the server take connections and never answer, until Stop.
func (s *Server) Freeze() {
	s.must(s.process.Process.Signal(syscall.SIGSTOP))
	time.Sleep(100 * time.Millisecond) // a signal takes a moment to reach every thread
}

// Log returns all that the server has printed.
func (s *Server) Log() string {
	log, err := os.ReadFile(s.path("log"))
	s.must(err)
	return string(log)
}

// Apply makes the changes of some LDIF records, as the admin. One with no changetype adds.
func (s *Server) Apply(records ...string) {
	s.t.Helper()
	s.run(strings.Join(records, "\n"), "ldapmodify", "-a", "-x", "-H", s.SecureURL, "-D", s.admin, "-w", adminPassword)
}

// Record spells an LDIF record, of attributes and values by turns.
func Record(dn string, pairs ...string) string {
	record := line("dn", dn)
	for i := 0; i < len(pairs); i += 2 {
		record += line(pairs[i], pairs[i+1])
	}
	return record
}

func line(attribute, value string) string {
	return attribute + ":: " + base64.StdEncoding.EncodeToString([]byte(value)) + "\n"
}

// Set replaces an attribute's values. With none, it removes the attribute.
func (s *Server) Set(dn, attribute string, values ...string) {
	s.t.Helper()
	record := Record(dn) + "changetype: modify\nreplace: " + attribute + "\n"
	for _, value := range values {
		record += line(attribute, value)
	}
	s.Apply(record)
}

// Rename gives an entry a new first part, such as "uid=sam", and returns its DN. The old one must hold no comma.
func (s *Server) Rename(dn, first string) string {
	s.t.Helper()
	s.Apply(Record(dn) + "changetype: modrdn\n" + line("newrdn", first) + "deleteoldrdn: 1\n")
	_, parent, _ := strings.Cut(dn, ",")
	return first + "," + parent
}

// Delete removes an entry.
func (s *Server) Delete(dn string) {
	s.t.Helper()
	s.Apply(Record(dn) + "changetype: delete\n")
}

func inDN(value string) string {
	return strings.NewReplacer(
		`\`,
		`\5C`,
		`,`,
		`\2C`,
		`+`,
		`\2B`,
		`"`,
		`\22`,
		`<`,
		`\3C`,
		`>`,
		`\3E`,
		`;`,
		`\3B`,
		`=`,
		`\3D`,
		`#`,
		`\23`,
	).Replace(
		value,
	)
}

func each(attribute string, values []string) (pairs []string) {
	for _, value := range values {
		pairs = append(pairs, attribute, value)
	}
	return pairs
}
