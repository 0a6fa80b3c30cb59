package gate

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// How long a return URL may be.
const (
	// maxLongURL fits, with the rest of a trip, in nginx's 8 KB for a request line.
	maxLongURL = 8050
	// maxShortURL fits, with a site cookie, in nginx's default 4 KB for an answer's headers.
	maxShortURL = 3000
	// MaxCarriedURL leaves room in 4 KB for a domain cookie with a bare profile, or for a provider's state.
	MaxCarriedURL = 2700
)

// RelayParameter holds the Location of the gate's answer, for a proxy that can
// redirect only to a fixed host. The proxy spells it as "rd=location:".
const RelayParameter = "location"

var (
	// ingress-nginx leaves the origin as it is and escapes the rest, so only a
	// slash after the host shows that nothing was escaped.
	unescapedURL = regexp.MustCompile(`(?:^|&)(?:url|rd)=(https?://[^/?&%]+/)`)
	// A link written by hand may go on with Postern's parameters, if its URL has no query.
	ownParameters = regexp.MustCompile(`^[^?&]*(&(again|factor|retry|state|why|rd|app)=[^&?]*)+$`)
)

// EscapeQuery mends a query that ends in a URL which nobody escaped, as nginx
// cannot. All that follows is that URL's own, a "state" too.
func EscapeQuery(query string) string {
	if location, relayed := strings.CutPrefix(query, "rd="+RelayParameter+":"); relayed {
		return RelayParameter + "=" + url.QueryEscape(location)
	}
	match := unescapedURL.FindStringSubmatchIndex(query)
	if match == nil || ownParameters.MatchString(query[match[2]:]) {
		return query
	}
	return query[:match[2]] + url.QueryEscape(query[match[2]:])
}

// Link spells the trip as a query to which nothing may be added. A long URL goes
// last and as it is, since escaping could treble it.
func (t Trip) Link() string {
	rest := t
	rest.URL = ""
	others := rest.Query().Encode()
	escaped := url.QueryEscape(t.URL)
	if t.URL == "" {
		return others
	}
	if plain := "url=" + t.URL; len(escaped) > MaxCarriedURL && EscapeQuery(plain) == "url="+escaped {
		return strings.TrimPrefix(others+"&"+plain, "&")
	}
	return strings.TrimSuffix("url="+escaped+"&"+others, "&")
}

// Shorten drops the query of a URL that does not fit, and then its path.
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

// FitsEscaped reports whether a URL is short enough to go anywhere.
func FitsEscaped(address string) bool { return len(url.QueryEscape(address)) <= MaxCarriedURL }

// WithoutCode removes a hand-off code from a URL, and reports whether it had one.
func WithoutCode(target weburl.URL) (_ weburl.URL, had bool) {
	target.Query, _, had = cutParameter(target.Query, CodeParameter)
	return target, had
}

// ownURL is the request's URL without Postern's parameters.
func (v *visit) ownURL() weburl.URL {
	uri, _, _ := cutParameter(v.URI, CodeParameter)
	uri, _, _ = cutParameter(uri, TokenParameter)
	target := weburl.URL{Scheme: v.Scheme, Host: v.host, Path: v.path, Query: uri[len(v.path):]}
	if v.port != weburl.DefaultPort(v.Scheme) {
		target.Port = v.port
	}
	return target
}

// returnURL is for a page's links.
func (v *visit) returnURL() string { return Shorten(v.ownURL(), FitsEscaped) }

// tripURL is as much of the request's URL as the proxy can carry to the login host and back.
func (g *Gate) tripURL(v *visit) string {
	limit := maxShortURL
	if v.LongAnswers {
		limit = maxLongURL
	} else if g.env.Settings.CookieDomain(v.host) != "" && !g.env.Settings.SharesCookie(v.host) {
		limit = MaxCarriedURL
	}
	whole := v.ownURL()
	address := Shorten(whole, func(address string) bool { return len(Trip{URL: address}.Link()) <= len("url=")+limit })
	if address != whole.String() {
		g.env.Log.Warn(
			"a link is too long to come through the login whole: in nginx, /authrequest?long=1 with proxy_buffer_size 16k carries 8 KB",
			v.logFields()...)
	}
	return address
}
