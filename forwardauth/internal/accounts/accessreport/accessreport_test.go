package accessreport_test

import (
	"fmt"
	"html"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// rows returns the lines of a review, each as "WHO | CHANGE | WHERE".
func rows(page *Answer) (lines []string) {
	review := regexp.MustCompile(`(?s)id="review".*?</section>`).FindString(page.Content)
	for _, row := range regexp.MustCompile(`(?s)<td>(.*?)</td>\s*<td>(.*?)</td><td>(.*?)</td>`).FindAllStringSubmatch(review, -1) {
		lines = append(lines, html.UnescapeString(regexp.MustCompile(`<.*?>`).ReplaceAllString(strings.Join(row[1:], " | "), "")))
	}
	return lines
}

func expectRows(t *testing.T, page *Answer, want ...string) *Answer {
	t.Helper()
	Equal(t, "the review", strings.Join(rows(page.Expect(200)), "\n"), strings.Join(want, "\n"))
	return page
}

func who(w *World, query string) (lines []string) {
	for _, item := range w.Administer("200 GET /api/who?url=" + query).JSON()["items"].([]any) {
		lines = append(lines, JsonText(item))
	}
	return lines
}

func TestWhoGivesTheRuleAndItsConditions(t *testing.T) {
	w := NewWorld(t)
	for query, want := range map[string]string{
		"wiki.example.com":                        `{"rule":"group:staff","user":"alice"} {"rule":"group:staff","user":"bob"}`,
		"wiki.example.com/x/../admin":             `{"rule":"group:staff","user":"alice"}`,
		"wiki.example.com/vault&after=Alice":      `{"rule":"group:staff","second_factor":true,"user":"bob"}`,
		"wiki.example.com/feed&limit=2":           `{"rule":"anyone","user":""} {"rule":"anyone","user":"alice"}`,
		"wiki.example.com/feed&after=%20&limit=1": `{"rule":"anyone","user":"alice"}`,
		"wiki.example.com/office":                 `{"from":["10.0.0.0/8"],"rule":"network:10.0.0.0/8","user":""}`,
		"wiki.example.com/office&ip=192.0.2.1":    "",
		"api.example.com":                         "",
	} {
		Equal(t, query, strings.Join(who(w, query), " "), want)
	}
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	Equal(t, "with bob disabled", len(who(w, "wiki.example.com")), 1)
	w.Administer("404 GET /api/who?url=unlisted.test", "400 GET /api/who?url=wiki.example.com&ip=x")
	w.API(w.Token("guest"), "GET /api/who?url=wiki.example.com", "").Expect(403)
	w.SignedIn("alice").Open("/admin/who").Submit("List them", "url", "wiki.example.com/vault").Expect(200, "alice", "after a second factor")
}

func TestPagesShowWhatIsOpened(t *testing.T) {
	w := NewWorld(t)
	alice := w.SignedIn("alice")
	bob := alice.Open("/admin/users/bob").Expect(200, "wiki.example.com/office, from 10.0.0.0/8", "wiki.example.com/vault with a second factor", "the app grafana", "*.other.test")
	Lacks(t, "bob's page", bob.Text(), "wiki.example.com/admin", "the admin pages", "api.example.com")
	Lacks(t, "the group's page", alice.Open("/admin/groups/staff").Expect(200, "wiki.example.com/feed, by other methods").Text(), "other.test", "/office")
	alice.Open("/admin/roles/admin").Expect(200, "What it opens the admin pages")
	alice.Open("/admin/roles/reader").Expect(200, "Nothing, by itself")
}

func TestAHeldChangeLeavesNothingBehind(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["group:staff"]}`)
	form := w.SignedIn("alice").Open("/admin/sites/blog.test")
	events := w.Rows("audit_events")
	held := expectRows(t, form.Press("Save", "allow", "user:guest\nuser:alice"), "guest | gains | blog.test", "bob, mallory | loses | blog.test")
	Equal(t, "events", w.Rows("audit_events"), events)
	Contains(t, "the form below", held.Content, "user:guest\nuser:alice</textarea>")
	w.ExpectStatus("bob", "https://blog.test/", 200)
	w.ExpectStatus("guest", "https://blog.test/", 403)

	saved := held.Submit("Confirm").Expect(200, "Saved")
	w.ExpectStatus("guest", "https://blog.test/", 200)
	saved.Press("Save", "title", "Blog").Expect(303)
	held.Press("Confirm").Expect(409, "Open this page anew")
}

func TestEachKindOfChangeIsShown(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "lab.test", Allow: []string{"group:lab", "permission:post:content/viewer/view"}})
	})
	w.Administer(`201 PUT /api/groups/lab`, `201 PUT /api/groups/kids`, `201 PUT /api/roles/helper`, `201 PUT /api/roles/player`,
		`200 POST /api/users/guest {"groups": ["kids"], "roles": ["helper", "player"]}`,
		`201 PUT /api/sites/games.test {"allow": ["group:kids"]}`, `201 PUT /api/sites/chess.test {"allow": ["role:player"]}`,
		`201 PUT /api/sites/closed.other.test {"allow": []}`, `201 PUT /api/apps/board {"redirect_uris": ["https://board.test/in"]}`)
	open := w.SignedIn("alice").Open
	expectRows(t, open("/admin/groups/lab").Press("Add or change", "user", "guest"), "guest | gains | lab.test")
	expectRows(t, open("/admin/groups/kids").Press("Remove"), "guest | loses | games.test")
	expectRows(t, open("/admin/groups/kids").Press("Remove this group"), "guest | loses | games.test")
	open("/admin/roles/player").Press("Remove this role").Expect(409, "Change the rule first")
	expectRows(t, open("/admin/roles/player").Press("Take away"), "guest | loses | chess.test")
	expectRows(t, open("/admin/roles/helper").Press("Save", "permissions", "post:content/viewer/view"), "guest | gains | lab.test")
	expectRows(t, open("/admin/roles/admin").Press("Give the role", "user", "guest"), "guest | gains | the admin pages")
	expectRows(t, open("/admin/users/guest").Press("Save", "groups", "lab"), "guest | gains | lab.test", "guest | loses | games.test")
	expectRows(t, open("/admin/apps/board").Press("Save", "allow", "user:bob"), "bob | gains | the app board")
	expectRows(t, open("/admin/sites").Press("Add site", "host", "open.test", "allow", "anyone"), "Anyone, signed in or not | gains | open.test")
	expectRows(t, open("/admin/sites/closed.other.test").Press("Remove this site"), "alice, bob, guest, mallory, and any new user | gains | closed.other.test")
	games := open("/admin/sites/games.test")
	expectRows(t, games.Press("Save", "second_factor", "on"), "guest | now needs a second factor | games.test")
	expectRows(t, games.Press("Save", "require", "network:10.0.0.0/8"), "guest | loses | games.test, from other addresses")
	expectRows(t, games.Press("Save", "prefix.0", `/api/v[0-9]+/(a|b).*`, "match.0", "regex", "methods.0", "POST", "allow.0", "nobody"),
		"guest | loses | games.test (regex /api/v[0-9]+/(a|b).*), by POST")
}

func TestPreviewAndWhoAgreeWithTheGate(t *testing.T) {
	w := NewWorld(t)
	random := rand.New(rand.NewPCG(1, 2))
	w.Administer(`201 PUT /api/sites/blog.test {"paths": [{"prefix": "/in", "allow": ["user:bob"]}]}`, `200 POST /api/users/guest {"groups": ["kids"], "roles": ["reader"]}`)
	pool := []string{"group:staff", "group:kids", "user:bob", "user:guest", "role:admin", "permission:post:content/viewer/view", "signed-in"}
	some := func(most int) string {
		var rules []string
		for _, i := range random.Perm(len(pool))[:random.IntN(most+1)] {
			rules = append(rules, pool[i])
		}
		return strings.Join(rules, "\n")
	}
	tokens := map[string]string{}
	alice := w.SignedIn("alice")
	for _, user := range []string{"alice", "bob", "guest", "mallory"} {
		tokens[user] = w.Token(user)
	}
	passes := func() map[[2]string]bool {
		passing := map[[2]string]bool{}
		for _, place := range []string{"blog.test", "blog.test/in"} {
			listed := strings.Join(who(w, place), "")
			for user, token := range tokens {
				passing[[2]string{user, place}] = w.API(token, "GET https://"+place, "").StatusCode == 200
				Equal(t, "who lists "+user+" at "+place, strings.Contains(listed, `"user":"`+user), passing[[2]string{user, place}])
			}
		}
		return passing
	}
	before := passes()
	changes := 0
	for range 30 {
		held := alice.Open("/admin/sites/blog.test").Press("Save", "allow", some(3), "deny", some(1), "allow.0", some(2), "require.0", some(1))
		shown := rows(held)
		if len(shown) > 0 {
			held.Press("Confirm").Expect(303)
		}
		after := passes()
		for key := range after {
			for effect, happened := range map[string]bool{"gains": after[key] && !before[key], "loses": before[key] && !after[key]} {
				told := slices.ContainsFunc(shown, func(row string) bool {
					return strings.Contains(row, key[0]) && strings.HasSuffix(row, effect+" | "+key[1])
				})
				Equal(t, fmt.Sprint(key, effect, shown), told, happened)
				if happened {
					changes++
				}
			}
		}
		before = after
	}
	Equal(t, "enough changed", changes > 30, true)
}
