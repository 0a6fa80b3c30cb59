// Package admin serves the pages under /admin.
//
// Start at [Mount], and at form.go for how a form is handled. The pages hold no rules of their own.
// Each form is read into an operation of package directory. If the operation is refused,
// or is held back for a review, the form is shown again as it was filled in.
package admin

import (
	"embed"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/overview"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const pageSize = 50

//go:embed templates
var templates embed.FS

// notices holds the confirmations that a page shows, by the value of its parameter "done".
var notices = map[string]string{
	"saved":     "Saved.",
	"added":     "Saved.",
	"renamed":   "Renamed. They are signed out everywhere.",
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
	directory *directory.Services
	overview  *overview.Service
}

// Mount adds the pages, all of them for admins only.
func Mount(router *web.Router, env *core.Env, services *directory.Services, statistics *overview.Service) {
	p := Pages{env: env, directory: services, overview: statistics}
	groups := teamPages{Pages: p, kind: policy.Group, section: "groups"}
	orgs := teamPages{Pages: p, kind: policy.Org, section: "orgs"}
	general := map[string]web.Handler{
		"GET /admin":           p.showOverview,
		"GET /admin/pick":      p.pick,
		"GET /admin/who":       p.showWho,
		"GET /admin/audit":     p.showAudit,
		"GET /admin/audit.csv": p.exportAudit,
	}
	for _, routes := range []map[string]web.Handler{
		general, p.userRoutes(), groups.routes(), orgs.routes(),
		p.roleRoutes(), p.siteRoutes(), p.appRoutes(), p.requestRoutes(), p.importRoutes(),
	} {
		for pattern, handler := range routes {
			router.Admin(pattern, handler)
		}
	}
}

func pathTo(section, name string) string { return "/admin/" + section + "/" + url.PathEscape(name) }

// requestedPage returns the page of a list that the request asks for. Its extra record shows whether another page follows.
func requestedPage(v *web.Visit) store.Page {
	return store.Page{After: v.URL.Query().Get("after"), Limit: pageSize + 1}
}

// paginate returns one page of records, and a link to the next if there is one.
func paginate[T any](v *web.Visit, records []T, key func(T) string) (page []T, next string) {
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

// continuation says how a search continues. It is the data of the template "onward".
type continuation struct {
	Link    string
	Stopped bool // the search reached its scan limit before the page was full
	Ahead   bool // the page also shows likely matches from beyond that point
}

// paginateFound is paginate for a search, which may have stopped early.
func paginateFound[T any](v *web.Visit, found store.SearchResult[T], key func(T) string) ([]T, continuation) {
	if found.StoppedAt != "" {
		return found.Records, continuation{Link: linkAfter(v, found.StoppedAt), Stopped: true}
	}
	records, link := paginate(v, found.Records, key)
	return records, continuation{Link: link}
}

// paginateNamed searches and paginates records that are in memory, sorted by name.
func paginateNamed[T any](v *web.Visit, records []T, name func(T) string) (page []T, next string) {
	search := policy.Fold(v.Field("q"))
	after := requestedPage(v).After
	matches := slices.DeleteFunc(slices.Clone(records), func(record T) bool {
		return name(record) <= after || !strings.Contains(policy.Fold(name(record)), search)
	})
	return paginate(v, matches, name)
}
