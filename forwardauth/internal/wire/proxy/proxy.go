// Package proxy reads what a trusted reverse proxy says about a client's request. No other package reads a forwarding
// header.
//
// There is one way to get a [Request] for each kind of deployment: [Trust.Describe] for a subrequest to /authrequest,
// [Trust.DescribeExtAuthz] for Envoy, and [Trust.Direct] for a guard in the application's own process. [Trust.Client]
// gives the client's address for Postern's own routes.
package proxy

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// Request describes a client's request to a guarded site.
type Request struct {
	// Method is in upper case.
	Method string
	// Scheme is http or https.
	Scheme string
	// Host may include a port.
	Host string
	// URI is the path and the query, exactly as the client sent them.
	URI string
	// Client is the client's address. It is the zero value if the address is unknown.
	Client netip.Addr
	// Header holds the client's headers. Postern does not change them.
	Header http.Header
	// Certificate is the DER encoding of a client certificate whose chain and key were verified.
	Certificate []byte
	// LongAnswers says that the proxy accepts 16 KB of headers in a response, and not only nginx's default 4 KB.
	LongAnswers bool
}

// ErrTwoHosts means that X-Original-URL and Host name different hosts, as they do when ingress-nginx is used with
// auth-method. A client can cause the same headers through a proxy that sets only X-Original-URI, so they are accepted
// only if the operator has configured that.
var ErrTwoHosts = errors.New(`X-Original-URL disagrees with Host: for ingress-nginx set "request_headers: original_url"; ` +
	"any other proxy must set one of X-Original-URL and X-Original-URI, and clear the other")

// Trust knows which peers are trusted proxies, and which forwarding headers they send.
type Trust struct {
	settings *config.Settings
}

// NewTrust returns the Trust for the given settings.
func NewTrust(settings *config.Settings) Trust {
	return Trust{settings: settings}
}

// Describe reads the client's request from a subrequest to /authrequest. It reads only the configured family of
// headers, because the proxy passes on whatever a client sends in the other family.
//
// Together with an error, it returns as much of the request as it has read, for the log and the error page.
func (t Trust) Describe(r *http.Request) (Request, error) {
	if err := t.checkPeer(r); err != nil {
		return Request{}, err
	}
	query := r.URL.RawQuery
	request := Request{
		Header:      r.Header,
		LongAnswers: strings.Contains(query, "redirect=1") || strings.Contains(query, "long=1"),
	}
	headers := headerReader{header: r.Header}
	switch t.settings.RequestHeaders {
	case "original":
		t.readOriginalHeaders(r, &headers, &request)
	case "original_url":
		request.Method = headers.optional("X-Original-Method")
		request.setURL(headers.required("X-Original-Url"))
	default:
		request.Method = headers.required("X-Forwarded-Method")
		request.Scheme = Scheme(headers.required("X-Forwarded-Proto"))
		request.Host = headers.required("X-Forwarded-Host")
		request.URI = headers.required("X-Forwarded-Uri")
	}
	request.Certificate = t.readCertificate(&headers)
	if headers.err != nil {
		return request, headers.err
	}
	if strings.Contains(query, routedHostParameter) && !matchesRoutedHost(query, request.Host) {
		return request, errors.New("the request was routed by one host and names another")
	}
	client, err := t.forwardedClient(r.Header)
	if err != nil {
		return request, err
	}
	request.Client = client
	return request, nil
}

// routedHostParameter is for a proxy that routes by the host in the request line but reports the Host header. It names
// the host by which the proxy routed, and the two must agree.
const routedHostParameter = "postern_host="

// matchesRoutedHost reports whether every routedHostParameter in a query names the given host. It does not use
// url.ParseQuery, which would skip a malformed value.
func matchesRoutedHost(query, host string) bool {
	for pair := range strings.SplitSeq(query, "&") {
		escaped, found := strings.CutPrefix(pair, routedHostParameter)
		if !found {
			continue
		}
		routedHost, err := url.QueryUnescape(escaped)
		if err != nil {
			return false
		}
		if !sameHost(routedHost, host) {
			return false
		}
	}
	return true
}

// checkPeer returns an error unless the request comes from a trusted proxy.
func (t Trust) checkPeer(r *http.Request) error {
	address, trusted := t.peer(r)
	if !trusted {
		return fmt.Errorf(`the caller %s is not in "trusted_proxies"`, address)
	}
	return nil
}

// headerReader reads headers that may have only one value. It keeps the last error, to be checked after all reads.
type headerReader struct {
	header http.Header
	err    error
}

func (h *headerReader) optional(name string) string {
	values := h.header[name]
	if len(values) == 0 {
		return ""
	}
	if len(values) > 1 {
		h.err = fmt.Errorf("%s was sent more than once", name)
	}
	return values[0]
}

func (h *headerReader) required(name string) string {
	value := h.optional(name)
	if value == "" {
		h.err = fmt.Errorf(`the proxy did not send %s: check its config, and "request_headers"`, name)
	}
	return value
}

// readOriginalHeaders reads the X-Original family, in which the proxy sends either the whole URL or only the URI.
func (t Trust) readOriginalHeaders(r *http.Request, headers *headerReader, request *Request) {
	request.Method = headers.optional("X-Original-Method")
	fullURL := headers.optional("X-Original-Url")
	if fullURL == "" {
		request.Scheme = "http"
		if t.settings.Secure {
			request.Scheme = "https"
		}
		request.Host = r.Host
		request.URI = headers.required("X-Original-Uri")
		return
	}
	request.setURL(fullURL)

	// A proxy that sets only X-Original-URI passes on a client's X-Original-URL. So if both are there, they must agree.
	uri := headers.optional("X-Original-Uri")
	if uri == "" {
		return
	}
	if uri != request.URI {
		headers.err = errors.New("X-Original-URL disagrees with X-Original-URI and Host: have the proxy set one and clear the other")
	} else if !sameHost(request.Host, r.Host) {
		headers.err = ErrTwoHosts
	}
}

// setURL sets the scheme, the host and the URI from an absolute URL, without decoding or validating them.
func (r *Request) setURL(fullURL string) {
	scheme, rest, _ := strings.Cut(fullURL, "://")
	host, _, _ := strings.Cut(rest, "/")
	r.Scheme = Scheme(scheme)
	r.Host = host
	r.URI = rest[len(host):]
	if r.URI == "" {
		r.URI = "/"
	}
}

// sameHost compares two hosts without their ports.
func sameHost(a, b string) bool {
	hostA, _, _ := policy.SplitHost(a)
	hostB, _, _ := policy.SplitHost(b)
	return hostA == hostB
}

// Scheme normalizes the value of X-Forwarded-Proto. Traefik sends ws or wss there for a WebSocket.
func Scheme(proto string) string {
	proto = policy.Fold(proto)
	switch proto {
	case "wss":
		return "https"
	case "ws":
		return "http"
	default:
		return proto
	}
}

// readCertificate returns the client certificate that the proxy reports, if the settings name a header for it.
func (t Trust) readCertificate(headers *headerReader) []byte {
	settings := t.settings.ClientCertificates
	if settings == nil || settings.Header == "" {
		return nil
	}
	return decodeCertificate(headers.optional(settings.Header))
}

// decodeCertificate returns the DER of the first certificate in a header. nginx sends percent-encoded PEM, and Caddy
// and Traefik send base64. It returns nil for any other value.
func decodeCertificate(value string) []byte {
	text, err := url.PathUnescape(value)
	if err != nil {
		return nil
	}
	if text == "" {
		return nil
	}
	text = strings.TrimPrefix(text, "-----BEGIN CERTIFICATE-----")
	// The certificate ends at the PEM footer, or at the comma before the next certificate.
	if end := strings.IndexAny(text, "-,"); end >= 0 {
		text = text[:end]
	}
	withoutSpace := strings.Join(strings.Fields(text), "")
	der, err := base64.StdEncoding.DecodeString(withoutSpace)
	if err != nil {
		return nil
	}
	return der
}

// Direct describes a request that is guarded in the same process.
//
// It believes the forwarding headers if behindProxy is set, which means that the host server trusts its peer, or if the
// operator has listed the peer in "trusted_proxies". The default value of that list is not enough, because it is meant
// for callers of /authrequest.
func (t Trust) Direct(r *http.Request, behindProxy bool) Request {
	peer, listed := t.peer(r)
	request := Request{
		Method:      r.Method,
		Scheme:      "http",
		Host:        r.Host,
		URI:         requestURI(r),
		Client:      peer,
		Header:      r.Header,
		LongAnswers: true,
	}
	if r.TLS != nil {
		request.Scheme = "https"
		if len(r.TLS.VerifiedChains) > 0 {
			request.Certificate = r.TLS.VerifiedChains[0][0].Raw
		}
	}
	listedByOperator := listed && t.settings.ProxiesChosen
	if !behindProxy && !listedByOperator {
		return request
	}
	if protos := r.Header["X-Forwarded-Proto"]; len(protos) > 0 {
		request.Scheme = Scheme(protos[len(protos)-1])
	}
	if hops := r.Header["X-Forwarded-For"]; len(hops) > 0 {
		request.Client, _ = t.lastUntrusted(hops) // a malformed header leaves the address unknown
	}
	return request
}

// requestURI returns the path and the query exactly as they were sent.
func requestURI(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}
	// The request line held an absolute URL, or the request was not received by a server.
	return r.URL.RequestURI()
}
