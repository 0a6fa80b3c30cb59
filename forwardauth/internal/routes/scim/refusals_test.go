package scim_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestWithNoTokenThereIsNoRoute(t *testing.T) {
	w := NewWorld(t, NewFakeProvider(t).As("work"))
	w.SCIM("work").Call("GET /Users", "").Expect(404)
}

func TestOnlyAProvidersTokenOpensIt(t *testing.T) {
	w, _, client := provisioned(t, NewFakeProvider(t).As("plain"))
	for _, token := range []string{"", w.Token("alice"), "fake-client-secret", client.Token + "x"} {
		refused := SCIMClient{World: w, Token: token}.Call("GET /Users", "").Expect(401, "scim_token", `"status":"401"`)
		Contains(t, "the challenge", refused.Header.Get("WWW-Authenticate"), "Bearer")
	}
	w.SignedIn("alice").Fetch("/scim/v2/ServiceProviderConfig").Expect(401)
	w.API(client.Token, "GET /api/users", "").Expect(401)
	Lacks(t, "the log", w.LogText(), client.Token)
}

func TestWrongTokensAreThrottledAndTheRightOneIsNot(t *testing.T) {
	w, _, client := provisioned(t)
	wrong := SCIMClient{World: w, Token: "last year's"}
	for range 30 {
		wrong.Call("GET /Users", "").Expect(401)
	}
	Equal(t, "a Retry-After", wrong.Call("GET /Users", "").Expect(429).Header.Get("Retry-After") != "", true)
	client.Call("GET /Users", "").Expect(200)
	w.Advance(10 * time.Second)
	wrong.Call("GET /Users", "").Expect(401)
}

func TestATokenIsValidated(t *testing.T) {
	idp := NewFakeProvider(t)
	for token, problem := range map[string]string{
		"brief":                  "is shorter than",
		SCIMToken("with spaces"): "cannot be sent in a header",
		SCIMToken("work"):        "is also that of work",
	} {
		config := BaseConfig()
		EmptyStore(t, &config)
		idp.As("work", Provisions)(&config)
		idp.As("second", func(p *forwardauth.Provider) { p.SCIMToken = token })(&config)
		_, err := forwardauth.New(config)
		Contains(t, "the error", fmt.Sprint(err), "providers[1].scim_token", problem)
		Lacks(t, "the error", fmt.Sprint(err), token)
	}
}

func TestBadRequestsAreNamedAndChangeNothing(t *testing.T) {
	w, _, client := provisioned(t)
	sam := client.AddUser("sam")
	group := client.AddGroup("sales")
	client.AddUser("kim")
	patch := func(operations ...string) string { return `{"Operations": [` + strings.Join(operations, ",") + `]}` }
	const rename = `{"op": "replace", "path": "displayName", "value": "changed"}`
	state := func() string { return client.Call("GET /Users", "").Content + client.Call("GET /Groups", "").Content }
	before := state()
	w.Advance(time.Minute)
	for _, c := range []struct {
		route, body string
		status      int
		says        string
	}{
		{"POST /Users", `{"userName": `, 400, "invalidSyntax"},
		{"POST /Users", `[]`, 400, "invalidSyntax"},
		{"POST /Users", `{}`, 400, "userName: it is required"},
		{"POST /Users", `{"userName": " "}`, 400, "userName: it is required"},
		{"POST /Users", `{"userName": 7}`, 400, "userName: its value must be of the type string"},
		{"POST /Users", `{"userName": "a", "USERNAME": "b"}`, 400, "given twice"},
		{"POST /Users", `{"userName": "a\u0000b"}`, 400, "userName: "},
		{"POST /Users", `{"userName": "` + strings.Repeat("a", 255) + `"}`, 400, "254"},
		{"POST /Users", `{"userName": "a", "externalId": "` + strings.Repeat("a", 513) + `"}`, 400, "externalId: "},
		{"POST /Users", `{"userName": "a", "active": "perhaps"}`, 400, "active: its value must be of the type boolean"},
		{"POST /Users", `{"userName": "` + strings.Repeat("a", 1<<20) + `"}`, 413, "urn:ietf:params:scim:api:messages:2.0:Error"},
		{"POST /Groups", `{"displayName": "a\nb"}`, 400, "displayName: "},
		{"PATCH " + sam, patch(), 400, "give 1 to 1000"},
		{"PATCH " + sam, patch(slices.Repeat([]string{rename}, 1001)...), 400, "give 1 to 1000"},
		{"PATCH " + sam, patch(rename, `{"op": "move", "path": "active"}`), 400, "is not add, replace or remove"},
		{"PATCH " + sam, patch(rename, `{"op": "remove"}`), 400, "noTarget"},
		{"PATCH " + sam, patch(rename, `{"op": "remove", "path": "active"}`), 400, "set it to true or false"},
		{"PATCH " + sam, patch(rename, `{"op": "add", "path": "emails[", "value": "x"}`), 400, "invalidPath"},
		{"PATCH " + sam, patch(rename, `{"op": "replace", "path": "userName", "value": "KIM"}`), 409, "uniqueness"},
		{"PATCH " + group, patch(rename, `{"op": "remove", "path": "members[value ne \"x\"]"}`), 400, "invalidPath"},
		{"PATCH /Groups/nothing", patch(rename), 404, "There is no group"},
		{"GET /Users/a%00b", "", 404, "There is no user"},
		{"DELETE /Groups/a%00b", "", 404, "There is no group"},
		{`GET /Users?filter=userName eq "a%5Cu0000b"`, "", 200, `"totalResults":0`},
		{`GET /Users?filter=userName eq ""`, "", 200, `"totalResults":0`},
		{`GET /Users?filter=userName co "s"`, "", 400, "invalidFilter"},
		{`GET /Users?filter=userName eq "sam" or userName eq "kim"`, "", 400, "invalidFilter"},
		{`GET /Users?filter=title eq "x"`, "", 400, "cannot filter by"},
		{`GET /Users?filter=userName eq "sam;kim"`, "", 400, "query"},
		{`GET /Users?filter=(((((userName eq "sam")))))`, "", 400, "invalidFilter"},
		{"POST /Users/.search", `{"filter": "userName eq \"nobody\""}`, 501, "GET"},
		{"POST /.search", `{}`, 501, "GET"},
		{"POST /Bulk", `{}`, 404, "Error"},
	} {
		t.Logf("%s %.100s", c.route, c.body)
		client.Call(c.route, c.body).Expect(c.status, c.says)
	}
	Equal(t, "the records", state(), before)
}

func TestABadDetailDoesNotKeepAnyoneIn(t *testing.T) {
	_, _, client := provisioned(t)
	sam := client.AddUser("sam")
	client.Call("PUT "+sam, JsonText(Object{
		"userName": "sam", "active": false, "displayName": "Sam\n" + strings.Repeat("é", 300), "emails": emails("no address\x00"), "nickName": 7,
	})).Expect(200, `"active":false`)
}

func FuzzRequests(f *testing.F) {
	f.Add(`userName eq "sam"`, `{"userName": "kim", "emails": [{"value": "kim@example.com", "primary": "True"}]}`)
	f.Add(`emails[type eq "work"].value eq "a\"b"`, `{"Operations": [{"op": "Add", "path": "emails[type eq \"work\"].value", "value": "a@b.test"}]}`)
	f.Add(`id eq "1" and members[value eq "2"]`, `{"Operations": [{"op": "remove", "path": "members[value eq \"1\" or value eq \"2\"]"}]}`)
	f.Add(`not (id pr)`, `{"Operations": [{"op": "replace", "value": {"name": {"givenName": null}, "members": [null], "emails": [null]}}]}`)
	w := NewWorld(f, NewFakeProvider(f).As("work", Provisions))
	sam := w.SCIM("work").AddUser("sam")
	group := w.SCIM("work").AddGroup("sales")
	f.Fuzz(func(t *testing.T, filter, body string) {
		here := *w
		here.TB = t
		query := "?" + Form("filter", filter).Encode()
		for _, route := range []string{"GET /Users" + query, "GET /Groups" + query, "PUT " + sam, "PATCH " + sam, "PUT " + group, "PATCH " + group} {
			if answer := here.SCIM("work").Call(route, body); answer.StatusCode >= 500 {
				t.Errorf("%s: %s", route, answer.Content)
			}
		}
	})
}
