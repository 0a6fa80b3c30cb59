package oauth

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// mcpParameters are the only parameters that are read from an MCP client's request. The
// client gets no scopes and no ID token. With "prompt", it could redirect the browser to
// a URI of its choice without any action by the user.
var mcpParameters = []string{"client_id", "redirect_uri", "response_type", "state", "code_challenge", "code_challenge_method"}

// readMCPRequest is ReadAuthRequest for an MCP client. Anyone can choose such a client's
// redirect URI, so every error is shown to the user and none is sent to that URI.
func (s *Server) readMCPRequest(query url.Values, pushed *pushedRequest) (*AuthRequest, error) {
	if len(query.Encode()) > maxAuthQuery {
		return nil, refusal.Invalid("The MCP client's request is longer than %d bytes.", maxAuthQuery)
	}
	clientID := query.Get("client_id")
	if err := s.validateMCPClientID(clientID); err != nil {
		return nil, err
	}
	if len(query["resource"]) != 1 {
		return nil, refusal.Invalid(`The MCP client must name one server, as "resource".`)
	}
	site, server, err := s.FindMCPServer(query.Get("resource"))
	if err != nil {
		return nil, err
	}
	request := &AuthRequest{
		App:     registry.MCPClientSettings(),
		MCPHost: server.Host,
		query:   url.Values{},
		issuer:  s.env.Settings.URL,
		pushed:  pushed,
		mcp: store.MCPClient{
			MCPServer: store.MCPServer{Site: site.Host, Resource: server.String()},
			ClientTag: token.ShortHash(clientID),
		},
	}
	for _, name := range mcpParameters {
		if query.Has(name) {
			request.query[name] = query[name]
		}
	}
	if invalid := request.validate(); invalid != nil {
		return nil, refusal.Invalid("The MCP client's request will not do: %s.", invalid.Description)
	}
	return request, nil
}

// decideMCP applies a site's rules to the POST request that a client would send to its MCP server.
func (s *Server) decideMCP(target store.MCPServer, login *session.Login, address netip.Addr) policy.Outcome {
	site, server := s.env.Snapshot().MCPSite(target)
	if site == nil {
		return policy.Deny
	}
	if server.Path == "" {
		server.Path = "/"
	}
	subject := s.sessions.Subject(login)
	outcome := site.Decide(policy.Request{Method: http.MethodPost, Path: server.Path, Address: address, Who: subject}).Outcome
	if outcome == policy.Allow && subject.OwesFactor() {
		return policy.StepUp
	}
	return outcome
}

// Consent is what the consent page shows about an MCP client's request.
type Consent struct {
	Server      string // the URL of the MCP server
	Destination string // the origin that will receive the code
	Local       bool   // whether Destination is on the user's own device
	ClientName  string // chosen by the client, and not verified
	DescribedBy string // the host of the client's metadata document, if it has one

	request AuthRequest
}

// AskConsent validates an MCP client's redirect URI, and returns what to ask the user.
// If the site does not allow the user yet, it returns nil and the outcome that says why.
func (s *Server) AskConsent(
	ctx context.Context,
	r *AuthRequest,
	login *session.Login,
	address netip.Addr,
) (*Consent, policy.Outcome, error) {
	if r.pushed != nil {
		if err := s.checkPushed(s.store.Read(ctx), r.pushed); err != nil {
			return nil, policy.Deny, err
		}
	}
	if login == nil {
		return nil, policy.SignIn, nil
	}
	if outcome := s.decideMCP(r.mcp.MCPServer, login, address); outcome != policy.Allow {
		return nil, outcome, nil
	}
	clientID := r.query.Get("client_id")
	metadata, err := s.mcpClientMetadata(ctx, clientID, login.UserID)
	if err != nil {
		return nil, policy.Deny, err
	}
	redirectURI := r.query.Get("redirect_uri")
	if !isRegisteredURI(metadata.RedirectURIs, redirectURI) || !s.isValidMCPRedirectURI(redirectURI) {
		return nil, policy.Deny, refusal.Invalid(
			"The MCP client asked to send you to an address that it did not register, or that is neither https nor on localhost.",
		)
	}
	destination, _ := weburl.Parse(redirectURI) // validated above
	document, _ := weburl.Parse(clientID)       // a registered client's ID is not a URL, so its host is empty
	consent := &Consent{
		Server:      r.mcp.Resource,
		Destination: destination.Origin(),
		Local:       isLoopback(destination),
		ClientName:  metadata.Name,
		DescribedBy: document.Host,
		request:     *r,
	}
	consent.request.mcp.Destination = consent.Destination
	consent.request.mcp.ClientName = consent.ClientName
	return consent, policy.Allow, nil
}

// Allow issues the client's code. Call it only when the user has submitted the consent form.
func (s *Server) Allow(ctx context.Context, c *Consent, login *session.Login, address netip.Addr) (Step, error) {
	return s.issueCode(ctx, &c.request, login, address)
}

// Refusal returns the response that tells the client that the user declined.
func (c *Consent) Refusal() Step { return c.request.refuse("access_denied", "the person refused") }
