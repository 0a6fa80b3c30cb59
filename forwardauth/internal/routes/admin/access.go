package admin

import (
	"maps"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// maxPlaces is how many a page lists.
const maxPlaces = 200

var whoPage = page.New(templates, "who")

var effects = map[accessreport.Effect]struct {
	Change, Opening string
	Narrows         bool
}{
	accessreport.Gains:           {Change: "gains", Opening: "", Narrows: false},
	accessreport.GainsWithFactor: {Change: "gains, with a second factor", Opening: "with a second factor", Narrows: false},
	accessreport.DropsFactor:     {Change: "no longer needs a second factor", Opening: "lifts the second factor", Narrows: false},
	accessreport.Loses:           {Change: "loses", Opening: "shuts it", Narrows: true},
	accessreport.NeedsFactor:     {Change: "now needs a second factor", Opening: "adds a second factor", Narrows: true},
}

func questionOf(v *web.Visit) directory.Question {
	return directory.Question{User: v.Field("user"), Method: v.Field("method"), Address: v.Field("ip"), URL: v.Field("url")}
}

func (p Pages) showWho(v *web.Visit) error {
	var found store.Found[accessreport.Passer]
	var err error
	if v.Field("url") != "" {
		found, err = p.directory.Access.Who(v.Context(), questionOf(v), asked(v))
	}
	passers, next := cutFound(v, found, accessreport.Passer.Key)
	content := data{"Passers": passers, "Next": next, "Asked": err == nil && v.Field("url") != ""}
	return show(v, outcome{err: err}, view{template: whoPage, section: "sites", title: "Who may pass", content: content})
}

// opening is for the template "opens".
func opening(o accessreport.Opening) data {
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
