package proxy

import (
	"errors"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// extAuthzPrefix is what Envoy puts before the client's path.
const extAuthzPrefix = "/ext-authz"

// IsExtAuthz reports whether a request is an authorization subrequest from Envoy. A request for the login host never
// is: a proxy forwards those from anyone, so they would arrive from its trusted address.
func (t Trust) IsExtAuthz(r *http.Request) bool {
	if !strings.HasPrefix(r.URL.Path, extAuthzPrefix+"/") {
		return false
	}
	host, _, _ := policy.SplitHost(r.Host)
	return host != t.settings.Host
}

// DescribeExtAuthz reads the client's request from a subrequest to /ext-authz/PATH, which has the client's own method,
// host, path and query. No header overrides those, because Envoy passes on whatever headers a client sends.
func (t Trust) DescribeExtAuthz(r *http.Request) (Request, error) {
	if err := t.checkPeer(r); err != nil {
		return Request{}, err
	}
	uri, found := strings.CutPrefix(requestURI(r), extAuthzPrefix)
	if !found {
		return Request{}, errors.New("the proxy's path prefix must be spelt " + extAuthzPrefix)
	}
	headers := headerReader{header: r.Header}
	request := Request{
		Method:      r.Method,
		Scheme:      Scheme(headers.optional("X-Forwarded-Proto")),
		Host:        r.Host,
		URI:         uri,
		Header:      r.Header,
		LongAnswers: true,
	}
	request.Certificate = t.readCertificate(&headers)
	if headers.err != nil {
		return request, headers.err
	}
	if request.Scheme == "" {
		return request, errors.New(`the proxy did not send X-Forwarded-Proto: add it to Envoy's "allowed_headers"`)
	}
	client, err := t.lastUntrusted(r.Header["X-Forwarded-For"])
	if err != nil {
		return request, err
	}
	request.Client = client
	return request, nil
}
