package gate

import (
	"cmp"
	"errors"
	"net/url"
	"strconv"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
)

// CodeParameter carries a hand-off code back to a site. Its first character
// counts the failed hand-offs before it, since a browser that loops may be
// keeping no cookie to count in.
const CodeParameter = "postern_code"

// SharedState is the State of a trip on which the login host sets the domain
// cookie itself, so that no code is needed.
const SharedState = "domain"

// askForNonce is sent in place of a code when a login did not begin at the site.
const askForNonce = "start"

// MaxFailures is the number of failed hand-offs at which the login host gives up.
const MaxFailures = 2

const maxState = 64

// Why a browser was sent to sign in, for the page that ends a loop.
const (
	WhyAddress = "address"
	WhyKey     = "key"
	WhyExpired = "expired"
	WhyRefused = "refused"
	// WhyTwoHosts is for [proxy.ErrTwoHosts].
	WhyTwoHosts = "hosts"
)

// Trip is the query of /login: a browser's way there and back. The browser can
// change it, so nothing in it is trusted.
type Trip struct {
	URL          string
	State        string // the hash of the site's nonce cookie, or SharedState
	Why          string // empty if no cookie came
	Failures     int
	SecondFactor bool
}

// ParseTrip undoes Query.
func ParseTrip(query url.Values) Trip {
	short := func(name string) string { return query.Get(name)[:min(len(query.Get(name)), maxState)] }
	failures, _ := strconv.ParseUint(query.Get("retry"), 10, 3)
	return Trip{
		URL:          cmp.Or(query.Get("url"), query.Get("rd")),
		State:        short("state"),
		Why:          short("why"),
		Failures:     int(failures),
		SecondFactor: query.Get("factor") == "1",
	}
}

// Query spells the trip for a URL.
func (t Trip) Query() url.Values {
	query := url.Values{}
	for name, value := range map[string]string{"url": t.URL, "state": t.State, "why": t.Why} {
		if value != "" {
			query.Set(name, value)
		}
	}
	if t.Failures > 0 {
		query.Set("retry", strconv.Itoa(t.Failures))
	}
	if t.SecondFactor {
		query.Set("factor", "1")
	}
	return query
}

// Return is where to send the browser with a code. With none, the site will set
// its nonce and send the browser round again.
func (t Trip) Return(target weburl.URL, code string) string {
	value := strconv.Itoa(t.Failures) + code
	separator := "&"
	if code == "" {
		value = askForNonce
	}
	if target.Query == "" {
		separator = "?"
	}
	target.Query += separator + CodeParameter + "=" + value
	return target.String()
}

// Probe is where to send a browser that may be looping. It holds a last try that
// must fail: a browser with a good cookie goes on, and any other comes back with MaxFailures.
func Probe(target weburl.URL) string {
	return Trip{Failures: MaxFailures - 1}.Return(target, "probe")
}

func why(ignored error) string {
	switch {
	case ignored == nil:
		return ""
	case errors.Is(ignored, identity.ErrAddress):
		return WhyAddress
	case errors.Is(ignored, token.ErrUnknownKey):
		return WhyKey
	case errors.Is(ignored, token.ErrExpired):
		return WhyExpired
	}
	return WhyRefused
}
