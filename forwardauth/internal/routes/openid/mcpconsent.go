package openid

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

// mcpParameters are all that count in an MCP client's request. It gets no scope and no
// ID token, and with a prompt it could have the browser sent on with no click.
var mcpParameters = []string{"client_id", "redirect_uri", "response_type", "state", "code_challenge", "code_challenge_method"}

// readMCPRequest is ReadAuthRequest for a client that nobody vouches for. Its redirect
// URI is a stranger's choice, so every fault is shown here and none is sent there.
func (p *Provider) readMCPRequest(query url.Values, push *pushed) (*AuthRequest, error) {
	if len(query.Encode()) > maxAuthQuery {
		return nil, refusal.Invalid("The MCP client's request is longer than %d bytes.", maxAuthQuery)
	}
	id := query.Get("client_id")
	if _, err := p.knownClient(id); err != nil {
		return nil, err
	}
	if len(query["resource"]) != 1 {
		return nil, refusal.Invalid(`The MCP client must name one server, as "resource".`)
	}
	site, server, err := p.mcpServer(query.Get("resource"))
	if err != nil {
		return nil, err
	}
	r := &AuthRequest{
		App:     registry.MCPClientSettings(),
		MCPHost: server.Host,
		mcp:     store.MCPClient{MCPServer: store.MCPServer{Site: site.Host, Resource: server.String()}, ClientTag: token.ShortHash(id)},
		query:   url.Values{},
		issuer:  p.env.Settings.URL,
		push:    push,
	}
	for _, name := range mcpParameters {
		if query.Has(name) {
			r.query[name] = query[name]
		}
	}
	if code, description := r.fault(); code != "" {
		return nil, refusal.Invalid("The MCP client's request will not do: %s.", description)
	}
	return r, nil
}

// decideMCP applies a site's rules to a call that a client would make to its server.
func (p *Provider) decideMCP(target store.MCPServer, login *session.Login, address netip.Addr) policy.Outcome {
	site, server := p.env.Snapshot().MCPSite(target)
	if site == nil {
		return policy.Deny
	}
	who := p.sessions.Subject(login)
	if server.Path == "" {
		server.Path = "/"
	}
	outcome := site.Decide(policy.Request{Method: http.MethodPost, Path: server.Path, Address: address, Who: who}).Outcome
	if outcome == policy.Allow && who.OwesFactor() {
		return policy.StepUp
	}
	return outcome
}

// Consent is the question that an MCP client's request puts to a person.
type Consent struct {
	Server      string
	Destination string // the origin to which the code will go
	Local       bool   // that is the person's own device
	ClientName  string // a stranger's text
	DescribedBy string // the host of its metadata document, if it has one

	request AuthRequest
}

// AskConsent returns the question, or nil and what the person must do first.
func (p *Provider) AskConsent(
	ctx context.Context,
	r *AuthRequest,
	login *session.Login,
	address netip.Addr,
) (*Consent, policy.Outcome, error) {
	if r.push != nil {
		if err := p.checkPush(p.store.Read(ctx), r.push); err != nil {
			return nil, policy.Deny, err
		}
	}
	if login == nil {
		return nil, policy.SignIn, nil
	}
	if outcome := p.decideMCP(r.mcp.MCPServer, login, address); outcome != policy.Allow {
		return nil, outcome, nil
	}
	id := r.query.Get("client_id")
	uri := r.query.Get("redirect_uri")
	c, err := p.knownClient(id)
	if err == nil && c == nil {
		c, err = p.fetchClient(ctx, id, login.UserID)
	}
	if err != nil {
		return nil, policy.Deny, err
	}
	if !registered(c.RedirectURIs, uri) || !p.mayReceiveCodes(uri) {
		return nil, policy.Deny, refusal.Invalid(
			"The MCP client asked to send you to an address that it did not register, or that is neither https nor on localhost.",
		)
	}
	destination, _ := weburl.Parse(uri)
	document, _ := weburl.Parse(id)
	consent := &Consent{
		Server:      r.mcp.Resource,
		Destination: destination.Origin(),
		Local:       isThisDevice(destination),
		ClientName:  c.Name,
		DescribedBy: document.Host,
		request:     *r,
	}
	consent.request.mcp.Destination = consent.Destination
	consent.request.mcp.ClientName = consent.ClientName
	return consent, policy.Allow, nil
}

// Allow gives the client its code. Call it for the person's click alone.
func (p *Provider) Allow(ctx context.Context, c *Consent, login *session.Login, address netip.Addr) (Step, error) {
	return p.issueCode(ctx, &c.request, login, address)
}

// Refusal tells the client no.
func (c *Consent) Refusal() Step { return c.request.refuse("access_denied", "the person refused") }
