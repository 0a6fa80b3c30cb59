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

// These limit how often a request without a state parameter may repeat in quick succession. Each limit
// stops a loop before the browser gives up, which it does after 20 redirects and without an explanation.
const (
	maxRepeatsIfDenied   = 1
	maxRepeatsWithCode   = 4
	maxRepeatsWithCookie = 6
)

// handOff sends a signed-in user back to a site, with the domain cookie or with a one-time code that
// the site exchanges for its own cookie. If that keeps failing, it shows a page that names the cause.
func (p *Portal) handOff(v *web.Visit, to *destination, fresh bool) error {
	host := to.target.Host
	switch {
	case to.Failures >= gate.MaxFailures:
		return errRedirectLoop(host, loopCause(to.Why))
	case to.State == "":
		return p.handOffWithoutState(v, to, fresh)
	case p.env.Settings.SharesCookie(host):
		return p.handOffWithCookie(v, to)
	case to.State == gate.SharedState:
		return errRedirectLoop(host, `It waits for a domain cookie, and the login server's "cookie_domains" does not cover it.`)
	default:
		return p.handOffWithCode(v, to)
	}
}

func (p *Portal) handOffWithCookie(v *web.Visit, to *destination) error {
	err := p.sessions.CountSharedHandoff(v.Context(), v.Login, to.target)
	if errors.Is(err, session.ErrLooping) {
		return p.probeForLoop(v, to)
	}
	if err != nil {
		return err
	}
	return p.redirectWithDomainCookie(v, to.target.String())
}

func (p *Portal) handOffWithCode(v *web.Visit, to *destination) error {
	code, err := p.sessions.IssueCode(v.Context(), v.Login, to.target, to.State)
	if errors.Is(err, session.ErrLooping) {
		return p.probeForLoop(v, to)
	}
	if err != nil {
		return err
	}
	return web.Redirect(to.CallbackURL(to.target, code))
}

func (p *Portal) redirectWithDomainCookie(v *web.Visit, address string) error {
	if err := p.setDomainCookie(v); err != nil {
		return err
	}
	return web.Redirect(address)
}

// probeForLoop lets the site decide whether the browser is in a loop. To the login host, many tabs of one URL look the
// same as a loop. The probe is a code that always fails: a browser that has the site's cookie goes on, and any other comes back.
func (p *Portal) probeForLoop(v *web.Visit, to *destination) error {
	// These two faults can affect only every other request, so the probe could succeed although the loop is real.
	if to.Why == gate.WhyAddress || to.Why == gate.WhyKey {
		return errRedirectLoop(to.target.Host, loopCause(to.Why))
	}
	err := p.sessions.CountLoopCheck(v.Context(), v.Login, to.target)
	if errors.Is(err, session.ErrLooping) {
		return errRedirectLoop(to.target.Host, loopCause(to.Why))
	}
	if err != nil {
		return err
	}
	return p.redirectWithDomainCookie(v, gate.LoopCheckURL(to.target))
}

// handOffWithoutState handles a request that has no state from the site. It comes from a plain link, or from a proxy
// that drops the gate's Location header. No code is issued, because there is no nonce to bind the code to.
func (p *Portal) handOffWithoutState(v *web.Visit, to *destination, fresh bool) error {
	target, cameBack := gate.WithoutCode(to.target)
	shared := p.env.Settings.SharesCookie(target.Host)
	if cameBack && !shared {
		return p.errLocationLost(target.Host)
	}
	// This only predicts the site's decision, since the site may see another client address.
	// It never grants access, and it leads to a denial only once the browser is in a loop.
	verdict := p.env.Snapshot().FindURL(target).Decide(policy.Request{
		Method:  http.MethodGet,
		Path:    cmp.Or(target.Path, "/"),
		Address: v.Address,
		Who:     p.sessions.Subject(v.Login),
	})
	if verdict.Outcome == policy.StepUp && !v.Login.SecondFactor {
		return p.handleNotAllowed(v, to, policy.StepUp)
	}

	if !fresh {
		denied := verdict.Outcome != policy.Allow
		err := p.sessions.CountLink(v.Context(), v.Login, target, maxRepeats(denied, shared))
		if errors.Is(err, session.ErrLooping) {
			switch {
			case denied:
				return p.showDenied(v, to, verdict)
			case shared:
				return errRedirectLoop(target.Host, domainCookieUnseen+locationAdvice(p.env.Settings.URL))
			default:
				return p.errLocationLost(target.Host)
			}
		}
		if err != nil {
			return err
		}
	}
	if shared {
		return p.redirectWithDomainCookie(v, target.String())
	}
	return web.Redirect(to.CallbackURL(target, ""))
}

func maxRepeats(denied, sharesCookie bool) int {
	switch {
	case denied:
		return maxRepeatsIfDenied
	case sharesCookie:
		return maxRepeatsWithCookie
	default:
		return maxRepeatsWithCode
	}
}

// relay redirects to the gate's Location header on behalf of a proxy that can only redirect to the login host.
func (p *Portal) relay(v *web.Visit) error {
	location := v.Form.Get(gate.RelayParameter)
	if location == "" {
		return refusal.New(http.StatusUnauthorized, "The site wants a login or a token. If you opened it in a browser, "+
			`its proxy did not fill in Postern's Location header: in ingress-nginx, put Location first in "auth-response-headers".`)
	}
	to, err := p.destination(v, gate.LoginParams{URL: location})
	if err != nil {
		return err
	}
	return web.Redirect(to.target.String())
}
