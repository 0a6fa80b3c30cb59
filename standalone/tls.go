package standalone

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth"
)

// maxStreams is how many requests one HTTP/2 connection carries at once.
const maxStreams = 250

// configureTLS prepares a server for ServeTLS. Each handshake uses the certificate that current returns at that
// moment.
//
// The coarse read deadlines apply below TLS, and limit the handshake and HTTP/1.1. HTTP/2 has its own timer for each
// stream. An HTTP/2 client can also stall a response indefinitely, which would keep a retired engine open, so writes
// get a timeout too.
func configureTLS(server *http.Server, current func() *tls.Certificate, writeTimeout time.Duration) {
	server.TLSConfig = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return current(), nil }}
	server.WriteTimeout = writeTimeout
	server.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: maxStreams, WriteByteTimeout: writeTimeout}
}

// nextPair reads the certificate and key to use with a new config. Whether TLS is on is fixed at startup.
func (s *server) nextPair(files *forwardauth.TLS) (*tls.Certificate, error) {
	current := s.pair.Load()
	if s.started.TLS == nil || files == nil {
		return current, nil
	}
	next, err := readPair(files)
	if err != nil {
		return nil, err
	}
	// A certificate outside its validity period never replaces a valid one. Without a valid one, use it and warn.
	if err := checkDates(next); err != nil {
		if current != nil && checkDates(current) == nil {
			return nil, err
		}
		s.log.Warn("a proxy that verifies the certificate will refuse it", zap.Error(err))
	}
	return next, nil
}

// checkPair validates the certificate and key files, if TLS is configured.
func checkPair(files *forwardauth.TLS) error {
	if files == nil {
		return nil
	}
	pair, err := readPair(files)
	if err != nil {
		return err
	}
	return checkDates(pair)
}

// readPair reads the certificate and key. It is separate from config validation, so that a failed renewal does not
// break "health" and the other commands while the server still runs with the old certificate.
func readPair(files *forwardauth.TLS) (*tls.Certificate, error) {
	// Read both files first, so that one error names the problems of both.
	chain, chainErr := readPEM("tls.cert", files.Cert, "CERTIFICATE")
	key, keyErr := readPEM("tls.key", files.Key, "PRIVATE KEY")
	if err := errors.Join(chainErr, keyErr); err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fmt.Errorf("tls: %s and %s are not a pair: %s", files.Cert, files.Key, strings.TrimPrefix(err.Error(), "tls: "))
	}
	for _, der := range pair.Certificate {
		parsed, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, fmt.Errorf("tls.cert: %s holds a damaged certificate: %w", files.Cert, err)
		}
		if pair.Leaf == nil { // GODEBUG can have X509KeyPair leave it out
			pair.Leaf = parsed
		}
	}
	return &pair, nil
}

// readPEM reads a file that must contain a PEM block of the given kind.
func readPEM(setting, path, kind string) ([]byte, error) {
	data, err := readSmallFile(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	text := decodeText(data)
	blocks := 0
	found := false
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		blocks++
		if !strings.HasSuffix(block.Type, kind) {
			continue
		}
		found = true
		if strings.Contains(block.Type+block.Headers["Proc-Type"], "ENCRYPTED") {
			return nil, fmt.Errorf(`%s: %s has a passphrase: write a copy without one, with "openssl pkey"`, setting, path)
		}
	}
	switch {
	case blocks < strings.Count(text, "-----BEGIN "):
		return nil, fmt.Errorf("%s: %s is cut short or damaged: copy it again", setting, path)
	case !found:
		return nil, fmt.Errorf("%s: %s holds no %s in PEM form", setting, path, strings.ToLower(kind))
	}
	return []byte(text), nil
}

func checkDates(pair *tls.Certificate) error {
	now := time.Now()
	switch {
	case now.After(pair.Leaf.NotAfter):
		return fmt.Errorf("tls.cert: expired at %s: renew it", pair.Leaf.NotAfter.Format(time.RFC3339))
	case now.Before(pair.Leaf.NotBefore):
		return fmt.Errorf("tls.cert: is not valid until %s: check this machine's clock", pair.Leaf.NotBefore.Format(time.RFC3339))
	}
	return nil
}
