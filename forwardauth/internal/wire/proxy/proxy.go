// Package proxy reads what a trusted proxy says about a request. Nothing else
// in Postern reads a forwarding header.
package proxy

import (
	"cmp"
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
	// Method is in capitals.
	Method string
	// Scheme is http or https.
	Scheme string
	// Host may have a port.
	Host string
	// URI is the path and the query as the client spelt them.
	URI string
	// Client is the client's address; zero if unknown.
	Client netip.Addr
	// Header is the client's headers. They are only read.
	Header http.Header
	// Certificate is the DER of a client certificate whose chain and key were verified.
	Certificate []byte
	// LongAnswers says that the proxy takes 16 KB of headers in an answer, not only nginx's default 4 KB.
	LongAnswers bool
}

// ErrTwoHosts is what ingress-nginx sends with auth-method. A client can have a
// proxy that sets only X-Original-URI send the very same, so it takes the operator's word.
var ErrTwoHosts = errors.New(`X-Original-URL disagrees with Host: for ingress-nginx set "request_headers: original_url"; ` +
	"any other proxy must set one of X-Original-URL and X-Original-URI, and clear the other")

// Trust knows which peers are proxies, and how they speak.
type Trust struct{ settings *config.Settings }

// NewTrust returns the trust that the settings give.
func NewTrust(settings *config.Settings) Trust { return Trust{settings: settings} }

// Describe reads the description in a call to /authrequest. It reads only the
// configured family of headers: a client can send the other.
func (t Trust) Describe(r *http.Request) (described Request, err error) {
	if err := t.vetCaller(r); err != nil {
		return described, err
	}
	d := description{header: r.Header}
	described.Header = r.Header
	described.LongAnswers = strings.Contains(r.URL.RawQuery, "redirect=1") || strings.Contains(r.URL.RawQuery, "long=1")
	switch t.settings.RequestHeaders {
	case "original":
		d.original(r, t.settings.Secure, &described)
	case "original_url":
		described.Method = d.optional("X-Original-Method")
		described.setURL(d.required("X-Original-Url"))
	default:
		described.Method = d.required("X-Forwarded-Method")
		described.Scheme = Scheme(d.required("X-Forwarded-Proto"))
		described.Host = d.required("X-Forwarded-Host")
		described.URI = d.required("X-Forwarded-Uri")
	}
	described.Certificate = t.reportedCertificate(&d)
	if d.err != nil {
		return described, d.err
	}
	// For a proxy that routes by the request line's host, and reports the Host header.
	if strings.Contains(r.URL.RawQuery, hostParameter) && !routedBy(r.URL.RawQuery, described.Host) {
		return described, errors.New("the request was routed by one host and names another")
	}
	described.Client, err = t.reportedClient(r.Header)
	return described, err
}

const hostParameter = "postern_host="

// routedBy reports that the query names no other host. url.ParseQuery would pass over a malformed one.
func routedBy(query, host string) bool {
	for pair := range strings.SplitSeq(query, "&") {
		if value, is := strings.CutPrefix(pair, hostParameter); is {
			if named, err := url.QueryUnescape(value); err != nil || !sameHost(named, host) {
				return false
			}
		}
	}
	return true
}

func (t Trust) vetCaller(r *http.Request) error {
	if address, trusted := t.peer(r); !trusted {
		return fmt.Errorf(`the caller %s is not in "trusted_proxies"`, address)
	}
	return nil
}

func (t Trust) reportedCertificate(d *description) []byte {
	if c := t.settings.ClientCertificates; c != nil && c.Header != "" {
		return decodeCertificate(d.optional(c.Header))
	}
	return nil
}

// requestURI returns the path and the query as they were spelt.
func requestURI(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}
	return r.URL.RequestURI() // the absolute form, or a request made by hand
}

// description reads headers that must each have one value, and keeps an error.
type description struct {
	header http.Header
	err    error
}

func (d *description) optional(name string) string {
	values := d.header[name]
	if len(values) > 1 {
		d.err = fmt.Errorf("%s was sent more than once", name)
	}
	if len(values) == 0 {
		return ""
	}
	return values[0]
}

func (d *description) required(name string) string {
	value := d.optional(name)
	if value == "" {
		d.err = fmt.Errorf(`the proxy did not send %s: check its config, and "request_headers"`, name)
	}
	return value
}

func (d *description) original(r *http.Request, secure bool, described *Request) {
	described.Method = d.optional("X-Original-Method")
	full := d.optional("X-Original-Url")
	if full == "" {
		described.Scheme = "http"
		described.Host = r.Host
		described.URI = d.required("X-Original-Uri")
		if secure {
			described.Scheme = "https"
		}
		return
	}
	described.setURL(full)
	// A proxy that sets only X-Original-URI passes on a client's X-Original-URL.
	if uri := d.optional("X-Original-Uri"); uri != "" && uri != described.URI {
		d.err = errors.New("X-Original-URL disagrees with X-Original-URI and Host: have the proxy set one and clear the other")
	} else if uri != "" && !sameHost(described.Host, r.Host) {
		d.err = ErrTwoHosts
	}
}

func (r *Request) setURL(full string) {
	scheme, rest, _ := strings.Cut(full, "://")
	host, _, _ := strings.Cut(rest, "/")
	r.Scheme = Scheme(scheme)
	r.Host = host
	r.URI = cmp.Or(rest[len(host):], "/")
}

func sameHost(a, b string) bool {
	a, _, _ = policy.SplitHost(a)
	b, _, _ = policy.SplitHost(b)
	return a == b
}

// Scheme reads X-Forwarded-Proto, in which Traefik marks a WebSocket.
func Scheme(proto string) string {
	proto = policy.Fold(proto)
	switch proto {
	case "wss":
		return "https"
	case "ws":
		return "http"
	}
	return proto
}

// Direct describes a request that is guarded in process. Forwarding headers
// count if the host server vouches for its peer, or the operator lists it. The
// default list does not: it is there for callers of /authrequest.
func (t Trust) Direct(r *http.Request, behindProxy bool) Request {
	described := Request{Method: r.Method, Scheme: "http", Host: r.Host, URI: requestURI(r), Header: r.Header, LongAnswers: true}
	if r.TLS != nil {
		described.Scheme = "https"
		if len(r.TLS.VerifiedChains) > 0 {
			described.Certificate = r.TLS.VerifiedChains[0][0].Raw
		}
	}
	var listed bool
	described.Client, listed = t.peer(r)
	if behindProxy || listed && t.settings.ProxiesChosen {
		if proto := r.Header["X-Forwarded-Proto"]; len(proto) > 0 {
			described.Scheme = Scheme(proto[len(proto)-1])
		}
		if hops := r.Header["X-Forwarded-For"]; len(hops) > 0 {
			described.Client, _ = t.lastUntrusted(hops) // unknown if malformed
		}
	}
	return described
}
