package gate

import (
	"context"
	"errors"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// maxLocationAndCookie keeps an answer's headers within nginx's default 4 KB.
const maxLocationAndCookie = 3550

const nonceLifetime = time.Hour

// Redeemer turns a hand-off code into a site cookie.
type Redeemer interface {
	Redeem(ctx context.Context, code, host, nonce string, address netip.Addr, limit int) (session.SiteCookie, error)
}

// sendToLogin asks for a login. Only a navigation gets a redirect and a nonce,
// so a polling script piles up nothing.
func (g *Gate) sendToLogin(v *visit, trip Trip, reason string) Decision {
	if entry := g.env.Log.Check(zap.DebugLevel, "login required"); entry != nil {
		entry.Write(append(v.logFields(), zap.String("reason", reason))...)
	}
	d := v.denial(reason)
	if !d.navigation {
		if d.mcp {
			g.pointToOAuth(v, d)
		}
		return Decision{outcome: unauthenticated, denial: d}
	}
	if g.isLoginPage(v) {
		decision := g.refuse(v, forbidden, errors.New("the proxy guards Postern's own login page"))
		decision.denial.advice = "The proxy asks for a login on Postern's own login page, so nobody can sign in. Take the guard off that host or path: " +
			`"auth_request off;" in nginx, or the annotation enable-global-auth: "false" in ingress-nginx.`
		return decision
	}
	trip.URL = g.tripURL(v)
	trip.Why = why(v.ignored)
	if g.env.Settings.SharesCookie(v.host) {
		trip.State = SharedState
	} else {
		// Two tabs share one nonce, or the second would spoil the first's login.
		nonce := g.cookies.Nonce.Get(v.Header)
		if len(nonce) != len(token.Random()) || strings.Trim(nonce, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") != "" {
			nonce = token.Random()
		}
		trip.State = token.ShortHash(nonce)
		d.cookie = g.cookies.Nonce.With(nonce, nonceLifetime)
	}
	d.location = g.env.Settings.URL + "/login?" + trip.Link()
	return Decision{outcome: unauthenticated, denial: d}
}

// finishHandoff answers any request that carries a code, even to a public path:
// an application could pass the code on to whoever chose its nonce.
func (g *Gate) finishHandoff(ctx context.Context, v *visit, required []*policy.List) (decision Decision, handled bool) {
	_, value, found := cutParameter(v.URI, CodeParameter)
	if !found {
		return Decision{}, false
	}
	if !isNavigation(v.Header) {
		return g.sendToLogin(v, Trip{}, "only a navigation may carry "+CodeParameter), true
	}
	d := v.denial("the hand-off is complete")
	d.location = g.tripURL(v)
	room := maxLocationAndCookie - len(d.location)
	if v.LongAnswers && len(d.location) > MaxCarriedURL { // an nginx may stand before the proxy, so only at need
		room = session.MaxCookie
	}
	failures, err := strconv.Atoi(value[:min(len(value), 1)])
	counted := err == nil
	err = session.ErrBadCode
	if counted && g.codes != nil {
		var issued session.SiteCookie
		issued, err = g.codes.Redeem(ctx, value[1:], v.host, g.cookies.Nonce.Get(v.Header), v.Client, room)
		if err == nil {
			d.cookie = g.cookies.ForSite(issued.Domain).With(issued.Value, issued.Lifetime)
		}
	}
	switch {
	case err != nil && !errors.Is(err, session.ErrBadCode):
		return g.refuse(v, unavailable, err), true
	case err == nil || v.caller != nil && !v.wantsLogin(required): // the back button, or a second tab
		return Decision{outcome: handedOff, denial: d}, true
	case counted:
		failures++
	}
	return g.sendToLogin(v, Trip{Failures: min(failures, 7)}, err.Error()), true
}

// wantsLogin reports that the request's credential, good as it is, would be sent to the login host again.
func (v *visit) wantsLogin(required []*policy.List) bool {
	outcome := v.site.Decide(
		policy.Request{Method: v.Method, Path: v.path, Address: v.Client, Who: &v.caller.Subject, Require: required},
	).Outcome
	return outcome == policy.SignIn || outcome == policy.StepUp
}

func (g *Gate) isLoginPage(v *visit) bool {
	return v.path == g.env.Settings.BasePath+"/login" && v.ownURL().Origin() == g.env.Settings.Origin
}

// refuseDescription answers a call that does not say what to judge. ingress-nginx
// shows no page for a 403, so a browser that it names two hosts for is sent to one.
func (g *Gate) refuseDescription(request proxy.Request, cause error) Decision {
	decision := g.refuse(&visit{Request: request}, forbidden, cause)
	if errors.Is(cause, proxy.ErrTwoHosts) && decision.denial.navigation {
		decision.denial.location = g.env.Settings.URL + "/login?" + Trip{Why: WhyTwoHosts}.Link()
	}
	return decision
}
