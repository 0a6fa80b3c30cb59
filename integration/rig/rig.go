// Package rig starts the real programs that the integration tests and the
// benchmark need, on loopback, from the shipped examples.
package rig

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// T is the part of testing.TB that a rig needs.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// Rig owns a scratch directory and the processes started in it.
type Rig struct {
	T
	Dir string
	// Commit, if set, is the one whose examples are used.
	Commit string
}

// New returns a rig that cleans up after itself.
func New(t T) *Rig {
	dir, err := os.MkdirTemp("", "postern-rig")
	r := &Rig{T: t, Dir: dir}
	r.Must(err)
	r.Must(os.Chmod(dir, 0o755)) // nginx's workers and PostgreSQL run as other users
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return r
}

// Must stops at an error.
func (r *Rig) Must(err error) {
	r.Helper()
	if err != nil {
		r.Fatalf("%v", err)
	}
}

// Root returns a path in the repository that holds the working directory.
func Root(path ...string) string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "xcaddy.sh")); err == nil {
			return filepath.Join(append([]string{dir}, path...)...)
		}
	}
	return filepath.Join(path...) // a program that the rig started, which needs none
}

// The programs that integration/test.sh builds.
var (
	Postern     = Root("bin", "postern")
	CaddyModule = Root("bin", "caddy")
	ExampleApp  = Root("integration", ".tools", "exampleapp")
)

var lastPort atomic.Int32

// Address returns a free loopback address. Its port is below those that the
// kernel hands to outgoing connections, so none takes it before it is used.
func (r *Rig) Address() string {
	lastPort.CompareAndSwap(0, int32(20000+os.Getpid()%80*100)) // short of 30000, which the examples' :3000 would match
	for range 1000 {
		address := fmt.Sprint("127.0.0.1:", lastPort.Add(1))
		if listener, err := net.Listen("tcp", address); err == nil {
			r.Must(listener.Close())
			return address
		}
	}
	r.Fatalf("no free port")
	return ""
}

// Port returns ":PORT" of an address.
func Port(address string) string { return address[strings.LastIndexByte(address, ':'):] }

// Write puts a file in the scratch directory, and returns its path.
func (r *Rig) Write(name, content string) string {
	path := filepath.Join(r.Dir, name)
	r.Must(os.WriteFile(path, []byte(content), 0o644))
	return path
}

// Read returns a file's text.
func (r *Rig) Read(path string) string {
	data, err := os.ReadFile(path)
	r.Must(err)
	return string(data)
}

// Example returns a shipped file with some texts replaced, in order. Each must be there.
func (r *Rig) Example(name string, replacements ...string) string {
	r.Helper()
	text := r.Read(Root(name))
	if r.Commit != "" {
		text = r.Run("", "git", "-C", Root(), "show", r.Commit+":"+name) + "\n"
	}
	for i := 0; i < len(replacements); i += 2 {
		if !strings.Contains(text, replacements[i]) {
			r.Fatalf("%s no longer holds %q", name, replacements[i])
		}
		text = strings.ReplaceAll(text, replacements[i], replacements[i+1])
	}
	return text
}

// Certificate writes a self-signed certificate and its key.
func (r *Rig) Certificate() (certificate, key string) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	r.Must(err)
	fields := &x509.Certificate{DNSNames: []string{"*.example.com", "*.other.test"}, NotAfter: time.Now().Add(24 * time.Hour)}
	public, err := x509.CreateCertificate(rand.Reader, fields, fields, private.Public(), private)
	r.Must(err)
	secret, err := x509.MarshalPKCS8PrivateKey(private)
	r.Must(err)
	write := func(name, kind string, der []byte) string {
		return r.Write(name, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write("tls.pem", "CERTIFICATE", public), write("tls.key", "PRIVATE KEY", secret)
}

// Command prepares a program whose own files stay in the scratch directory.
func (r *Rig) Command(program string, args ...string) *exec.Cmd {
	command := exec.Command(program, args...)
	command.Dir = r.Dir
	command.Env = append(os.Environ(), "XDG_DATA_HOME="+r.Dir, "XDG_CONFIG_HOME="+r.Dir)
	return command
}

// Run runs a program to its end, and returns its standard output.
func (r *Rig) Run(stdin, program string, args ...string) string {
	r.Helper()
	var stderr bytes.Buffer
	command := r.Command(program, args...)
	command.Stdin = strings.NewReader(stdin)
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		r.Fatalf("%s %q: %v\n%s%s", program, args, err, stdout, &stderr)
	}
	return strings.TrimSpace(string(stdout))
}

// Process is a server that a rig started.
type Process struct {
	*exec.Cmd
	rig    *Rig
	log    string
	exited chan struct{}
}

// Start runs a server, and waits until it accepts connections at an address.
func (r *Rig) Start(address, program string, args ...string) *Process {
	r.Helper()
	return r.StartCommand(address, r.Command(program, args...))
}

// StartCommand is Start for a command that was prepared.
func (r *Rig) StartCommand(address string, command *exec.Cmd) *Process {
	r.Helper()
	log, err := os.CreateTemp(r.Dir, "*.log")
	r.Must(err)
	p := &Process{command, r, log.Name(), make(chan struct{})}
	p.Stdout = log
	p.Stderr = log
	if err := p.Start(); err != nil {
		r.Fatalf("%v: integration/test.sh installs and builds what the tests need", err)
	}
	go func() {
		_, _ = p.Wait(), log.Close()
		close(p.exited)
	}()
	r.Cleanup(func() { p.Stop(syscall.SIGTERM) })
	network := "tcp"
	if strings.HasPrefix(address, "/") {
		network = "unix"
	}
	r.Eventually(command.Path+" listening", func() bool {
		select {
		case <-p.exited:
			r.Fatalf("%s exited:\n%s", command.Path, p.Log())
		default:
		}
		connection, err := net.Dial(network, address)
		return err == nil && connection.Close() == nil
	})
	return p
}

// Log returns all that the process has printed.
func (p *Process) Log() string { return p.rig.Read(p.log) }

// AwaitLog waits until the process has printed a text a number of times.
func (p *Process) AwaitLog(text string, times int) {
	p.rig.Helper()
	p.rig.Eventually("the log line "+text, func() bool { return strings.Count(p.Log(), text) >= times })
}

// Stop signals the process and waits for it to end.
func (p *Process) Stop(signal syscall.Signal) {
	_ = p.Process.Signal(signal) // it may have ended already
	select {
	case <-p.exited:
	case <-time.After(20 * time.Second):
		_ = p.Process.Kill()
		<-p.exited
	}
}

// Eventually waits for something. The bound only keeps a broken run from hanging.
func (r *Rig) Eventually(what string, done func() bool) {
	r.Helper()
	for deadline := time.Now().Add(45 * time.Second); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("never happened: %s", what)
		}
	}
}

// Nginx runs nginx with an http block.
func (r *Rig) Nginx(address, http string) *Process {
	r.Helper()
	config := r.Write("nginx.conf", `daemon off; pid nginx.pid; error_log stderr; events { worker_connections 4096; }
http {
access_log off; client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
`+http+"}\n")
	return r.Start(address, "nginx", "-e", "stderr", "-p", r.Dir, "-c", config)
}

// NginxExample returns nginx.conf.example for these addresses, with more replacements.
func (r *Rig) NginxExample(listen, postern, app string, more ...string) string {
	r.Helper()
	certificate, key := r.Certificate()
	return r.Example("nginx.conf.example", append([]string{
		"listen 443", "listen " + listen, "127.0.0.1:9090", postern, "127.0.0.1:3000", app,
		"/etc/ssl/example.com.pem", certificate, "/etc/ssl/example.com.key", key,
	}, more...)...)
}
