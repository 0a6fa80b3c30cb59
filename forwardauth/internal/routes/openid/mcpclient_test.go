package openid_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
)

// publish serves metadata documents, each as wrong as its path says, and counts the calls.
func publish(t *testing.T, calls *atomic.Int64) *httptest.Server {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		if r.URL.Path == "/moved" {
			http.Redirect(w, r, "/good", http.StatusFound)
			return
		}
		more := map[string]string{
			"/borrowed": `, "client_id": "https://client.test/good"`, "/nameless": `, "client_name": ""`, "/broken": ",",
			"/signing": `, "token_endpoint_auth_method": "private_key_jwt"`, "/elsewhere": `, "redirect_uris": ["https://client.test/cb"]`,
			"/large": strings.Repeat(" ", 16<<10),
		}
		_, _ = fmt.Fprintf(w, `{"client_id": "https://%s%s", "client_name": "Editor", "redirect_uris": [%q]%s}`, r.Host, r.URL.Path, MCPCallback, more[r.URL.Path])
	}))
	t.Cleanup(server.Close)
	openid.TrustDocumentsFrom(t, server.Certificate())
	return server
}

func TestMCPMetadataDocuments(t *testing.T) {
	var calls atomic.Int64
	listed := publish(t, &calls)
	unlisted := publish(t, &calls)
	w := NewWorld(t, WithMCP, func(c *forwardauth.Config) { c.MCPClientHosts = []string{listed.Listener.Addr().String()} })
	w.Browser().Fetch("/.well-known/openid-configuration").Expect(200, `"client_id_metadata_document_supported":true`)
	client := MCPClient{World: w, ID: listed.URL + "/good", Callback: MCPCallback, Server: MCPURL}
	bob := w.SignedIn("bob")

	w.Browser().Open(client.AuthURL()).Expect(200, "Sign in")
	w.SignedIn("guest").Open(client.AuthURL()).Expect(403)
	client.Exchange("guess").Expect(400, "invalid_grant")
	bob.Step(client.AuthURL("client_id", unlisted.URL+"/good")).Expect(400, unlisted.URL, "mcp_client_hosts")
	for _, rest := range []string{"", "/", "/good?x", "/good#x", "/a/../good", "/%2e%2e/good", "/" + strings.Repeat("x", 512)} {
		bob.Step(client.AuthURL("client_id", listed.URL+rest)).Expect(400, "not a plain https URL")
	}
	Equal(t, "calls for strangers and for bad ids", calls.Load(), 0)

	bob.Step(client.AuthURL("client_id", listed.URL+"/moved")).Expect(502)
	Equal(t, "calls for a redirect", calls.Load(), 1)
	bob.Step(client.AuthURL("client_id", listed.URL+"/large")).Expect(502)
	for path, why := range map[string]string{
		"/borrowed": "not its own URL", "/nameless": "no client_name", "/broken": "not a JSON", "/signing": "is none", "/elsewhere": "did not register",
	} {
		bob.Step(client.AuthURL("client_id", listed.URL+path)).Expect(400, why)
	}

	bob.Step(client.AuthURL()).Expect(200, "described by", "127.0.0.1", "Editor")
	access, refresh := client.Tokens(bob)
	callMCP(w, access, MCPURL).Expect(200, "hello bob")
	refresh = client.Refresh(refresh).Expect(200).Field("refresh_token")
	for calls.Load() < 20 {
		bob.Step(client.AuthURL()).Expect(200)
	}
	bob.Step(client.AuthURL()).Expect(429)

	client.World = w.Reload(WithMCP, func(c *forwardauth.Config) { c.MCPClientHosts = nil })
	client.Refresh(refresh).Expect(401, "invalid_client", "mcp_client_hosts")
}
