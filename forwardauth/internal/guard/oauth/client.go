package oauth

import (
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"slices"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Request is a call that a client makes directly, and not through a browser redirect.
type Request struct {
	ClientID string
	// Secrets holds the possible values of the client secret. There is always one,
	// which is empty if no secret was sent. There are two if its encoding is ambiguous.
	Secrets []string
	Address netip.Addr
	Form    url.Values
}

func (r Request) hasSecret() bool { return r.Secrets[0] != "" }

func (r Request) hasAssertion() bool { return r.Form.Get("client_assertion") != "" }

// require returns an error for the first of the parameters that is missing or empty.
func (r Request) require(names ...string) error {
	for _, name := range names {
		if r.Form.Get(name) == "" {
			return InvalidRequest(name + " missing")
		}
	}
	return nil
}

// validateCredentials checks the form of the credentials, but not whether they are correct.
func (r Request) validateCredentials() error {
	assertionType := r.Form.Get("client_assertion_type")
	switch {
	case r.hasAssertion() && assertionType != "" && r.hasSecret() && r.ClientID != "":
		return InvalidRequest("client authentication must not use more than one method")
	case r.ClientID == "" && !r.hasAssertion():
		return InvalidRequest("client_id or client_assertion must be provided")
	case r.hasAssertion() && assertionType != oidc.ClientAssertionTypeJWTAssertion:
		return InvalidRequest("invalid client_assertion_type " + assertionType)
	}
	return nil
}

var errSecretRequired = newError("invalid_client", "client must be authenticated")

// client is an authenticated app or MCP client.
type client struct {
	app *registry.App // for an MCP client, the settings that all MCP clients share
	// owner selects the codes and grants that this call may use. It is the zero
	// value for an MCP client that presented nothing that was issued to it.
	owner store.Client
	isMCP bool
}

// allowsGrantType reports whether the client may send this value of grant_type.
func (c client) allowsGrantType(grantType string) bool {
	switch grantType {
	case config.GrantCode, config.GrantRefresh, config.GrantClient:
		return slices.Contains(c.app.Grants, grantType)
	case deviceGrantType:
		return slices.Contains(c.app.Grants, config.GrantDevice)
	default:
		return false
	}
}

// checkClient authenticates the client, and checks that it may use the grant_type if the request has one.
func (s *Server) checkClient(ctx context.Context, r Request) (client, error) {
	if err := r.validateCredentials(); err != nil {
		return client{}, err
	}
	c, err := s.authenticate(ctx, r)
	if err != nil {
		return client{}, err
	}
	grantType := r.Form.Get("grant_type")
	if grantType != "" && !c.allowsGrantType(grantType) {
		return client{}, newError("unauthorized_client", fmt.Sprintf("grant_type %q not allowed", grantType))
	}
	return c, nil
}

func (s *Server) authenticate(ctx context.Context, r Request) (client, error) {
	if s.isMCPClient(r.ClientID) {
		owner, err := s.authenticateMCPClient(ctx, r)
		if err != nil {
			return client{}, err
		}
		return client{app: registry.MCPClientSettings(), owner: owner, isMCP: true}, nil
	}
	app, err := s.authenticateApp(ctx, r)
	if err != nil {
		return client{}, err
	}
	return client{app: app, owner: store.Client{App: app.Name}}, nil
}

var errWrongCredentials = invalidClient("the client id or its secret is wrong")

// authenticateApp checks an app's secret, and rate limits wrong ones. Client assertions are never accepted.
func (s *Server) authenticateApp(ctx context.Context, r Request) (*registry.App, error) {
	app := s.env.Snapshot().App(r.ClientID)
	if app == nil {
		return nil, errWrongCredentials
	}
	match := slices.IndexFunc(r.Secrets, app.HasSecret)
	correct := match >= 0 && !r.hasAssertion()
	if !app.Public() {
		tried := r.Secrets
		if correct {
			tried = []string{r.Secrets[match]}
		}
		if err := s.limits.LimitSecretAttempts(ctx, app.Name, r.Address, correct, tried...); err != nil {
			return nil, err
		}
	}
	if !correct {
		return nil, errWrongCredentials
	}
	return app, nil
}

// isRegisteredURI reports whether uri is one of the registered URIs. The match is
// exact, except that a loopback URI may use any port (RFC 8252, section 7.3).
func isRegisteredURI(registered []string, uri string) bool {
	if slices.Contains(registered, uri) {
		return true
	}
	requested, err := weburl.Parse(uri)
	if err != nil {
		return false
	}
	if requested.Scheme != "http" || !isLoopback(requested) {
		return false
	}
	return slices.ContainsFunc(registered, func(text string) bool {
		known, err := weburl.Parse(text)
		if err != nil {
			return false
		}
		known.Port = requested.Port
		return known == requested
	})
}

func isLoopback(u weburl.URL) bool {
	return u.Host == "127.0.0.1" || u.Host == "[::1]" || u.Host == "localhost"
}
