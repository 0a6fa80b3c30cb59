package integration

import "testing"

// nginx asks again for the page of a 403, and that answer goes to the client.
func TestNginxGivesNoAssertionToWhomItDenies(t *testing.T) {
	s := startSetup(t, func(s *setup, front, application string, more settings) {
		s.Nginx(front, s.NginxExample(front, s.startStandalone(more), application,
			"/authrequest?long=1", "/authrequest?long=1&require=group:ops", "server_name app.example.com", "server_name "+unlistedHost))
	}, nil)
	s.api("PUT /api/sites/"+unlistedHost, `{"allow": ["signed-in"], "assertion": true, "headers": {"X-Jwt": "assertion"}}`)
	answer := s.expect(s.Client().Send("GET", s.unlisted, "", "X-Postern-Token", s.admin), 403, "the proxy requires")
	s.equal("the assertion", answer.Header.Get("Remote-Assertion")+answer.Header.Get("X-Jwt"), "")
}
