package gate

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// Limits on the length of the URL to which a browser returns after a login.
const (
	// maxLongURL fits, with the other login parameters, in nginx's 8 KB for a request line.
	maxLongURL = 8050
	// maxShortURL fits, with a site cookie, in nginx's default 4 KB for the headers of a response.
	maxShortURL = 3000
	// MaxCarriedURL leaves room in 4 KB for a domain cookie with a minimal profile, or for the state of a provider login.
	MaxCarriedURL = 2700
)

// RelayParameter holds the Location header of the gate's response, for a proxy that can redirect only to a fixed host.
// The proxy writes it as "rd=location:".
const RelayParameter = "location"

var (
	// unescapedURL matches the start of a return URL that was not escaped. ingress-nginx escapes everything but the
	// origin, so only a slash after the host shows that nothing was escaped.
	unescapedURL = regexp.MustCompile(`(?:^|&)(?:url|rd)=(https?://[^/?&%]+/)`)
	// urlThenLoginParams matches a return URL without a query that is followed by Postern's own parameters, as in a link
	// that was written by hand.
	urlThenLoginParams = regexp.MustCompile(`^[^?&]*(&(again|factor|retry|state|why|rd|app)=[^&?]*)+$`)
)

// EscapeQuery repairs a query that ends in an unescaped return URL, which nginx sends because it cannot escape one.
// Everything after the start of that URL is taken to be part of it, even a parameter named "state".
func EscapeQuery(query string) string {
	if location, relayed := strings.CutPrefix(query, "rd="+RelayParameter+":"); relayed {
		return RelayParameter + "=" + url.QueryEscape(location)
	}
	match := unescapedURL.FindStringSubmatchIndex(query)
	if match == nil {
		return query
	}
	urlStart := match[2]
	if urlThenLoginParams.MatchString(query[urlStart:]) {
		return query
	}
	return query[:urlStart] + url.QueryEscape(query[urlStart:])
}

// Shorten returns a URL whole if it fits. Otherwise it drops the query and, if that is not enough, the path.
func Shorten(target weburl.URL, fits func(string) bool) string {
	if !fits(target.String()) {
		target.Query = ""
		target.Fragment = ""
	}
	if !fits(target.String()) {
		target.Path = "/"
	}
	return target.String()
}

// FitsEscaped reports whether a URL, once escaped, is short enough for every redirect of a login.
func FitsEscaped(address string) bool {
	return len(url.QueryEscape(address)) <= MaxCarriedURL
}

// WithoutCode removes a hand-off code from a URL, and reports whether the URL had one.
func WithoutCode(target weburl.URL) (weburl.URL, bool) {
	query, _, hadCode := cutParameter(target.Query, CodeParameter)
	target.Query = query
	return target, hadCode
}

// cleanURL returns the request's URL without Postern's query parameters.
func (req *guardedRequest) cleanURL() weburl.URL {
	uri, _, _ := cutParameter(req.URI, CodeParameter)
	uri, _, _ = cutParameter(uri, TokenParameter)
	target := weburl.URL{Scheme: req.Scheme, Host: req.host, Path: req.path, Query: uri[len(req.path):]}
	if req.port != weburl.DefaultPort(req.Scheme) {
		target.Port = req.port
	}
	return target
}

// returnURL returns as much of the request's URL as the proxy can carry to the login host and back.
func (g *Gate) returnURL(req *guardedRequest) string {
	limit := g.returnURLLimit(req)
	fits := func(address string) bool {
		return len(LoginParams{URL: address}.Encode()) <= len("url=")+limit
	}
	whole := req.cleanURL()
	address := Shorten(whole, fits)
	if address != whole.String() {
		const message = "a link is too long to come through the login whole: " +
			"in nginx, /authrequest?long=1 with proxy_buffer_size 16k carries 8 KB"
		g.env.Log.Warn(message, req.logFields()...)
	}
	return address
}

func (g *Gate) returnURLLimit(req *guardedRequest) int {
	switch {
	case req.LongAnswers:
		return maxLongURL
	case g.env.Settings.CookieDomain(req.host) != "" && !g.env.Settings.SharesCookie(req.host):
		// The hand-off will set a domain cookie, which is larger than a host-only one.
		return MaxCarriedURL
	default:
		return maxShortURL
	}
}
