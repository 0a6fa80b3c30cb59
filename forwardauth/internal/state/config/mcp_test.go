package config

import (
	"slices"
	"strings"
	"testing"
)

func TestMCPSettings(t *testing.T) {
	const url = "https://login.example.com"
	settings, err := Compile(Config{URL: url, MCPClientHosts: []string{"Client.example.com:443", "client.test:8443"}})
	if err != nil || !slices.Equal(settings.MCPClientHosts, []string{"client.example.com", "client.test:8443"}) {
		t.Errorf("got %+v, %v", settings, err)
	}
	for want, written := range map[string]Config{
		`"*.example.com" is not one host`:       {MCPClientHosts: []string{"*.example.com"}},
		`"https://example.com" is not one host`: {MCPClientHosts: []string{"https://example.com"}},
		"has no use in a verifier":              {Verifier: &Verifier{}, MCPClientHosts: []string{"example.com"}},
		"cannot check an MCP client's token":    {Verifier: &Verifier{}, Sites: []Site{{Host: "tools.example.com", MCP: true}}},
		`and "basic" for a password`:            {Sites: []Site{{Host: "tools.example.com", MCP: true, Basic: true}}},
	} {
		written.URL = url
		if _, err := Compile(written); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
