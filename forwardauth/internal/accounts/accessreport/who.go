package accessreport

import (
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/manage"
)

// scanBatch is how many users Who reads at a time.
const scanBatch = 500

// Passer is somebody who may pass, and why. Package manage defines and documents it.
type Passer = manage.Passer

// Who lists, by name, those whose request would pass. If the request has no address, it
// tries one from each network that the rules name, and one from none of them.
func (m Reporter) Who(
	people *store.Reader,
	site *policy.Site,
	request policy.Request,
	page store.Page,
) (store.SearchResult[Passer], error) {
	search := passerSearch{rules: m, site: site, request: request, page: page, sources: []source{{address: request.Address}}}
	if !request.Address.IsValid() {
		search.sources = sourcesOf(site)
	}
	anyone, isPublic := search.try(nil)
	if isPublic && page.After == "" {
		search.found.Records = append(search.found.Records, anyone)
	}
	// A user who passes only from networks where anyone passes is not listed.
	search.sources = slices.DeleteFunc(search.sources, func(from source) bool { return slices.Contains(anyone.From, from.network) })

	named, err := findCandidates(people, m.Rules.Roles, []*policy.Site{site}, allowList, store.ScanLimit)
	if err != nil {
		return search.found, err
	}
	if named.admitsOthers || named.partial {
		err := search.scan(people)
		return search.found, err
	}
	users, err := people.Users().ByIDs(named.ids)
	if err != nil {
		return search.found, err
	}
	search.add(users)
	return search.found, nil
}

// passerSearch fills one page of those who may pass.
type passerSearch struct {
	rules   Reporter
	site    *policy.Site
	request policy.Request
	sources []source
	page    store.Page
	found   store.SearchResult[Passer]
}

func (s *passerSearch) isFull() bool {
	return len(s.found.Records) >= s.page.Limit
}

// scan tries all users in order, until the page is full or it has read store.ScanLimit of them.
func (s *passerSearch) scan(people *store.Reader) error {
	after := s.page.After
	for range store.ScanLimit / scanBatch {
		users, err := people.Users().List(store.UserQuery{Page: store.Page{After: after, Limit: scanBatch}})
		if err != nil {
			return err
		}
		s.add(users)
		if s.isFull() || len(users) < scanBatch {
			return nil
		}
		after = users[scanBatch-1].Name
	}
	s.found.StoppedAt = after
	return nil
}

// add appends those of the users who may pass, until the page is full.
func (s *passerSearch) add(users []*store.User) {
	for _, user := range users {
		if s.isFull() {
			return
		}
		if !user.Active() || policy.Fold(user.Name) <= policy.Fold(s.page.After) {
			continue
		}
		passer, passes := s.try(s.rules.Subject(user))
		if passes {
			passer.User = user.Name
			s.found.Records = append(s.found.Records, passer)
		}
	}
}

// try reports whether a subject passes from any of the sources, and on which conditions.
func (s *passerSearch) try(who *policy.Subject) (Passer, bool) {
	var passer Passer
	passes := false
	request := s.request
	request.Who = who
	for _, from := range s.sources {
		request.Address = from.address
		verdict := s.site.Decide(request)
		if accessOf(verdict) == denied {
			continue
		}
		if !passes {
			passer.Rule = verdict.Rule
			passer.SecondFactor = verdict.Outcome == policy.StepUp
			passes = true
		}
		if from.network == "" {
			break
		}
		passer.From = append(passer.From, from.network)
	}
	return passer, passes
}
