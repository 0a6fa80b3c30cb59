package standalone

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newPair returns a certificate that holds from one hour to another, counted from now.
func newPair(t *testing.T, from, until int) (certificate, key string) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	must(t, err)
	fields := &x509.Certificate{NotBefore: time.Now().Add(time.Duration(from) * time.Hour), NotAfter: time.Now().Add(time.Duration(until) * time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, fields, fields, public, private)
	must(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}))
}

func writePair(t *testing.T, certificate, key string) *forwardauth.TLS {
	dir := t.TempDir()
	files := &forwardauth.TLS{Cert: filepath.Join(dir, "a.pem"), Key: filepath.Join(dir, "a.key")}
	must(t, errors.Join(os.WriteFile(files.Cert, []byte(certificate), 0o600), os.WriteFile(files.Key, []byte(key), 0o600)))
	return files
}

func TestWhatIsWrongWithAPair(t *testing.T) {
	certificate, key := newPair(t, -1, 1)
	old, oldKey := newPair(t, -2, -1)
	early, earlyKey := newPair(t, 1, 2)
	for _, c := range [][3]string{
		{certificate, key, "<nil>"},
		{key + certificate, key + certificate, "<nil>"},
		{"\ufeff" + strings.ReplaceAll(certificate, "\n", "\r\n"), key, "<nil>"},
		{key, certificate, "a.pem holds no certificate in PEM form\ntls.key: "},
		{certificate, "", "a.key holds no private key"},
		{certificate, oldKey, "are not a pair: private key does not match"},
		{certificate + old[:100], key, "a.pem is cut short"},
		{certificate + strings.ReplaceAll(oldKey, "PRIVATE KEY", "CERTIFICATE"), key, "a.pem holds a damaged certificate"},
		{certificate, strings.ReplaceAll(key, "PRIVATE", "ENCRYPTED PRIVATE"), "a.key has a passphrase"},
		{old, oldKey, "tls.cert: expired at"},
		{early, earlyKey, "tls.cert: is not valid until"},
	} {
		if got := fmt.Sprint(checkPair(writePair(t, c[0], c[1]))); !strings.Contains(got, c[2]) {
			t.Errorf("got %q, want %q", got, c[2])
		}
	}
}

func TestAnExpiredPairStartsButReplacesNoGoodOne(t *testing.T) {
	certificate, key := newPair(t, -1, 1)
	old, oldKey := newPair(t, -2, -1)
	good := writePair(t, certificate, key)
	expired := writePair(t, old, oldKey)
	s := &server{log: zap.NewNop(), started: forwardauth.Config{TLS: expired}}
	for _, files := range []*forwardauth.TLS{expired, expired, good} {
		pair, err := s.nextPair(files)
		must(t, err)
		s.pair.Store(pair)
	}
	if _, err := s.nextPair(expired); err == nil {
		t.Error("it replaced a good one")
	}
	if pair, err := s.nextPair(nil); pair != s.pair.Load() || err != nil {
		t.Errorf("a config without tls took the pair away: %v", err)
	}
}

const shortTimeout = 500 * time.Millisecond

func serveTLS(t *testing.T, server *http.Server, writeTimeout time.Duration) (address string) {
	certificate, key := newPair(t, -1, 1)
	pair, err := readPair(writePair(t, certificate, key))
	must(t, err)
	listener, err := listen("tcp", "127.0.0.1:0")
	must(t, err)
	server.ErrorLog = newServerLog(zap.NewNop())
	configureTLS(server, func() *tls.Certificate { return pair }, writeTimeout)
	go func() { _ = server.ServeTLS(withCoarseDeadlines(t.Context(), listener), "", "") }()
	t.Cleanup(func() { _ = server.Close() })
	return listener.Addr().String()
}

func TestSlowAndIdleClientsAreCutOffUnderTLS(t *testing.T) {
	t.Parallel()
	address := serveTLS(t, &http.Server{Handler: http.NotFoundHandler(), ReadTimeout: shortTimeout, IdleTimeout: shortTimeout}, time.Minute)
	const request, preface = "GET / HTTP/1.1\r\nHost: a\r\n\r\n", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00"
	for _, c := range []struct {
		protocol, sent string
		answers        int
	}{{"", "", 0}, {"http/1.1", "GET / HTTP/1.1\r\nHost", 0}, {"http/1.1", request + request, 2}, {"h2", preface, 0}} {
		connection, err := net.Dial("tcp", address)
		must(t, err)
		must(t, connection.SetDeadline(time.Now().Add(20*time.Second)))
		if c.protocol != "" {
			connection = tls.Client(connection, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{c.protocol}})
		}
		_, err = io.WriteString(connection, c.sent)
		got, readErr := io.ReadAll(connection)
		_ = connection.Close()
		if err := errors.Join(err, readErr); err != nil || strings.Count(string(got), "404 Not Found") != c.answers {
			t.Errorf("after %q: got %q, %v", c.sent, got, err)
		}
	}
}

func TestAStalledStreamEndsAlone(t *testing.T) {
	t.Parallel()
	var connections atomic.Int32
	ended := make(chan error, 1)
	address := serveTLS(t, &http.Server{
		ReadTimeout: shortTimeout, IdleTimeout: time.Minute,
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				connections.Add(1)
			}
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, err := io.Copy(io.Discard, r.Body)
			for err == nil && r.URL.Path == "/endless" {
				_, err = w.Write(make([]byte, 64<<10))
			}
			ended <- err
		}),
	}, 3*shortTimeout)
	client := &http.Client{Transport: &http.Transport{ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	silent, never := io.Pipe()
	defer func() { _ = never.Close() }()
	ask := func(path string, body io.Reader) error {
		response, err := client.Post("https://"+address+path, "text/plain", body)
		must(t, err)
		defer func() { _ = response.Body.Close() }()
		if response.ProtoMajor != 2 {
			t.Fatalf("spoke %s", response.Proto)
		}
		select {
		case err = <-ended:
		case <-time.After(20 * time.Second):
			t.Fatalf("%s still holds its handler", path)
		}
		return err
	}
	if err := ask("/", silent); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a body that never comes: %v", err)
	}
	if ask("/endless", nil) == nil {
		t.Error("an answer that is never read was written")
	}
	if err := ask("/", nil); err != nil || connections.Load() != 1 {
		t.Errorf("afterwards: %v, on connection %d", err, connections.Load())
	}
}
