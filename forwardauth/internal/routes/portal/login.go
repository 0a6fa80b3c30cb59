package portal

import (
	"cmp"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var loginPage = page.New(templates, "login")

// loginForm is what the login page shows.
type loginForm struct {
	To         *destination
	Action     string // the path that the password form posts to
	Username   string
	Again      bool
	Passwords  bool
	Passkeys   bool
	Remember   bool
	Remembered bool
	Providers  []providerButton
	// Follow makes the page's script click the only provider button.
	Follow bool
}

type providerButton struct {
	Label string
	Path  string
}

// loginEntry handles GET /login, which is where every proxy sends a browser that must sign in.
func (p *Portal) loginEntry(v *web.Visit) error {
	switch {
	case v.Form.Has(gate.RelayParameter):
		return p.relay(v)
	case v.Field("why") == gate.WhyTwoHosts:
		return refusal.Invalid(
			"The site's proxy names one host in X-Original-URL and another in Host, so Postern lets nobody through.\n\n%s",
			twoHostsAdvice,
		)
	}
	return p.withDestination(p.showLogin)(v)
}

func (p *Portal) showLogin(v *web.Visit, to *destination) error {
	if v.Login != nil && !v.Checked("again") {
		return p.sendToDestination(v, to, false)
	}
	return p.offerLogin(v, to)
}

// offerLogin asks the user to sign in, even if they already have a session.
func (p *Portal) offerLogin(v *web.Visit, to *destination) error {
	if v.Login != nil {
		v.Form.Set("again", "1") // otherwise a provider would reuse its own session
	}
	switch {
	case !p.providerOnly() || to.ticketID != "":
		return p.askToSignIn(v, to, nil)
	case v.Header.Get("Upgrade-Insecure-Requests") == "" || to.URL == "":
		return p.startProvider(v, to, p.providers[0])
	}
	// Only browsers send that header. They get a page instead of a redirect, because only a
	// script can save the URL's fragment, which would be lost at the provider.
	form := p.loginForm(v, to)
	form.Follow = true
	return v.Show(loginPage, page.View{Title: "Signing in", Data: form})
}

// providerOnly reports whether a single provider is the only way to sign in.
func (p *Portal) providerOnly() bool {
	return !p.env.Settings.TakesPasswords() && len(p.providers) == 1
}

func (p *Portal) loginForm(v *web.Visit, to *destination) loginForm {
	form := loginForm{
		To:         to,
		Action:     "/login",
		Username:   v.Field("username"),
		Again:      v.Checked("again"),
		Remembered: v.PostForm.Get("remember") != "",
		Passwords:  p.env.Settings.TakesPasswords(),
		Passkeys:   p.logins.PasskeysAvailable() && !p.providerOnly(),
		Remember:   p.env.Settings.Session.Remember != config.Off,
	}
	if to.auth != nil {
		form.Action = openid.AuthPath
	}
	if v.Login != nil && (v.Login.User.SignIn.Password || p.env.Settings.DirectoryNamed(v.Login.Provider) != nil) {
		form.Username = cmp.Or(form.Username, v.Login.User.Name)
	}
	for _, provider := range p.providers {
		path := strings.TrimSuffix("/login/"+provider.Name+"?"+to.forCookie().Query().Encode(), "?")
		if form.Again {
			path = weburl.AddQuery(path, map[string]string{"again": "1"})
		}
		form.Providers = append(form.Providers, providerButton{Label: provider.Label, Path: path})
	}
	return form
}

func (p *Portal) askToSignIn(v *web.Visit, to *destination, formErr error) error {
	p.setBrowserCookie(v)
	view := page.View{Title: "Sign in", Data: p.loginForm(v, to)}
	if v.Login != nil && formErr == nil {
		view.Notice = "Confirm that it is you by signing in again."
	} else if p.needsSetup(v) {
		view.Notice = "There are no accounts yet. To make the first admin, open the link that Postern printed when it started."
	}
	return v.ShowAfter(formErr, loginPage, view)
}

// needsSetup reports whether there are no users yet. It only selects a notice, so a failed read counts as false.
func (p *Portal) needsSetup(v *web.Visit) bool {
	hasUsers, err := p.directory.HasUsers(v.Context())
	if err != nil {
		return false
	}
	return !hasUsers
}

// submitPassword handles the login form.
func (p *Portal) submitPassword(v *web.Visit, to *destination) error {
	if v.Checked("cookie_set") && p.cookies.Browser.Get(v.Header) == "" {
		return p.askToSignIn(v, to, p.errCookiesDropped())
	}
	result, err := p.logins.WithPassword(
		v.Context(),
		v.Visitor(),
		v.PostForm.Get("username"),
		v.PostForm.Get("password"),
		v.Checked("remember"),
	)
	err = p.renewTicket(v, to, err)
	if err != nil {
		return p.askToSignIn(v, to, err)
	}
	return p.proceed(v, to, result)
}

// renewTicket extends a service login after a credential was checked, whether it was right or wrong. An internal
// error or a rate limit does not count as a check. It returns loginErr, unless the renewal itself fails.
func (p *Portal) renewTicket(v *web.Visit, to *destination, loginErr error) error {
	refused := refusal.As(loginErr)
	wasChecked := loginErr == nil || refused != nil && refused.RetryAfter <= 0
	if to.ticketID == "" || !wasChecked {
		return loginErr
	}
	if err := p.serviceLogin.Renew(v.Context(), to.ticketID); err != nil {
		return err
	}
	return loginErr
}

// setBrowserCookie sets the cookie that binds a login to this browser, unless the browser already has it.
func (p *Portal) setBrowserCookie(v *web.Visit) {
	if p.cookies.Browser.Get(v.Header) == "" {
		p.cookies.Browser.Set(v.W, token.Random(), 0)
	}
}

// errCookiesDropped is the error for a browser that came back without the cookie that was just set.
func (p *Portal) errCookiesDropped() error {
	return refusal.Invalid("This browser did not keep Postern's cookie, so it cannot stay signed in. "+
		"Allow cookies, and open the page at exactly %s: over plain http, a Secure cookie is dropped.", p.env.Settings.URL)
}
