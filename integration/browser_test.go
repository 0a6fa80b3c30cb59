package integration

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/proto"
	"github.com/pquerna/otp/totp"

	"github.com/postern/postern/integration/rig"
)

// outsideProvider starts npm's oidc-provider, and returns the settings that add it.
func outsideProvider(s *setup) (yaml, caddyfile string) {
	address := s.Address()
	s.Start(address, "node", rig.Root("integration", "node", "provider.js"), "http://"+address, s.login, s.Dir)
	return "providers: [{name: outside, issuer: 'http://" + address + "', client_id: postern, client_secret: the-outside-provider-secret, allow: [group:staff], logout: true}]\n",
		"provider outside {\nissuer http://" + address + "\nclient_id postern\nclient_secret the-outside-provider-secret\nallow group:staff\nlogout\n}\n"
}

// signInOutside is a first login, whose second consent is for the refresh token.
func (t *tab) signInOutside(name string) *tab {
	t.s.Helper()
	return t.fill("login", name, "password", "any").click("Sign-in").click("Continue").click("Continue")
}

func TestSingleSignOnInChromium(t *testing.T) {
	everySetup(t, outsideProvider, func(_ *testing.T, s *setup) {
		const deep = "/r?a=1&b=x%26y+z#/tab"
		browser := s.chromium()

		// By keyboard alone, and with one wrong password on the way.
		bob := s.newTab(browser).open(s.app + deep).await("Sign in")
		for _, typed := range [][]string{{"bob", "wrong"}, {rig.Password}} {
			s.Eventually("focus in a field", func() bool { return bob.eval("() => document.activeElement.tagName") == "INPUT" })
			for i, text := range typed {
				if i > 0 {
					s.Must(bob.Keyboard.Type(input.Tab))
				}
				s.Must(bob.InsertText(text))
			}
			bob.leave(func() { s.Must(bob.Keyboard.Type(input.Enter)) })
		}
		s.equal("after a password", bob.await(`"Remote-User":["bob"]`).address(), s.app+deep)
		s.equal("on an unrelated domain", bob.open(s.notes+deep).await(`"Remote-User":["bob"]`).address(), s.notes+deep)
		bob.open(s.app + "/admin").await("signed in as bob").click("Switch account").await("User name").signIn("alice").await(`"Remote-User":["alice"]`)

		sam := s.newTab(browser).open(s.notes + deep).click("Continue with outside").signInOutside("sam")
		s.equal("after a provider", sam.await(`"Remote-User":["sam@example.com"]`).address(), s.notes+deep)
		sam.open(s.app + "/").await(`"Remote-Groups":["staff"]`)
		sam.open(s.login + "/").click("Sign out").click("Yes, sign me out").await("User name")
		sam.open(s.app + "/").click("Continue with outside").await("Sign-in")
	})
}

func TestFragmentSurvivesWithNoChooser(t *testing.T) {
	s := newSetup(t, "nginx", func(s *setup) (string, string) {
		yaml, _ := outsideProvider(s)
		return yaml + "passwords: false\n", ""
	})
	sam := s.newTab(s.chromium()).open(s.app + "/r#/tab").await("Sign-in").signInOutside("sam")
	s.equal("the address", sam.await(`"sam@example.com"`).address(), s.app+"/r#/tab")
}

// TestFirstFiveMinutes follows the README with Caddyfile.example as it is, but for its port.
func TestFirstFiveMinutes(t *testing.T) {
	s := &setup{Rig: rig.New(t), t: t}
	front := s.Address()
	s.at("http", "localhost", front)
	s.startModule(front, func(*setup) (string, string) { return "", "" }, "", ":8080", rig.Port(front))
	link := regexp.MustCompile(`http\S+/setup\?token=\w+`).FindString(s.postern.Log())
	owner := s.newTab(s.chromium()).open(link).picture("setup").fill("username", "owner", "password", rig.Password).click("Create the admin")
	owner.await("Your sites").click(`A\s+app\s+app.localhost`).await("Hello, owner. Postern let you in.")
}

func TestPagesInChromium(t *testing.T) {
	s := newSetup(t, "caddy module", func(s *setup) (string, string) {
		_, provider := outsideProvider(s)
		return "", strings.Replace(provider, "logout", "label Example", 1)
	})
	s.api("PUT /api/users/guest", `{"password": "`+rig.Password+`", "display_name": "Guest Account"}`)
	browser := s.chromium()
	guest := s.newTab(browser).open(s.notes+"/").picture("login").fill("username", "guest", "password", "wrong").click("Sign in").picture("login-wrong")
	guest.signIn("guest").await("No access").picture("denied").click("Ask for access").picture("ask").fill("note", "For the launch notes").click("Send the request")
	guest.open(s.login + "/admin").await("not an admin").picture("error").open(s.login + "/logout").picture("logout")

	admin := s.newTab(browser).open(s.login + "/admin/requests").signIn("alice").await("For the launch notes").picture("requests").click("Grant").await("Granted")
	guest.open(s.notes + "/").await(`"Remote-User":["guest"]`)
	admin.click("Roles").fill("name", "editor").enter("permissions", "post:content/editor/update", "post:content/viewer/view").click("Add role").
		pick("user", "gu", "guest").click("Give the role").await("guest").picture("role")
	admin.click("Roles").picture("roles").click("Groups").picture("groups").click("staff").pick("user", "b", "bob").pick("roles", "ed", "editor").
		click("Add or change member").picture("group")
	admin.click("Sites").fill("host", "wiki.localhost").pick("allow", "sta", "group:staff").click("Add site").click("Confirm").
		fill("prefix.0", "/drafts").enter("allow.0", "role:editor@group:staff").click("Save").await("alice").picture("review").click("Confirm").await("Saved").picture("site")
	admin.click("Sites").fill("user", "bob", "url", "wiki.localhost/drafts/1").click("Test").await("rule: role:editor@group:staff").picture("sites")
	admin.open(s.login+"/admin/who").fill("url", "wiki.localhost/drafts/1").click("List them").await("bob", "role:editor@group:staff").picture("who")
	admin.click("Apps").picture("apps").fill("name", "grafana", "url", "https://grafana.example.com", "redirect_uris", "https://grafana.example.com/login/generic_oauth").
		pick("allow", "sig", "signed-in").click("Add app").await("psa_", "Copy").picture("app")
	admin.click("Users").picture("users").click("bob").click("Make a link to set a password").picture("user")
	s.newTab(browser).open(admin.eval(`() => document.querySelector(".secret code").innerText`)).picture("password").
		fill("password", "chosen by bob").click("Set it and sign in").await("Your sites")
	admin.click("Audit").await("granted").picture("audit").click("Overview").picture("overview").open(s.login + "/").picture("home")
	admin.click("Account").fill("name", "backup script", "hosts", "wiki.localhost", "expires", "90d").click("Create token").await("pst_").picture("account")

	// A front end on a guarded site, with the served module.
	token := admin.eval(`() => document.querySelector(".secret code").innerText`)
	const frontEnd = `async (login, token) => {
		const { checkAuth, fetchIdentity } = await import(login + "/assets/postern.js");
		return checkAuth(await fetchIdentity(token), [{ group: "other" }, { group: "staff" }]).case;
	}`
	s.equal("the case that decides", admin.open(s.app+"/").eval(frontEnd, s.login, token), 1)
}

func TestSecondFactorsInChromium(t *testing.T) {
	s := newSetup(t, "caddy module", nil)
	s.api("POST /api/sites/"+notesHost, `{"second_factor": true}`)
	bob := s.newTab(s.chromium())
	authenticator := bob.addAuthenticator()
	const arrived = `"Remote-User":["bob"]`
	signOut := func() *tab { return bob.open(s.login + "/").click("Sign out") }

	bob.open(s.notes+"/page#part").signIn("bob").picture("enrol").click("Add a passkey").picture("passkey").fill("name", "Laptop").click("Create the passkey")
	s.equal("after enrolment", bob.picture("recovery").click("I have saved them").await(arrived).address(), s.notes+"/page#part")
	signOut().open(s.notes + "/").click("Sign in with a passkey").await(arrived)
	signOut().open(s.notes + "/?autofill").await(arrived)
	signOut().open(s.notes + "/").signIn("bob").await("One more step").click("Use a passkey").await(arrived)

	bob.open(s.login + "/account").await("Laptop").click("Add an authenticator app").picture("totp")
	secret := bob.eval(`() => document.querySelector("code").innerText`)
	code := func(offset time.Duration) string {
		made, err := totp.GenerateCode(secret, time.Now().Add(offset))
		s.Must(err)
		return made
	}
	bob.fill("code", code(0)).click("Confirm").await("ready to use").picture("account-factors")
	signOut().open(s.notes+"/").signIn("bob").picture("second-factor").fill("code", code(30*time.Second)).click("Continue").await(arrived)

	bob.open(s.login + "/account").click("Add an authenticator app")
	secret = bob.eval(`() => document.querySelector("code").innerText`)
	bob.fill("code", code(0)).click("Confirm").await("no longer work").picture("recovery-replaced").click("Saved: end my other sessions")
	link := strings.TrimSpace(s.run("user", "passwd", "bob", "--link"))
	signOut().open(link).await("before you choose a password").picture("password-factor").click("Use a passkey").
		fill("password", "chosen by bob").click("Set it and sign in").await("Your sites")

	bob.open(s.login + "/account").click("Remove").await("is removed")
	signOut().open(s.notes + "/").click("Sign in with a passkey").await("not accepted")
	held, err := proto.WebAuthnGetCredentials{AuthenticatorID: authenticator}.Call(bob)
	s.Must(err)
	s.equal("passkeys in the authenticator", len(held.Credentials), 1)
}

func TestPasskeyButtonIsReadyWhenThePageIs(t *testing.T) {
	s := newSetup(t, "caddy module", nil)
	visitor := s.newTab(s.chromium())
	// On a slow link, a script fetched after the page would arrive too late.
	s.Must(proto.NetworkEnable{}.Call(visitor))
	s.Must(proto.NetworkEmulateNetworkConditions{Latency: 300, DownloadThroughput: -1, UploadThroughput: -1}.Call(visitor))
	const hidden = `() => document.querySelector("[data-passkey]").hidden`
	s.equal("hidden with WebAuthn", visitor.open(s.login+"/login").eval(hidden), false)
	visitor.evalOnEveryPage("delete window.PublicKeyCredential")
	s.equal("hidden without it", visitor.open(s.notes+"/").eval(hidden), true)
}
