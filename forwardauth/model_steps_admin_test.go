package forwardauth_test

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// How the steps reach Postern as its admin: by the API or by a page, at either engine.

// engine is whichever the balancer chooses.
func (s *scenario) engine() *World {
	s.sync()
	return pick(s, "engine", s.engines[:]...)
}

// appointOperator gives the seed's admin a second factor. No step touches her account.
func (s *scenario) appointOperator() {
	s.Users[operatorName] = &modelUser{Roles: []string{"admin"}}
	s.giveCheapPassword(operatorName)
	s.enrol(s.logIn(s.engines[0], operatorName))
}

// operator is her browser, with a login that is recent and strong.
func (s *scenario) operator(at *World) *Browser {
	fresh := keysWhere(s.Sessions, func(session *modelSession) bool {
		return session.User == operatorName && s.now().Sub(session.ProvedAt) < 9*time.Minute
	})
	if len(fresh) == 0 {
		fresh = append(fresh, s.logIn(at, operatorName))
	}
	return s.browserOf(at, fresh[0])
}

// administer calls the API as the operator.
func (s *scenario) administer(route string, body any) *Answer {
	s.say("%s %s", route, JsonText(body))
	return s.callAfterDryRun(s.operator(s.engine()), route, body)
}

// callAfterDryRun calls the API. It first tries about a third of the changes as a dry run, which must agree with the real call.
func (s *scenario) callAfterDryRun(operator *Browser, route string, body any, header ...string) *Answer {
	// This is not a random draw, so that dry runs do not change what a seed does.
	if strings.HasPrefix(route, "GET ") || strings.Contains(route, "?") || len(s.story)%3 != 0 {
		return operator.CallAPI(route, body, header...)
	}

	// The real call finds out whether the dry run left anything behind, and the model hears only of the real call.
	preview := operator.CallAPI(route+"?dry_run=true", body, header...)
	answer := operator.CallAPI(route, body, header...)
	if strings.Contains(preview.Content, "has no dry run") {
		return answer
	}
	s.tally[dryRunTally]++
	if answer.StatusCode >= 400 {
		preview.Expect(answer.StatusCode)
	} else {
		preview.Expect(200, `"dry_run":true`)
	}
	return answer
}

const dryRunTally = "dry run before a change"

// adminRecord is a record as the API and the pages know it.
type adminRecord struct{ section, noun, name string }

func (r adminRecord) apiPath() string { return "/api/" + r.section + "/" + r.name }

func (r adminRecord) listPage() string { return "/admin/" + r.section }

func (r adminRecord) page() string { return r.listPage() + "/" + r.name }

// adminChange is one change in both spellings.
type adminChange struct {
	body   any
	fields []string
}

// openTab is a record as someone once read it.
type openTab struct {
	content string
	etag    string
	page    *Answer // nil if it was read from the API
}

func (s *scenario) expectOutcome(got *Answer, refusal int) bool {
	if refusal != 0 {
		s.say("  which is refused")
		got.Expect(refusal)
		return false
	}
	return s.agree("the change", got, got.StatusCode < 400 && !strings.Contains(got.Location(), "/login?"), true)
}

func conflictIf(refused bool) int {
	if refused {
		return http.StatusConflict
	}
	return 0
}

func (s *scenario) create(r adminRecord, change adminChange) (got *Answer, byPage bool) {
	b := s.operator(s.engine())
	byPage = s.oneIn(3, "by page")
	s.say("add %s %s (by page: %t) %s", r.noun, r.name, byPage, JsonText(change.body))
	if byPage {
		got = b.Open(r.listPage()).Press("Add "+r.noun, append(change.fields, "name", r.name, "host", r.name)...).Confirmed()
	} else {
		got = s.callAfterDryRun(b, "PUT "+r.apiPath(), change.body)
	}
	s.expectOutcome(got, 0)
	return got, byPage
}

// edit saves a change and reports whether it was taken. It may save from a tab
// that was opened when the record's content was another, which is a conflict.
func (s *scenario) edit(r adminRecord, content any, change adminChange, refused bool) bool {
	b := s.operator(s.engine())
	refusal := conflictIf(refused)
	tab, opened := s.tabs[r.apiPath()]
	stale := opened && !refused && tab.content != JsonText(content) && !s.oneIn(3, "from a new tab")
	if !stale {
		tab = (openTab{content: JsonText(content)})
		if change.fields != nil && s.oneIn(2, "by page") {
			tab.page = b.Open(r.page()).Expect(200)
		} else {
			tab.etag = cmp.Or(b.Fetch(r.apiPath()).Expect(200).Header.Get("ETag"), `"missing"`)
		}
		s.tabs[r.apiPath()] = tab
	}
	s.say("change %s %s (by page: %t, from an old tab: %t) to %s", r.noun, r.name, tab.page != nil, stale, JsonText(change.body))
	if tab.page != nil {
		tab.page.Browser = b
		return s.expectOutcome(tab.page.Press("Save", change.fields...).Confirmed(), conflictIf(refused || stale))
	}
	if stale {
		refusal = http.StatusPreconditionFailed
	}
	return s.expectOutcome(s.callAfterDryRun(b, "POST "+r.apiPath(), change.body, "If-Match", tab.etag), refusal)
}

func (s *scenario) remove(r adminRecord, refused bool) bool {
	b := s.operator(s.engine())
	byPage := s.oneIn(3, "by page")
	s.say("remove %s %s (by page: %t)", r.noun, r.name, byPage)
	if byPage {
		return s.expectOutcome(b.Open(r.page()).Press("Remove this").Confirmed(), conflictIf(refused))
	}
	return s.expectOutcome(s.callAfterDryRun(b, "DELETE "+r.apiPath(), nil), conflictIf(refused))
}

// perhaps follows a step with one that it invites, such as using a name again.
func (s *scenario) perhaps(label string, next func()) {
	if s.oneIn(2, label) {
		s.probe()
		next()
	}
}
