package portal

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// destination is a validated place to go after a login: one of Postern's own pages,
// a site or an app. The pages never redirect to a return URL that is anything else.
type destination struct {
	gate.LoginParams
	Name string // as shown to the user; empty for Postern's own pages

	target   weburl.URL
	isSite   bool
	auth     *oauth.AuthRequest // set for /auth
	ticketID string             // set for a service login's URL
}

// withDestination wraps a handler that needs the destination from the request's query or form.
func (p *Portal) withDestination(handler func(*web.Visit, *destination) error) web.Handler {
	return func(v *web.Visit) error {
		to, err := p.destination(v, gate.ParseLoginParams(v.Form))
		if err != nil {
			return err
		}
		return handler(v, to)
	}
}

// destination validates a return URL. An empty URL means Postern's front page.
func (p *Portal) destination(v *web.Visit, trip gate.LoginParams) (*destination, error) {
	address := cmp.Or(trip.URL, p.env.Settings.URL+"/")
	if strings.HasPrefix(address, "/") && !strings.HasPrefix(address, "//") && !strings.Contains(address, `\`) {
		address = p.env.Settings.Origin + address
	}
	target, err := weburl.Parse(address)
	if err != nil {
		return nil, refusal.Invalid("The address to return to is not a plain http or https URL, so Postern will not send you there.")
	}
	to := &destination{LoginParams: trip, Name: target.Host, target: target}
	snapshot := p.env.Snapshot()
	own, _ := weburl.Parse(p.env.Settings.URL)
	to.isSite = snapshot.FindURL(target) != nil
	app := snapshot.AppAt(target)
	switch {
	case target.Under(own) && (!to.isSite || trip.State == ""):
		to.Name = ""
		to.isSite = false
		return to, p.identifyAppRequest(v, to)
	case to.isSite && p.env.Settings.Secure && target.Scheme != "https":
		return nil, refusal.Invalid("%s was reached over http, where a browser drops Postern's Secure cookies, so signing in would loop. "+
			"Open it over https. If you did, its proxy is not saying so in X-Forwarded-Proto.", target.Host)
	case to.isSite:
		return to, nil
	case app != nil:
		to.Name = app.Name
		return to, nil
	default:
		return nil, refusal.Invalid("%s is not one of the sites or apps that Postern knows, so it will not send you there.", target.Origin())
	}
}

// identifyAppRequest fills in a destination that is one of the two pages through which
// an app requests a login: a service login's URL, or the authorization endpoint.
func (p *Portal) identifyAppRequest(v *web.Visit, to *destination) error {
	path := strings.TrimPrefix(to.target.Path, p.env.Settings.BasePath)
	id, isLoginPath := strings.CutPrefix(path, "/login/")
	if isLoginPath && p.providers.Named(id) == nil {
		ticket, _, err := p.serviceLogin.Ticket(v.Context(), id)
		to.Name = ticket.App
		to.ticketID = id
		return err
	}
	if path == openid.AuthPath {
		query, _ := url.ParseQuery(strings.TrimPrefix(to.target.Query, "?"))
		request, err := p.oauth.ReadAuthRequest(query)
		if err != nil {
			return err
		}
		to.auth = request
		to.Name = cmp.Or(request.MCPHost, request.App.Name)
	}
	return nil
}

// link returns one of Postern's own paths, with the destination in its query.
func (to *destination) link(path string) string {
	return strings.TrimSuffix(path+"?"+to.Encode(), "?")
}

// forCookie returns the destination with a site's URL shortened to fit in the cookie that lasts through a provider login.
func (to *destination) forCookie() gate.LoginParams {
	trip := to.LoginParams
	address, _, _ := strings.Cut(trip.URL, "#")
	if to.isSite && !gate.FitsEscaped(address) {
		trip.URL = gate.Shorten(to.target, gate.FitsEscaped)
	}
	return trip
}

// proceed is the step after every accepted credential. It redirects to the second
// factor page if one is needed, and otherwise sets the cookies and goes on to the destination.
func (p *Portal) proceed(v *web.Visit, to *destination, result login.Result) error {
	if result.Pending != "" {
		p.cookies.Pending.Set(v.W, result.Pending, session.PendingLifetime)
		return v.To(to.link("/second-factor"))
	}
	if err := p.setSessionCookies(v, result); err != nil {
		return err
	}
	return p.sendToDestination(v, to, result.Fresh)
}

// setSessionCookies gives the browser the cookies of a new or stepped-up session.
func (p *Portal) setSessionCookies(v *web.Visit, result login.Result) error {
	v.Login = result.Login
	var lifetime time.Duration
	if v.Login.Remembered {
		lifetime = v.Login.ExpiresAt.Sub(p.env.Now())
	}
	p.cookies.Login.Set(v.W, result.Cookie, lifetime)
	if result.Device != "" {
		p.cookies.Device.Set(v.W, result.Device, login.DeviceLifetime)
	}
	if p.cookies.Pending.Get(v.Header) != "" {
		p.cookies.Pending.Clear(v.W)
	}
	return p.setDomainCookie(v)
}

// setDomainCookie sets the cookie for all the sites that share a cookie domain with the login host, if there is such a domain.
func (p *Portal) setDomainCookie(v *web.Visit) error {
	domain := p.env.Settings.CookieDomain(p.env.Settings.Host)
	spec := p.cookies.ForSite(domain)
	isSet := func(line string) bool { return strings.HasPrefix(line, spec.Name+"=") }
	if domain == "" || slices.ContainsFunc(v.W.Header()["Set-Cookie"], isSet) {
		return nil
	}
	issued, err := p.sessions.SiteCookie(v.Login, p.env.Settings.Host, v.Address, session.MaxCookie)
	if err != nil {
		return err
	}
	spec.Set(v.W, issued.Value, issued.Lifetime)
	return nil
}

// sendToDestination sends a signed-in user to their destination. Fresh is true if they have just signed in for it.
func (p *Portal) sendToDestination(v *web.Visit, to *destination, fresh bool) error {
	switch {
	case to.SecondFactor && !v.Login.SecondFactor:
		return v.To(to.link("/second-factor"))
	case to.auth != nil:
		return p.decideAuth(v, to, fresh)
	case to.ticketID != "" && fresh:
		return p.completeTicket(v, to)
	case !to.isSite:
		return web.Redirect(to.target.String())
	}
	return p.handOff(v, to, fresh)
}

// handleNotAllowed responds to an access decision other than Allow, with a login, a step-up or the denial page.
func (p *Portal) handleNotAllowed(v *web.Visit, to *destination, outcome policy.Outcome) error {
	switch outcome {
	case policy.SignIn:
		if v.URL.Path == openid.AuthPath {
			return p.offerLogin(v, to)
		}
		return v.ToLogin(to.LoginParams, v.Login != nil)
	case policy.StepUp:
		to.SecondFactor = true
		return v.To(to.link("/second-factor"))
	default:
		denied := page.Denied{ID: page.NewID(), User: v.Login.User.Name, Place: to.Name, URL: to.target.String()}
		p.env.Log.Info("app denied", zap.String("id", denied.ID), zap.String("app", to.Name), zap.String("user", denied.User),
			zap.String("reason", "the app's rules do not admit this person"))
		denied.Write(v.W, p.env, v.Language())
		return nil
	}
}
