package openid_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func callMCP(w *World, access, address string) *Answer { return w.API(access, "POST "+address, "{}") }

func TestMCPClientFindsItsWayFromThe401(t *testing.T) {
	w := NewWorld(t, WithMCP)
	refused := callMCP(w, "", MCPURL).Expect(401)
	address := LoginURL + "/mcp/resource?url=" + url.QueryEscape(MCPURL)
	Equal(t, "the challenge", refused.Header.Get("WWW-Authenticate"), `Bearer realm="postern", resource_metadata="`+address+`"`)
	Equal(t, "what a script may read", refused.Header.Get("Access-Control-Expose-Headers"), "WWW-Authenticate")
	Contains(t, "with a bad token", callMCP(w, "stale", MCPURL).Expect(401).Header.Get("WWW-Authenticate"), `error="invalid_token"`)
	Contains(t, "for the SSE transport", callMCP(w, "", MCPURL+"?sessionId=1").Header.Get("WWW-Authenticate"), `tools.example.com"`)
	Equal(t, "quotes, with one in the path", strings.Count(w.Ask("/authrequest", "X-Forwarded-Host", "tools.example.com", "X-Forwarded-Uri", `/a"b`,
		"Sec-Fetch-Mode", "cors").Header().Get("WWW-Authenticate"), `"`), 4)
	Equal(t, "another site's", callMCP(w, "", WikiURL).Header.Get("WWW-Authenticate"), `Bearer realm="postern"`)

	metadata := w.Browser().Fetch(address).Expect(200, `"resource":"`+MCPURL+`"`, `"authorization_servers":["`+LoginURL+`"]`)
	Equal(t, "CORS", metadata.Header.Get("Access-Control-Allow-Origin"), "*")
	w.Browser().Send("OPTIONS", "/mcp/register", "").Expect(204)
	w.Browser().Fetch("/mcp/resource?url="+WikiURL).Expect(400, "is not a site with")
	discovery := w.Browser().Fetch("/.well-known/oauth-authorization-server").Expect(200, LoginURL+"/mcp/register")
	Lacks(t, "discovery with no hosts listed", discovery.Content, "client_id_metadata_document_supported")

	// A proxy would take a 200 for a yes.
	const wellKnown = "https://tools.example.com/.well-known/oauth-protected-resource"
	Equal(t, "behind a proxy", w.Browser().Fetch(wellKnown+"/mcp").Expect(302).Location(), address)
	for path, want := range map[string]int{"": 200, "/mcp": 200, "/../../mcp": 401} {
		seen, status := w.Guarded(httptest.NewRequest(http.MethodGet, wellKnown+path, nil))
		Equal(t, "in process, "+path, []any{seen == nil, status}, []any{true, want})
	}
}

func TestMCPIsAbsentUntilASiteHasIt(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("Editor", MCPCallback)
	w = w.Reload()
	w.API("", "POST /mcp/register", `{"redirect_uris": ["http://localhost/"]}`).Expect(404)
	Lacks(t, "discovery", w.Browser().Fetch("/.well-known/openid-configuration").Content, "registration_endpoint")
	w.SignedIn("bob").Step(client.AuthURL()).Expect(400, "is not registered")
}

func TestMCPRegistration(t *testing.T) {
	w := NewWorld(t, WithMCP)
	register := func(body string) *Answer { return w.API("", "POST /mcp/register", body) }
	tables := []string{"tickets", "grants", "throttles", "definitions", "audit_events", "sessions"}
	before := w.Rows(tables...)
	answer := register(`{"client_name": "a\u202eb\nc", "token_endpoint_auth_method": "client_secret_post", "grant_types": ["client_credentials"],
		"redirect_uris": ["editor://cb", "https://client.test/cb"]}`).
		Expect(201, `"client_name":"a b c"`, `"redirect_uris":["https://client.test/cb"]`, `"token_endpoint_auth_method":"none"`)
	Lacks(t, "the registration", answer.Content, "client_secret", "client_credentials")
	client := MCPClient{World: w, ID: answer.Field("client_id"), Callback: "https://client.test/cb", Server: MCPURL}
	w.Browser().Open(client.AuthURL()).Expect(200, "Sign in", "tools.example.com")
	Equal(t, "rows", w.Rows(tables...), before)
	client.Call("/token", "grant_type", "client_credentials").Expect(400)
	client.Call("/device/code").Expect(400, "unauthorized_client")

	for _, uri := range []string{
		"http://client.test/cb", "javascript:alert(1)", "https://client.test/#x", "https://good.test@client.test/", `https://client.test\@good.test/`,
		"https://clïent.test/", LoginURL + "/login", "http://app.localhost.test/", "https://client.test/" + strings.Repeat("x", 1024), "",
	} {
		register(JsonText(map[string]any{"redirect_uris": []string{uri}})).Expect(400, "invalid_redirect_uri")
	}
	register(JsonText(map[string]any{"redirect_uris": strings.Fields(strings.Repeat("https://client.test/cb ", 50))})).Expect(400, "longer than")
	for _, body := range []string{"", "[]", `{"redirect_uris": 1}`, `{"client_name": "` + strings.Repeat("x", 16<<10) + `"}`} {
		register(body).Expect(400, "invalid_client_metadata")
	}
}

func TestMCPConsentWaitsForAClick(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("<b>Postern</b>", "https://client.test/cb")
	page := w.Browser().Open(client.AuthURL()).SignIn("bob").Expect(200, MCPURL, "as bob", "goes to https://client.test", "unchecked", "<b>Postern</b>")
	Lacks(t, "the page's HTML", page.Content, "<b>Postern")
	bob := page.Browser
	bob.Step(client.AuthURL("prompt", "none")).Expect(200, "Allow an MCP client?")
	bob.Post(client.AuthURL(), Form("allow", "1")).Follow().Expect(200, "Allow an MCP client?")
	fields := Form("url", LoginURL+client.AuthURL(), "allow", "1", "user", page.Find(`name="user" value="([^"]+)"`))
	bob.Post("/mcp/consent", fields, "Origin", "https://client.test").Expect(403, "another site")
	w.SignedIn("alice").Post("/mcp/consent", fields).Follow().Expect(200, "as alice")
	w.Browser().Post("/mcp/consent", fields).Follow().Expect(200, "Sign in")
	bob.Post("/mcp/consent", Form("url", LoginURL+AuthURL(), "allow", "1")).Expect(400, "not an MCP client")
	Equal(t, "where a refusal leads", page.Press("Refuse").Expect(403, "got nothing").Location(), "")
	Equal(t, "codes and grants so far", w.Rows("tickets WHERE kind = 'authorization code'", "grants"), 0)

	Contains(t, "the callback", page.Press("Allow").Location(), "https://client.test/cb?code=", "state=xyz", "iss=")
	Equal(t, "codes after the click", w.Rows("tickets WHERE kind = 'authorization code'"), 1)
	bob.Step(client.AuthURL()).Expect(200, "Allow an MCP client?")
	local := bob.Open(w.RegisterMCP("", MCPCallback).AuthURL("redirect_uri", "http://127.0.0.1:9/callback")).Expect(200, "http://127.0.0.1:9", "on this device")
	Contains(t, "a local refusal", local.Press("Refuse").Location(), "http://127.0.0.1:9/callback?error=access_denied")
}

func TestMCPFaultsLeadNowhere(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("Editor", "https://client.test/cb")
	bob := w.SignedIn("bob")
	for _, c := range [][]string{
		{"must use PKCE", "code_challenge", "", "code_challenge_method", ""},
		{"S256", "code_challenge_method", "plain"},
		{"response_type", "response_type", "token"},
		{"given twice", "state", "a", "state", "b"},
		{"did not register", "redirect_uri", "https://client.test/other"},
		{"did not register", "client_id", client.ID + "A"},
		{"the MCP server's URL", "resource", ""},
		{"the MCP server's URL", "resource", MCPURL + "#x"},
		{"the MCP server's URL", "resource", MCPURL + strings.Repeat("x", 512)},
		{"one server", "resource", MCPURL, "resource", "https://a.agents.test"},
		{"is not a site with", "resource", WikiURL},
		{"in the clear", "resource", "http://tools.example.com/mcp"},
	} {
		bob.Step(client.AuthURL(append(c[1:], "prompt", "none", "response_mode", "form_post")...)).Expect(400, c[0])
	}
	w.SignedIn("guest").Step(client.AuthURL("prompt", "none")).Expect(403, "tools.example.com")
	w.Browser().Open(client.AuthURL("prompt", "none")).Expect(200, "Sign in")
}

func TestMCPTokenOpensOneHostAndNothingElse(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("Editor", MCPCallback)
	alice := w.SignedIn("alice")
	answer := client.Exchange(client.Code(alice, "scope", "openid profile groups foo offline_access")).Expect(200)
	access := answer.Field("access_token")
	Equal(t, "the ID token and the scope", answer.Field("id_token")+answer.Field("scope"), "")
	Lacks(t, "the claims", JsonText(ClaimsOf(t, access)), "alice")
	Equal(t, "the audience", ClaimsOf(t, access)["aud"], any(MCPURL))
	w.ExpectAudit(`alice login.app tools.example.com MCP client "Editor" at http://127.0.0.1:3334, for ` + MCPURL)

	callMCP(w, access, MCPURL).Expect(200, "hello alice")
	for _, address := range []string{WikiURL, OtherURL, "https://api.example.com", "https://a.agents.test", "/userinfo", "/api/me", "/api/users", "/api/validate"} {
		w.API(access, "GET "+address, "").Expect(401)
	}
	Equal(t, "active for an app", w.IsActive(access), false)
	w.Refresh(answer.Field("refresh_token")).Expect(400, "invalid_grant")
	callMCP(w, alice.OAuthTokens("openid").Field("access_token"), MCPURL).Expect(401)
	callMCP(w, w.Token("bob"), MCPURL).Expect(200, "hello bob")

	request := httptest.NewRequest(http.MethodPost, MCPURL, nil)
	request.Header.Set("Authorization", "Bearer "+access)
	seen, _ := w.Guarded(request)
	Equal(t, "what the server sees", seen.Header.Get("Remote-User")+seen.Header.Get("Authorization"), "alice")

	client.Server = "HTTPS://A.agents.test"
	access, _ = client.Tokens(alice)
	callMCP(w, access, "https://a.agents.test/").Expect(200)
	callMCP(w, access, "https://b.agents.test/").Expect(401)
	w.Administer(`201 PUT /api/sites/a.agents.test {"allow": ["signed-in"], "mcp": true}`)
	callMCP(w, access, "https://a.agents.test/").Expect(401)
}

func TestMCPRulesHoldOnEachRequest(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("Editor", MCPCallback)
	bob := w.SignedIn("bob")
	weak, refresh := client.Tokens(bob)
	const vault = "https://tools.example.com/vault"
	callMCP(w, weak, "https://tools.example.com/admin").Expect(403)
	callMCP(w, weak, vault).Expect(401, "second factor")

	Contains(t, "the way to the vault", bob.Step(client.AuthURL("resource", vault)).Location(), "/second-factor?")
	app, _ := bob.AddTOTP()
	callMCP(w, weak, vault).Expect(401)
	client.Server = vault
	page := w.Browser().Open(client.AuthURL()).SignIn("bob").Submit("Continue", "code", app.Code()).Expect(200, "Allow an MCP client?")
	strong, strongRefresh := client.Tokens(page.Browser)
	callMCP(w, strong, vault).Expect(200)

	w.Change("bob", forwardauth.UserChange{Groups: []string{}})
	callMCP(w, strong, vault).Expect(403)
	client.Refresh(strongRefresh).Expect(400, "invalid_grant")
	client.Refresh(refresh).Expect(400, "invalid_grant")
}

func TestMCPCodesAndRefreshTokens(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("Editor", MCPCallback)
	twin := w.RegisterMCP("Editor", MCPCallback)
	bob := w.SignedIn("bob")
	client.Call("/token", "grant_type", "authorization_code", "code", client.Code(bob), "redirect_uri", MCPCallback).Expect(400)
	client.Exchange(bob.Open(AuthURL()).Query("code")).Expect(400, "invalid_grant")
	code := client.Code(bob)
	elsewhere := client
	elsewhere.Server = "https://a.agents.test"
	twin.Exchange(code).Expect(400, "invalid_grant")
	elsewhere.Exchange(code).Expect(400, "invalid_target")
	access := client.Exchange(code).Expect(200).Field("access_token")
	client.Exchange(code).Expect(400, "used before")
	callMCP(w, access, MCPURL).Expect(401)

	access, first := client.Tokens(bob)
	twin.Refresh(first).Expect(400, "invalid_grant")
	client.Refresh(access).Expect(400, "invalid_grant")
	client.Refresh(first, "resource", WikiURL).Expect(400, "invalid_target")
	client.Refresh(first, "client_secret", "x").Expect(401, "invalid_client")
	w.Advance(16 * time.Minute)
	callMCP(w, access, MCPURL).Expect(401)
	second := client.Refresh(first, "scope", "openid offline_access").Expect(200)
	Equal(t, "an ID token", second.Field("id_token"), "")
	callMCP(w, second.Field("access_token"), MCPURL).Expect(200)
	w.Advance(time.Minute)
	client.Refresh(first).Expect(400, "invalid_grant")
	callMCP(w, second.Field("access_token"), MCPURL).Expect(401)
	client.Refresh(second.Field("refresh_token")).Expect(400, "invalid_grant")
}

func TestMCPAccessEnds(t *testing.T) {
	const site, made = "/api/sites/stored.test", `201 PUT /api/sites/stored.test {"allow": ["signed-in"], "mcp": true}`
	type held struct {
		MCPClient
		bob             *Browser
		access, refresh string
	}
	for name, end := range map[string]func(held){
		"revoking the access token":  func(h held) { h.Call("/revoke", "token", h.access).Expect(200) },
		"revoking the refresh token": func(h held) { h.Call("/revoke", "token", h.refresh).Expect(200) },
		"the account page": func(h held) {
			page := h.bob.Open("/account").Expect(200, "https://stored.test/mcp", "<b>Editor</b>", "http://127.0.0.1:3334")
			h.SignedIn("alice").Post(page.Find(`action="(/account/mcp/[^"]+)"`), nil).Expect(404)
			Lacks(h, "the page", page.Submit("Disconnect").Expect(200).Text(), "stored.test")
		},
		"signing out": func(h held) { h.bob.Open("/account").Submit("Sign out everywhere") },
		"mcp off and on": func(h held) {
			code := h.Code(h.bob)
			h.Administer("200 POST "+site+` {"mcp": false}`, "200 POST "+site+` {"mcp": true}`)
			h.Exchange(code).Expect(400, "invalid_grant")
		},
		"the site made again": func(h held) { h.Administer("204 DELETE "+site, made) },
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, WithMCP)
			w.Administer(made)
			h := held{MCPClient: w.RegisterMCP("<b>Editor</b>", MCPCallback), bob: w.SignedIn("bob")}
			bystander, _ := h.Tokens(w.SignedIn("mallory"))
			h.Server = "https://stored.test/mcp"
			h.access, h.refresh = h.Tokens(h.bob)
			w.RegisterMCP("Other", MCPCallback).Call("/revoke", "token", h.access).Expect(200)
			w.Administer("200 POST " + site + ` {"deny": ["user:guest"]}`)
			callMCP(w, h.access, h.Server).Expect(200)
			end(h)
			callMCP(w, h.access, h.Server).Expect(401)
			h.Refresh(h.refresh).Expect(400, "invalid_grant")
			callMCP(w, bystander, MCPURL).Expect(200)
		})
	}
}

func TestMCPTokensOutliveARestartButNotTheirSite(t *testing.T) {
	w := NewWorld(t, WithMCP)
	client := w.RegisterMCP("Editor", MCPCallback)
	access, refresh := client.Tokens(w.SignedIn("bob"))
	w = w.Reload(WithMCP)
	callMCP(w, access, MCPURL).Expect(200)
	client.World = w.Reload().Reload(WithMCP)
	callMCP(client.World, access, MCPURL).Expect(401)
	client.Refresh(refresh).Expect(400, "invalid_grant")
}
