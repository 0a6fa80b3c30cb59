package admin

import (
	"maps"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// This file has the pages about access: who may pass, the review of a change, and access requests.

// maxPlaces is how many places a page lists.
const maxPlaces = 200

var (
	whoPage      = page.New(templates, "who")
	requestsPage = page.New(templates, "requests")
)

// effectLabel is how the pages word an effect.
type effectLabel struct {
	Change  string // in a review
	Opening string // in a list of what a user or a membership opens
	Narrows bool   // the effect reduces access
}

var effects = map[accessreport.Effect]effectLabel{
	accessreport.Gains:           {Change: "gains"},
	accessreport.GainsWithFactor: {Change: "gains, with a second factor", Opening: "with a second factor"},
	accessreport.DropsFactor:     {Change: "no longer needs a second factor", Opening: "lifts the second factor"},
	accessreport.Loses:           {Change: "loses", Opening: "shuts it", Narrows: true},
	accessreport.NeedsFactor:     {Change: "now needs a second factor", Opening: "adds a second factor", Narrows: true},
}

func questionOf(v *web.Visit) directory.Question {
	return directory.Question{User: v.Field("user"), Method: v.Field("method"), Address: v.Field("ip"), URL: v.Field("url")}
}

func (p Pages) showWho(v *web.Visit) error {
	var found store.SearchResult[accessreport.Passer]
	var err error
	if v.Field("url") != "" {
		found, err = p.directory.Access.Who(v.Context(), questionOf(v), requestedPage(v))
	}
	passers, next := paginateFound(v, found, accessreport.Passer.Key)
	content := data{"Passers": passers, "Next": next, "Asked": err == nil && v.Field("url") != ""}
	return show(v, outcome{err: err}, view{template: whoPage, section: "sites", title: "Who may pass", content: content})
}

// openingData returns the data of the template "opens".
func openingData(o accessreport.Opening) data {
	return data{"Shifts": o.Shifts[:min(len(o.Shifts), maxPlaces)], "Partial": o.Partial || len(o.Shifts) > maxPlaces, "Effects": effects}
}

// reviewData returns the data of the template "review". Its form posts the same fields again, this time without a review.
func reviewData(v *web.Visit, impact accessreport.Impact) data {
	fields := maps.Clone(v.PostForm)
	fields.Del("review")
	return data{
		"Changes": impact.Changes[:min(len(impact.Changes), maxPlaces)],
		"Partial": impact.Partial || len(impact.Changes) > maxPlaces,
		"Effects": effects,
		"Action":  v.URL.EscapedPath(),
		"Fields":  fields,
	}
}

func (p Pages) requestRoutes() map[string]web.Handler {
	list := screen(p.listRequests)
	return map[string]web.Handler{
		"GET /admin/requests":               list.get,
		"POST /admin/requests/{id}/grant":   list.post(p.answerRequest(true), toList("requests"), "grant"),
		"POST /admin/requests/{id}/decline": list.post(p.answerRequest(false), toList("requests"), "decline"),
	}
}

func (p Pages) answerRequest(grant bool) operation {
	return func(v *web.Visit, request directory.Request) (directory.Result, error) {
		answer := directory.Answer{ID: v.PathValue("id"), Grant: grant, ShownRemedy: v.Field("shown"), Until: v.Field("until")}
		return p.directory.Requests.Answer(v.Context(), request, answer)
	}
}

// listRequests shows the oldest open requests. The others appear as those are answered.
func (p Pages) listRequests(v *web.Visit, after outcome) error {
	rows, err := p.directory.Requests.Open(v.Context(), 4*pageSize)
	if err != nil {
		return err
	}
	return show(v, after, view{template: requestsPage, section: "requests", title: "Access requests", content: data{"Requests": rows}})
}
