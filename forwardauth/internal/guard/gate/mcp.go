package gate

import (
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
)

// ResourcePath is where the login host serves the metadata of an MCP server, so that the server's proxy needs no
// additional route.
const ResourcePath = "/mcp/resource"

// MaxResource limits the length of an MCP server's URL.
const MaxResource = 512

// metadataPath matches the well-known path at which a client looks for the metadata on the site itself, and captures
// the server's path that follows it. It accepts no character that could make one path be read as another.
var metadataPath = regexp.MustCompile(`^/\.well-known/oauth-protected-resource((?:/[\w-]+)*/?)$`)

// WriteResource responds with protected resource metadata (RFC 9728).
func WriteResource(w http.ResponseWriter, issuer, resource string) {
	metadata := map[string]any{
		"resource":                 resource,
		"authorization_servers":    []string{issuer},
		"bearer_methods_supported": []string{"header"},
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(metadata) // fails only if the client has gone
}

func (req *guardedRequest) isForMCPServer() bool {
	return req.site != nil && req.site.MCP
}

// addOAuthChallenge makes a denial tell an MCP client where to find the server's metadata, which names Postern as the
// authorization server. A request for the metadata itself is redirected there.
func (g *Gate) addOAuthChallenge(req *guardedRequest, d *denial) {
	server := req.cleanURL()
	server.Query = ""
	match := metadataPath.FindStringSubmatch(req.path)
	wantsMetadata := match != nil && req.Method == http.MethodGet
	if wantsMetadata {
		server.Path = match[1]
	}
	// The older SSE transport posts to a second path, with its session in the query. Its client accepts only a resource
	// that also covers the first path, so the resource is then the whole origin.
	if strings.Contains(policy.Fold(req.query), "session") || len(server.String()) > MaxResource {
		server.Path = ""
	}
	resource := server.String()
	metadataURL := g.env.Settings.URL + ResourcePath + "?url=" + url.QueryEscape(resource)
	d.bearerParams = `, resource_metadata="` + metadataURL + `"`
	switch {
	case wantsMetadata:
		d.location = metadataURL
		d.mcpResource = resource
	case identity.Bearer(req.Header.Get("Authorization")) != "":
		d.bearerParams += `, error="invalid_token"`
	}
}

// allowCrossOriginRead lets an MCP client that runs in a browser read a denial, which holds no secret.
func allowCrossOriginRead(header http.Header) {
	header.Set("Access-Control-Allow-Origin", "*")
	header.Set("Access-Control-Expose-Headers", "WWW-Authenticate")
}
