package openid_test

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestMCPTokenExpiresWithAMembership(t *testing.T) {
	w := NewWorld(t, WithMCP)
	w.Administer(`200 POST /api/users/guest {"groups":["staff"],"until":{"group:staff":"1m"}}`)
	client := w.RegisterMCP("Editor", MCPCallback)
	first := client.Exchange(client.Code(w.SignedIn("guest"))).Expect(200)
	refreshed := client.Refresh(first.Field("refresh_token")).Expect(200)
	for _, answer := range []*Answer{first, refreshed} {
		seconds := answer.JSON()["expires_in"].(float64)
		if seconds <= 0 || seconds > 60 {
			t.Errorf("expires_in is %v, want at most 60", seconds)
		}
		claims := ClaimsOf(t, answer.Field("access_token"))
		Equal(t, "the token's own lifetime", claims["exp"].(float64)-claims["iat"].(float64), seconds)
	}
}

func TestXTokenExpiresWithItsSession(t *testing.T) {
	w := NewWorld(t)
	pair := w.API("", "POST /api/login", JsonText(Object{"username": "bob", "password": GoodPassword})).Expect(200)
	w.Advance(12*time.Hour - 30*time.Second)
	refreshed := w.Browser().Send("POST", "/api/refresh", "", "X-Refresh-Token", pair.Header.Get("X-Refresh-Token")).Expect(200)
	seconds := refreshed.JSON()["expires_in"].(float64)
	if seconds > 30 {
		t.Errorf("expires_in is %v, want at most 30", seconds)
	}
}

func TestMCPGrantDoesNotReviveAfterAnotherSiteTookItsHost(t *testing.T) {
	const server = "https://a.agents.test/mcp"
	declare := func(host string) func(*forwardauth.Config) {
		return func(c *forwardauth.Config) {
			c.Sites = append(c.Sites, forwardauth.Site{Host: host, Allow: []string{"signed-in"}})
		}
	}
	for name, c := range map[string]struct {
		server    string
		comeAndGo func(*World) *World
	}{
		"a stored site under the wildcard": {server: server, comeAndGo: func(w *World) *World {
			w.Administer(`201 PUT /api/sites/a.agents.test {"allow": ["signed-in"]}`)
			Equal(w, "its grants", w.Rows("grants WHERE mcp_resource = '"+server+"'"), 0)
			w.Administer("204 DELETE /api/sites/a.agents.test")
			return w
		}},
		"a stored site with mcp under the wildcard": {server: server, comeAndGo: func(w *World) *World {
			w.Administer(`201 PUT /api/sites/a.agents.test {"allow": ["signed-in"], "mcp": true}`, "204 DELETE /api/sites/a.agents.test")
			return w
		}},
		"a declared site under the wildcard": {server: server, comeAndGo: func(w *World) *World {
			return w.Reload(WithMCP, declare("a.agents.test")).Reload(WithMCP)
		}},
		"a declared site over a stored one": {server: "https://stored.test/mcp", comeAndGo: func(w *World) *World {
			return w.Reload(WithMCP, declare("stored.test")).Reload(WithMCP)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, WithMCP)
			w.Administer(`201 PUT /api/sites/stored.test {"allow": ["signed-in"], "mcp": true}`)
			bob := w.SignedIn("bob")
			client := w.RegisterMCP("Editor", MCPCallback)
			client.Server = "https://b.agents.test/mcp"
			sibling, _ := client.Tokens(bob)
			client.Server = c.server
			access, refresh := client.Tokens(bob)
			callMCP(w, access, c.server).Expect(200)

			w = c.comeAndGo(w)
			client.World = w
			callMCP(w, access, c.server).Expect(401)
			client.Refresh(refresh).Expect(400, "invalid_grant")
			callMCP(w, sibling, "https://b.agents.test/mcp").Expect(200)
		})
	}
}

// A grant from /api/login has no app either.
func TestMCPClientCannotUseAGrantThatHasNoApp(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("Editor", MCPCallback)
	pair := w.API("", "POST /api/login", JsonText(Object{"username": "bob", "password": GoodPassword})).Expect(200)
	refresh := pair.Header.Get("X-Refresh-Token")
	client.Refresh(refresh).Expect(400, "invalid_grant")
	client.Call("/revoke", "token", refresh).Expect(200)
	w.API(pair.Header.Get("X-Token"), "GET /api/me", "").Expect(200)

	_, mcpRefresh := client.Tokens(w.SignedIn("bob"))
	w.Browser().Send("POST", "/api/refresh", "", "X-Refresh-Token", mcpRefresh).Expect(401)
	client.Refresh(mcpRefresh).Expect(200)
}

func TestANewAppInheritsNoPushedRequestOrDeviceCode(t *testing.T) {
	const create = `201 PUT /api/apps/shop {"allow": ["signed-in"], "redirect_uris": ["` + CallbackURL + `"],
		"grants": ["authorization_code", "device_code"]}`
	w := NewWorld(t)
	secret := w.Administer(create).Field("secret")
	call := func(path string, pairs ...string) *Answer {
		return w.Browser().Post(path, Form(append(pairs, "client_id", "shop", "client_secret", secret)...))
	}
	push := func() string {
		pushed := call("/par", "response_type", "code", "redirect_uri", CallbackURL).Expect(201)
		return "/auth?client_id=shop&request_uri=" + url.QueryEscape(pushed.Field("request_uri"))
	}
	bob := w.SignedIn("bob")
	pushed := push()
	waiting := call("/device/code").Expect(200)
	approved := call("/device/code").Expect(200)
	bob.Post(strings.TrimPrefix(approved.Field("verification_uri_complete"), LoginURL), Form("answer", "approve"))
	w.ExpectAudit("bob device.approve shop")
	otherAppsCode := bob.Open(AuthURL()).Query("code")

	w.Administer("204 DELETE /api/apps/shop")
	secret = w.Administer(create).Field("secret")
	bob.Step(pushed).Expect(400, "has expired")
	for _, device := range []*Answer{waiting, approved} {
		call("/token", "grant_type", "urn:ietf:params:oauth:grant-type:device_code", "device_code", device.Field("device_code")).
			Expect(400, "invalid_grant")
	}
	Contains(t, "a new request", bob.Step(push()).Location(), "code=")
	w.Exchange(otherAppsCode).Expect(200)
}
