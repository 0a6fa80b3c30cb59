package gate

import (
	"context"
	"errors"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// Budgets that keep an answer's headers within nginx's default 4 KB.
const (
	maxLocationAndCookie = 3550
	// maxReturnURL, escaped, leaves room for a domain cookie with a bare profile.
	maxReturnURL = 2700
)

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
		return Decision{outcome: unauthenticated, denial: d}
	}
	trip.URL, trip.Why = v.returnURL(), why(v.ignored)
	if g.env.Settings.SharesCookie(v.host) {
		trip.State = SharedState
	} else {
		// Two tabs share one nonce, or the second would spoil the first's login.
		nonce := g.cookies.Nonce.Get(v.Header)
		if len(nonce) != len(token.Random()) || strings.Trim(nonce, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") != "" {
			nonce = token.Random()
		}
		trip.State, d.cookie = token.ShortHash(nonce), g.cookies.Nonce.With(nonce, nonceLifetime)
	}
	query := trip.Query()
	query.Del("url")
	d.location = g.env.Settings.URL + "/login?url=" + url.QueryEscape(trip.URL) + "&" + query.Encode()
	return Decision{outcome: unauthenticated, denial: d}
}

// finishHandoff answers any request that carries a code, even to a public path:
// an application could pass the code on to whoever chose its nonce.
func (g *Gate) finishHandoff(ctx context.Context, v *visit) (decision Decision, handled bool) {
	_, value, found := cutParameter(v.URI, CodeParameter)
	if !found {
		return Decision{}, false
	}
	if !isNavigation(v.Header) {
		return g.sendToLogin(v, Trip{}, "only a navigation may carry "+CodeParameter), true
	}
	d := v.denial("the hand-off is complete")
	d.location = v.returnURL()
	failures, err := strconv.Atoi(value[:min(len(value), 1)])
	counted := err == nil
	if err = session.ErrBadCode; counted && g.codes != nil {
		var issued session.SiteCookie
		issued, err = g.codes.Redeem(ctx, value[1:], v.host, g.cookies.Nonce.Get(v.Header), v.Client, maxLocationAndCookie-len(d.location))
		if err == nil {
			d.cookie = g.cookies.ForSite(issued.Domain).With(issued.Value, issued.Lifetime)
		}
	}
	switch {
	case err != nil && !errors.Is(err, session.ErrBadCode):
		return g.refuse(v, unavailable, err), true
	case err == nil || v.caller != nil: // the back button, or a second tab
		return Decision{outcome: handedOff, denial: d}, true
	case counted:
		failures++
	}
	return g.sendToLogin(v, Trip{Failures: min(failures, 7)}, err.Error()), true
}

// returnURL is the request's URL without Postern's parameters. One that is too
// long loses its query, and then its path.
func (v *visit) returnURL() string {
	uri, _, _ := cutParameter(v.URI, CodeParameter)
	uri, _, _ = cutParameter(uri, TokenParameter)
	target := weburl.URL{Scheme: v.Scheme, Host: v.host}
	if v.port != weburl.DefaultPort(v.Scheme) {
		target.Port = v.port
	}
	for _, target.Path = range []string{uri, v.path, "/"} {
		if len(url.QueryEscape(target.String())) <= maxReturnURL {
			break
		}
	}
	return target.String()
}
