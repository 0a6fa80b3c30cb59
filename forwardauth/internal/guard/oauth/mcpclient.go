package oauth

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// An MCP client identifies itself in one of two ways. It registers dynamically (RFC 7591), and
// its client ID is then its own metadata, sealed. Or its client ID is the URL of a metadata document.

// MaxClientMetadata is the size limit, in bytes, of a registration request or a metadata document.
const MaxClientMetadata = 16 << 10

const (
	// registeredClientPrefix starts the ID of a dynamically registered client. No app's name can start with it.
	registeredClientPrefix = "mcp~"
	mcpClientPurpose       = "mcp client"

	maxClientName  = 60
	maxClientURIs  = 1 << 10 // bytes, for all of a client's redirect URIs together
	maxDocumentURL = 512
)

// ClientMetadata is the part of an MCP client's metadata that Postern uses. The client chooses it, so it is not trusted.
type ClientMetadata struct {
	Name         string   `json:"client_name,omitempty"`
	RedirectURIs []string `json:"redirect_uris"`
}

// Registration is the response to a dynamic client registration.
type Registration struct {
	ClientMetadata
	ClientID      string   `json:"client_id"`
	IssuedAt      int64    `json:"client_id_issued_at"`
	AuthMethod    string   `json:"token_endpoint_auth_method"`
	GrantTypes    []string `json:"grant_types"`
	ResponseTypes []string `json:"response_types"`
}

// RegisterMCPClient registers a client without storing anything. The client is always
// public, whatever it asked for: anyone can register, so a secret would prove nothing.
func (s *Server) RegisterMCPClient(metadata ClientMetadata) (*Registration, error) {
	if err := s.sanitizeMetadata(&metadata); err != nil {
		return nil, newError("invalid_redirect_uri", err.Error())
	}
	sealed, err := s.keys.Vault().Seal(mcpClientPurpose, metadata)
	if err != nil {
		return nil, err
	}
	return &Registration{
		ClientMetadata: metadata,
		ClientID:       registeredClientPrefix + sealed,
		IssuedAt:       s.env.Now().Unix(),
		AuthMethod:     "none",
		GrantTypes:     []string{config.GrantCode, config.GrantRefresh},
		ResponseTypes:  []string{"code"},
	}, nil
}

// isMCPClient reports whether a client ID has the form of an MCP client's. It does not validate the ID.
func (s *Server) isMCPClient(id string) bool {
	if !s.env.Snapshot().HasMCP() {
		return false
	}
	return strings.HasPrefix(id, registeredClientPrefix) || strings.HasPrefix(id, "https://")
}

// isValidMCPRedirectURI accepts https and loopback URIs, as the MCP specification does. It
// excludes the login host: the consent page would show that trusted name as the destination,
// and the login host's pages can redirect elsewhere.
func (s *Server) isValidMCPRedirectURI(uri string) bool {
	parsed, err := weburl.Parse(uri)
	if err != nil {
		return false
	}
	if parsed.Scheme != "https" && !isLoopback(parsed) {
		return false
	}
	if parsed.Origin() == s.env.Settings.Origin {
		return false
	}
	return parsed.Fragment == "" && len(uri) <= maxClientURIs && weburl.PercentEncode(uri, `\`) == uri
}

// sanitizeMetadata cleans the name and drops invalid redirect URIs. One invalid URI is not
// an error, because clients list several to suit different servers.
func (s *Server) sanitizeMetadata(metadata *ClientMetadata) error {
	metadata.Name = plaintext.Clean(metadata.Name, maxClientName)
	metadata.RedirectURIs = slices.DeleteFunc(metadata.RedirectURIs, func(uri string) bool { return !s.isValidMCPRedirectURI(uri) })
	if len(metadata.RedirectURIs) == 0 {
		return errors.New("redirect_uris needs a URI that is https or on localhost, has no fragment, and is not on the login host")
	}
	if len(strings.Join(metadata.RedirectURIs, " ")) > maxClientURIs {
		return fmt.Errorf("redirect_uris is longer than %d bytes", maxClientURIs)
	}
	return nil
}

// validateMCPClientID checks a client ID without any I/O.
func (s *Server) validateMCPClientID(id string) error {
	if strings.HasPrefix(id, registeredClientPrefix) {
		_, err := s.registeredMetadata(id)
		return err
	}
	return s.validateDocumentURL(id)
}

// mcpClientMetadata returns a client's metadata, and downloads it if necessary. Call it only
// for a user whom the site allows, so that an anonymous visitor cannot cause an outgoing request.
func (s *Server) mcpClientMetadata(ctx context.Context, id, userID string) (*ClientMetadata, error) {
	if strings.HasPrefix(id, registeredClientPrefix) {
		return s.registeredMetadata(id)
	}
	return s.fetchMetadata(ctx, id, userID)
}

func (s *Server) registeredMetadata(id string) (*ClientMetadata, error) {
	var metadata ClientMetadata
	sealed := strings.TrimPrefix(id, registeredClientPrefix)
	if err := s.keys.Vault().Open(mcpClientPurpose, sealed, &metadata); err != nil {
		return nil, refusal.Invalid("The MCP client did not register here. Remove the server from it, and add it again.")
	}
	return &metadata, nil
}

func (s *Server) validateDocumentURL(id string) error {
	parsed, ok := parseDocumentURL(id)
	if !ok {
		return refusal.Invalid("The MCP client's id is not a plain https URL with a path, of at most %d bytes.", maxDocumentURL)
	}
	origin := parsed.Origin()
	if !slices.Contains(s.env.Settings.MCPClientHosts, strings.TrimPrefix(origin, "https://")) {
		return refusal.Invalid(`The MCP client describes itself at %s, which is not among Postern's "mcp_client_hosts".`, origin)
	}
	return nil
}

// parseDocumentURL accepts only a URL in canonical form, with a path that every server reads in the same way.
func parseDocumentURL(id string) (weburl.URL, bool) {
	parsed, err := weburl.Parse(id)
	if err != nil {
		return weburl.URL{}, false
	}
	isCanonical := parsed.String() == id && parsed.Query == "" && parsed.Fragment == ""
	hasPlainPath := len(parsed.Path) >= 2 && !strings.ContainsAny(parsed.Path, `%\;`) && !strings.Contains(parsed.Path+"/", "./")
	return parsed, len(id) <= maxDocumentURL && isCanonical && hasPlainPath
}

func (s *Server) fetchMetadata(ctx context.Context, id, userID string) (*ClientMetadata, error) {
	if err := s.validateDocumentURL(id); err != nil {
		return nil, err
	}
	limit := store.Bucket{Name: "client documents " + userID, Burst: 20, Refill: 6 * time.Second}
	err := s.store.UpdateIn(ctx, store.UserScope(userID), func(tx *store.Tx) error {
		return s.limits.Consume(tx, limit)
	})
	if err != nil {
		return nil, err
	}
	body, err := s.fetchDocument(ctx, id)
	if err != nil {
		refused := refusal.New(http.StatusBadGateway, "The MCP client's description, at %s, cannot be fetched. Postern's log says why.", id)
		return nil, refused.Because(err)
	}
	metadata, err := s.parseDocument(id, body)
	if err != nil {
		return nil, refusal.Invalid("The MCP client's description, at %s, is not valid: %v.", id, err)
	}
	return metadata, nil
}

// parseDocument validates the client ID metadata document that was downloaded from the URL id.
func (s *Server) parseDocument(id string, body []byte) (*ClientMetadata, error) {
	var document struct {
		ClientMetadata
		ClientID   string `json:"client_id"`
		AuthMethod string `json:"token_endpoint_auth_method"`
		// A client that prefers to authenticate may list "none" here as a fallback.
		SupportedAuthMethods []string `json:"token_endpoint_auth_methods_supported"`
	}
	if err := json.Unmarshal(body, &document); err != nil {
		return nil, errors.New("it is not a JSON object of client metadata")
	}
	canBePublic := document.AuthMethod == "" || document.AuthMethod == "none" || slices.Contains(document.SupportedAuthMethods, "none")
	switch {
	case document.ClientID != id:
		return nil, errors.New("its client_id is not its own URL")
	case document.Name == "":
		return nil, errors.New("it has no client_name")
	case !canBePublic:
		return nil, errors.New("the only token_endpoint_auth_method is none")
	}
	if err := s.sanitizeMetadata(&document.ClientMetadata); err != nil {
		return nil, err
	}
	return &document.ClientMetadata, nil
}

// FindMCPServer validates a resource indicator (RFC 8707), which must be a URL on a
// site that has MCP enabled. It returns the site, and the URL without its query.
func (s *Server) FindMCPServer(resource string) (*policy.Site, weburl.URL, error) {
	const malformed = `"resource" must be the MCP server's URL, of at most %d bytes and with no fragment.`
	server, err := weburl.Parse(resource)
	if err != nil {
		return nil, weburl.URL{}, refusal.Invalid(malformed, gate.MaxResource)
	}
	if server.Fragment != "" || len(server.String()) > gate.MaxResource {
		return nil, weburl.URL{}, refusal.Invalid(malformed, gate.MaxResource)
	}
	site := s.env.Snapshot().FindURL(server)
	if site == nil || !site.MCP {
		return nil, weburl.URL{}, refusal.Invalid(`%s is not a site with "mcp".`, server.Origin())
	}
	if s.env.Settings.Secure && server.Scheme != "https" {
		return nil, weburl.URL{}, refusal.Invalid(
			"%s is http, where a token would travel in the clear. If the client used https, the proxy is not saying so in X-Forwarded-Proto.",
			server.Origin(),
		)
	}
	server.Query = "" // a query may contain a secret, and a grant's resource is displayed and logged
	return site, server, nil
}
