package integration

import (
	"strings"
	"testing"
)

// nginx asks again for the page of a 403, and that answer goes to the client.
func TestNginxGivesNoAssertionToWhomItDenies(t *testing.T) {
	for page, edits := range map[string][]string{"": nil, "the proxy requires": {"/authrequest? break", "/authrequest?require=group:ops? break"}} {
		s := startSetup(t, func(s *setup, front, application string, more settings) {
			s.Nginx(front, s.NginxExample(front, s.startStandalone(more), application,
				append(edits, "/authrequest?long=1", "/authrequest?long=1&require=group:ops", "server_name app.example.com", "server_name "+unlistedHost)...))
		}, nil)
		s.api("PUT /api/sites/"+unlistedHost, `{"allow": ["signed-in"], "assertion": true}`)
		answer := s.Client().Send("GET", s.unlisted, "", "X-Postern-Token", s.admin)
		s.equal("the status", answer.Status, 403)
		s.equal("the assertion", answer.Header.Get("Remote-Assertion"), "")
		s.equal("the page says why", strings.Contains(answer.Body, page), true)
	}
}
