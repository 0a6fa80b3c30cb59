package scim_test

import (
	"fmt"
	"path"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// These requests have the forms that Microsoft and Okta document for their services.

// provisioned has the provider "work", whose logins are Sam's and say nothing of groups.
func provisioned(t *testing.T, tweaks ...Tweak) (*World, *FakeProvider, SCIMClient) {
	idp := NewFakeProvider(t)
	idp.Says(Object{"groups": nil})
	w := NewWorld(t, append([]Tweak{idp.As("work", Provisions), func(c *forwardauth.Config) {
		c.Sites[0].Allow = append(c.Sites[0].Allow, "group:sales")
	}}, tweaks...)...)
	return w, idp, w.SCIM("work")
}

func emails(address string) []Object {
	return []Object{{"value": address, "type": "work", "primary": true}}
}

func TestEntrasRequestsAboutUsers(t *testing.T) {
	w, _, entra := provisioned(t)
	// "Test Connection" looks for a random name.
	entra.Call(`GET /Users?filter=userName eq "5f0c1d0e-6a41-4c0b-9d57-0b1f7e3a9c22"`, "").Expect(200, `"totalResults":0`, `"Resources":[]`, "ListResponse")
	made := entra.Call("POST /Users?aadOptscim062020", `{
		"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User", "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"],
		"externalId": "sam.d", "userName": "Sam.Doe@example.com", "active": true, "title": "Clerk", "roles": [], "meta": {"resourceType": "User"},
		"emails": [{"primary": true, "type": "work", "value": "sam@example.com"}], "phoneNumbers": [{"type": "work", "value": "555"}],
		"name": {"formatted": "Sam Doe", "familyName": "Doe", "givenName": "Sam"},
		"urn:ietf:params:scim:schemas:extension:enterprise:2.0:User": {"department": "Sales"}}`).
		Expect(201, `"userName":"Sam.Doe@example.com"`, `"externalId":"sam.d"`, `"active":true`, `"resourceType":"User"`)
	id := made.Field("id")
	sam := "/Users/" + id
	Equal(t, "the type", made.Header.Get("Content-Type"), "application/scim+json")
	Equal(t, "the location", made.Location(), LoginURL+"/scim/v2"+sam)
	for _, filter := range []string{
		`userName eq "sam.doe@EXAMPLE.com"`, `externalId eq "sam.d"`, `emails[type eq "work"].value eq "sam@example.com"`,
		`id eq "` + id + `" and userName eq "Sam.Doe@example.com"`,
	} {
		entra.Call("GET /Users?filter="+filter, "").Expect(200, `"totalResults":1`, id)
	}
	entra.Call(`GET /Users?filter=id eq "`+id+`" and manager eq "somebody"&attributes=id`, "").Expect(200, `"totalResults":0`)

	entra.Patch(sam, `{"op": "Replace", "path": "emails[type eq \"work\"].value", "value": "roe@example.com"}`,
		`{"op": "Replace", "path": "name.familyName", "value": "Roe"}`, `{"op": "Add", "path": "displayName", "value": "Sam Roe"}`,
		`{"op": "Add", "path": "emails[type eq \"other\"].value", "value": "sam@home.test"}`,
		`{"op": "Add", "path": "addresses[type eq \"work\"].country", "value": "NL"}`,
		`{"op": "Add", "path": "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User:manager", "value": "somebody"}`,
	).Expect(200, `"familyName":"Roe"`, `"givenName":"Sam"`, `"value":"roe@example.com"`, `"value":"sam@home.test"`)
	Contains(t, "the account", w.Administer("200 GET /api/users/sam@example.com").Content, `"email":"roe@example.com"`, `"display_name":"Sam Roe"`)
	entra.Patch(sam, `{"op": "Replace", "path": "userName", "value": "roe@example.com"}`).Expect(200, `"userName":"roe@example.com"`)
	entra.Patch(sam, `{"op": "Replace", "path": "title", "value": "Boss"}`).Expect(200, id)
	// With the flag aadOptscim062020, paths are the keys of one value.
	entra.Patch(sam, `{"op": "replace", "value": {"name.givenName": "Samuel", "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User:employeeNumber": "7"}}`).
		Expect(200, `"givenName":"Samuel"`, `"familyName":"Roe"`)
	Lacks(t, "the user", entra.Patch(sam, `{"op": "Remove", "path": "emails[type eq \"other\"].value"}`).Expect(200).Content, "home.test")

	// Without that flag, truth is a string.
	for _, spelling := range [][2]string{{`"False"`, `"True"`}, {`false`, `true`}} {
		entra.Patch(sam, `{"op": "Replace", "path": "active", "value": `+spelling[0]+`}`).Expect(200, `"active":false`)
		entra.Call(`GET /Users?filter=userName eq "roe@example.com"`, "").Expect(200, `"totalResults":1`, `"active":false`)
		entra.Patch(sam, `{"op": "Replace", "path": "active", "value": `+spelling[1]+`}`).Expect(200, `"active":true`)
	}
	entra.Call("DELETE "+sam, "").Expect(204)
	entra.Call("GET "+sam, "").Expect(404, `"status":"404"`, "urn:ietf:params:scim:api:messages:2.0:Error")
	w.Administer("404 GET /api/users/sam@example.com")
	w.ExpectAudit("(SCIM from work) user.provision sam@example.com", "(SCIM from work) user.delete sam@example.com")
}

func TestEntrasRequestsAboutGroups(t *testing.T) {
	w, _, entra := provisioned(t)
	sam := path.Base(entra.AddUser("sam"))
	kim := path.Base(entra.AddUser("kim"))
	id := entra.Call("POST /Groups", `{"externalId": "3c9e1f52-77b0-4a55-8f0e-2d6a4b1c9e80", "displayName": "Sales", "meta": {"resourceType": "Group"},
		"schemas": ["urn:ietf:params:scim:schemas:core:2.0:Group", "http://schemas.microsoft.com/2006/11/ResourceManagement/ADSCIM/2.0/Group"]}`).
		Expect(201, `"members":[]`, `"externalId":"3c9e1f52`).Field("id")
	group := "/Groups/" + id
	change := func(op, member string) string {
		return fmt.Sprintf(`{"op": %q, "path": "members", "value": [{"$ref": null, "value": %q}]}`, op, member)
	}
	entra.Patch(group, change("Add", sam), change("Add", kim)).Expect(204)
	entra.Patch(group, change("Add", sam)).Expect(204)
	for _, route := range []string{group + "?excludedAttributes=members", `/Groups?excludedAttributes=members&filter=displayName eq "Sales"`} {
		Lacks(t, route, entra.Call("GET "+route, "").Expect(200, id, `"displayName":"Sales"`).Content, "members")
	}
	// By the RFC, this would remove everyone.
	entra.Patch(group, change("Remove", kim)).Expect(204)
	entra.Patch(group, `{"op": "Remove", "path": "members", "value": []}`)
	for member, total := range map[string]string{sam: "1", kim: "0"} {
		entra.Call(`GET /Groups?filter=id eq "`+id+`" and members eq "`+member+`"&attributes=id`, "").Expect(200, `"totalResults":`+total)
		entra.Call(`GET /Groups?filter=id eq "`+id+`" and members[value eq "`+member+`"]`, "").Expect(200, `"totalResults":`+total)
	}
	entra.Patch(group, `{"op": "Replace", "path": "displayName", "value": "Trade"}`).Expect(204)
	Contains(t, "sam", w.Administer("404 GET /api/groups/Sales", "200 GET /api/users/work:sam").Content, `"groups":["Trade"]`)
	entra.Call("DELETE "+group, "").Expect(204)
	entra.Call("GET "+group, "").Expect(404)
	Contains(t, "sam", w.Administer("404 GET /api/groups/Trade", "200 GET /api/users/work:sam").Content, `"groups":[]`)
}

func TestOktasRequestsAboutUsers(t *testing.T) {
	w, _, okta := provisioned(t)
	okta.Call(`GET /Users?filter=userName eq "sam@example.com"&startIndex=1&count=100`, "").Expect(200, `"totalResults":0`, `"startIndex":1`)
	user := func(middle string) string {
		return `{"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"], "userName": "sam@example.com", "displayName": "Sam Doe", "locale": "en-US",
			"name": {"givenName": "Sam", "middleName": "", "familyName": "Doe"}, "externalId": "00u1sam", "groups": [], ` + middle + `
			"emails": [{"primary": true, "value": "sam@example.com", "type": "work", "display": "sam@example.com"}]}`
	}
	made := okta.Call("POST /Users", user(`"password": "`+GoodPassword+`", "active": true,`)).Expect(201, `"givenName":"Sam"`)
	sam := "/Users/" + made.Field("id")
	okta.Call("POST /Users", user("")).Expect(409, `"scimType":"uniqueness"`)
	// It sends a password whether or not it was asked to.
	okta.Patch(sam, `{"op": "replace", "value": {"password": "`+GoodPassword+`"}}`).Expect(200)
	Contains(t, "the account", w.Administer("200 GET /api/users/sam@example.com").Content, `"has_password":false`)
	Lacks(t, "the answer and the log", made.Content+w.LogText(), GoodPassword)

	okta.Patch(sam, `{"op": "replace", "value": {"active": false}}`).Expect(200, `"active":false`)
	okta.Call("PUT "+sam, user("")).Expect(200, `"active":false`)
	// An integration of one's own does everything by PUT.
	okta.Call("PUT "+sam, user(`"id": "another", "meta": {"resourceType": "User"}, "active": true,`)).Expect(200, `"active":true`, made.Field("id"))
	okta.Call("PUT "+sam, user(`"active": false,`)).Expect(200, `"active":false`)
	okta.Call("PUT /Users/nobody", user("")).Expect(404)
}

func TestOktasRequestsAboutGroups(t *testing.T) {
	_, _, okta := provisioned(t)
	sam := path.Base(okta.AddUser("sam"))
	kim := path.Base(okta.AddUser("kim"))
	group := okta.AddGroup("Sales team")
	expectOnly := func(member string) {
		t.Helper()
		Equal(t, "members", JsonText(okta.Call("GET "+group, "").Expect(200).JSON()["members"]), SCIMMembers(member))
	}
	okta.Call("PUT "+group, `{"displayName": "Sales team", "members": [{"value": "`+sam+`", "display": "sam"}]}`).Expect(200, sam)
	// The name comes again with each change of members.
	okta.Patch(group, `{"op": "replace", "value": {"id": "`+path.Base(group)+`", "displayName": "Sales team"}}`).Expect(204)
	expectOnly(sam)
	okta.Patch(group, `{"op": "remove", "path": "members[value eq \"`+sam+`\"]"}`,
		`{"op": "add", "path": "members", "value": [{"value": "`+kim+`", "display": "kim"}]}`).Expect(204)
	expectOnly(kim)
	okta.Patch(group, `{"op": "replace", "path": "members", "value": [{"value": "`+sam+`", "display": "sam"}]}`).Expect(204)
	expectOnly(sam)
	okta.Patch(group, `{"op": "replace", "path": "members", "value": []}`).Expect(204)
	okta.Call("GET /Groups?startIndex=1&count=100", "").Expect(200, `"totalResults":1`, `"members":[]`)
	okta.Call("POST /Groups", `{"displayName": "SALES TEAM"}`).Expect(409, `"scimType":"uniqueness"`)
}

func TestPagesListEveryoneOnce(t *testing.T) {
	_, _, client := provisioned(t)
	for i := range 5 {
		client.AddUser(fmt.Sprint("person", i))
	}
	seen := map[any]int{}
	for start := 1; start <= 7; start += 2 {
		for _, user := range client.Call(fmt.Sprint("GET /Users?count=2&startIndex=", start), "").Expect(200, `"totalResults":5`).JSON()["Resources"].([]any) {
			seen[user.(Object)["userName"]]++
		}
	}
	Equal(t, "those listed", seen, map[any]int{"person0": 1, "person1": 1, "person2": 1, "person3": 1, "person4": 1})
	Lacks(t, "a count", client.Call("GET /Users?count=0", "").Expect(200, `"totalResults":5`).Content, "person")
	client.Call("GET /Users?count=-1&startIndex=-3", "").Expect(200, `"totalResults":5`, `"startIndex":1`)
}

func TestDiscovery(t *testing.T) {
	_, _, client := provisioned(t)
	client.Call("GET /ServiceProviderConfig", "").Expect(200, `"patch":{"supported":true}`, `"maxResults":200`, "oauthbearertoken")
	client.Call("GET /ResourceTypes", "").Expect(200, `"endpoint":"/Users"`, `"endpoint":"/Groups"`)
	Lacks(t, "the schemas", client.Call("GET /Schemas", "").Expect(200, "ListResponse", `"name":"userName"`, `"name":"members"`).Content, `"name":"password"`)
}
