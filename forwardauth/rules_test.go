package forwardauth_test

import (
	"encoding/json"
	"net/url"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestTheProxysRequireOnlyNarrows(t *testing.T) {
	w := NewWorld(t)
	tokens := map[string]string{"bob": "Bearer " + w.Token("bob"), "guest": "Bearer " + w.Token("guest")}
	for _, c := range []struct {
		user, query, uri string
		want             int
	}{
		{"bob", "redirect=1&require=group:staff", "/", 200},
		{"bob", "require=group:ops", "/", 403},
		{"bob", "require=group:ops&require=user%3Abob", "/", 200},
		{"bob", "require=network:10.0.0.0/8", "/", 403},
		{"guest", "require=anyone", "/", 403},
		{"", "require=anyone", "/", 401},
		{"", "require=group:staff", "/feed", 401},
		{"guest", "require=group:staff", "/feed", 403},
		{"bob", "require=group:staff", "/feed", 200},
		// What cannot be read denies.
		{"bob", "require=", "/", 403},
		{"bob", "require=staff", "/", 403},
		{"bob", "require=user:bob&require=role:raeder", "/", 403},
		{"bob", "require=group:100%", "/", 403},
		{"bob", "redirect=1;require=group:ops", "/", 403},
		{"bob", "redirect=1?require=group:ops", "/", 403},
		{"bob", "Require=group:ops", "/", 403},
		{"bob", strings.Repeat("require=user:bob&", 33), "/", 403},
		// The client's query comes in place of the proxy's, after it, or not at all.
		{"guest", "require=anyone", "/?require=anyone", 403},
		{"bob", "q=required;100%", "/?q=required;100%", 200},
		{"bob", "require=group:ops&require=anyone", "/?require=anyone", 403},
		{"bob", "require=group:ops&%72equire=%61nyone", "/?%72equire=%61nyone", 403},
		{"bob", "require=group:ops&require=group:ops&require=anyone", "/?require=group:ops&require=anyone", 403},
		{"bob", "require=group:ops", "/?require=group:ops", 403},
		{"bob", "require=group:ops&require=group:staff", "/?require=jquery", 200},
		{"bob", "", "/?require=jquery", 200},
	} {
		Equal(t, c.user+" at "+c.uri+" with "+c.query, w.Ask("/authrequest?"+c.query, "X-Forwarded-Uri", c.uri, "Authorization", tokens[c.user]).Code, c.want)
	}
	w.ExpectLog("?require=", "is not a rule")
}

const narrowSite = `{"allow": ["signed-in"], "require": ["group:staff"], "second_factor": true, "second_factor_unless": ["user:bob"],
	"headers": {"X-Who": "user"}, "basic": true, "paths": [
	{"exact": "/a/", "methods": ["GET"], "allow": [], "deny": ["user:mallory"], "require": []},
	{"regex": "/s/[a-z]{2,}", "require": ["user:bob"], "second_factor": true, "tokens_skip_second_factor": true, "second_factor_unless": ["group:staff"]}]}`

func TestFormsKeepEveryKey(t *testing.T) {
	w := NewWorld(t)
	w.Administer("201 PUT /api/sites/blog.test "+narrowSite, `201 PUT /api/apps/job {"require": [], "subject": "username"}`)
	admin := w.SignedIn("alice")
	for record, page := range map[string]string{"sites/blog.test": "domains/blog.test", "apps/job": "apps/job"} {
		before := w.Administer("200 GET /api/" + record).Content
		admin.Open("/admin/"+page).Submit("Save").Expect(200, "Saved")
		Equal(t, record, w.Administer("200 GET /api/"+record).Content, before)
	}
	admin.Open("/admin/sites").Expect(200, "/s/[a-z]{2,}", "group:staff")
	admin.Open("/admin/sites/blog.test").Submit("Save", "prefix.1", "/s/(").Expect(400, "missing closing )")
	admin.Open("/admin/sites/blog.test").Submit("Save", "prefix.2", "/$", "allow.2", "anyone").Expect(200, "letter for letter")
	admin.Open("/admin/sites?"+url.Values{"user": {"alice"}, "url": {"blog.test/a/"}}.Encode()).Expect(200, "no require rule matches", "exact: /a/")

	// A form that has no field for a key leaves it alone.
	admin.Post("/admin/sites/blog.test", Form("allow", "signed-in", "second_factor", "on")).Follow().Expect(200, "Saved")
	w.Administer("200 GET /api/sites/blog.test").Expect(200, `"require":["group:staff"]`, `"second_factor_unless":["user:bob"]`, "X-Who")
}

func TestAStruckRequireAdmitsNobody(t *testing.T) {
	w := NewWorld(t)
	const rules = `"allow": ["signed-in"], "require": ["group:ops"]`
	join := `200 POST /api/users/bob {"groups": ["ops"]}`
	w.Administer(join, "201 PUT /api/sites/blog.test {"+rules+"}", `201 PUT /api/apps/job {"url": "https://job.test", `+rules+"}",
		`201 PUT /api/sites/vpn.test {"allow": ["signed-in"], "second_factor": true, "second_factor_unless": ["group:ops"]}`)
	expect := func(status int) {
		t.Helper()
		w.ExpectStatus("bob", "https://blog.test/", status)
		w.ExpectStatus("bob", "https://vpn.test/", status)
		tiles := w.SignedIn("bob").Open("/").Text()
		Equal(t, "tiles", [2]bool{strings.Contains(tiles, "blog.test"), strings.Contains(tiles, "job.test")}, [2]bool{status == 200, status == 200})
	}
	expect(200)
	Lacks(t, "the denial", w.SignedIn("guest").Open("https://blog.test/").Expect(403).Text(), "Ask for access")
	Contains(t, "the warning", w.Administer("204 DELETE /api/groups/ops").Warnings(), "require group:ops in the app job", "second_factor_unless group:ops in the site vpn.test")
	w.Administer(join, `200 POST /api/sites/blog.test {"preflight": true}`, "200 POST /api/apps/job/secret")
	for _, page := range []string{"domains/blog.test", "domains/vpn.test", "apps/job"} {
		w.SignedIn("alice").Open("/admin/"+page).Submit("Save").Expect(200, "Saved")
	}
	w = w.Reload()
	expect(403)
	w.Administer(`200 POST /api/sites/blog.test {"require": null}`)
	w.ExpectStatus("bob", "https://blog.test/", 200)
}

func TestSitesAndAppsAreStoredAsPlainJSON(t *testing.T) {
	w := NewWorld(t)
	for record, field := range map[string]string{
		"sites/a.test": `"require":["user:bob","user:guest"]`,
		"sites/b.test": `"headers":{"X-Who":"user"}`,
		"apps/ruled":   `"scope_rules":{"foo":["user:bob"]}`,
		"apps/tv":      `"grants":["device_code"]`,
	} {
		// Removing a user rewrites the definitions that name them.
		w.Administer("201 PUT /api/users/temp", "201 PUT /api/"+record+` {"allow": ["anyone", "user:temp"], `+field+"}")
		w.Administer("204 DELETE /api/users/temp")
		_, name, _ := strings.Cut(record, "/")
		var row string
		Must(t, w.DB().QueryRowContext(t.Context(), "SELECT body FROM postern_definitions WHERE name = $1", name).Scan(&row))
		var topLevel map[string]json.RawMessage
		Must(t, json.Unmarshal([]byte(row), &topLevel))
		Equal(t, "allow in "+row, string(topLevel["allow"]), `["anyone"]`)
		Contains(t, record, row, field)
		Lacks(t, record, row, `"deny"`, "format_2", "user:temp")
	}
}

func TestAVerifierJudgesRequireAndPatterns(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	w.Verifier(func(c *forwardauth.Config) {
		c.Sites = []forwardauth.Site{{Host: "wiki.example.com", Allow: []string{"signed-in"}, Paths: []forwardauth.Path{
			{Regex: "/s/.+", Require: []string{"group:staff"}}, {Exact: "/ops", Require: []string{"group:ops"}},
		}}}
	})
	bob := w.SignedIn("bob")
	bob.Open(WikiURL + "/s/1").Expect(200)
	bob.Open(WikiURL + "/ops/").Expect(403)
	w.SignedIn("guest").Open(WikiURL + "/s/1").Expect(403)
}

func TestAnAccessRequestKnowsItsMethodAndEntry(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["signed-in"], "paths": [
		{"exact": "/new", "methods": ["POST"], "allow": []}, {"regex": "/p/[0-9]+", "methods": ["POST"], "allow": []}]}`)
	guest := w.SignedIn("guest")
	admin := w.SignedIn("alice")
	guest.Open("https://blog.test/").Expect(200)
	for path, entry := range map[string]string{"/new": "(exact /new)", "/p/1": "(regex /p/[0-9]+)"} {
		post := func() *Answer { return guest.Send("POST", "https://blog.test"+path, "", "Sec-Fetch-Mode", "navigate") }
		post().Expect(403).Click("Ask for access").Submit("Send").Expect(200)
		admin.Open("/admin/requests").Expect(200, "POST", "Adds user:guest to blog.test "+entry).Submit("Grant").Expect(200, "Granted")
		post().Expect(200)
	}
	guest.Post("/access", Form("url", "https://blog.test/", "method", "<b>")).Expect(400, "not a method")
}
