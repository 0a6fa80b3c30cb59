package gate

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// A hand-off carries a login from the login host to a site that does not share its cookies. requireLogin sets a nonce
// cookie on the site and redirects to the login host. The login host redirects back with a one-time code that is bound
// to the nonce, and finishHandoff exchanges the code for a site cookie.

const (
	// maxLocationAndCookie keeps the headers of a response within nginx's default buffer of 4 KB.
	maxLocationAndCookie = 3550
	nonceLifetime        = time.Hour
	// nonceAlphabet holds the characters of [token.Random].
	nonceAlphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
)

const adviceLoginPageGuarded = "The proxy asks for a login on Postern's own login page, so nobody can sign in. " +
	"Take the guard off that host or path: " +
	`"auth_request off;" in nginx, or the annotation enable-global-auth: "false" in ingress-nginx.`

// Redeemer exchanges a hand-off code for a site cookie of at most limit bytes.
type Redeemer interface {
	Redeem(ctx context.Context, code, host, nonce string, address netip.Addr, limit int) (session.SiteCookie, error)
}

// requireLogin returns the decision for a request that needs a login or a second factor. Only a navigation gets a
// redirect and a nonce cookie, so a script that polls gets a plain 401 and collects no cookies.
func (g *Gate) requireLogin(req *guardedRequest, params LoginParams, reason string) Decision {
	if entry := g.env.Log.Check(zap.DebugLevel, "login required"); entry != nil {
		entry.Write(append(req.logFields(), zap.String("reason", reason))...)
	}
	d := newDenial(req, reason)
	if !d.navigation {
		if d.mcp {
			g.addOAuthChallenge(req, d)
		}
		return Decision{outcome: unauthenticated, denial: d}
	}
	if g.isLoginPage(req) {
		decision := g.refuse(req, forbidden, errors.New("the proxy guards Postern's own login page"))
		decision.denial.advice = adviceLoginPageGuarded
		return decision
	}

	params.URL = g.returnURL(req)
	params.Why = whyRejected(req.credentialErr)
	if g.env.Settings.SharesCookie(req.host) {
		params.State = SharedState
	} else {
		nonce := g.nonceFor(req)
		params.State = token.ShortHash(nonce)
		d.cookie = g.cookies.Nonce.With(nonce, nonceLifetime)
	}
	d.location = g.loginURL(params)
	return Decision{outcome: unauthenticated, denial: d}
}

// nonceFor returns the browser's nonce, or a new one if it has no well-formed nonce. Tabs share one nonce, because a
// second tab that replaced it would break the login of the first.
func (g *Gate) nonceFor(req *guardedRequest) string {
	fresh := token.Random()
	existing := g.cookies.Nonce.Get(req.Header)
	if len(existing) == len(fresh) && strings.Trim(existing, nonceAlphabet) == "" {
		return existing
	}
	return fresh
}

func (g *Gate) loginURL(params LoginParams) string {
	return g.env.Settings.URL + "/login?" + params.Encode()
}

func (g *Gate) isLoginPage(req *guardedRequest) bool {
	return req.path == g.env.Settings.BasePath+"/login" && req.cleanURL().Origin() == g.env.Settings.Origin
}

// finishHandoff returns the decision for a request that carries [CodeParameter] with the given value. Such a request
// never reaches the application, even on a public path, because the application could pass the code on to whoever
// chose its nonce.
func (g *Gate) finishHandoff(ctx context.Context, req *guardedRequest, value string) Decision {
	if !isNavigation(req.Header) {
		return g.requireLogin(req, LoginParams{}, "only a navigation may carry "+CodeParameter)
	}
	d := newDenial(req, "the hand-off is complete")
	d.location = g.returnURL(req)

	failures, code, hasCode := parseCodeParameter(value)
	if hasCode && g.codes != nil {
		nonce := g.cookies.Nonce.Get(req.Header)
		issued, err := g.codes.Redeem(ctx, code, req.host, nonce, req.Client, cookieLimit(req, d.location))
		switch {
		case errors.Is(err, session.ErrBadCode):
			// This is handled below, like a missing code.
		case err != nil:
			return g.refuse(req, unavailable, err)
		default:
			d.cookie = g.cookies.ForSite(issued.Domain).With(issued.Value, issued.Lifetime)
			return Decision{outcome: handedOff, denial: d}
		}
	}

	// No cookie was issued. After the back button, or in a second tab, the browser already has one that is good enough.
	if req.caller != nil && !req.needsLogin() {
		return Decision{outcome: handedOff, denial: d}
	}
	if hasCode {
		failures++
	}
	return g.requireLogin(req, LoginParams{Failures: min(failures, maxFailureCount)}, session.ErrBadCode.Error())
}

// cookieLimit returns how long a site cookie may be in a response that redirects to location.
func cookieLimit(req *guardedRequest, location string) int {
	// Even a proxy that takes long headers may have an nginx in front of it, so 4 KB is exceeded only for a long URL.
	if req.LongAnswers && len(location) > MaxCarriedURL {
		return session.MaxCookie
	}
	return maxLocationAndCookie - len(location)
}

// needsLogin reports whether the rules would send the request to the login host, in spite of any credential it has.
func (req *guardedRequest) needsLogin() bool {
	verdict := req.site.Decide(req.policyRequest())
	return verdict.Outcome == policy.SignIn || verdict.Outcome == policy.StepUp
}
