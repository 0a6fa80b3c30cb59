// Package admin is the pages under /admin. They hold no rules of their own:
// each form is read into a call to package directory, and a refusal shows the
// form again as it was filled in.
package admin

import (
	"embed"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/overview"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

const pageSize = 50

//go:embed templates
var templates embed.FS

var notices = map[string]string{
	"saved":     "Saved.",
	"added":     "Saved.",
	"removed":   "Removed.",
	"ended":     "Signed out.",
	"revoked":   "The token is revoked.",
	"reset":     "Their second factors are removed, and they are signed out.",
	"withdrawn": "The invitation is withdrawn.",
	"grant":     "Granted.",
	"decline":   "Declined.",
}

// Pages holds what the pages share.
type Pages struct {
	env       *core.Env
	directory *directory.Directory
	book      *overview.Book
}

// Mount adds the pages, all of them for admins only.
func Mount(router *web.Router, env *core.Env, records *directory.Directory, book *overview.Book) {
	p := Pages{env: env, directory: records, book: book}
	routes := map[string]web.Handler{
		"GET /admin":           p.showOverview,
		"GET /admin/pick":      p.pick,
		"GET /admin/who":       p.showWho,
		"GET /admin/audit":     p.showAudit,
		"GET /admin/audit.csv": p.exportAudit,
	}
	for _, more := range []map[string]web.Handler{
		p.userRoutes(), teamPages{Pages: p, kind: policy.Group, section: "groups"}.routes(), teamPages{Pages: p, kind: policy.Org, section: "orgs"}.routes(),
		p.roleRoutes(), p.siteRoutes(), p.appRoutes(), p.requestRoutes(), p.importRoutes(),
	} {
		maps.Copy(routes, more)
	}
	for pattern, handler := range routes {
		router.Admin(pattern, reviewable(handler))
	}
}

// data is what a page shows.
type data map[string]any

// screen draws a page, after a refusal or after nothing.
type screen func(v *web.Visit, after error) error

func (s screen) get(v *web.Visit) error { return s(v, nil) }

// post runs a form's action, and then goes to the path that it returns. If it
// is refused, the screen is shown with the reason.
func (s screen) post(done string, action func(*web.Visit) (next string, err error)) web.Handler {
	return func(v *web.Visit) error {
		next, err := action(v)
		if err != nil {
			return s(v, err)
		}
		return v.To(next + "?done=" + done)
	}
}

// show draws a page. Its "Form" is the post that was refused, if one was.
func show(v *web.Visit, after error, drawn page.Template, section, title string, content data) error {
	content["Form"], content["Query"] = v.Unsaved(after), v.URL.Query()
	content["Problems"], after = placeProblems(after)
	refused := refusal.As(after)
	if errors.Is(after, directory.ErrOutdated) {
		after = refusal.Conflict(
			"%s Open this page anew to see how it is now. Sending the form below again replaces that change.",
			refused.Message,
		)
	} else if v.Unsaved(after).Has("version") { // or a typo would be a way round a conflict
		content["Version"] = v.Field("version")
	}
	if held, is := errors.AsType[directory.Held](after); is {
		content["Review"] = review(v, held)
		after = nil
	}
	warnings, _ := content["Warnings"].([]string)
	return v.ShowAfter(
		after,
		drawn,
		page.View{Title: title, Nav: v.Nav(section), Notice: notices[v.Field("done")], Warnings: warnings, Data: content},
	)
}

// showNamed is show for the page of one record, with what its name brings along.
func (p Pages) showNamed(v *web.Visit, after error, drawn page.Template, section, title string, name registry.Name, content data) error {
	warnings, err := p.directory.DanglingIn(v.Context(), name)
	if err == nil && v.Field("done") == "added" {
		var inherited []string
		inherited, err = p.directory.Inherits(v.Context(), name)
		for _, warning := range inherited {
			if !slices.Contains(warnings, warning) {
				warnings = append(warnings, warning)
			}
		}
	}
	if err != nil {
		return err
	}
	content["Warnings"], content["IfRemoved"] = warnings, p.directory.IfRemoved(name)
	return show(v, after, drawn, section, title, content)
}

// shown refers to the record in the path, as the form's page showed it.
func shown(v *web.Visit) directory.Ref {
	return directory.Ref{Name: v.PathValue("name"), Seen: strings.Fields(v.Field("version"))}
}

// typed refers to the record that a field names.
func typed(v *web.Visit, field string) directory.Ref { return directory.Named(v.Field(field)) }

func pathTo(section, name string) string { return "/admin/" + section + "/" + url.PathEscape(name) }

// asked is the page of a list that a visit asks for, and one record more.
func asked(v *web.Visit) store.Page {
	return store.Page{After: v.URL.Query().Get("after"), Limit: pageSize + 1}
}

// cut returns one page of records, and a link to the next if there is one.
func cut[T any](v *web.Visit, records []T, key func(T) string) (page []T, next string) {
	if len(records) <= pageSize {
		return records, ""
	}
	return records[:pageSize], linkAfter(v, key(records[pageSize-1]))
}

func linkAfter(v *web.Visit, key string) string {
	query := v.URL.Query()
	query.Del("done")
	query.Set("after", key)
	return "?" + query.Encode()
}

// onward is how a search goes on, for the template of that name.
type onward struct {
	Link    string
	Stopped bool // at its limit, before the page was full
	Ahead   bool // the page also has matches from beyond there
}

// cutFound is cut for a search, which may have stopped early.
func cutFound[T any](v *web.Visit, found store.Found[T], key func(T) string) ([]T, onward) {
	if found.StoppedAt != "" {
		return found.Records, onward{Link: linkAfter(v, found.StoppedAt), Stopped: true}
	}
	records, link := cut(v, found.Records, key)
	return records, onward{Link: link}
}

// cutNamed is cut for things that are in memory, sorted by name.
func cutNamed[T any](v *web.Visit, records []T, name func(T) string) (page []T, next string) {
	search := policy.Fold(v.Field("q"))
	after := asked(v).After
	return cut(v, slices.DeleteFunc(slices.Clone(records), func(record T) bool {
		return name(record) <= after || !strings.Contains(policy.Fold(name(record)), search)
	}), name)
}
