package portal

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/gate"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/token"
	"github.com/postern/postern/forwardauth/internal/web"
)

// A browser gives up after 20 redirects and explains nothing. These limits stop
// a loop well before that.
const (
	maxFailedHandoffs = 2
	maxTrips          = 3
	tripWindow        = 10 * time.Second
)

var loopCauses = map[string]string{
	gate.WhyAddress: "Your address differs between requests, and session.bind_ip ties the cookie to one. " +
		"The login host and the site must see the same address: check trusted_proxies, and IPv4 against IPv6.",
	gate.WhyKey:     `The site does not know the key that signed its cookie. Give its verifier a new file from "postern key export".`,
	gate.WhyExpired: "The site finds its new cookie expired. The clocks of the two servers differ.",
	gate.WhyRefused: `The site refuses its new cookie. Both must have the same "url", "cookie_domains" and store.`,
}

const cookieLost = "The site's cookie never comes back. Either this browser blocks cookies for it, " +
	"or its proxy does not pass on the Set-Cookie header of Postern's answer."

func looping(host, cause string) error {
	return refusal.New(http.StatusBadRequest, "You are signed in, but %s keeps sending you back here.\n\n%s", host, cause)
}

func errDomainsDiffer(host string) error {
	return looping(host, `It waits for a domain cookie, and the login server's "cookie_domains" does not cover it.`)
}

// endLoop refuses a trip that has been made too often. A lost nonce is counted
// in the URL by the gate; a lost or refused site cookie is counted here.
func (p *Portal) endLoop(v *web.Visit, to *destination) error {
	if to.Failures >= maxFailedHandoffs {
		return looping(to.target.Host, cookieLost)
	}
	if to.State == "" { // a link, not a denial
		return nil
	}
	// A new login starts a new count.
	trip, trips := token.ShortHash(to.URL+to.State+v.Login.AuthenticatedAt.UTC().Truncate(time.Millisecond).String()), 0
	if count, same := strings.CutPrefix(p.Cookies.Trips.Get(v.Header), trip); same {
		trips, _ = strconv.Atoi(count)
	}
	if trips >= maxTrips {
		p.Cookies.Trips.Clear(v.W)
		return looping(to.target.Host, cmp.Or(loopCauses[to.Why], cookieLost))
	}
	p.Cookies.Trips.Set(v.W, trip+strconv.Itoa(trips+1), tripWindow)
	return nil
}

// browserCookie returns the cookie that marks this browser, and sets it if need be.
func (p *Portal) browserCookie(v *web.Visit) string {
	value := p.Cookies.Browser.Get(v.Header)
	if value == "" {
		value = token.Random()
		p.Cookies.Browser.Set(v.W, value, 0)
	}
	return value
}

// errCookiesDropped is for a browser that came back without the cookie just set.
func (p *Portal) errCookiesDropped() error {
	return refusal.Invalid("This browser did not keep Postern's cookie, so it cannot stay signed in. "+
		"Allow cookies, and open the page at exactly %s: over plain http, a Secure cookie is dropped.", p.Settings.URL)
}
