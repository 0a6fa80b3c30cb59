// Package outbound makes the one kind of HTTP client that Postern calls out with.
package outbound

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// Limits on every call.
const (
	Timeout = 10 * time.Second
	MaxBody = 2 << 20
)

// NewClient returns a client that bounds time and size and follows no redirect,
// since a redirect would carry a secret somewhere that nobody configured.
// Nil authorities are the system's.
func NewClient(authorities *x509.CertPool) *http.Client {
	return &http.Client{
		Timeout:       Timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: limited{Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			DialContext:            Dial,
			TLSClientConfig:        &tls.Config{RootCAs: authorities, MinVersion: tls.VersionTLS12},
			ForceAttemptHTTP2:      true,
			IdleConnTimeout:        30 * time.Second,
			MaxResponseHeaderBytes: 64 << 10,
		}},
	}
}

// Dial reads *.localhost as browsers do (RFC 6761), which most resolvers do not.
func Dial(ctx context.Context, network, address string) (net.Conn, error) {
	if host, port, err := net.SplitHostPort(address); err == nil && strings.HasSuffix(host, ".localhost") {
		address = net.JoinHostPort("localhost", port)
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}

type limited struct{ *http.Transport }

func (l limited) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := l.Transport.RoundTrip(request)
	if err == nil {
		response.Body = http.MaxBytesReader(nil, response.Body, MaxBody)
	}
	return response, err
}

// WithoutURL strips the address from a client's error; it may hold a secret.
func WithoutURL(err error) error {
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return failed.Err
	}
	return err
}
