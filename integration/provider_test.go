package integration

import (
	"strings"
	"testing"
)

func TestAccountDeletedAtAnOutsideProvider(t *testing.T) {
	s := newSetup(t, "nginx", func(s *setup) (string, string) {
		yaml, _ := outsideProvider(s)
		return strings.Replace(yaml, "logout: true", "recheck: 1s", 1), ""
	})
	browser := s.chromium()
	start := func() *tab { return s.newTab(browser).open(s.app + "/").click("Continue with outside") }
	start().signInOutside("sam").await(`"sam@example.com"`)
	start().signInOutside("kim").await(`"kim@example.com"`)
	// A token is held by now, so this device is not sent back for one.
	start().fill("login", "sam", "password", "any").click("Sign-in").click("Continue").await(`"sam@example.com"`)

	s.Write("sam", "")
	s.Eventually("the withdrawal", func() bool {
		return strings.Contains(s.api("GET /api/users/sam@example.com", "").Body, `"withdrawn":true`)
	})
	s.expect(s.api("GET /api/users/kim@example.com", ""), 200, `"withdrawn":false`)
	sessions := s.api("GET /api/sessions", "").Body
	s.equal("sam has a session", strings.Contains(sessions, "sam@example.com"), false)
	s.equal("kim has a session", strings.Contains(sessions, "kim@example.com"), true)
}
