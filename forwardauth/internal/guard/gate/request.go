package gate

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// maxLoggedLength limits each client-supplied value in a log line.
const maxLoggedLength = 256

// guardedRequest is a client's request, together with what the gate has learnt about it so far.
type guardedRequest struct {
	proxy.Request
	proxyQuery string // the query of the proxy's subrequest, which is not the client's query
	now        time.Time

	// These are set by validate.
	host  string
	port  string
	path  string
	query string

	// These are set by Gate.decide.
	required  []*policy.List // the rules from ?require=; each list must match
	site      *policy.Site   // nil if no site lists the host
	preflight bool           // it is a CORS preflight request, and the site lets those through

	// These are set by Gate.authenticate.
	caller        *identity.Caller // nil for an anonymous request
	credentialErr error            // why the first rejected Postern credential was rejected
}

// validate rejects a malformed request, and splits the host and the URI of any other into their parts.
func (req *guardedRequest) validate() error {
	var ok bool
	req.host, req.port, ok = policy.SplitHost(req.Host)
	if !ok {
		return errors.New("the request's host is malformed")
	}
	switch {
	case req.Scheme != "https" && req.Scheme != "http":
		return errors.New("the request's scheme is neither http nor https")
	case req.Method != "" && !policy.IsMethod(req.Method):
		return errors.New("the request's method is malformed")
	case len(req.URI) > weburl.MaxLength:
		return errors.New("the request's URI is longer than 16 KB")
	case !strings.HasPrefix(req.URI, "/") || weburl.HasControl(req.URI):
		return errors.New("the request's URI is malformed")
	case req.Scheme == "https" && upgradesToHTTP2(req.Header["Upgrade"]):
		return errors.New("the request asks to upgrade to h2c, which no client does over https")
	}
	if req.port == "" {
		req.port = weburl.DefaultPort(req.Scheme)
	}
	req.path, req.query, _ = strings.Cut(req.URI, "?")
	req.Client = req.Client.Unmap().WithZone("")
	return nil
}

// policyRequest returns the request in the form that rules are applied to.
func (req *guardedRequest) policyRequest() policy.Request {
	request := policy.Request{
		Method:    req.Method,
		Path:      req.path,
		Address:   req.Client,
		Preflight: req.preflight,
		Require:   req.required,
	}
	if req.caller != nil {
		request.Who = &req.caller.Subject
	}
	return request
}

// upgradesToHTTP2 reports whether an Upgrade header asks for HTTP/2. After such an upgrade the proxy would relay
// further requests through the connection without asking the gate about them.
func upgradesToHTTP2(upgrade []string) bool {
	for _, value := range upgrade {
		if strings.Contains(policy.Fold(value), "h2") {
			return true
		}
	}
	return false
}

func (req *guardedRequest) isCORSPreflight() bool {
	return req.Method == http.MethodOptions && req.Header.Get("Origin") != "" && req.Header.Get("Access-Control-Request-Method") != ""
}

// isNavigation reports whether a browser is loading a page. Only then does a person see a redirect or an error page.
func isNavigation(header http.Header) bool {
	mode := header.Get("Sec-Fetch-Mode")
	// When a service worker repeats a page load with options of its own, the mode changes and the other headers do not.
	viaServiceWorker := mode == "same-origin" && header.Get("Upgrade-Insecure-Requests") == "1"
	if mode != "" && !viaServiceWorker {
		return mode == "navigate"
	}
	accept := strings.Join(header["Accept"], ",")
	return strings.Contains(policy.Fold(accept), "text/html")
}

// wantsBasicChallenge reports whether a 401 should ask for Basic authentication. A browser, which sends Sec-Fetch-Mode,
// is never asked, because it would open a password dialog over the page.
func (req *guardedRequest) wantsBasicChallenge() bool {
	return req.site != nil && req.site.Basic && req.Header.Get("Sec-Fetch-Mode") == ""
}

// logFields describes the request for the log. It leaves out the query, which may hold a secret.
func (req *guardedRequest) logFields() []zap.Field {
	fields := []zap.Field{
		zap.String("method", plaintext.Clean(req.Method, maxLoggedLength)),
		zap.String("host", plaintext.Clean(req.Host, maxLoggedLength)),
		zap.String("path", plaintext.Clean(req.path, maxLoggedLength)),
		zap.String("client", clientaddr.Text(req.Client)),
		zap.NamedError("credential", req.credentialErr),
	}
	if req.caller != nil {
		fields = append(fields, zap.String("user", req.caller.Name))
	}
	return fields
}

// cutParameter removes every occurrence of a query parameter from a URI, and returns the value of the last one.
// The rest of the URI is unchanged, byte for byte.
func cutParameter(uri, name string) (rest, value string, found bool) {
	path, query, _ := strings.Cut(uri, "?")
	if !strings.Contains(query, name) {
		return uri, "", false
	}
	var kept []string
	for pair := range strings.SplitSeq(query, "&") {
		if after, matches := strings.CutPrefix(pair, name+"="); matches {
			value = after
			found = true
		} else {
			kept = append(kept, pair)
		}
	}
	if len(kept) == 0 {
		return path, value, found
	}
	return path + "?" + strings.Join(kept, "&"), value, found
}
