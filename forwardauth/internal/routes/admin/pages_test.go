package admin_test

import (
	"encoding/csv"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestAdminPagesAreForAdmins(t *testing.T) {
	w := NewWorld(t)
	alice := w.OnWiki("alice")
	bob := w.SignedIn("bob")
	seen := map[string]bool{}
	queue := []string{"/admin/users", "/admin/audit.csv"}
	actions := map[string]bool{}
	for ; len(queue) > 0; queue = queue[1:] {
		if path := queue[0]; !seen[path] {
			seen[path] = true
			for _, match := range regexp.MustCompile(`(href|post" action)="(/admin/[^"?]+)"`).FindAllStringSubmatch(alice.Open(path).Expect(200).Content, -1) {
				if match[1] == "href" {
					queue = append(queue, match[2])
				} else {
					actions[match[2]] = true
				}
			}
		}
	}
	if len(seen) < 20 || len(actions) < 20 {
		t.Fatalf("the crawl found only %d pages and %d forms", len(seen), len(actions))
	}
	siteCookie := alice.Cookie(WikiURL, "postern_site")
	lesser := []string{"Cookie", "__Host-postern_site=" + siteCookie + "; __Host-postern_login=" + siteCookie, "X-Token", w.Token("alice")}
	for method, paths := range map[string]map[string]bool{"GET": seen, "POST": actions} {
		for path := range paths {
			bob.Send(method, path, "").Expect(403, "not an admin")
			Contains(t, path, w.Browser().Send(method, path, "", lesser...).Expect(303).Location(), "/login?")
		}
	}
}

func TestAdminEditsThroughPages(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	b.Open("/admin/roles").Submit("Add role", "name", "editor", "permissions", "post/editor/update\r\n").Expect(200, "Saved")
	b.Open("/admin/orgs").Submit("Add organisation", "name", "acme/x").Submit("Add or change member", "user", "bob", "roles", "editor").Expect(200, "bob", "editor")
	carol := b.Open("/admin/users").Submit("Add user", "name", "carol").Expect(200, "None yet")
	refused := carol.Submit("Save", "groups", "a=1, b\r\nops", "roles", "editr").Expect(400, `no role "editr"`, "a=1, b ops")
	refused.Submit("Save", "roles", "editor").Expect(200, "Saved")
	carol.Submit("Save").Expect(409, "has changed since")
	w.API(w.Token("alice"), "GET /api/users/carol", "").Expect(200, `"groups":["a=1, b","ops"],"orgs":[],"roles":["editor"]`)

	site := b.Open("/admin/sites").Submit("Add site", "host", "Blog.test", "allow", "group:ops").
		Submit("Save", "prefix.0", "/drafts", "allow.0", "role:editor@org:acme/x").
		Submit("Save", "prefix.1", "/closed", "allow.1", "nobody").Submit("Save").Expect(200, "Saved")
	for question, want := range map[[2]string]string{
		{"carol", "blog.test"}:                     "allowed: an allow rule matches site: blog.test rule: group:ops",
		{"bob", "https://blog.test/drafts/1"}:      "path: /drafts rule: role:editor@org:acme/x",
		{"carol", "https://blog.test/x/../closed"}: "denied: no allow rule matches site: blog.test path: /closed read as: /closed",
		{"mallory", WikiURL}:                       "denied: a deny rule matches",
		{"bob", WikiURL + "/vault"}:                "allowed after a second factor",
		{"", "https://unlisted.test"}:              "no site lists this host",
	} {
		b.Open("/admin/sites").Submit("Test", "user", question[0], "url", question[1]).Expect(200, want)
	}
	site = site.Submit("Save", "remove.0", "on").Expect(200, "/closed")
	Lacks(t, "the site", site.Text(), "/drafts")
	site.Submit("Remove this site").Expect(200, "Removed")
	b.Open("/admin/sites/wiki.example.com").Expect(200, "read-only")
	b.Post("/admin/sites/wiki.example.com", Form("allow", "anyone")).Expect(409)

	made := b.Open("/admin/apps").Submit("Add app", "name", "wiki", "allow", "signed-in", "redirect_uris", CallbackURL).Expect(200, "psa_", LoginURL+"/token")
	Lacks(t, "the page, later", made.Submit("Save", "scopes", "x").Expect(200, "Saved").Text(), "psa_")
	b.Open("/admin/users/alice").Submit("Remove this user").Expect(409, "last admin")
}

func TestListsArePaged(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	for i := range 60 {
		w.API(admin, fmt.Sprintf("PUT /api/users/user%02d", i), "{}").Expect(201)
	}
	first := w.SignedIn("alice").Open("/admin/users?q=USER").Expect(200, "user00", "user49")
	Lacks(t, "the first page", first.Text(), "user50", "mallory")
	Lacks(t, "the second", first.Click("Next page").Expect(200, "user50", "user59").Text(), "user49", "Next page")
}

func TestUsersTextStaysText(t *testing.T) {
	const hostile = `=1+1;@x<img src=x onerror=alert(1)>"'`
	w := NewWorld(t)
	w.Change("guest", forwardauth.UserChange{DisplayName: new(hostile), Groups: []string{hostile}})
	guest := w.Browser()
	guest.Post("/login", Form("username", "guest", "password", GoodPassword), "User-Agent", hostile)
	guest.Open(WikiURL).Click("Ask for access").Submit("Send", "note", hostile).Expect(200, "have your request")
	b := w.SignedIn("alice")
	for _, got := range []*Answer{
		guest.Open("/account").Submit("Create token", "name", hostile), b.Open("/admin/users"), b.Open("/admin/users/guest"), b.Open("/admin/groups").Click(hostile),
		b.Open("/admin/requests"), b.Open("/admin/audit"), b.Open("/admin/users?q=" + url.QueryEscape(hostile)), w.Browser().Guess(hostile, "x"),
	} {
		Contains(t, got.URL, got.Content, "&lt;img")
		Lacks(t, got.URL, got.Content, "<img")
	}
	rows, err := csv.NewReader(strings.NewReader(b.Fetch("/admin/audit.csv?action=access").Expect(200).Content)).ReadAll()
	Must(t, err)
	Equal(t, "the export", rows[1][1:], []string{"guest", "192.0.2.1", "access.request", "wiki.example.com", `'=1+1;'@x<img src=x onerror=alert(1)>"'`})
}

func TestAuditFilters(t *testing.T) {
	w := NewWorld(t)
	w.From("203.0.113.7").Guess("bob", "wrong")
	w.Advance(48 * time.Hour)
	b := w.SignedIn("alice")
	today := w.Now().UTC().Format(time.DateOnly)
	Lacks(t, "by address", b.Open("/admin/audit?q=203.0.113.7").Expect(200, "login.failed").Text(), "user.create")
	Lacks(t, "by day", b.Open("/admin/audit?from="+today+"&to="+today).Expect(200, "pwd").Text(), "203.0.113.7")
	b.Open("/admin/audit?from=yesterday").Expect(400, "not a date")
}
