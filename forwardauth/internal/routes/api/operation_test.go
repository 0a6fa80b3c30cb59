package api_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/manage"
)

type documentedOperation struct {
	Description string
	Parameters  []struct{ Name string }
	Responses   map[string]json.RawMessage
}

func (o documentedOperation) hasDryRun() bool {
	return slices.ContainsFunc(o.Parameters, func(p struct{ Name string }) bool { return p.Name == "dry_run" })
}

// documentedOperations returns the OpenAPI document's operations by route.
func documentedOperations(w *World) map[string]documentedOperation {
	var document struct {
		Paths map[string]map[string]documentedOperation
	}
	Must(w, json.Unmarshal([]byte(w.API("", "GET /api/openapi.json", "").Expect(200).Content), &document))
	operations := map[string]documentedOperation{}
	for path, methods := range document.Paths {
		for method, operation := range methods {
			operations[strings.ToUpper(method)+" "+path] = operation
		}
	}
	return operations
}

func TestEveryChangingEndpointHasADryRunThatChangesNothing(t *testing.T) {
	box := NewMailbox(t)
	w := NewWorld(t, box.Use)
	w.Change("guest", forwardauth.UserChange{Roles: []string{"reader"}})
	w = w.Reload(func(c *forwardauth.Config) { delete(c.Roles, "reader") })
	w.SignedIn("bob")
	w.Administer(
		`201 PUT /api/users/kim {"email": "kim@example.com"}`,
		`201 PUT /api/orgs/acme`,
		`200 PUT /api/orgs/acme/members/bob`,
		`201 PUT /api/roles/reader`,
		`201 PUT /api/sites/blog.test {"allow": ["group:staff"]}`,
		`201 PUT /api/apps/job {"grants": ["client_credentials"]}`,
	)
	admin := w.Token("alice")
	tokenID := w.API(admin, "POST /api/tokens", `{"user": "bob", "name": "hook"}`).Expect(201).Field("id")
	sessionID := w.API(admin, "GET /api/sessions?user=bob", "").Find(`"id":"(\w+)"`)

	// Each call has the values of its route's parameters, and then its body.
	calls := map[string][]string{
		"PUT /api/users/{name}":                    {"carol", `{"groups": ["staff"]}`},
		"POST /api/users/{name}":                   {"bob", `{"password": "something else", "email": "rob@example.com"}`},
		"DELETE /api/users/{name}":                 {"bob", ""},
		"POST /api/users/{name}/rename":            {"bob", `{"name": "rob"}`},
		"DELETE /api/users/{name}/sessions":        {"bob", ""},
		"DELETE /api/users/{name}/factors":         {"bob", ""},
		"POST /api/users/{name}/password-link":     {"bob", ""},
		"POST /api/users/{name}/invitation":        {"kim", ""},
		"DELETE /api/users/{name}/invitation":      {"kim", ""},
		"PUT /api/groups/{name}":                   {"new", ""},
		"POST /api/groups/{name}":                  {"staff", `{"description": "Staff"}`},
		"DELETE /api/groups/{name}":                {"staff", ""},
		"PUT /api/groups/{name}/members/{user}":    {"staff", "guest", ""},
		"DELETE /api/groups/{name}/members/{user}": {"staff", "bob", ""},
		"PUT /api/orgs/{name}":                     {"new", ""},
		"POST /api/orgs/{name}":                    {"acme", `{"description": "Acme"}`},
		"DELETE /api/orgs/{name}":                  {"acme", ""},
		"PUT /api/orgs/{name}/members/{user}":      {"acme", "guest", ""},
		"DELETE /api/orgs/{name}/members/{user}":   {"acme", "bob", ""},
		"PUT /api/roles/{name}":                    {"new", ""},
		"POST /api/roles/{name}":                   {"reader", `{"permissions": ["post/viewer/view"]}`},
		"DELETE /api/roles/{name}":                 {"reader", ""},
		"POST /api/roles/{name}/former-holders":    {"reader", ""},
		"DELETE /api/roles/{name}/former-holders":  {"reader", ""},
		"PUT /api/sites/{name}":                    {"new.test", `{"allow": ["anyone"]}`},
		"POST /api/sites/{name}":                   {"blog.test", `{"allow": ["anyone"]}`},
		"DELETE /api/sites/{name}":                 {"blog.test", ""},
		"PUT /api/apps/{name}":                     {"new", `{"grants": ["client_credentials"]}`},
		"POST /api/apps/{name}":                    {"job", `{"url": "https://job.test"}`},
		"DELETE /api/apps/{name}":                  {"job", ""},
		"POST /api/apps/{name}/secret":             {"job", ""},
		"POST /api/tokens":                         {`{"user": "bob", "name": "another"}`},
		"POST /api/tokens/{id}":                    {tokenID, `{"name": "renamed"}`},
		"DELETE /api/tokens/{id}":                  {tokenID, ""},
		"DELETE /api/sessions/{id}":                {sessionID, ""},
	}
	state := func() string {
		var text strings.Builder
		for _, list := range []string{"users", "groups", "orgs", "roles", "sites", "apps", "tokens?user=bob", "sessions", "audit"} {
			text.WriteString(w.API(admin, "GET /api/"+list, "").Expect(200).Content)
		}
		return fmt.Sprint(text.String(), w.Rows("links"))
	}
	before := state()

	parameter := regexp.MustCompile(`\{\w+\}`)
	for route, operation := range documentedOperations(w) {
		changes := !strings.HasPrefix(route, "GET") && strings.HasPrefix(operation.Description, "For admins")
		Equal(t, route+" has a dry run", operation.hasDryRun(), changes)
		if !changes {
			w.API(admin, parameter.ReplaceAllString(route, "x")+"?dry_run=true", "").Expect(400, "has no dry run")
			continue
		}
		Contains(t, route+" documents", string(operation.Responses["200"]), `"dry_run"`, `"changes"`)
		values, listed := calls[route]
		if !listed {
			t.Errorf("%s is not tested", route)
			continue
		}
		concrete := route
		for i, name := range parameter.FindAllString(route, -1) {
			concrete = strings.Replace(concrete, name, values[i], 1)
		}
		answer := w.API(admin, concrete+"?dry_run=true", values[len(values)-1]).Expect(200, `"dry_run":true`)
		Equal(t, route+" returns", strings.Join(slices.Sorted(maps.Keys(answer.JSON())), " "), "changes dry_run partial warnings")
		Lacks(t, route, answer.Content, "null")
		Equal(t, "the state after "+route, state(), before)
	}

	link := w.API(admin, "POST /api/users/kim/invitation", "").Expect(201).Field("url")
	Equal(t, "the link in kim's first mail", box.Await("kim@example.com", "invited").Link(), link)
}

func TestADryRunSaysWhoGainsAndLoses(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["user:bob"]}`)
	answer := w.Administer(`200 POST /api/sites/blog.test?dry_run=true {"allow": ["user:guest", "group:stafff"]}`)
	var report manage.Result
	Must(t, json.Unmarshal([]byte(answer.Content), &report))
	Equal(t, "the changes", JsonText(report.Changes), JsonText([]manage.AccessChange{
		{Place: "blog.test", Effect: manage.Gains, Users: []string{"guest"}},
		{Place: "blog.test", Effect: manage.Loses, Users: []string{"bob"}},
	}))
	Contains(t, "the warnings", strings.Join(report.Warnings, " "), "group:stafff", "matches nobody")
	w.ExpectStatus("bob", "https://blog.test/", 200)
	w.ExpectStatus("guest", "https://blog.test/", 403)
}

func TestAnUnclearDryRunIsRefused(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	for _, query := range []string{
		"dry_run", "dry_run=", "dry_run=yes", "dry_run=false&dry_run=true", "dry_run=true;", "dry_run=%zz", "dry-run=true", "dryRun=true",
	} {
		w.API(admin, "DELETE /api/users/guest?"+query, "").Expect(400)
	}
	w.API(admin, "DELETE /api/users/alice?dry_run=true", "").Expect(409, "last admin")
	w.API("", "DELETE /api/users/guest?dry_run=true", "").Expect(401)
	w.API("", "POST /api/login?dry_run=true", `{"username": "bob", "password": "`+GoodPassword+`"}`).Expect(400)
	w.API(admin, "GET /api/sessions", "").Expect(200, `"items":[]`)

	bob := w.Token("bob")
	own := "/api/tokens/" + w.API(bob, "GET /api/tokens", "").Find(`"id":"([^"]+)"`)
	w.API(bob, "DELETE "+own+"?dry_run=true", "").Expect(403, "Only an admin")
	w.API(bob, "GET "+own, "").Expect(200)

	w.API(admin, "DELETE /api/users/guest?dry_run=false", "").Expect(204)
	w.API(admin, "GET /api/users/guest", "").Expect(404)
}

func TestRenamingAUser(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["user:bob"]}`)
	w.API(admin, "POST /api/users/bob/rename", `{"name": "guest"}`).Expect(409, "already exists")
	w.API(admin, "POST /api/users/bob/rename", `{}`).Expect(400, "User name")
	w.API(admin, "POST /api/users/nobody/rename", `{"name": "rob"}`).Expect(404)
	w.API(admin, "POST /api/users/mallory/rename", `{"name": "mal"}`).Expect(409, "would no longer stop them")

	browser := w.SignedIn("alice")
	browser.CallAPI("POST /api/users/bob/rename", Object{"name": "rob"}, "If-Match", `"outdated"`).Expect(412)
	w.Advance(11 * time.Minute)
	browser.CallAPI("POST /api/users/bob/rename", Object{"name": "rob"}).Expect(403)

	id := w.API(admin, "GET /api/users/bob", "").Expect(200).Field("id")
	renamed := w.API(admin, "POST /api/users/"+id+"/rename", `{"name": "rob"}`).Expect(200, `"name":"rob"`, "Remote-User")
	Equal(t, "the ETag", renamed.Header.Get("ETag"), w.API(admin, "GET /api/users/rob", "").Header.Get("ETag"))
	w.API(admin, "GET /api/users/bob", "").Expect(404)
	w.ExpectStatus("rob", "https://blog.test/", 200)
	w.ExpectAudit("alice user.rename rob")
}
