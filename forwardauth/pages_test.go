package forwardauth_test

import (
	"encoding/csv"
	"fmt"
	"net"
	"net/http"
	"net/textproto"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
)

func TestAdminPagesAreForAdmins(t *testing.T) {
	w := newWorld(t)
	alice, bob := w.onWiki("alice"), w.signedIn("bob")
	seen, queue, actions := map[string]bool{}, []string{"/admin/users", "/admin/audit.csv"}, map[string]bool{}
	for ; len(queue) > 0; queue = queue[1:] {
		if path := queue[0]; !seen[path] {
			seen[path] = true
			for _, match := range regexp.MustCompile(`(href|post" action)="(/admin/[^"?]+)"`).FindAllStringSubmatch(alice.open(path).expect(200).body, -1) {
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
	siteCookie := alice.cookie(wikiURL, "postern_site")
	lesser := []string{"Cookie", "__Host-postern_site=" + siteCookie + "; __Host-postern_login=" + siteCookie, "X-Token", w.token("alice")}
	for method, paths := range map[string]map[string]bool{"GET": seen, "POST": actions} {
		for path := range paths {
			bob.send(method, path, "").expect(403, "not an admin")
			contains(t, path, w.browser().send(method, path, "", lesser...).expect(303).location(), "/login?")
		}
	}
}

func TestAdminEditsThroughPages(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("alice")
	b.open("/admin/roles").submit("Add role", "name", "editor", "permissions", "post/editor/update\r\n").expect(200, "Saved")
	b.open("/admin/orgs").submit("Add organisation", "name", "acme/x").submit("Add or change member", "user", "bob", "roles", "editor").expect(200, "bob", "editor")
	carol := b.open("/admin/users").submit("Add user", "name", "carol").expect(200, "None yet")
	refused := carol.submit("Save", "groups", "a, b\r\nops", "roles", "editr").expect(400, `no role "editr"`, "a, b ops")
	refused.submit("Save", "roles", "editor").expect(200, "Saved")
	carol.submit("Save").expect(409, "has changed since")
	w.api(w.token("alice"), "GET /api/users/carol", "").expect(200, `"groups":["a, b","ops"],"orgs":[],"roles":["editor"]`)

	site := b.open("/admin/domains").submit("Add site", "host", "Blog.test", "allow", "group:ops").
		submit("Save", "prefix.0", "/drafts", "allow.0", "role:editor@org:acme/x").
		submit("Save", "prefix.1", "/closed", "allow.1", "nobody").submit("Save").expect(200, "Saved")
	for question, want := range map[[2]string]string{
		{"carol", "blog.test"}:                     "allowed: an allow rule matches site: blog.test rule: group:ops",
		{"bob", "https://blog.test/drafts/1"}:      "path: /drafts rule: role:editor@org:acme/x",
		{"carol", "https://blog.test/x/../closed"}: "denied: no allow rule matches site: blog.test path: /closed read as: /closed",
		{"mallory", wikiURL}:                       "denied: a deny rule matches",
		{"bob", wikiURL + "/vault"}:                "allowed after a second factor",
		{"", "https://unlisted.test"}:              "no site lists this host",
	} {
		b.open("/admin/domains").submit("Test", "user", question[0], "url", question[1]).expect(200, want)
	}
	site = site.submit("Save", "remove.0", "on").expect(200, "/closed")
	lacks(t, "the site", site.text(), "/drafts")
	site.submit("Remove this site").expect(200, "Removed")
	b.open("/admin/domains/wiki.example.com").expect(200, "read-only")
	b.post("/admin/domains/wiki.example.com", form("allow", "anyone")).expect(409)

	made := b.open("/admin/apps").submit("Add app", "name", "wiki", "allow", "signed-in", "redirect_uris", callbackURL).expect(200, "psa_", loginURL+"/token")
	lacks(t, "the page, later", made.submit("Save", "scopes", "x").expect(200, "Saved").text(), "psa_")
	b.open("/admin/users/alice").submit("Remove this user").expect(409, "last admin")
}

func TestListsArePaged(t *testing.T) {
	w := newWorld(t)
	admin := w.token("alice")
	for i := range 60 {
		w.api(admin, fmt.Sprintf("PUT /api/users/user%02d", i), "{}").expect(201)
	}
	first := w.signedIn("alice").open("/admin/users?q=USER").expect(200, "user00", "user49")
	lacks(t, "the first page", first.text(), "user50", "mallory")
	lacks(t, "the second", first.click("Next page").expect(200, "user50", "user59").text(), "user49", "Next page")
}

func TestHomeListsWhatMayBeOpened(t *testing.T) {
	w := newWorld(t)
	lacks(t, "bob's", w.signedIn("bob").open("/").expect(200, "wiki.example.com", "grafana").text(), "api.example.com", "*")
	w.signedIn("guest").open("/").expect(200, "No site is listed")
}

func TestUsersTextStaysText(t *testing.T) {
	const hostile = `=1+1;@x<img src=x onerror=alert(1)>"'`
	w := newWorld(t)
	w.change("guest", forwardauth.UserChange{DisplayName: new(hostile), Groups: []string{hostile}})
	guest := w.browser()
	guest.post("/login", form("username", "guest", "password", goodPassword), "User-Agent", hostile)
	guest.open(wikiURL).click("Ask for access").submit("Send", "note", hostile).expect(200, "have your request")
	b := w.signedIn("alice")
	for _, got := range []*answer{
		guest.open("/account").submit("Create token", "name", hostile), b.open("/admin/users"), b.open("/admin/users/guest"), b.open("/admin/groups").click(hostile),
		b.open("/admin/requests"), b.open("/admin/audit"), b.open("/admin/users?q=" + url.QueryEscape(hostile)), w.browser().guess(hostile, "x"),
	} {
		contains(t, got.url, got.body, "&lt;img")
		lacks(t, got.url, got.body, "<img")
	}
	rows, err := csv.NewReader(strings.NewReader(b.fetch("/admin/audit.csv?action=access").expect(200).body)).ReadAll()
	must(t, err)
	equal(t, "the export", rows[1][1:], []string{"guest", "192.0.2.1", "access.request", "wiki.example.com", `'=1+1;'@x<img src=x onerror=alert(1)>"'`})
}

func TestAuditFilters(t *testing.T) {
	w := newWorld(t)
	w.from("203.0.113.7").guess("bob", "wrong")
	w.advance(48 * time.Hour)
	b, today := w.signedIn("alice"), w.now().UTC().Format(time.DateOnly)
	lacks(t, "by address", b.open("/admin/audit?q=203.0.113.7").expect(200, "login.failed").text(), "user.create")
	lacks(t, "by day", b.open("/admin/audit?from="+today+"&to="+today).expect(200, "pwd").text(), "203.0.113.7")
	b.open("/admin/audit?from=yesterday").expect(400, "not a date")
}

func TestAccessRequests(t *testing.T) {
	w := newWorld(t)
	w.api(w.token("alice"), "PUT /api/sites/blog.test", `{"allow": ["signed-in"], "paths": [{"prefix": "/drafts", "allow": []}]}`).expect(201)
	guest, admin := w.signedIn("guest"), w.signedIn("alice")
	ask := func(address string) *answer {
		for range 2 {
			guest.open(address).expect(403).click("Ask for access").submit("Send", "note", "please").expect(200)
		}
		equal(t, "open requests", w.rows("access_requests"), 1)
		return admin.open("/admin/requests").expect(200, "guest", "please")
	}
	ask(wikiURL+"/admin").expect(200, "Not possible here").submit("Decline").expect(200, "Nobody is waiting")
	ask(wikiURL).expect(200, "Gives them the group staff").submit("Grant").expect(200, "Granted")
	guest.fetch(wikiURL).expect(200)
	ask("https://blog.test/drafts/1").expect(200, "Adds user:guest to blog.test/drafts").submit("Grant")
	guest.fetch("https://blog.test/drafts/1").expect(200)
	w.expectAudit("alice access.decline guest", "alice access.grant guest blog.test")
	guest.post("/access", form("url", "https://evil.test")).expect(400)
}

// mailServer accepts mail as RFC 5321 lays out, and returns each message with its envelope.
func mailServer(t *testing.T) (address string, messages <-chan string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	received := make(chan string, 10)
	go func() {
		for connection, err := listener.Accept(); err == nil; connection, err = listener.Accept() {
			text, envelope := textproto.NewConn(connection), ""
			_ = text.PrintfLine("220 ready")
			for line, err := text.ReadLine(); err == nil && line != "QUIT"; line, err = text.ReadLine() {
				if envelope += line + "\n"; line == "DATA" {
					_ = text.PrintfLine("354 go on")
					body, _ := text.ReadDotBytes()
					received <- envelope + string(body)
				}
				_ = text.PrintfLine("250 ok")
			}
			_ = text.Close()
		}
	}()
	return listener.Addr().String(), received
}

func TestAdminsAreNotified(t *testing.T) {
	idp, hook := newFakeProvider(t), newInbox(t, func(http.ResponseWriter, *http.Request) {})
	address, mail := mailServer(t)
	idp.says(object{"groups": []string{}, "email": "zoë@example.com"})
	w := newWorld(t, idp.as("work"), func(c *forwardauth.Config) {
		c.Notify = forwardauth.Notify{Webhook: hook.URL, SMTP: &forwardauth.SMTP{Address: address, TLS: "off", From: "postern@example.com"}}
	})
	w.through("work").browser.open(wikiURL).click("Ask for access").submit("Send")
	posted := hook.await(t, 2)
	contains(t, "the webhook", posted[0]+posted[1], `"event":"access.request","user":"zoë@example.com"`, `"event":"user.create"`, loginURL+"/admin/requests")
	eventually(t, "two mails", func() bool { return len(mail) == 2 })
	contains(t, "the mail", <-mail+<-mail, "EHLO login.example.com", "RCPT TO:<alice@example.com>", "Subject: =?UTF-8?q?New_user", "zo=C3=AB@example.com asks for access to wiki.example.com")
}
