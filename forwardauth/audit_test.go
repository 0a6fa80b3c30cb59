package forwardauth_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

func TestEachCommittedEventIsLoggedOnce(t *testing.T) {
	one := NewWorld(t)
	one.Advance(time.Hour)
	two := one.Replica()
	jobs := []func(context.Context) error{audit.Stream(one.Parts.Env, one.Parts.Installation.Store), audit.Stream(two.Parts.Env, two.Parts.Installation.Store)}
	record := func(action string, count int, outcome error) error {
		return one.Parts.Installation.Store.Update(t.Context(), func(tx *store.Tx) (err error) {
			for range count {
				err = errors.Join(err, audit.NewLog(one.Parts.Env).Record(tx, audit.Background, action, "", ""))
			}
			return errors.Join(err, outcome)
		})
	}
	Equal(t, "a failed update", errors.Is(record("undone", 1, store.ErrNotFound), store.ErrNotFound), true)
	for _, count := range []int{1, 1, 1, 1001} {
		Must(t, record("done", count, nil))
		var group sync.WaitGroup
		errs := make([]error, len(jobs))
		for i, job := range jobs {
			group.Go(func() { errs[i] = job(t.Context()) })
		}
		group.Wait()
		Must(t, errs...)
	}
	logged := one.LogText() + two.LogText()
	Equal(t, "lines", strings.Count(logged, "action:done"), 1004)
	Lacks(t, "the logs", logged, "undone", "user.create")

	// What the command line did while no server ran is logged by the next.
	Must(t, two.Engine.Close())
	one.Change("bob", forwardauth.UserChange{DisplayName: new("Bob")})
	next := one.Reload(func(c *forwardauth.Config) { c.LogAudit = true })
	Eventually(t, "the line", func() bool { return strings.Contains(next.LogText(), "action:user.update actor:(command line)") })
}

func TestReadingTheAuditLogForwards(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	position := ""
	read := func(limit int) (lines []string) {
		var page struct {
			Items []store.Event
			Next  string
		}
		Must(t, json.Unmarshal([]byte(w.API(admin, fmt.Sprintf("GET /api/audit/feed?limit=%d&after=%s", limit, position), "").Expect(200).Content), &page))
		for _, event := range page.Items {
			lines = append(lines, strings.Join([]string{event.Actor, event.Address, event.Action, event.Target}, " "))
		}
		position = page.Next
		return lines
	}
	Equal(t, "from the beginning", len(read(1000)), w.Rows("audit_events"))
	Equal(t, "at the end", len(read(10)), 0)
	promote := w.Standby()
	b := w.SignedIn("bob")
	b.OAuthTokens("openid")
	b.ServiceLogin()
	Equal(t, "a page", read(2), []string{"bob 192.0.2.1 login bob", "bob 192.0.2.1 login.app grafana"})
	Equal(t, "the next", read(2), []string{"bob 192.0.2.1 login.app grafana"})
	id, _, _ := strings.Cut(position, ".")
	w.API(admin, "GET /api/audit/feed?after="+id, "").Expect(200, `"items":[]`)
	w.API(admin, "GET /api/audit/feed?after=yesterday", "").Expect(400)
	w.API(w.Token("bob"), "GET /api/audit/feed", "").Expect(403)

	promote()
	for range 4 { // first the id is unknown, then it is another event's
		w.API(admin, "GET /api/audit/feed?after="+position, "").Expect(410, "failover")
		w.Token("alice")
	}

	position = ""
	read(1000)
	_, err := w.DB().Exec("DELETE FROM postern_audit_events")
	Must(t, err)
	Equal(t, "once all has been swept", len(read(10)), 0)
	w.SignedIn("bob")
	Equal(t, "and after that", read(10), []string{"bob 192.0.2.1 login bob"})
}
