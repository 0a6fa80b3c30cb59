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

// ResourcePath is where the login host describes an MCP server, so that its proxy needs no more routes.
const ResourcePath = "/mcp/resource"

// MaxResource bounds the URL of an MCP server.
const MaxResource = 512

// wellKnown is where a client looks on the site itself, with the server's path
// after it. It admits no path that could be read as another.
var wellKnown = regexp.MustCompile(`^/\.well-known/oauth-protected-resource((?:/[\w-]+)*/?)$`)

// WriteResource answers with protected-resource metadata (RFC 9728).
func WriteResource(w http.ResponseWriter, issuer, resource string) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(map[string]any{ // fails only if the client has gone
		"resource": resource, "authorization_servers": []string{issuer}, "bearer_methods_supported": []string{"header"},
	})
}

func (v *visit) isMCP() bool { return v.site != nil && v.site.MCP }

// pointToOAuth tells an MCP client where to sign its user in.
func (g *Gate) pointToOAuth(v *visit, d *denial) {
	server := v.ownURL()
	metadata := wellKnown.FindStringSubmatch(v.path)
	server.Path = v.path
	server.Query = ""
	server.Fragment = ""
	asked := metadata != nil && v.Method == http.MethodGet
	if asked {
		server.Path = metadata[1]
	}
	// The older SSE transport posts to a second path with its session in the
	// query, and its client takes only a resource that covers the first.
	if strings.Contains(policy.Fold(v.query), "session") || len(server.String()) > MaxResource {
		server.Path = ""
	}
	resource := server.String()
	address := g.env.Settings.URL + ResourcePath + "?url=" + url.QueryEscape(resource)
	d.challenge = `, resource_metadata="` + address + `"`
	switch {
	case asked:
		d.location = address
		d.resource = resource
	case identity.Bearer(v.Header.Get("Authorization")) != "":
		d.challenge += `, error="invalid_token"`
	}
}

// openToScripts lets a client in a browser read a denial, which holds no secret.
func openToScripts(header http.Header) {
	header.Set("Access-Control-Allow-Origin", "*")
	header.Set("Access-Control-Expose-Headers", "WWW-Authenticate")
}
