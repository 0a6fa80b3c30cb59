package openid_test

import (
	"net/url"
	"strings"
	"testing"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Discovery offers /par to every client, and some libraries then use it unasked.
func TestMCPClientMayPush(t *testing.T) {
	w := NewWorld(t, WithMCP)
	c := w.RegisterMCP("agent", MCPCallback)
	b := w.SignedIn("bob")
	pushed := func(pairs ...string) string {
		fields, err := url.ParseQuery(strings.TrimPrefix(c.AuthURL(pairs...), "/auth?"))
		Must(t, err)
		return "/auth?" + Form("client_id", c.ID, "request_uri", w.Browser().Post("/par", fields).Expect(201).Field("request_uri")).Encode()
	}
	address := pushed("prompt", "none")
	asked := b.Step(address+"&resource=https://a.agents.test/").Expect(200, "Allow an MCP client", MCPURL)
	code := (&Answer{URL: asked.Press("Allow").Location()}).Query("code")
	w.API(c.Exchange(code).Expect(200).Field("access_token"), "POST "+MCPURL, "").Expect(200)
	asked.Press("Allow").Expect(400, "used already")
	b.Step(address).Expect(400, "used already")

	b.Step(pushed("redirect_uri", "https://evil.test/")).Expect(400, "did not register")
	b.Step(strings.Replace(pushed(), url.QueryEscape(c.ID), "grafana", 1)).Expect(400, "another client")
	late := b.Step(pushed()).Expect(200)
	w.Advance(10 * time.Minute)
	late.Press("Allow").Expect(400, "has expired")
}
