package admin

import (
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var requestsPage = page.New(templates, "requests")

func (p Pages) requestRoutes() map[string]web.Handler {
	list := screen(p.listRequests)
	answer := func(done string) web.Handler {
		return list.post(done, func(v *web.Visit) (string, error) {
			return "/admin/requests", p.directory.AnswerRequest(
				v.Context(),
				v.Actor(),
				v.PathValue("id"),
				done == "grant",
				v.Field("shown"),
				v.Field("until"),
			)
		})
	}
	return map[string]web.Handler{
		"GET /admin/requests":               list.get,
		"POST /admin/requests/{id}/grant":   answer("grant"),
		"POST /admin/requests/{id}/decline": answer("decline"),
	}
}

// listRequests shows the oldest; answering them brings up the rest.
func (p Pages) listRequests(v *web.Visit, after error) error {
	rows, err := p.directory.OpenRequests(v.Context(), 4*pageSize)
	if err != nil {
		return err
	}
	return show(v, after, requestsPage, "requests", "Access requests", data{"Requests": rows})
}
