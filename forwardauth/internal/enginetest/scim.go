package enginetest

import (
	"fmt"
	"strings"

	"github.com/postern/postern/forwardauth"
)

// Provisions gives a provider the token with which [World.SCIM] calls.
func Provisions(p *forwardauth.Provider) { p.SCIMToken = SCIMToken(p.Name) }

func SCIMToken(provider string) string { return "the-scim-token-too-long-to-guess-of-" + provider }

// SCIMClient is a provider that keeps its people at an engine.
type SCIMClient struct {
	World *World
	Token string
}

func (w *World) SCIM(provider string) SCIMClient {
	return SCIMClient{World: w, Token: SCIMToken(provider)}
}

// Call takes a route such as `GET /Users?filter=userName eq "sam"`.
func (c SCIMClient) Call(route, body string) *Answer {
	c.World.Helper()
	method, path, _ := strings.Cut(route, " ")
	return c.World.Browser().Send(method, "/scim/v2"+strings.NewReplacer(" ", "%20", `"`, "%22").Replace(path), body,
		"Authorization", "Bearer "+c.Token, "Content-Type", "application/scim+json; charset=utf-8")
}

// AddUser returns the path of a new user. More holds further attributes, as pairs.
func (c SCIMClient) AddUser(userName string, more ...any) string {
	c.World.Helper()
	user := Object{"userName": userName}
	for i := 0; i < len(more); i += 2 {
		user[more[i].(string)] = more[i+1]
	}
	return "/Users/" + c.Call("POST /Users", JsonText(user)).Expect(201).Field("id")
}

// AddGroup takes the paths of the members, and returns the group's.
func (c SCIMClient) AddGroup(name string, members ...string) string {
	c.World.Helper()
	return "/Groups/" + c.Call(
		"POST /Groups",
		fmt.Sprintf(`{"displayName": %s, "members": %s}`, JsonText(name), SCIMMembers(members...)),
	).Expect(
		201,
	).Field(
		"id",
	)
}

// SCIMMembers turns users' paths into the value of "members".
func SCIMMembers(paths ...string) string {
	members := []Object{}
	for _, path := range paths {
		members = append(members, Object{"value": strings.TrimPrefix(path, "/Users/")})
	}
	return JsonText(members)
}

// Patch sends operations, each a JSON object.
func (c SCIMClient) Patch(path string, operations ...string) *Answer {
	c.World.Helper()
	return c.Call(
		"PATCH "+path,
		`{"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], "Operations": [`+strings.Join(operations, ",")+`]}`,
	)
}

// Set replaces one attribute.
func (c SCIMClient) Set(path, attribute string, value any) *Answer {
	c.World.Helper()
	return c.Patch(path, JsonText(Object{"op": "replace", "path": attribute, "value": value}))
}
