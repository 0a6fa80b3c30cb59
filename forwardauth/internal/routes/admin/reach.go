package admin

import (
	"maps"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/registry"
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

func (p Pages) showWho(v *web.Visit) (err error) {
	var found store.Found[accessreport.Passer]
	if v.Field("url") != "" {
		found, err = p.directory.Who(v.Context(), questionOf(v), asked(v))
	}
	passers, next := cutFound(v, found, accessreport.Passer.Key)
	return show(v, err, whoPage, "sites", "Who may pass", data{"Passers": passers, "Next": next, "Asked": err == nil && v.Field("url") != ""})
}

// opening is for the template "opens".
func opening(o accessreport.Opening) data {
	return data{"Shifts": o.Shifts[:min(len(o.Shifts), maxPlaces)], "Partial": o.Partial || len(o.Shifts) > maxPlaces, "Effects": effects}
}

// reviewable holds back a change that a button asked to see first, if it alters anyone's access.
func reviewable(handler web.Handler) web.Handler {
	kinds := map[string]string{"groups": policy.Group, "orgs": policy.Org, "roles": policy.Role}
	return func(v *web.Visit) error {
		if v.PostForm.Has("review") {
			section, _, _ := strings.Cut(strings.TrimPrefix(v.URL.Path, "/admin/"), "/")
			v.Request = v.WithContext(directory.ForReview(v.Context(), registry.Name{Kind: kinds[section], Value: v.PathValue("name")}))
		}
		return handler(v)
	}
}

// review is for the template of that name, whose form sends the post again, for good.
func review(v *web.Visit, held directory.Held) data {
	fields := maps.Clone(v.PostForm)
	fields.Del("review")
	return data{
		"Changes": held.Changes[:min(len(held.Changes), maxPlaces)], "Partial": held.Partial || len(held.Changes) > maxPlaces,
		"Effects": effects, "Action": v.URL.EscapedPath(), "Fields": fields,
	}
}
