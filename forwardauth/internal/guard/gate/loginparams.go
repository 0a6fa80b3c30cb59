package gate

import (
	"errors"
	"net/url"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
)

// CodeParameter is the query parameter that carries a hand-off code back to a site. The first character of its value
// is the number of hand-offs that have failed so far. The count is in the URL because a browser that is caught in a
// redirect loop may be storing no cookies.
const CodeParameter = "postern_code"

// SharedState is the value of [LoginParams.State] when the site shares a cookie domain with the login host. The login
// host then sets the domain cookie itself, and no code is needed.
const SharedState = "domain"

// MaxFailures is the number of failed hand-offs at which the login host gives up and shows an error page.
const MaxFailures = 2

const (
	// requestNonce is sent in place of a code when a login did not begin at the site, so the browser has no nonce yet.
	requestNonce = "start"
	// maxParamLength limits the "state" and "why" parameters.
	maxParamLength = 64
	// The count of failed hand-offs is limited so that it is always a single digit.
	failureCountBits = 3
	maxFailureCount  = 1<<failureCountBits - 1
)

// Values of [LoginParams.Why]. They say why a browser was sent to sign in, for the page that ends a redirect loop.
const (
	WhyAddress  = "address" // the cookie is bound to another address
	WhyKey      = "key"     // the cookie is signed with an unknown key
	WhyExpired  = "expired" // the cookie has expired
	WhyRefused  = "refused" // the cookie was rejected for another reason
	WhyTwoHosts = "hosts"   // see [proxy.ErrTwoHosts]
)

// LoginParams is the query of /login, with which the gate sends a browser to the login host. The browser can change
// it, so nothing in it is trusted.
type LoginParams struct {
	URL          string // where to return after the login
	State        string // the hash of the site's nonce cookie, or SharedState
	Why          string // why the browser's cookie was rejected; empty if it sent none
	Failures     int    // the number of hand-offs that have failed so far
	SecondFactor bool   // the site requires a second factor
}

// ParseLoginParams is the inverse of [LoginParams.Query]. It also accepts "rd" in place of "url".
func ParseLoginParams(query url.Values) LoginParams {
	truncated := func(name string) string {
		value := query.Get(name)
		return value[:min(len(value), maxParamLength)]
	}
	returnURL := query.Get("url")
	if returnURL == "" {
		returnURL = query.Get("rd")
	}
	// A malformed count is read as zero, and one that is too large as maxFailureCount.
	failures, _ := strconv.ParseUint(query.Get("retry"), 10, failureCountBits)
	return LoginParams{
		URL:          returnURL,
		State:        truncated("state"),
		Why:          truncated("why"),
		Failures:     int(failures),
		SecondFactor: query.Get("factor") == "1",
	}
}

// Query returns the parameters that are set.
func (p LoginParams) Query() url.Values {
	query := url.Values{}
	if p.URL != "" {
		query.Set("url", p.URL)
	}
	if p.State != "" {
		query.Set("state", p.State)
	}
	if p.Why != "" {
		query.Set("why", p.Why)
	}
	if p.Failures > 0 {
		query.Set("retry", strconv.Itoa(p.Failures))
	}
	if p.SecondFactor {
		query.Set("factor", "1")
	}
	return query
}

// Encode returns the parameters as a query string. Nothing may be appended to it: a long return URL goes last and
// unescaped, because escaping could triple its length. [EscapeQuery] makes such a query readable again.
func (p LoginParams) Encode() string {
	withoutURL := p
	withoutURL.URL = ""
	others := withoutURL.Query().Encode()
	if p.URL == "" {
		return others
	}
	escaped := url.QueryEscape(p.URL)
	unescapedParam := "url=" + p.URL
	if len(escaped) > MaxCarriedURL && EscapeQuery(unescapedParam) == "url="+escaped {
		return strings.TrimPrefix(others+"&"+unescapedParam, "&")
	}
	return strings.TrimSuffix("url="+escaped+"&"+others, "&")
}

// CallbackURL returns the URL that takes a browser back to target with a hand-off code. If the code is empty, the site
// will set its nonce cookie and send the browser to the login host again.
func (p LoginParams) CallbackURL(target weburl.URL, code string) string {
	value := requestNonce
	if code != "" {
		value = strconv.Itoa(p.Failures) + code
	}
	separator := "&"
	if target.Query == "" {
		separator = "?"
	}
	target.Query += separator + CodeParameter + "=" + value
	return target.String()
}

// parseCodeParameter splits a value of [CodeParameter] into the count of failed hand-offs and the code. hasCode is false
// for a value that does not start with a count, such as requestNonce.
func parseCodeParameter(value string) (failures int, code string, hasCode bool) {
	if value == "" {
		return 0, "", false
	}
	failures, err := strconv.Atoi(value[:1])
	if err != nil {
		return 0, "", false
	}
	return failures, value[1:], true
}

// LoopCheckURL returns where to send a browser that may be in a redirect loop. The URL holds an invalid code, marked as
// the last attempt. A browser with a valid site cookie goes on to the site, and any other comes back with [MaxFailures].
func LoopCheckURL(target weburl.URL) string {
	return LoginParams{Failures: MaxFailures - 1}.CallbackURL(target, "probe")
}

// whyRejected converts the reason for which a credential was rejected to a value of [LoginParams.Why].
func whyRejected(reason error) string {
	switch {
	case reason == nil:
		return ""
	case errors.Is(reason, identity.ErrAddress):
		return WhyAddress
	case errors.Is(reason, token.ErrUnknownKey):
		return WhyKey
	case errors.Is(reason, token.ErrExpired):
		return WhyExpired
	default:
		return WhyRefused
	}
}
