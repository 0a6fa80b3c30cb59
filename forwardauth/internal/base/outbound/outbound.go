// Package outbound builds the HTTP client for every call that Postern makes to another server, such as a provider, an
// app or a webhook. Start with [NewClient].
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

// NewClient returns a client with a timeout and a limit on the response size. It follows no redirects, because a
// redirect could send a secret to an address that nobody configured. If authorities is nil, it trusts the system's
// roots.
func NewClient(authorities *x509.CertPool) *http.Client {
	return &http.Client{
		Timeout:       Timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: limitedTransport{Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			DialContext:            Dial,
			TLSClientConfig:        &tls.Config{RootCAs: authorities, MinVersion: tls.VersionTLS12},
			ForceAttemptHTTP2:      true,
			IdleConnTimeout:        30 * time.Second,
			MaxResponseHeaderBytes: 64 << 10,
		}},
	}
}

// Dial opens a connection. It treats *.localhost as loopback (RFC 6761), which browsers do but most resolvers do not.
func Dial(ctx context.Context, network, address string) (net.Conn, error) {
	if host, port, err := net.SplitHostPort(address); err == nil && strings.HasSuffix(host, ".localhost") {
		address = net.JoinHostPort("localhost", port)
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}

// limitedTransport limits each response body to [MaxBody].
type limitedTransport struct{ *http.Transport }

func (l limitedTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := l.Transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	response.Body = http.MaxBytesReader(nil, response.Body, MaxBody)
	return response, nil
}

// WithoutURL removes the URL from an HTTP client's error, because the URL may contain a secret.
func WithoutURL(err error) error {
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return failed.Err
	}
	return err
}
