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
	Login   *session.Login // nil for nobody
	// ForScript marks a program's route whose errors a page shows to a person.
	ForScript bool
	router    *Router
	resumed   bool // PostForm is that of an earlier post
}

// LoadLogin reads the login cookie.
func (v *Visit) LoadLogin() (err error) {
	if v.Login, err = v.router.sessions.FromCookie(v.Context(), v.router.cookies.Login.Get(v.Header)); errors.Is(err, session.ErrEnded) {
		return nil
	}
	return err
}

// escapeQuery lets a page's query end in a URL that was not escaped. No proxy
// links to the admin pages, where "url" has other parameters after it.
func (v *Visit) escapeQuery() {
	if query := gate.EscapeQuery(v.URL.RawQuery); query != v.URL.RawQuery && !strings.HasPrefix(v.URL.Path, "/admin/") {
		v.Request = v.Clone(v.Context())
		v.URL.RawQuery = query
	}
}

// CheckOrigin refuses a request that changes something and comes from a page of
// another origin, a sibling subdomain too.
func (v *Visit) CheckOrigin() error {
	if err := v.router.origins.Check(v.Request); err != nil {
		return refusal.New(
			http.StatusForbidden,
			"This form was sent from another site, so nothing was done. Start again at %s.",
			v.router.env.Settings.URL,
		).
			Because(
				fmt.Errorf("origin %.200q: %w", v.Header.Get("Origin"), err),
			)
	}
	return nil
}

// Actor is who the audit log names.
func (v *Visit) Actor() audit.Actor {
	actor := audit.Actor{Address: v.Address}
	if v.Login != nil {
		actor.Name = v.Login.User.Name
		actor.Credential = v.router.sessions.Credential(v.Login)
	}
	return actor
}

// Visitor gathers what package login needs to know.
func (v *Visit) Visitor() login.Visitor {
	cookies := v.router.cookies
	return login.Visitor{
		Client: session.Client{Address: v.Address, UserAgent: v.UserAgent()}, Login: v.Login, Language: v.Language(),
		Browser: cookies.Browser.Get(v.Header), Device: cookies.Device.Get(v.Header), Pending: cookies.Pending.Get(v.Header),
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

// Detour is an error that sends the browser somewhere else.
type Detour string

func (d Detour) Error() string { return "redirect" }

// To returns a detour to one of Postern's own paths.
func (v *Visit) To(path string) error { return Detour(v.router.env.Settings.URL + path) }

// ToLogin returns a detour through /login and, unless the trip says otherwise,
// back to this page or to the one that its form was on. With again, someone who
// is signed in proves it anew.
func (v *Visit) ToLogin(trip gate.Trip, again bool) error {
	if trip.URL == "" && v.Method == http.MethodGet {
		trip.URL = v.router.env.Settings.URL + v.URL.RequestURI()
	} else if trip.URL == "" {
		trip.URL = v.router.env.Settings.URL + v.formPage() + v.keepTyped(v.formPage())
	}
	query := trip.Query()
	if again {
		query.Set("again", "1")
	}
	return v.To("/login?" + query.Encode())
}

// wayToMend turns a refusal that signing in would lift into a detour to do so.
func (v *Visit) wayToMend(err error) error {
	switch {
	case errors.Is(err, privilege.ErrOwesFactor):
		return v.ToLogin(gate.Trip{SecondFactor: true}, false)
	case errors.Is(err, privilege.ErrNotSure):
		return v.ToLogin(gate.Trip{}, true)
	}
	return err
}

// formPage is the nearest path, from this one upward, that can be fetched.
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

// Language is the one that the browser asks for.
func (v *Visit) Language() language.Language {
	return v.router.env.Settings.LanguageFor(v.Header.Get("Accept-Language"))
}

// Say translates a format, and fills it in.
func (v *Visit) Say(format string, args ...any) string { return v.Language().Say(format, args...) }

// Nav returns the menu for a section.
func (v *Visit) Nav(section string) *page.Nav {
	return &page.Nav{User: v.Login.User.Name, Admin: session.IsAdmin(v.Login.User), Section: section}
}

// Show sends a page.
func (v *Visit) Show(template page.Template, view page.View) error {
	return v.ShowAfter(nil, template, view)
}

// ShowAfter sends a page that, after a refusal, shows its reason and its
// status. Any other error is returned.
func (v *Visit) ShowAfter(err error, template page.Template, view page.View) error {
	view.Language = v.Language()
	if strings.HasPrefix(v.URL.Path, "/admin") {
		view.Language = language.English
	}
	if err = v.wayToMend(err); err != nil {
		refused := refusal.As(err)
		if refused == nil {
			return err
		}
		v.report(refused)
		view.Status, view.Error = refused.Status, refused.In(view.Language)
	}
	if v.resumed {
		view.Notice = noticeResumed
	}
	template.Write(v.W, v.router.env, view)
	return nil
}
