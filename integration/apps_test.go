package integration

import (
	"fmt"
	"testing"

	"github.com/postern/postern/integration/rig"
)

const appSecret = "a secret: with spaces & signs+%"

// direct starts the standalone server with no proxy before it.
func direct(t *testing.T, yaml string) *setup {
	s := &setup{Rig: rig.New(t), t: t, cli: []string{rig.Postern}}
	listen := s.Address()
	s.login, s.config = "http://"+listen, s.Write("postern.yaml", fmt.Sprintf("url: http://%s\nlisten: %[1]s\n%s", listen, yaml))
	s.addUsers()
	s.serve()
	return s
}

// serve starts, or starts again, the server of direct.
func (s *setup) serve() {
	s.postern = s.Start(hostOf(s.login), rig.Postern, "serve", "--config", s.config)
	s.postern.AwaitLog("serving", 1)
}

func TestOutsideRelyingParty(t *testing.T) {
	s := direct(t, `apps:
  - {name: rp, secret: "`+appSecret+`", allow: [signed-in], scopes: [foo], redirect_uris: [https://rp.example.com/callback],
     grants: [authorization_code, refresh_token, client_credentials]}`)
	s.equal("openid-client", s.Run("", "node", rig.Root("integration", "node", "client.js"), s.login, appSecret, "bob", rig.Password), "every step passed")
}

func TestJavaScriptPassesTheSameVectors(t *testing.T) {
	s := direct(t, "")
	vectors := rig.Root("forwardauth", "internal", "base", "policy", "testdata", "cases.json")
	s.equal("checkAuth", s.Run("", "node", rig.Root("integration", "node", "vectors.js"), s.login, vectors), "every vector passed")
}

func TestServiceLoginInChromium(t *testing.T) {
	listen := rig.New(t).Address()
	// On another domain than Postern, so its logout form is sent without the login cookie.
	home := "http://example.other.test" + rig.Port(listen)
	s := direct(t, fmt.Sprintf("apps: [{name: example, secret: %q, url: %q, logout_url: 'http://%s/logged-out', allow: [signed-in]}]", appSecret, home, listen))
	command := s.Command(rig.ExampleApp, "-listen", listen, "-url", home, "-postern", s.login)
	command.Env = append(command.Env, "APP_SECRET="+appSecret)
	app := s.StartCommand(listen, command)

	bob := s.newTab(s.chromium()).open(home).click("Sign in").await("to continue to example").signIn("bob").await("Signed in as bob")
	bob.open(home + "/login").await("Continue to example").picture("confirm").click("Continue").await("Signed in as bob")
	bob.click("Sign out").await("Not signed in")
	app.AwaitLog("a service token was logged out", 2)
	bob.open(s.login + "/account").await("User name")
}
