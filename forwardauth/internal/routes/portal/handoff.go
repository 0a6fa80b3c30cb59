package portal

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
)

// How often a trip without a state may repeat at once. Each figure ends a loop
// before the 20 redirects after which a browser gives up and explains nothing.
const (
	repeatsIfDenied = 1
	repeatsByCode   = 4
	repeatsByCookie = 6
)

// handOff sends someone who is signed in back to a site, or ends a loop on a page that names its cause.
func (p *Portal) handOff(v *web.Visit, to *destination, fresh bool) (err error) {
	host := to.target.Host
	code := ""
	shared := p.env.Settings.SharesCookie(host)
	switch {
	case to.Failures >= gate.MaxFailures:
		return looping(host, cmp.Or(loopCauses[to.Why], cookieLost))
	case to.State == "":
		return p.handOffUnasked(v, to, fresh)
	case shared:
		err = p.sessions.CompleteTrip(v.Context(), v.Login, to.target)
	case to.State == gate.SharedState:
		return looping(host, `It waits for a domain cookie, and the login server's "cookie_domains" does not cover it.`)
	default:
		code, err = p.sessions.IssueCode(v.Context(), v.Login, to.target, to.State)
	}
	switch {
	case errors.Is(err, session.ErrLooping):
		return p.askWhetherItLoops(v, to)
	case err != nil:
		return err
	case shared:
		return cmp.Or[error](p.setDomainCookie(v), web.Detour(to.target.String()))
	}
	return web.Detour(to.Return(to.target, code))
}

// askWhetherItLoops lets the site decide: from here, many tabs of one URL look like a loop.
func (p *Portal) askWhetherItLoops(v *web.Visit, to *destination) error {
	err := session.ErrLooping
	// These two can strike every other request, and so spare the one that asks.
	if to.Why != gate.WhyAddress && to.Why != gate.WhyKey {
		err = p.sessions.CountProbe(v.Context(), v.Login, to.target)
	}
	if errors.Is(err, session.ErrLooping) {
		return looping(to.target.Host, cmp.Or(loopCauses[to.Why], cookieLost))
	} else if err != nil {
		return err
	}
	return cmp.Or[error](p.setDomainCookie(v), web.Detour(gate.Probe(to.target)))
}

// handOffUnasked serves a trip on which the site said nothing: a link, or a proxy
// that drops the gate's Location. No code is issued, as no nonce is known to bind it to.
func (p *Portal) handOffUnasked(v *web.Visit, to *destination, fresh bool) error {
	target, cameBack := gate.WithoutCode(to.target)
	shared := p.env.Settings.SharesCookie(target.Host)
	if cameBack && !shared {
		return p.errLocationLost(target.Host)
	}
	// The site may see another address, so this lets nobody in and, short of a loop, keeps nobody out.
	verdict := p.env.Snapshot().FindURL(target).Decide(policy.Request{
		Method: http.MethodGet, Path: cmp.Or(target.Path, "/"), Address: v.Address, Who: p.sessions.Subject(v.Login),
	})
	if verdict.Outcome == policy.StepUp && !v.Login.SecondFactor {
		return p.turnAway(v, to, policy.StepUp)
	}
	repeats := repeatsByCode
	denied := verdict.Outcome != policy.Allow
	if denied {
		repeats = repeatsIfDenied
	} else if shared {
		repeats = repeatsByCookie
	}
	var err error
	if !fresh {
		err = p.sessions.CountLink(v.Context(), v.Login, target, repeats)
	}
	loops := errors.Is(err, session.ErrLooping)
	switch {
	case loops && denied:
		return p.showDenied(v, to, verdict)
	case loops && shared:
		return looping(target.Host, domainCookieUnseen+passLocation(p.env.Settings.URL))
	case loops:
		return p.errLocationLost(target.Host)
	case err != nil:
		return err
	case shared:
		return cmp.Or[error](p.setDomainCookie(v), web.Detour(target.String()))
	}
	return web.Detour(to.Return(target, ""))
}

// relay follows the gate's Location for a proxy that can redirect only to the login host.
func (p *Portal) relay(v *web.Visit) error {
	location := v.Form.Get(gate.RelayParameter)
	if location == "" {
		return refusal.New(http.StatusUnauthorized, "The site wants a login or a token. If you opened it in a browser, "+
			`its proxy did not fill in Postern's Location header: in ingress-nginx, put Location first in "auth-response-headers".`)
	}
	to, err := p.destination(v, gate.Trip{URL: location})
	if err != nil {
		return err
	}
	return web.Detour(to.target.String())
}
