package proxy

import (
	"errors"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// extAuthzPrefix is what Envoy puts before the client's path.
const extAuthzPrefix = "/ext-authz"

// IsExtAuthz reports whether a request is Envoy's question about another. One
// for the login host never is: a proxy passes those on from anyone, and they
// would come from its trusted address.
func (t Trust) IsExtAuthz(r *http.Request) bool {
	if !strings.HasPrefix(r.URL.Path, extAuthzPrefix+"/") {
		return false
	}
	host, _, _ := policy.SplitHost(r.Host)
	return host != t.settings.Host
}

// DescribeExtAuthz reads a call to /ext-authz/PATH, whose method, host, path and
// query are the client's own. No header may say otherwise: a client can send any.
func (t Trust) DescribeExtAuthz(r *http.Request) (described Request, err error) {
	if err := t.vetCaller(r); err != nil {
		return described, err
	}
	uri, found := strings.CutPrefix(requestURI(r), extAuthzPrefix)
	if !found {
		return described, errors.New("the proxy's path prefix must be spelt " + extAuthzPrefix)
	}
	d := description{header: r.Header}
	described = Request{
		Method:      r.Method,
		Scheme:      Scheme(d.optional("X-Forwarded-Proto")),
		Host:        r.Host,
		URI:         uri,
		Header:      r.Header,
		LongAnswers: true,
	}
	described.Certificate = t.reportedCertificate(&d)
	if d.err != nil {
		return described, d.err
	}
	if described.Scheme == "" {
		return described, errors.New(`the proxy did not send X-Forwarded-Proto: add it to Envoy's "allowed_headers"`)
	}
	described.Client, err = t.lastUntrusted(r.Header["X-Forwarded-For"])
	return described, err
}
