package admin_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

func TestASearchThatStopsSaysSoAndGoesOn(t *testing.T) {
	const crowd = store.ScanLimit + 100
	w := NewWorld(t)
	now := w.Now()
	db := w.DB()
	Must(t, storetest.Crowd(t.Context(), db, crowd, now))
	for _, statement := range []string{
		"INSERT INTO postern_teams SELECT 'org', name, '', '' FROM postern_users",
		"INSERT INTO postern_memberships (user_id, kind, name, source) SELECT id, 'org', 'alice', 'admin' FROM postern_users WHERE name > 'user0019990' OR name < 'user0002500'",
	} {
		_, err := db.Exec(statement)
		Must(t, err)
	}
	token := w.Token("alice")
	follow := func(path, field string) (found []string, partial int) {
		for after := ""; ; {
			var page struct {
				Items   []map[string]any
				Next    string
				Partial bool
			}
			Must(t, json.Unmarshal([]byte(w.API(token, "GET "+path+"&after="+url.QueryEscape(after), "").Expect(200).Content), &page))
			for _, item := range page.Items {
				found = append(found, fmt.Sprint(item[field]))
			}
			if page.Partial {
				partial++
			}
			after = page.Next
			if after == "" {
				return found, partial
			}
		}
	}
	// The seed's four users come first, so the scan ends between user0019995 and the next.
	var acrossTheEdge []string
	for i := range 10 {
		acrossTheEdge = append(acrossTheEdge, fmt.Sprint("user001999", i))
	}
	for path, field := range map[string]string{
		"/api/users?q=01999": "name", "/api/users?q=SON+001999": "name", "/api/orgs?q=r001999": "name", "/api/groups/staff/members?q=il001999": "user", "/api/audit?q=r001999": "actor",
	} {
		found, partial := follow(path+"&partial=1", field)
		if whole, stops := follow(path, field); stops != 0 || !slices.Equal(whole, found) {
			t.Errorf("%s, read to its end: %d partial pages, and %q", path, stops, whole)
		}
		found = slices.DeleteFunc(found, func(name string) bool { return name == "user0001999" })
		slices.Sort(found)
		if partial != 1 || !slices.Equal(found, acrossTheEdge) {
			t.Errorf("%s: %d partial pages, and %q", path, partial, found)
		}
	}
	for path, want := range map[string]int{"/api/orgs/alice/members?limit=1000": 2613, "/api/groups/team00007/members?limit=30": 100, "/api/orgs/alice/members?q=user00200": 100} {
		if found, partial := follow(path+"&partial=1", "user"); partial != 0 || len(found) != want || len(slices.Compact(found)) != want {
			t.Errorf("%s: %d partial pages, and %d members", path, partial, len(found))
		}
	}
	w.API(token, "GET /api/groups/staff", "").Expect(200, fmt.Sprintf(`"members":%d`, crowd+3))

	b := w.SignedIn("alice")
	for _, text := range []string{"USER0020050", "mail0020050@example.com", "person+0020050"} {
		w.API(token, "GET /api/users?q="+text, "").Expect(200, `"items":[{`, "user0020050")
		w.API(token, "GET /api/users?partial=1&q="+text, "").Expect(200, `"items":[]`, `"partial":true`, `"ahead":[{`, "user0020050")
		b.Open("/admin/groups/staff?q="+text).Expect(200, "user0020050", "looked ahead")
	}
	stopped := b.Open("/admin/users?q=0020050").Expect(200, "stopped before the end")
	Lacks(t, "the page", stopped.Content, "No user matches", "user0020050")
	Lacks(t, "the last page", stopped.Click("Search further").Expect(200, "user0020050").Content, "stopped before")

	// The crowd's oldest event is that of user0000000.
	for _, period := range []string{"", "&from=2000-01-01&to=" + now.UTC().Format(time.DateOnly)} {
		b.Open("/admin/audit?q=user0000000"+period).Expect(200, "stopped before the end").Click("Search further").Expect(200, "user0000000 signed in")
		b.Fetch("/admin/audit.csv?q=user0000000"+period).Expect(200, ",user0000000,")
		if lines := strings.Count(b.Fetch("/admin/audit.csv?q=user00"+period).Content, "\n"); lines != crowd+1 {
			t.Errorf("the export has %d lines", lines)
		}
	}
}
