package openid

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

const registerPath = "/mcp/register"

// mountMCP adds an endpoint that an MCP client calls before its authorization request.
// These endpoints read no cookie, so pages on any origin may call them.
func (p *Provider) mountMCP(router *web.Router, path string, handler web.Handler, method string) {
	serve := func(v *web.Visit) error {
		v.W.Header().Set("Access-Control-Allow-Origin", "*")
		if !p.env.View.IsFresh() {
			return validity.ErrStale
		}
		if !p.env.Snapshot().HasMCP() {
			return refusal.NotFound(`No site has "mcp".`)
		}
		if v.Method == http.MethodOptions {
			v.W.Header().Set("Access-Control-Allow-Headers", "*")
			v.W.WriteHeader(http.StatusNoContent)
			return nil
		}
		return handler(v)
	}
	router.Program(method+" "+path, serve)
	router.Program(http.MethodOptions+" "+path, serve)
}

// serveResourceMetadata serves the protected resource metadata (RFC 9728) of an MCP server.
func (p *Provider) serveResourceMetadata(v *web.Visit) error {
	_, server, err := p.server.FindMCPServer(v.URL.Query().Get("url"))
	if err != nil {
		return err
	}
	gate.WriteResource(v.W, p.env.Settings.URL, server.String())
	return nil
}

// serveRegistration serves dynamic client registration (RFC 7591).
func (p *Provider) serveRegistration(v *web.Visit) error {
	client, err := readClientMetadata(v)
	if err != nil {
		description := fmt.Sprintf("send a JSON object of client metadata, of at most %d bytes", oauth.MaxClientMetadata)
		v.Send(http.StatusBadRequest, web.JSON, oauth.Error{Code: "invalid_client_metadata", Description: description})
		return nil
	}
	registration, err := p.server.RegisterMCPClient(client)
	if response, ok := errors.AsType[*oauth.Error](err); ok {
		v.Send(response.Status, web.JSON, response)
		return nil
	}
	if err != nil {
		return err
	}
	v.Send(http.StatusCreated, web.JSON, registration)
	return nil
}

func readClientMetadata(v *web.Visit) (oauth.ClientMetadata, error) {
	var client oauth.ClientMetadata
	body, err := io.ReadAll(http.MaxBytesReader(v.W, v.Body, oauth.MaxClientMetadata))
	if err != nil {
		return client, err
	}
	err = json.Unmarshal(body, &client)
	return client, err
}

var documentClient = sync.OnceValue(func() *http.Client { return outbound.NewClient(nil) })

// FetchDocument downloads an MCP client's metadata document for package oauth, which has validated the URL.
func FetchDocument(ctx context.Context, documentURL string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, documentURL, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json")
	response, err := documentClient().Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the answer has status %d, and no redirect is followed", response.StatusCode)
	}
	return io.ReadAll(http.MaxBytesReader(nil, response.Body, oauth.MaxClientMetadata))
}
