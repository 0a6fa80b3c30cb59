package enginetest

import (
	"maps"
	"slices"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth"
)

// The MCP server of [WithMCP], and where its usual client listens.
const (
	MCPURL      = "https://tools.example.com/mcp"
	MCPCallback = "http://127.0.0.1:3334/callback"
	mcpVerifier = "0123456789012345678901234567890123456789012"
)

// WithMCP adds a site with mcp, and a wildcard that has it too.
func WithMCP(c *forwardauth.Config) {
	c.Sites = append(slices.Clone(c.Sites),
		forwardauth.Site{Host: "tools.example.com", MCP: true, Allow: []string{"group:staff"}, Paths: []forwardauth.Path{
			{Prefix: "/admin", Allow: []string{"user:alice"}}, {Prefix: "/vault", SecondFactor: true},
		}},
		forwardauth.Site{Host: "*.agents.test", MCP: true, Allow: []string{"signed-in"}})
}

// MCPClient is a client's id, its redirect URI and the server that it wants.
type MCPClient struct {
	*World
	ID, Callback, Server string
}

// RegisterMCP registers a client for [MCPURL].
func (w *World) RegisterMCP(name, callback string) MCPClient {
	w.Helper()
	body := JsonText(map[string]any{"client_name": name, "redirect_uris": []string{callback}})
	return MCPClient{World: w, ID: w.API("", "POST /mcp/register", body).Expect(201).Field("client_id"), Callback: callback, Server: MCPURL}
}

// AuthURL is where the client sends its user.
func (c MCPClient) AuthURL(pairs ...string) string {
	query := Form("response_type", "code", "client_id", c.ID, "redirect_uri", c.Callback, "resource", c.Server, "state", "xyz",
		"code_challenge", oidc.NewSHACodeChallenge(mcpVerifier), "code_challenge_method", "S256")
	maps.Copy(query, Form(pairs...))
	return "/auth?" + query.Encode()
}

// Code has someone who is signed in consent.
func (c MCPClient) Code(b *Browser, pairs ...string) string {
	c.Helper()
	return (&Answer{URL: b.Open(c.AuthURL(pairs...)).Expect(200).Press("Allow").Location()}).Query("code")
}

// Call posts to an OAuth endpoint as the client.
func (c MCPClient) Call(path string, pairs ...string) *Answer {
	c.Helper()
	return c.Browser().Post(path, Form(append(pairs, "client_id", c.ID)...))
}

// Exchange redeems a code.
func (c MCPClient) Exchange(code string) *Answer {
	c.Helper()
	return c.Call(
		"/token",
		"grant_type",
		"authorization_code",
		"code",
		code,
		"redirect_uri",
		c.Callback,
		"code_verifier",
		mcpVerifier,
		"resource",
		c.Server,
	)
}

// Refresh redeems a refresh token.
func (c MCPClient) Refresh(refreshToken string, pairs ...string) *Answer {
	c.Helper()
	return c.Call("/token", append(pairs, "grant_type", "refresh_token", "refresh_token", refreshToken)...)
}

// Tokens goes the whole way.
func (c MCPClient) Tokens(b *Browser) (access, refresh string) {
	c.Helper()
	answer := c.Exchange(c.Code(b)).Expect(200)
	return answer.Field("access_token"), answer.Field("refresh_token")
}
