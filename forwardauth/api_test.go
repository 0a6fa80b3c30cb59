package forwardauth_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
)

// TestEveryEndpointIsDocumentedAndGuarded holds the served OpenAPI document
// against the routes: each operation exists, nothing else does on its path, and
// all but the public ones refuse a missing or a lesser credential.
func TestEveryEndpointIsDocumentedAndGuarded(t *testing.T) {
	w := newWorld(t, sharedDomain)
	var document struct {
		Paths map[string]map[string]struct {
			Description string
			Security    *[]any
		}
	}
	must(t, json.Unmarshal([]byte(w.api("", "GET /api/openapi.json", "").expect(200).body), &document))
	b := w.onWiki("alice")
	user, held, siteCookie, access := w.token("bob"), w.token("alice", "wiki.example.com"), b.cookie(wikiURL, "postern_domain"), b.oauthTokens("openid").field("access_token")
	var open []string
	for path, operations := range document.Paths {
		concrete := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(path, "x")
		for _, method := range []string{"GET", "PUT", "POST", "DELETE", "PATCH"} {
			route := method + " " + concrete
			operation, documented := operations[strings.ToLower(method)]
			anonymous := w.api("", route, "")
			if equal(t, route+" exists", anonymous.StatusCode != 405 && anonymous.StatusCode != 404, documented); !documented {
				continue
			}
			if operation.Security != nil {
				open = append(open, route)
				continue
			}
			equal(t, route, anonymous.expect(401, `"status":401`).Header.Get("Content-Type"), "application/problem+json")
			if strings.HasPrefix(operation.Description, "For admins") {
				w.api(held, route, "").expect(403)
				w.api(access, route, "").expect(403)
				w.api(siteCookie, route, "").expect(401)
				w.browser().send(method, concrete, "", "Cookie", "__Secure-postern_domain="+siteCookie).expect(401)
			}
			if operation.Description == "For admins." {
				w.api(user, route, "").expect(403)
			}
		}
	}
	slices.Sort(open)
	equal(t, "the public endpoints", strings.Join(open, ", "),
		"GET /api/openapi.json, GET /api/revocations, GET /api/validate, POST /api/login, POST /api/refresh, POST /api/validate")
	w.api(user, "GET /api/nothing", "").expect(404, `"status":404`)
}

func TestUsersAPI(t *testing.T) {
	w := newWorld(t)
	admin := w.token("alice")
	for _, step := range []struct {
		route, body string
		status      int
		want        string
	}{
		{"PUT /api/users/Carol", "{}", 201, `"name":"Carol"`},
		{"PUT /api/users/carol", "{}", 409, "already exists"},
		{"POST /api/users/CAROL", `{"email": "c@example.com", "groups": ["a"], "orgs": ["acme"], "roles": ["owner@org:acme"]}`, 200, `"roles":["owner@org:acme"]`},
		{"POST /api/users/carol", `{"display_name": "Carol"}`, 200, `"email":"c@example.com","display_name":"Carol","groups":["a"]`},
		{"POST /api/users/carol", `{"orgs": []}`, 200, `"roles":[]`},
		{"POST /api/users/carol", `{"roles": ["owner@org:acme"]}`, 400, "Add them to it"},
		{"POST /api/users/carol", `{"roles": ["ownr"]}`, 400, "no role"},
		{"POST /api/users/carol", `{"email": "Carol <c@example.com>"}`, 400, "plain address"},
		{"POST /api/users/carol", `{"groups": ["a\nb"]}`, 400, "control characters"},
		{"POST /api/users/carol", `{"disabld": true}`, 400, "disabld"},
		{"POST /api/users/carol", `{} {}`, 400, "more than one"},
		{"POST /api/users/carol", `{"groups": ["` + strings.Repeat("g", 2<<20) + `"]}`, 413, "larger than"},
		{"POST /api/users/nobody", "{}", 404, "no user"},
		{"PUT /api/users/a%20b", "{}", 400, "without spaces"},
		{"GET /api/users?limit=2", "", 200, `"next":"bob"`},
		{"GET /api/users?limit=1&after=bob", "", 200, `"name":"Carol"`},
		{"GET /api/users?q=C@EX", "", 200, `"name":"Carol"`},
		{"GET /api/users?q=nothing", "", 200, `{"items":[]}`},
		{"GET /api/users?limit=5000", "", 400, "from 1 to 1000"},
		{"DELETE /api/users/carol", "", 204, ""},
		{"GET /api/users/carol", "", 404, ""},
		{"GET /api/audit?action=user.delete", "", 200, `"actor":"alice","address":"192.0.2.1","action":"user.delete","target":"Carol"`},

		{"DELETE /api/users/alice", "", 409, "last admin"},
		{"POST /api/users/alice", `{"roles": []}`, 409, "last admin"},
		{"POST /api/users/alice", `{"disabled": true}`, 409, "last admin"},
		{"POST /api/users/alice", `{"service": true}`, 409, "last admin"},
		{"PUT /api/users/robot", `{"service": true, "roles": ["admin"]}`, 201, ""},
		{"POST /api/users/bob", `{"roles": ["admin@group:staff"]}`, 200, ""},
		{"DELETE /api/users/alice", "", 409, "last admin"},
		{"DELETE /api/roles/admin", "", 409, "built in"},
	} {
		lacks(t, step.route, w.api(admin, step.route, step.body).expect(step.status, step.want).body, "argon2")
	}
	w.api(w.token("bob"), "GET /api/users", "").expect(403) // an admin within a group is none
}

func TestTwoAdminsCannotRemoveEachOther(t *testing.T) {
	w := newWorld(t)
	w.change("bob", forwardauth.UserChange{Roles: []string{"admin"}})
	var group sync.WaitGroup
	for bearer, other := range map[string]string{w.token("alice"): "bob", w.token("bob"): "alice"} {
		group.Go(func() { w.api(bearer, "POST /api/users/"+other, `{"roles": []}`) })
	}
	group.Wait()
	equal(t, "admins left", w.rows("memberships WHERE name = 'admin'"), 1)
}

func TestRolesTeamsAndSitesAPI(t *testing.T) {
	w := newWorld(t)
	admin, bob := w.token("alice"), w.token("bob")
	const acme, globex = "GET https://billing.test/acme", "GET https://billing.test/globex"
	for _, step := range []struct {
		bearer, route, body string
		status              int
		want                string
	}{
		{admin, "PUT /api/roles/payer", `{"permissions": ["bill/payer/update"]}`, 201, "bill/payer/update"},
		{admin, "PUT /api/roles/wild", `{"permissions": ["bill/*/update"]}`, 400, "no wildcards"},
		{admin, "POST /api/roles/reader", `{"permissions": []}`, 409, "config file"},
		{admin, "GET /api/roles?q=ad", "", 200, `"name":"reader","permissions":["post:content/viewer/view"],"read_only":true`},
		{admin, "PUT /api/orgs/acme", `{"description": "Acme"}`, 201, ""},
		{admin, "PUT /api/orgs/globex", "", 201, ""},
		{admin, "PUT /api/groups/acme%2Fops", "{}", 201, `"name":"acme/ops"`},
		{admin, "PUT /api/orgs/acme/members/bob", `{"roles": ["payer"]}`, 200, ""},
		{admin, "PUT /api/orgs/globex/members/bob", "", 200, ""},
		{admin, "PUT /api/orgs/initech/members/bob", "", 404, "no organisation"},
		{admin, "POST /api/orgs/acme", "{}", 200, `"description":"Acme","members":1`},
		{admin, "GET /api/orgs/acme/members", "", 200, `{"user":"bob","roles":["payer"]}`},
		{bob, acme, "", 403, ""},
		{admin, "PUT /api/sites/Billing.test", `{"allow": ["role:payer"], "paths": [
			{"prefix": "/acme", "allow": ["permission:bill/payer/update@org:acme"]}, {"prefix": "/globex", "allow": ["role:payer@org:globex"]}]}`, 201, ""},
		{bob, acme, "", 200, ""},
		{bob, globex, "", 403, ""},
		{bob, "GET https://billing.test/", "", 403, ""},
		{admin, "POST /api/roles/payer", `{"permissions": []}`, 200, ""},
		{bob, acme, "", 403, ""},
		{admin, "DELETE /api/roles/payer", "", 409, "names the role"},
		{admin, "POST /api/sites/billing.test", `{"paths": [{"prefix": "/globex", "deny": ["user:bob"]}]}`, 200, `"allow":["role:payer"],"paths":[{"prefix":"/globex","deny":["user:bob"]}]`},
		{admin, "POST /api/sites/billing.test", `{"allow": ["role:nobody", "grup:x"]}`, 400, "allow[1]"},
		{admin, "POST /api/sites/billing.test", `{"dney": ["user:bob"]}`, 400, "dney"},
		{admin, "POST /api/sites/billing.test", `{"host": "elsewhere.test"}`, 400, "cannot change its host"},
		{admin, "POST /api/sites/wiki.example.com", `{"allow": ["anyone"]}`, 409, "config file"},
		{admin, "PUT /api/sites/*.other.test", `{"allow": ["anyone"]}`, 409, "config file"},
		{admin, "DELETE /api/sites/wiki.example.com", "", 409, "config file"},
		{admin, "GET /api/sites?limit=1", "", 200, `"read_only":true}],"next":"*.other.test"`},
		{admin, "DELETE /api/sites/billing.test", "", 204, ""},
		{admin, "DELETE /api/roles/payer", "", 204, ""},
		{admin, "PUT /api/roles/payer", "", 201, ""},
		{admin, "GET /api/users/bob", "", 200, `"roles":[]`},
	} {
		w.api(step.bearer, step.route, step.body).expect(step.status, step.want)
	}
}

func TestConfigWinsOverWhatWasStored(t *testing.T) {
	w := newWorld(t)
	w.api(w.token("alice"), "PUT /api/sites/a.late.test", `{"allow": ["anyone"]}`).expect(201)
	w.api(w.token("alice"), "PUT /api/sites/hr.late.test", `{"allow": ["group:hr"]}`).expect(201)
	later := w.replica(func(c *forwardauth.Config) {
		c.Sites = []forwardauth.Site{{Host: "a.late.test", Allow: []string{"role:admin"}}, {Host: "*.late.test", Allow: []string{"anyone"}}}
	})
	later.api("", "GET https://a.late.test/", "").expect(401)
	later.api("", "GET https://hr.late.test/", "").expect(401) // an exact host still wins over a wildcard
}

func TestAppsAPI(t *testing.T) {
	w := newWorld(t)
	admin := w.token("alice")
	const settings = `{"grants": ["client_credentials"], "scopes": ["foo"]}`
	tokenWith := func(secret string) *answer {
		return w.browser().post("/token", form("grant_type", "client_credentials", "client_id", "job", "client_secret", secret))
	}
	first := w.api(admin, "PUT /api/apps/job", settings).expect(201).field("secret")
	lacks(t, "the apps", w.api(admin, "GET /api/apps", "").expect(200, `"job"`, `"grafana"`).body, "secret")
	w.api(admin, "POST /api/apps/job", `{"url": "https://job.test"}`).expect(200, "client_credentials")
	access := tokenWith(first).expect(200).field("access_token")
	w.api(access, "GET /api/me", "").expect(200)

	second := w.api(admin, "POST /api/apps/job/secret", "").expect(200).field("secret")
	tokenWith(first).expect(401)
	w.api(access, "GET /api/me", "").expect(401)
	w.api(admin, "DELETE /api/apps/job", "").expect(204)
	tokenWith(second).expect(401)
	equal(t, "a public app's secret", w.api(admin, "PUT /api/apps/spa", `{"public": true}`).expect(201).field("secret"), "")
	w.api(admin, "PUT /api/apps/own", `{"secret": "chosen"}`).expect(400, "Postern makes its secret")
	w.api(admin, "POST /api/apps/grafana/secret", "").expect(409, "config file")
}

func TestAPITokens(t *testing.T) {
	w := newWorld(t)
	admin := w.token("alice")
	made := w.api(admin, "POST /api/tokens", `{"user": "bob", "name": "hook", "hosts": ["*.Other.test"], "expires": "30d"}`).expect(201)
	secret, path := made.field("token"), "/api/tokens/"+made.field("id")
	if !regexp.MustCompile(`^pst_\w{26}$`).MatchString(secret) {
		t.Errorf("the token is %q", secret)
	}
	w.api(admin, "POST /api/tokens", `{"user": "bob", "name": "hook"}`).expect(409)
	w.api(secret, "GET "+otherURL, "").expect(200, "hello bob")
	w.api(secret, "GET "+wikiURL, "").expect(401)
	eventually(t, "the record of its use", func() bool { return w.api(admin, "GET "+path, "").field("last_used_at") != "" })
	lacks(t, "the list", w.api(admin, "GET /api/tokens?user=bob", "").expect(200, `"hook"`).body, secret)

	guest := w.token("guest")
	w.api(guest, "GET "+path, "").expect(404)
	w.api(guest, "DELETE "+path, "").expect(404)
	w.api(guest, "GET /api/tokens?user=bob", "").expect(403)
	lacks(t, "another's list", w.api(guest, "GET /api/tokens", "").expect(200).body, "hook")
	w.api(guest, "POST /api/tokens", `{"name": "child"}`).expect(403)
	w.signedIn("guest").send("POST", "/api/tokens", `{"user": "alice", "name": "x"}`).expect(403)

	w.api(admin, "POST "+path, `{"hosts": ["wiki.example.com"]}`).expect(200, `"name":"hook"`)
	w.api(secret, "GET "+otherURL, "").expect(401)
	w.api(secret, "GET "+wikiURL, "").expect(200)
	w.advance(30 * 24 * time.Hour)
	w.api(secret, "GET "+wikiURL, "").expect(401)

	stolen := w.token("bob")
	w.api(stolen, "GET "+wikiURL, "").expect(200)
	for _, disabled := range []bool{true, false} {
		w.change("bob", forwardauth.UserChange{Disabled: &disabled})
		w.api(stolen, "GET "+wikiURL, "").expect(401)
	}
	w.api(guest, "GET "+otherURL, "").expect(200) // no expiry unless asked
	w.api(guest, "DELETE /api/tokens/"+w.api(guest, "GET /api/tokens", "").find(`"id":"([^"]+)"`), "").expect(204)
	w.api(guest, "GET "+otherURL, "").expect(401)
}

func TestSessionsAPI(t *testing.T) {
	w := newWorld(t)
	b, admin, guest := w.onWiki("bob"), w.token("alice"), w.token("guest")
	path := "/api/sessions/" + w.api(admin, "GET /api/sessions?user=bob", "").expect(200, `"address":"192.0.2.1"`).find(`"id":"(\w+)"`)
	w.api(guest, "GET /api/sessions", "").expect(200, `"items":[]`)
	w.api(guest, "DELETE "+path, "").expect(404)
	b.fetch(path).expect(200, `"user":"bob"`)
	w.api(admin, "DELETE "+path, "").expect(204)
	b.fetch(wikiURL).expect(401)
}

func TestMeCheckAndValidate(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Permissions.Resources = []string{"post", "org"} })
	w.change("bob", forwardauth.UserChange{Orgs: []string{"acme", "globex"}, Roles: []string{"reader", "owner@org:acme"}})
	b := w.onWiki("bob")
	siteCookie := b.cookie(wikiURL, "postern_site")
	me := b.fetch("/api/me", "Origin", wikiURL).expect(200, `"permissions":["post:content/viewer/view"]`, `"org:acme":{"roles":["owner"]`)
	equal(t, "CORS", me.Header.Get("Access-Control-Allow-Origin")+me.Header.Get("Access-Control-Allow-Credentials"), wikiURL+"true")
	b.send("OPTIONS", "/api/check", "", "Origin", otherURL).expect(204)
	for _, origin := range []string{"https://evil.test", "null", "http://wiki.example.com"} {
		equal(t, origin, b.fetch("/api/me", "Origin", origin).Header.Get("Access-Control-Allow-Origin"), "")
	}
	equal(t, "CORS for the admin API", b.fetch("/api/tokens", "Origin", wikiURL).Header.Get("Access-Control-Allow-Origin"), "")

	const update = `"permissions": ["org:billing/owner/update"]`
	for body, want := range map[string]string{
		`{"cases": [{"skip": true}, {` + update + `, "org": "globex"}, {` + update + `, "org": "acme"}]}`: `{"allowed":true,"case":2,"permission":"org:billing/owner/update"}`,
		`{"org": "acme", "cases": [{` + update + `}]}`:                                                    `"allowed":true`,
		`{"cases": [{` + update + `}, {"deny": true}]}`:                                                   `{"allowed":false,"case":1,"permission":""}`,
	} {
		w.api(siteCookie, "POST /api/check", body).expect(200, want)
	}
	w.api(siteCookie, "POST /api/check", `{"cases": [{"permissions": ["psot/viewer/view"]}]}`).expect(400, "psot")
	w.api(siteCookie, "POST /api/check", `{"cases": [{"permission": ["post/viewer/view"]}]}`).expect(400, "unknown field")

	w.api("", "POST /api/validate", `{"token": "`+siteCookie+`"}`).expect(200, `"name":"bob"`, `"kind":"site-cookie","audience":"wiki.example.com"`)
	w.api(w.token("bob", "a.test"), "GET /api/validate", "").expect(200, `"kind":"api-token"`, `"hosts":["a.test"]`)
	w.api(b.cookie(loginURL, "postern_login"), "GET /api/validate", "").expect(401)
	b.fetch("/api/validate").expect(401)
	b.post("/logout", nil)
	w.api(siteCookie, "GET /api/validate", "").expect(401)
}

func TestAPILogin(t *testing.T) {
	w := newWorld(t)
	refresh := func(from *answer) *answer {
		return w.browser().send("POST", "/api/refresh", "", "X-Refresh-Token", from.Header.Get("X-Refresh-Token"))
	}
	first := w.api("", "POST /api/login", `{"username": "bob", "password": "`+goodPassword+`"}`).expect(200)
	xToken := first.Header.Get("X-Token")
	claims := claimsOf(t, xToken)
	equal(t, "the claims", fmt.Sprintln(claims["id"] == claims["sub"], claims["email"], claims["roles"], claims["exp"].(float64)-claims["iat"].(float64), len(first.Cookies())),
		"true bob+x@example.com [] 60 0\n")
	w.browser().fetch(wikiURL, "X-Token", xToken).expect(200, "hello bob")
	w.api(xToken, "GET /api/validate", "").expect(200, `"kind":"x-token"`)
	w.advance(time.Minute)
	w.browser().fetch(wikiURL, "X-Token", xToken).expect(401)

	w.change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	second := refresh(first).expect(200)
	equal(t, "renewed roles", fmt.Sprint(claimsOf(t, second.Header.Get("X-Token"))["roles"]), "[reader]")
	refresh(first).expect(200) // a call in parallel
	third := refresh(second).expect(200)
	w.change("bob", forwardauth.UserChange{Password: new("something new")})
	w.browser().fetch(wikiURL, "X-Token", third.Header.Get("X-Token")).expect(401)
	refresh(third).expect(401)
}
