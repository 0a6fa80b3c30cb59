package admin

import (
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var requestsPage = page.New(templates, "requests")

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
