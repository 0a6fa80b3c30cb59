package api_test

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
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// TestEveryEndpointIsDocumentedAndGuarded holds the served OpenAPI document
// against the routes: each operation exists, nothing else does on its path, and
// all but the public ones refuse a missing or a lesser credential.
func TestEveryEndpointIsDocumentedAndGuarded(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	var document struct {
		Paths map[string]map[string]struct {
			Description string
			Security    *[]any
		}
	}
	Must(t, json.Unmarshal([]byte(w.API("", "GET /api/openapi.json", "").Expect(200).Content), &document))
	b := w.OnWiki("alice")
	user := w.Token("bob")
	held := w.Token("alice", "wiki.example.com")
	siteCookie := b.Cookie(WikiURL, "postern_domain")
	access := b.OAuthTokens("openid").Field("access_token")
	var open []string
	for path, operations := range document.Paths {
		concrete := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(path, "x")
		for _, method := range []string{"GET", "PUT", "POST", "DELETE", "PATCH"} {
			route := method + " " + concrete
			operation, documented := operations[strings.ToLower(method)]
			anonymous := w.API("", route, "")
			Equal(t, route+" exists", anonymous.StatusCode != 405 && anonymous.StatusCode != 404, documented)
			if !documented {
				continue
			}
			if operation.Security != nil {
				open = append(open, route)
				continue
			}
			Equal(t, route, anonymous.Expect(401, `"status":401`).Header.Get("Content-Type"), "application/problem+json")
			if strings.HasPrefix(operation.Description, "For admins") {
				w.API(held, route, "").Expect(403)
				w.API(access, route, "").Expect(403)
				w.API(siteCookie, route, "").Expect(401)
				w.Browser().Send(method, concrete, "", "Cookie", "__Secure-postern_domain="+siteCookie).Expect(401)
			}
			if operation.Description == "For admins." {
				w.API(user, route, "").Expect(403)
			}
		}
	}
	slices.Sort(open)
	Equal(t, "the public endpoints", strings.Join(open, ", "),
		"GET /api/openapi.json, GET /api/revocations, GET /api/validate, POST /api/login, POST /api/refresh, POST /api/validate")
	w.API(user, "GET /api/nothing", "").Expect(404, `"status":404`)
}

func TestUsersAPI(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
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
		Lacks(t, step.route, w.API(admin, step.route, step.body).Expect(step.status, step.want).Content, "argon2")
	}
	w.API(w.Token("bob"), "GET /api/users", "").Expect(403) // an admin within a group is none
}

func TestTwoAdminsCannotRemoveEachOther(t *testing.T) {
	w := NewWorld(t)
	w.Change("bob", forwardauth.UserChange{Roles: []string{"admin"}})
	var group sync.WaitGroup
	for bearer, other := range map[string]string{w.Token("alice"): "bob", w.Token("bob"): "alice"} {
		group.Go(func() { w.API(bearer, "POST /api/users/"+other, `{"roles": []}`) })
	}
	group.Wait()
	Equal(t, "admins left", w.Rows("memberships WHERE name = 'admin'"), 1)
}

func TestRolesTeamsAndSitesAPI(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	bob := w.Token("bob")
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
		w.API(step.bearer, step.route, step.body).Expect(step.status, step.want)
	}
}

func TestConfigWinsOverWhatWasStored(t *testing.T) {
	w := NewWorld(t)
	w.API(w.Token("alice"), "PUT /api/sites/a.late.test", `{"allow": ["anyone"]}`).Expect(201)
	w.API(w.Token("alice"), "PUT /api/sites/hr.late.test", `{"allow": ["group:hr"]}`).Expect(201)
	later := w.Replica(func(c *forwardauth.Config) {
		c.Sites = []forwardauth.Site{{Host: "a.late.test", Allow: []string{"role:admin"}}, {Host: "*.late.test", Allow: []string{"anyone"}}}
	})
	later.API("", "GET https://a.late.test/", "").Expect(401)
	later.API("", "GET https://hr.late.test/", "").Expect(401) // an exact host still wins over a wildcard
}

func TestAppsAPI(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	const settings = `{"grants": ["client_credentials"], "scopes": ["foo"]}`
	tokenWith := func(secret string) *Answer {
		return w.Browser().Post("/token", Form("grant_type", "client_credentials", "client_id", "job", "client_secret", secret))
	}
	first := w.API(admin, "PUT /api/apps/job", settings).Expect(201).Field("secret")
	Lacks(t, "the apps", w.API(admin, "GET /api/apps", "").Expect(200, `"job"`, `"grafana"`).Content, "secret")
	w.API(admin, "POST /api/apps/job", `{"url": "https://job.test"}`).Expect(200, "client_credentials")
	access := tokenWith(first).Expect(200).Field("access_token")
	w.API(access, "GET /api/me", "").Expect(200)

	second := w.API(admin, "POST /api/apps/job/secret", "").Expect(200).Field("secret")
	tokenWith(first).Expect(401)
	w.API(access, "GET /api/me", "").Expect(401)
	w.API(admin, "DELETE /api/apps/job", "").Expect(204)
	tokenWith(second).Expect(401)
	Equal(t, "a public app's secret", w.API(admin, "PUT /api/apps/spa", `{"public": true}`).Expect(201).Field("secret"), "")
	w.API(admin, "PUT /api/apps/own", `{"secret": "chosen"}`).Expect(400, "Postern makes its secret")
	w.API(admin, "POST /api/apps/grafana/secret", "").Expect(409, "config file")
}

func TestAPITokens(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	made := w.API(admin, "POST /api/tokens", `{"user": "bob", "name": "hook", "hosts": ["*.Other.test"], "expires": "30d"}`).Expect(201)
	secret := made.Field("token")
	path := "/api/tokens/" + made.Field("id")
	if !regexp.MustCompile(`^pst_\w{26}$`).MatchString(secret) {
		t.Errorf("the token is %q", secret)
	}
	w.API(admin, "POST /api/tokens", `{"user": "bob", "name": "hook"}`).Expect(409)
	w.API(secret, "GET "+OtherURL, "").Expect(200, "hello bob")
	w.API(secret, "GET "+WikiURL, "").Expect(401)
	Eventually(t, "the record of its use", func() bool { return w.API(admin, "GET "+path, "").Field("last_used_at") != "" })
	Lacks(t, "the list", w.API(admin, "GET /api/tokens?user=bob", "").Expect(200, `"hook"`).Content, secret)

	guest := w.Token("guest")
	w.API(guest, "GET "+path, "").Expect(404)
	w.API(guest, "DELETE "+path, "").Expect(404)
	w.API(guest, "GET /api/tokens?user=bob", "").Expect(403)
	Lacks(t, "another's list", w.API(guest, "GET /api/tokens", "").Expect(200).Content, "hook")
	w.API(guest, "POST /api/tokens", `{"name": "child"}`).Expect(403)
	w.SignedIn("guest").Send("POST", "/api/tokens", `{"user": "alice", "name": "x"}`).Expect(403)

	w.API(admin, "POST "+path, `{"hosts": ["wiki.example.com"]}`).Expect(200, `"name":"hook"`)
	w.API(secret, "GET "+OtherURL, "").Expect(401)
	w.API(secret, "GET "+WikiURL, "").Expect(200)
	w.Advance(30 * 24 * time.Hour)
	w.API(secret, "GET "+WikiURL, "").Expect(401)

	stolen := w.Token("bob")
	w.API(stolen, "GET "+WikiURL, "").Expect(200)
	for _, disabled := range []bool{true, false} {
		w.Change("bob", forwardauth.UserChange{Disabled: &disabled})
		w.API(stolen, "GET "+WikiURL, "").Expect(401)
	}
	w.API(guest, "GET "+OtherURL, "").Expect(200) // no expiry unless asked
	w.API(guest, "DELETE /api/tokens/"+w.API(guest, "GET /api/tokens", "").Find(`"id":"([^"]+)"`), "").Expect(204)
	w.API(guest, "GET "+OtherURL, "").Expect(401)
}

func TestSessionsAPI(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	admin := w.Token("alice")
	guest := w.Token("guest")
	path := "/api/sessions/" + w.API(admin, "GET /api/sessions?user=bob", "").Expect(200, `"address":"192.0.2.1"`).Find(`"id":"(\w+)"`)
	w.API(guest, "GET /api/sessions", "").Expect(200, `"items":[]`)
	w.API(guest, "DELETE "+path, "").Expect(404)
	b.Fetch(path).Expect(200, `"user":"bob"`)
	w.API(admin, "DELETE "+path, "").Expect(204)
	b.Fetch(WikiURL).Expect(401)
}

func TestMeCheckAndValidate(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Permissions.Resources = []string{"post", "org"} })
	w.Change("bob", forwardauth.UserChange{Orgs: []string{"acme", "globex"}, Roles: []string{"reader", "owner@org:acme"}})
	b := w.OnWiki("bob")
	siteCookie := b.Cookie(WikiURL, "postern_site")
	me := b.Fetch("/api/me", "Origin", WikiURL).Expect(200, `"permissions":["post:content/viewer/view"]`, `"org:acme":{"roles":["owner"]`)
	Equal(t, "CORS", me.Header.Get("Access-Control-Allow-Origin")+me.Header.Get("Access-Control-Allow-Credentials"), WikiURL+"true")
	b.Send("OPTIONS", "/api/check", "", "Origin", OtherURL).Expect(204)
	for _, origin := range []string{"https://evil.test", "null", "http://wiki.example.com"} {
		Equal(t, origin, b.Fetch("/api/me", "Origin", origin).Header.Get("Access-Control-Allow-Origin"), "")
	}
	Equal(t, "CORS for the admin API", b.Fetch("/api/tokens", "Origin", WikiURL).Header.Get("Access-Control-Allow-Origin"), "")

	const update = `"permissions": ["org:billing/owner/update"]`
	for body, want := range map[string]string{
		`{"cases": [{"skip": true}, {` + update + `, "org": "globex"}, {` + update + `, "org": "acme"}]}`: `{"allowed":true,"case":2,"permission":"org:billing/owner/update"}`,
		`{"org": "acme", "cases": [{` + update + `}]}`:                                                    `"allowed":true`,
		`{"cases": [{` + update + `}, {"deny": true}]}`:                                                   `{"allowed":false,"case":1,"permission":""}`,
	} {
		w.API(siteCookie, "POST /api/check", body).Expect(200, want)
	}
	w.API(siteCookie, "POST /api/check", `{"cases": [{"permissions": ["psot/viewer/view"]}]}`).Expect(400, "psot")
	w.API(siteCookie, "POST /api/check", `{"cases": [{"permission": ["post/viewer/view"]}]}`).Expect(400, "unknown field")

	w.API("", "POST /api/validate", `{"token": "`+siteCookie+`"}`).Expect(200, `"name":"bob"`, `"kind":"site-cookie","audience":"wiki.example.com"`)
	w.API(w.Token("bob", "a.test"), "GET /api/validate", "").Expect(200, `"kind":"api-token"`, `"hosts":["a.test"]`)
	w.API(b.Cookie(LoginURL, "postern_login"), "GET /api/validate", "").Expect(401)
	b.Fetch("/api/validate").Expect(401)
	b.Post("/logout", nil)
	w.API(siteCookie, "GET /api/validate", "").Expect(401)
}

func TestAPILogin(t *testing.T) {
	w := NewWorld(t)
	refresh := func(from *Answer) *Answer {
		return w.Browser().Send("POST", "/api/refresh", "", "X-Refresh-Token", from.Header.Get("X-Refresh-Token"))
	}
	first := w.API("", "POST /api/login", `{"username": "bob", "password": "`+GoodPassword+`"}`).Expect(200)
	xToken := first.Header.Get("X-Token")
	claims := ClaimsOf(t, xToken)
	Equal(t, "the claims", fmt.Sprintln(claims["id"] == claims["sub"], claims["email"], claims["roles"], claims["exp"].(float64)-claims["iat"].(float64), len(first.Cookies())),
		"true bob+x@example.com [] 60 0\n")
	w.Browser().Fetch(WikiURL, "X-Token", xToken).Expect(200, "hello bob")
	w.API(xToken, "GET /api/validate", "").Expect(200, `"kind":"x-token"`)
	w.Advance(time.Minute)
	w.Browser().Fetch(WikiURL, "X-Token", xToken).Expect(401)

	w.Change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	second := refresh(first).Expect(200)
	Equal(t, "renewed roles", fmt.Sprint(ClaimsOf(t, second.Header.Get("X-Token"))["roles"]), "[reader]")
	refresh(first).Expect(200) // a call in parallel
	third := refresh(second).Expect(200)
	w.Change("bob", forwardauth.UserChange{Password: new("something new")})
	w.Browser().Fetch(WikiURL, "X-Token", third.Header.Get("X-Token")).Expect(401)
	refresh(third).Expect(401)
}
