package page

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// Unavailable is the only message that a visitor sees about an internal error.
var Unavailable = language.Phrase("The login service cannot answer just now, so it lets nobody through. Try again in a moment.")

var (
	errorPage  = New(templates, "error")
	deniedPage = New(templates, "denied")
)

// NewID returns an id to show on a page and to write in the matching log line.
func NewID() string { return token.Random()[:10] }

// WriteError sends a page that says what went wrong.
func WriteError(w http.ResponseWriter, env *core.Env, l language.Language, status int, message, id string) {
	title := l.Say("That did not work")
	switch status {
	case http.StatusForbidden:
		title = l.Say("Not allowed")
	case http.StatusNotFound:
		title = l.Say("Not found")
	case http.StatusServiceUnavailable:
		title = l.Say("Temporarily unavailable")
	}
	data := errorData{Message: message, ID: id}
	errorPage.Write(w, env, View{Language: l, Title: title, Status: status, Scriptless: true, Data: data})
}

type errorData struct {
	Message string
	ID      string
}

// Denied is the "No access" page. It names the account and the site, and says what the user can do next.
type Denied struct {
	ID       string
	User     string // empty if the client is not signed in
	Place    string
	URL      string // where to return after switching accounts
	Method   string // of the request, if it was neither GET nor HEAD
	Unlisted bool   // no site lists the host
	MayAsk   bool   // the user may request access
}

// Write sends the page, with status 403.
func (d Denied) Write(w http.ResponseWriter, env *core.Env, l language.Language) {
	deniedPage.Write(w, env, View{Language: l, Title: "No access", Status: http.StatusForbidden, Scriptless: true, Data: d})
}
