package openid

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	// sealedClientMark begins an id from /register. No app's name can.
	sealedClientMark = "mcp~"
	mcpClientPurpose = "mcp client"

	maxClientMetadata = 16 << 10
	maxClientName     = 60
	maxClientURIs     = 1 << 10 // all of a client's redirect URIs together
	maxDocumentURL    = 512
)

// mcpClient is all that Postern takes from a client's word about itself.
type mcpClient struct {
	Name         string   `json:"client_name,omitempty"`
	RedirectURIs []string `json:"redirect_uris"`
}

// isMCPClient goes by the id's form alone.
func (p *Provider) isMCPClient(id string) bool {
	return p.env.Snapshot().HasMCP() && (strings.HasPrefix(id, sealedClientMark) || strings.HasPrefix(id, "https://"))
}

// mayReceiveCodes admits what the MCP specification does: https, or loopback. The
// login host is left out, since the consent page would name it and its pages lead on.
func (p *Provider) mayReceiveCodes(uri string) bool {
	parsed, err := weburl.Parse(uri)
	return err == nil && (parsed.Scheme == "https" || isThisDevice(parsed)) && parsed.Origin() != p.env.Settings.Origin &&
		parsed.Fragment == "" && len(uri) <= maxClientURIs && weburl.PercentEncode(uri, `\`) == uri
}

func isThisDevice(u weburl.URL) bool {
	return slices.Contains([]string{"127.0.0.1", "[::1]", "localhost"}, u.Host)
}

// vetClient drops the redirect URIs that will not do: clients list several, for servers that differ.
func (p *Provider) vetClient(c *mcpClient) error {
	c.Name = plaintext.Clean(c.Name, maxClientName)
	c.RedirectURIs = slices.DeleteFunc(c.RedirectURIs, func(uri string) bool { return !p.mayReceiveCodes(uri) })
	switch {
	case len(c.RedirectURIs) == 0:
		return errors.New("redirect_uris needs a URI that is https or on localhost, has no fragment, and is not on the login host")
	case len(strings.Join(c.RedirectURIs, " ")) > maxClientURIs:
		return fmt.Errorf("redirect_uris is longer than %d bytes", maxClientURIs)
	}
	return nil
}

// knownClient vets an id with no I/O. For a metadata document's URL it returns no client.
func (p *Provider) knownClient(id string) (*mcpClient, error) {
	if sealed, is := strings.CutPrefix(id, sealedClientMark); is {
		var c mcpClient
		if p.keys.Vault().Open(mcpClientPurpose, sealed, &c) != nil {
			return nil, refusal.Invalid("The MCP client did not register here. Remove the server from it, and add it again.")
		}
		return &c, nil
	}
	address, err := weburl.Parse(id)
	switch {
	case err != nil || len(id) > maxDocumentURL || address.String() != id || address.Query+address.Fragment != "" ||
		len(address.Path) < 2 || strings.ContainsAny(address.Path, `%\;`) || strings.Contains(address.Path+"/", "./"):
		return nil, refusal.Invalid("The MCP client's id is not a plain https URL with a path, of at most %d bytes.", maxDocumentURL)
	case !slices.Contains(p.env.Settings.MCPClientHosts, strings.TrimPrefix(address.Origin(), "https://")):
		return nil, refusal.Invalid(`The MCP client describes itself at %s, which is not among Postern's "mcp_client_hosts".`, address.Origin())
	}
	return nil, nil
}

var documentClient = sync.OnceValue(func() *http.Client { return outbound.NewClient(nil) })

// fetchClient reads a client ID metadata document, whose URL has passed knownClient.
// It does so only for a person whom the site admits, so no stranger makes Postern call out.
func (p *Provider) fetchClient(ctx context.Context, id, userID string) (*mcpClient, error) {
	ration := store.Bucket{Name: "client documents " + userID, Burst: 20, Refill: 6 * time.Second}
	if err := p.store.UpdateIn(ctx, store.OfUser(userID), func(tx *store.Tx) error { return p.limits.Ration(tx, ration) }); err != nil {
		return nil, err
	}
	body, err := fetchDocument(ctx, id)
	if err != nil {
		return nil, refusal.New(
			http.StatusBadGateway,
			"The MCP client's description, at %s, cannot be fetched. Postern's log says why.",
			id,
		).Because(
			err,
		)
	}
	var document struct {
		mcpClient
		ID     string `json:"client_id"`
		Method string `json:"token_endpoint_auth_method"`
		// A client that would rather sign its calls may list what else it can do.
		Methods []string `json:"token_endpoint_auth_methods_supported"`
	}
	switch {
	case json.Unmarshal(body, &document) != nil:
		err = errors.New("it is not a JSON object of client metadata")
	case document.ID != id:
		err = errors.New("its client_id is not its own URL")
	case document.Name == "":
		err = errors.New("it has no client_name")
	case document.Method != "" && document.Method != "none" && !slices.Contains(document.Methods, "none"):
		err = errors.New("the only token_endpoint_auth_method is none")
	default:
		err = p.vetClient(&document.mcpClient)
	}
	if err != nil {
		return nil, refusal.Invalid("The MCP client's description, at %s, will not do: %v.", id, err)
	}
	return &document.mcpClient, nil
}

func fetchDocument(ctx context.Context, address string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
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
	return io.ReadAll(http.MaxBytesReader(nil, response.Body, maxClientMetadata))
}
