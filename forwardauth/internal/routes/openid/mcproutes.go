package openid

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

const registerPath = "/mcp/register"

// mountMCP adds what an MCP client calls before /auth. Neither reads a cookie, so any page may.
func (p *Provider) mountMCP(router *web.Router) {
	mount := func(method, path string, handler web.Handler) {
		open := func(v *web.Visit) error {
			v.W.Header().Set("Access-Control-Allow-Origin", "*")
			switch {
			case !p.env.View.Trusted():
				return validity.ErrStale
			case !p.env.Snapshot().HasMCP():
				return refusal.NotFound(`No site has "mcp".`)
			case v.Method != http.MethodOptions:
				return handler(v)
			}
			v.W.Header().Set("Access-Control-Allow-Headers", "*")
			v.W.WriteHeader(http.StatusNoContent)
			return nil
		}
		router.Program(method+" "+path, open)
		router.Program("OPTIONS "+path, open)
	}
	mount(http.MethodGet, gate.ResourcePath, p.describeResource)
	mount(http.MethodPost, registerPath, p.register)
}

// waysToRegister is what discovery adds while a site has mcp.
func (p *Provider) waysToRegister() (endpoint string, byDocument bool) {
	if !p.env.Snapshot().HasMCP() {
		return "", false
	}
	return p.env.Settings.URL + registerPath, len(p.env.Settings.MCPClientHosts) > 0
}

// mcpServer reads a resource indicator (RFC 8707) that must lie on a site with mcp.
func (p *Provider) mcpServer(text string) (*policy.Site, weburl.URL, error) {
	server, err := weburl.Parse(text)
	site := p.env.Snapshot().FindURL(server)
	switch {
	case err != nil || server.Fragment != "" || len(server.String()) > gate.MaxResource:
		return nil, server, refusal.Invalid(
			`"resource" must be the MCP server's URL, of at most %d bytes and with no fragment.`,
			gate.MaxResource,
		)
	case site == nil || !site.MCP:
		return nil, server, refusal.Invalid(`%s is not a site with "mcp".`, server.Origin())
	case p.env.Settings.Secure && server.Scheme != "https":
		return nil, server, refusal.Invalid(
			"%s is http, where a token would travel in the clear. If the client used https, the proxy is not saying so in X-Forwarded-Proto.",
			server.Origin(),
		)
	}
	server.Query = "" // it may hold a secret, and a grant's resource is shown and logged
	return site, server, nil
}

func (p *Provider) describeResource(v *web.Visit) error {
	_, server, err := p.mcpServer(v.URL.Query().Get("url"))
	if err == nil {
		gate.WriteResource(v.W, p.env.Settings.URL, server.String())
	}
	return err
}

// register is dynamic registration (RFC 7591). The id is the sealed metadata, so
// nothing is stored. Whatever it asked for, the client is public: anyone could get a secret.
func (p *Provider) register(v *web.Visit) error {
	refuse := func(code string, why error) error {
		v.Send(http.StatusBadRequest, web.JSON, map[string]string{"error": code, "error_description": why.Error()})
		return nil
	}
	var c mcpClient
	body, err := io.ReadAll(http.MaxBytesReader(v.W, v.Body, maxClientMetadata))
	if err != nil || json.Unmarshal(body, &c) != nil {
		return refuse("invalid_client_metadata", fmt.Errorf("send a JSON object of client metadata, of at most %d bytes", maxClientMetadata))
	}
	if err := p.vetClient(&c); err != nil {
		return refuse("invalid_redirect_uri", err)
	}
	sealed, err := p.keys.Vault().Seal(mcpClientPurpose, c)
	if err != nil {
		return err
	}
	v.Send(http.StatusCreated, web.JSON, struct {
		mcpClient
		ID        string   `json:"client_id"`
		IssuedAt  int64    `json:"client_id_issued_at"`
		Method    string   `json:"token_endpoint_auth_method"`
		Grants    []string `json:"grant_types"`
		Responses []string `json:"response_types"`
	}{mcpClient: c, ID: sealedClientMark + sealed, IssuedAt: p.env.Now().Unix(), Method: "none", Grants: []string{config.GrantCode, config.GrantRefresh}, Responses: []string{"code"}})
	return nil
}
