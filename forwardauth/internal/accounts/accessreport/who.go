package accessreport

import (
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/manage"
)

const batch = 500

// Passer is somebody who may pass, and why. Package manage defines and documents it.
type Passer = manage.Passer

// Who lists, by name, those whose request would pass. With no address in the request, it
// tries one from each network that the rules name, and one from none of them.
func (m Moment) Who(
	people *store.Reader,
	site *policy.Site,
	request policy.Request,
	page store.Page,
) (found store.Found[Passer], err error) {
	origins := []origin{{address: request.Address}}
	if !request.Address.IsValid() {
		origins = originsOf(site)
	}
	anyone, public := passer(site, request, origins, nil)
	if public && page.After == "" {
		found.Records = append(found.Records, anyone)
	}
	// One who passes only from where anyone does is not worth a line.
	origins = slices.DeleteFunc(origins, func(o origin) bool { return slices.Contains(anyone.From, o.network) })
	consider := func(users []*store.User) (full bool) {
		for _, user := range users {
			if len(found.Records) >= page.Limit {
				break
			}
			if !user.Active() || policy.Fold(user.Name) <= policy.Fold(page.After) {
				continue
			}
			if one, passes := passer(site, request, origins, m.Subject(user)); passes {
				one.User = user.Name
				found.Records = append(found.Records, one)
			}
		}
		return len(found.Records) >= page.Limit
	}

	candidates, err := findNamed(people, m.Rules.Roles, []*policy.Site{site}, false, store.ScanLimit)
	if err != nil {
		return found, err
	}
	if !candidates.open && !candidates.partial {
		users, err := people.Users().ByIDs(candidates.ids)
		consider(users)
		return found, err
	}
	after := page.After
	for range store.ScanLimit / batch {
		users, err := people.Users().List(store.UserQuery{Page: store.Page{After: after, Limit: batch}})
		if err != nil || consider(users) || len(users) < batch {
			return found, err
		}
		after = users[batch-1].Name
	}
	found.StoppedAt = after
	return found, nil
}

func passer(site *policy.Site, request policy.Request, origins []origin, who *policy.Subject) (p Passer, passes bool) {
	for _, from := range origins {
		request.Who = who
		request.Address = from.address
		verdict := site.Decide(request)
		if standingOf(verdict) == shut {
			continue
		}
		if !passes {
			p.Rule = verdict.Rule
			p.SecondFactor = verdict.Outcome == policy.StepUp
			passes = true
		}
		if from.network == "" {
			break
		}
		p.From = append(p.From, from.network)
	}
	return p, passes
}
