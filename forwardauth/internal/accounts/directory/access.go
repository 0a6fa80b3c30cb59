package directory

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Access answers who can open what. It asks the same evaluator as the gate does.
type Access struct {
	*backend
}

// Report tells what can be opened under the rules in force.
func (s *Access) Report() accessreport.Reporter {
	return s.accessReport()
}

func (b *backend) accessReport() accessreport.Reporter {
	return accessreport.Reporter{Settings: b.env.Settings, Rules: b.env.Snapshot()}
}

// parseQuestion returns the URL and the request that a question is about, without its user.
func parseQuestion(q Question) (weburl.URL, policy.Request, error) {
	if !strings.Contains(q.URL, "://") {
		q.URL = "https://" + q.URL
	}
	target, err := weburl.Parse(q.URL)
	if err != nil {
		return weburl.URL{}, policy.Request{}, refusal.Invalid("%.200q is not a URL such as https://wiki.example.com/page.", q.URL)
	}
	request := policy.Request{Method: strings.ToUpper(cmp.Or(q.Method, http.MethodGet)), Path: cmp.Or(target.Path, "/")}
	if !policy.IsMethod(request.Method) {
		return weburl.URL{}, policy.Request{}, refusal.Invalid("%.40q is not a method such as GET.", q.Method)
	}
	if q.Address != "" {
		address, err := netip.ParseAddr(q.Address)
		if err != nil {
			return weburl.URL{}, policy.Request{}, refusal.Invalid("%.60q is not an address such as 192.0.2.7.", q.Address)
		}
		request.Address = address.Unmap().WithZone("")
	}
	return target, request, nil
}

// Who lists those who may pass. It ignores the question's user.
func (s *Access) Who(ctx context.Context, q Question, page store.Page) (store.SearchResult[accessreport.Passer], error) {
	target, request, err := parseQuestion(q)
	if err != nil {
		return store.SearchResult[accessreport.Passer]{}, err
	}
	report := s.accessReport()
	site := report.Rules.FindURL(target)
	if site == nil {
		return store.SearchResult[accessreport.Passer]{}, refusal.NotFound("No site lists %.200s, so nobody may pass.", target.Origin())
	}
	return report.Who(s.store.ReadForSearch(ctx), site, request, page)
}

// Explain decides a request as the gate would, and says why.
func (s *Access) Explain(ctx context.Context, q Question) (Explanation, error) {
	target, request, err := parseQuestion(q)
	if err != nil {
		return Explanation{}, err
	}
	if q.User != "" {
		user, err := findUser(s.store.Read(ctx), q.User)
		if err != nil {
			return Explanation{}, err
		}
		if !user.Active() {
			return Explanation{Reason: "the account is disabled, or its provider has withdrawn it (" + string(user.Blocked()) + ")"}, nil
		}
		request.Who = s.accessReport().Subject(user)
	}

	site := s.env.Snapshot().FindURL(target)
	verdict := site.Decide(request)
	explanation := Explanation{
		Allowed:      admits(verdict),
		SecondFactor: verdict.Outcome == policy.StepUp,
		Reason:       verdict.Reason,
		Rule:         verdict.Rule,
	}
	if site != nil {
		explanation.Site = site.Host
		explanation.Prefix, explanation.Exact, explanation.Regex = verdict.Level.Entry()
	}
	if request.Who != nil {
		explanation.Has = describeSubject(request.Who)
	}
	if !strings.HasPrefix(request.Path, verdict.Reading) {
		explanation.Reading = verdict.Reading
	}
	return explanation, nil
}

// describeSubject lists a subject's memberships as rules, and then what only deny rules see.
func describeSubject(who *policy.Subject) []string {
	var has []string
	add := func(prefix string, names []string) {
		for _, name := range names {
			has = append(has, prefix+name)
		}
	}
	add(policy.Group+":", who.Groups)
	add(policy.Org+":", who.Orgs)
	add(policy.Role+":", who.Roles)
	slices.Sort(has)
	add("formerly ", who.Former)
	return has
}
