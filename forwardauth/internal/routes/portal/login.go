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
	Action     string // where the password goes
	Username   string
	Again      bool
	Passwords  bool
	Passkeys   bool
	Remember   bool
	Remembered bool
	Providers  []providerButton
	// Follow has the page's script press the one button.
	Follow bool
}

type providerButton struct{ Label, Path string }

// enter is where every proxy sends a browser.
func (p *Portal) enter(v *web.Visit) error {
	switch {
	case v.Form.Has(gate.RelayParameter):
		return p.relay(v)
	case v.Field("why") == gate.WhyTwoHosts:
		return refusal.Invalid(
			"The site's proxy names one host in X-Original-URL and another in Host, so Postern lets nobody through.\n\n%s",
			twoHostsAdvice,
		)
	}
	return p.travelling(p.showLogin)(v)
}

func (p *Portal) showLogin(v *web.Visit, to *destination) error {
	if v.Login != nil && !v.Checked("again") {
		return p.arrive(v, to, false)
	}
	return p.offerLogin(v, to)
}

// offerLogin asks for a login, though there may be a session already.
func (p *Portal) offerLogin(v *web.Visit, to *destination) error {
	if v.Login != nil {
		v.Form.Set("again", "1") // or a provider would answer from a session of its own
	}
	switch {
	case !p.hasNoChoice() || to.ticketID != "":
		return p.askToSignIn(v, to, nil)
	case v.Header.Get("Upgrade-Insecure-Requests") == "" || to.URL == "":
		return p.startProvider(v, to, p.providers[0])
	}
	// Only browsers send that header, and only a page can save their URL's
	// fragment before it is lost at the provider.
	form := p.loginForm(v, to)
	form.Follow = true
	return v.Show(loginPage, page.View{Title: "Signing in", Data: form})
}

func (p *Portal) hasNoChoice() bool { return !p.env.Settings.TakesPasswords() && len(p.providers) == 1 }

func (p *Portal) loginForm(v *web.Visit, to *destination) loginForm {
	form := loginForm{
		To:         to,
		Action:     "/login",
		Username:   v.Field("username"),
		Again:      v.Checked("again"),
		Remembered: v.PostForm.Get("remember") != "",
		Passwords:  p.env.Settings.TakesPasswords(),
		Passkeys:   p.logins.PasskeysAvailable() && !p.hasNoChoice(),
		Remember:   p.env.Settings.Session.Remember != config.Off,
	}
	if to.auth != nil {
		form.Action = openid.AuthPath
	}
	if v.Login != nil && (v.Login.User.SignIn.Password || p.env.Settings.DirectoryNamed(v.Login.Provider) != nil) {
		form.Username = cmp.Or(form.Username, v.Login.User.Name)
	}
	for _, provider := range p.providers {
		path := strings.TrimSuffix("/login/"+provider.Name+"?"+to.carried().Query().Encode(), "?")
		if form.Again {
			path = weburl.AddQuery(path, map[string]string{"again": "1"})
		}
		form.Providers = append(form.Providers, providerButton{Label: provider.Label, Path: path})
	}
	return form
}

func (p *Portal) askToSignIn(v *web.Visit, to *destination, after error) error {
	p.markBrowser(v)
	view := page.View{Title: "Sign in", Data: p.loginForm(v, to)}
	if v.Login != nil && after == nil {
		view.Notice = "Confirm that it is you by signing in again."
	} else if exist, err := p.directory.HasUsers(v.Context()); err == nil && !exist {
		view.Notice = "There are no accounts yet. To make the first admin, open the link that Postern printed when it started."
	}
	return v.ShowAfter(after, loginPage, view)
}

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
	if err = p.renewTicket(v, to, err); err != nil {
		return p.askToSignIn(v, to, err)
	}
	return p.proceed(v, to, result)
}

// renewTicket renews a service login after any credential that was looked at,
// right or wrong, and passes on the credential's error.
func (p *Portal) renewTicket(v *web.Visit, to *destination, err error) error {
	if refused := refusal.As(err); to.ticketID == "" || err != nil && (refused == nil || refused.RetryAfter > 0) {
		return err
	}
	return cmp.Or(p.serviceLogin.Renew(v.Context(), to.ticketID), err)
}

// markBrowser sets the cookie to which a login is bound, unless it is there.
func (p *Portal) markBrowser(v *web.Visit) {
	if p.cookies.Browser.Get(v.Header) == "" {
		p.cookies.Browser.Set(v.W, token.Random(), 0)
	}
}

// errCookiesDropped is for a browser that came back without the cookie just set.
func (p *Portal) errCookiesDropped() error {
	return refusal.Invalid("This browser did not keep Postern's cookie, so it cannot stay signed in. "+
		"Allow cookies, and open the page at exactly %s: over plain http, a Secure cookie is dropped.", p.env.Settings.URL)
}
