package config

import (
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

const maxMCPClientHosts = 100

// vetMCPClientHosts rewrites each host as the origin of an https URL spells it.
func (s *Settings) vetMCPClientHosts(list at) {
	list.limit(len(s.MCPClientHosts), maxMCPClientHosts)
	if len(s.MCPClientHosts) > 0 && s.Verifier != nil {
		list.fail("has no use in a verifier, which signs nobody in: remove it")
	}
	for i, text := range s.MCPClientHosts {
		host, port, err := policy.ParseHostPattern(text)
		if err != nil || strings.HasPrefix(host, "*") {
			list.index(i).fail("%q is not one host: write a name such as client.example.com, with no wildcard, scheme or path", text)
		}
		s.MCPClientHosts[i] = host
		if port != "" && port != "443" {
			s.MCPClientHosts[i] += ":" + port
		}
	}
}
