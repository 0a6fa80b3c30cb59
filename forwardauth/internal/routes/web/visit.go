package web

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// Visit is one request to one of Postern's own routes.
type Visit struct {
	*http.Request
	W       http.ResponseWriter
	Address netip.Addr
	Login   *session.Login // nil if the client is not signed in
	// ForScript marks a JSON route that a page's script calls. Its errors are shown to a person, so they are translated.
	ForScript bool
	router    *Router
	resumed   bool // PostForm was restored from a saved form
}

// LoadLogin sets v.Login from the login cookie. A session that has ended is not an error.
func (v *Visit) LoadLogin() error {
	var err error
	v.Login, err = v.router.sessions.FromCookie(v.Context(), v.router.cookies.Login.Get(v.Header))
	if errors.Is(err, session.ErrEnded) {
		return nil
	}
	return err
}

// escapeQuery repairs a query that ends in an unescaped return URL, as some proxies send it. The admin pages are
// exempt: no proxy links to them, and there "url" is followed by other parameters.
func (v *Visit) escapeQuery() {
	if query := gate.EscapeQuery(v.URL.RawQuery); query != v.URL.RawQuery && !strings.HasPrefix(v.URL.Path, "/admin/") {
		v.Request = v.Clone(v.Context())
		v.URL.RawQuery = query
	}
}

// CheckOrigin is the CSRF check. It refuses a state-changing request from any other origin, including a sibling
// subdomain.
func (v *Visit) CheckOrigin() error {
	if err := v.router.origins.Check(v.Request); err != nil {
		refused := refusal.New(http.StatusForbidden,
			"This form was sent from another site, so nothing was done. Start again at %s.", v.router.env.Settings.URL)
		return refused.Because(fmt.Errorf("origin %.200q: %w", v.Header.Get("Origin"), err))
	}
	return nil
}

// Actor returns the client as the audit log records it.
func (v *Visit) Actor() audit.Actor {
	actor := audit.Actor{Address: v.Address}
	if v.Login != nil {
		actor.Name = v.Login.User.Name
		actor.Credential = v.router.sessions.Credential(v.Login)
	}
	return actor
}

// Visitor returns the details of the request that package login needs.
func (v *Visit) Visitor() login.Visitor {
	cookies := v.router.cookies
	return login.Visitor{
		Client:   session.Client{Address: v.Address, UserAgent: v.UserAgent()},
		Login:    v.Login,
		Language: v.Language(),
		Browser:  cookies.Browser.Get(v.Header),
		Device:   cookies.Device.Get(v.Header),
		Pending:  cookies.Pending.Get(v.Header),
	}
}

// Field returns a form's value without the spaces around it.
func (v *Visit) Field(name string) string { return strings.TrimSpace(v.Form.Get(name)) }

// Checked reports whether a checkbox is ticked.
func (v *Visit) Checked(name string) bool { return v.Form.Get(name) != "" }

// Lines splits a text area into its lines that are not blank. It is never nil.
func Lines(text string) []string {
	lines := []string{}
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" {
			lines = append(lines, line)
		}
	}
	return lines
}

// Words splits text at commas and spaces.
func Words(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }

// Redirect is an error that a handler returns to redirect the browser to a URL, with status 303.
type Redirect string

func (d Redirect) Error() string { return "redirect" }

// To returns a redirect to one of Postern's own paths.
func (v *Visit) To(path string) error { return Redirect(v.router.env.Settings.URL + path) }

// ToLogin returns a redirect to /login. Unless the request names another URL, the user then comes back to this page,
// or to the page of the posted form. If again is true, a user who is signed in must authenticate again.
func (v *Visit) ToLogin(trip gate.LoginParams, again bool) error {
	if trip.URL == "" {
		trip.URL = v.returnURL()
	}
	query := trip.Query()
	if again {
		query.Set("again", "1")
	}
	return v.To("/login?" + query.Encode())
}

// returnURL returns the URL to come back to after signing in: this page, or the page of the posted form.
func (v *Visit) returnURL() string {
	if v.Method == http.MethodGet {
		return v.router.env.Settings.URL + v.URL.RequestURI()
	}
	formPage := v.formPage()
	return v.router.env.Settings.URL + formPage + v.saveForm(formPage)
}

// redirectToLogin turns an error that asks for a second factor or a recent sign-in into a redirect to the login page.
// It returns any other error unchanged.
func (v *Visit) redirectToLogin(err error) error {
	switch {
	case errors.Is(err, privilege.ErrSecondFactorRequired):
		return v.ToLogin(gate.LoginParams{SecondFactor: true}, false)
	case errors.Is(err, privilege.ErrRecentLoginRequired):
		return v.ToLogin(gate.LoginParams{}, true)
	}
	return err
}

// formPage returns the request's path, or its nearest parent, that has a GET route.
func (v *Visit) formPage() string {
	at := v.URL.EscapedPath()
	for ; at != "/"; at = path.Dir(at) {
		address, _ := url.Parse(at)
		if _, pattern := v.router.mux.Handler(&http.Request{Method: http.MethodGet, URL: address}); pattern != "" {
			break
		}
	}
	return at
}

// Language returns the language in which to answer the browser.
func (v *Visit) Language() language.Language {
	return v.router.env.Settings.LanguageFor(v.Header.Get("Accept-Language"))
}

// Say translates a format string into the visitor's language and formats it.
func (v *Visit) Say(format string, args ...any) string { return v.Language().Say(format, args...) }

// Nav returns the menu for a section.
func (v *Visit) Nav(section string) *page.Nav {
	return &page.Nav{User: v.Login.User.Name, Admin: session.IsAdmin(v.Login.User), Section: section}
}

// Show sends a page.
func (v *Visit) Show(template page.Template, view page.View) error {
	return v.ShowAfter(nil, template, view)
}

// ShowAfter sends a page after an action that returned err. If err is a refusal, the page has its message and status.
// Any other error is returned and no page is sent.
func (v *Visit) ShowAfter(err error, template page.Template, view page.View) error {
	view.Language = v.Language()
	if strings.HasPrefix(v.URL.Path, "/admin") {
		view.Language = language.English
	}
	err = v.redirectToLogin(err)
	if err != nil {
		refused := refusal.As(err)
		if refused == nil {
			return err
		}
		v.report(refused)
		view.Status = refused.Status
		view.Error = refused.In(view.Language)
	}
	if v.resumed {
		view.Notice = noticeResumed
	}
	template.Write(v.W, v.router.env, view)
	return nil
}
