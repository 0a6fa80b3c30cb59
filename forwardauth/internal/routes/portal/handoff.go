package portal

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
)

const maxFailedHandoffs = 2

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

// handOff sends someone who is signed in back to a site, or ends a loop on a page that names its cause.
func (p *Portal) handOff(v *web.Visit, to *destination) (err error) {
	host, code := to.target.Host, ""
	shared := p.env.Settings.SharesCookie(host)
	switch {
	case to.Failures >= maxFailedHandoffs:
		return looping(host, cookieLost)
	case to.State == "": // a link, not a denial
	case shared:
		err = p.sessions.CompleteTrip(v.Context(), v.Login, to.target)
	case to.State == gate.SharedState:
		return looping(host, `It waits for a domain cookie, and the login server's "cookie_domains" does not cover it.`)
	default:
		code, err = p.sessions.IssueCode(v.Context(), v.Login, to.target, to.State)
	}
	switch {
	case errors.Is(err, session.ErrLooping):
		return looping(host, cmp.Or(loopCauses[to.Why], cookieLost))
	case err != nil:
		return err
	case shared:
		return cmp.Or[error](p.setDomainCookie(v), web.Detour(to.target.String()))
	}
	return web.Detour(to.Return(to.target, code))
}
