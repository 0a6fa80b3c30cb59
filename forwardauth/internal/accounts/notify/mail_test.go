//go:debug x509usefallbackroots=1

package notify

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"net"
	"net/http/httptest"
	"net/textproto"
	"os"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// serverTLS holds a certificate for 127.0.0.1, the only one that these tests trust.
var serverTLS *tls.Config

func TestMain(m *testing.M) {
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	serverTLS = &tls.Config{Certificates: donor.TLS.Certificates}
	roots := x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	x509.SetFallbackRoots(roots)
	os.Exit(m.Run())
}

// serveLogin speaks SMTP (RFC 3207, RFC 4954) up to AUTH, and returns how a password reached it, if one did.
func serveLogin(listener net.Listener, mode string) string {
	connection, err := listener.Accept()
	if err != nil {
		return err.Error()
	}
	defer func() { _ = connection.Close() }()
	channel := "in clear"
	text := textproto.NewConn(connection)
	encrypt := func() {
		channel = "encrypted"
		text = textproto.NewConn(tls.Server(connection, serverTLS))
	}
	if mode == "implicit" {
		encrypt()
	}
	_ = text.PrintfLine("220 ready")
	for {
		line, err := text.ReadLine()
		switch {
		case err != nil:
			return ""
		case strings.HasPrefix(line, "EHLO"):
			_ = text.PrintfLine("250-hello")
			if mode == "starttls" {
				_ = text.PrintfLine("250-STARTTLS")
			}
			_ = text.PrintfLine("250 AUTH PLAIN")
		case line == "STARTTLS" && mode == "starttls":
			_ = text.PrintfLine("220 go ahead")
			encrypt()
		case line == "AUTH PLAIN "+base64.StdEncoding.EncodeToString([]byte("\x00postern\x00right")):
			_ = text.PrintfLine("235 welcome")
			_, _ = text.ReadLine()
			_ = text.PrintfLine("221 bye")
			return channel
		case strings.HasPrefix(line, "AUTH"):
			_ = text.PrintfLine("535 bad credentials")
			return channel
		default:
			_ = text.PrintfLine("502 not implemented")
		}
	}
}

func TestMailPasswordGoesOnlyOverTLS(t *testing.T) {
	for _, c := range []struct{ name, client, server, host, password, wantError, wantSent string }{
		{"starttls", "starttls", "starttls", "127.0.0.1", "right", "", "encrypted"},
		{"implicit", "implicit", "implicit", "127.0.0.1", "right", "", "encrypted"},
		{"wrong password", "starttls", "starttls", "127.0.0.1", "wrong", "bad credentials", "encrypted"},
		{"no STARTTLS at the server", "starttls", "off", "127.0.0.1", "right", "does not support STARTTLS", ""},
		{"no TLS at the server", "implicit", "off", "127.0.0.1", "right", "TLS handshake", ""},
		{"another name's certificate, starttls", "starttls", "starttls", "localhost", "right", "certificate", ""},
		{"another name's certificate, implicit", "implicit", "implicit", "localhost", "right", "certificate", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = listener.Close() }()
			sent := make(chan string, 1)
			go func() { sent <- serveLogin(listener, c.server) }()

			_, port, _ := net.SplitHostPort(listener.Addr().String())
			server := &config.SMTP{Address: net.JoinHostPort(c.host, port), TLS: c.client, Username: "postern", Password: c.password}
			err = deliver(t.Context(), server, "login.example.com", nil)
			if (err == nil) != (c.wantError == "") || err != nil && !strings.Contains(err.Error(), c.wantError) {
				t.Errorf("got the error %v, want %q", err, c.wantError)
			}
			if got := <-sent; got != c.wantSent {
				t.Errorf("the password was sent %q, want %q", got, c.wantSent)
			}
		})
	}
}

func TestGreeting(t *testing.T) {
	for host, want := range map[string]string{
		"login.example.com": "login.example.com", "localhost": "", "127.0.0.1": "", "192.0.2.1": "[192.0.2.1]", "[2001:db8::1]": "[IPv6:2001:db8::1]",
	} {
		if got := heloName(host); got != want {
			t.Errorf("%s greets as %q, want %q", host, got, want)
		}
	}
}
