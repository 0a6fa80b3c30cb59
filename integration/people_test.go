package integration

import (
	"regexp"
	"testing"

	"github.com/postern/postern/integration/rig"
)

const logo = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 8 8"><circle cx="4" cy="4" r="4" fill="#0b5fff"/></svg>`

// mailedLink waits for a mail, and returns the link in it.
func mailedLink(relay *rig.Process, to, subject string) string {
	line := to + " got Acme: " + subject
	relay.AwaitLog(line, 1)
	return regexp.MustCompile(regexp.QuoteMeta(line) + `.* (http\S+)`).FindStringSubmatch(relay.Log())[1]
}

func TestInvitationAndResetInChromium(t *testing.T) {
	var relay *rig.Process
	s := newSetup(t, "nginx", func(s *setup) (yaml, _ string) {
		relay, yaml = s.startRelay("ops@example.com")
		return yaml + "brand: {name: Acme, color: '#0b5fff', help: Ask at the help desk, logo: '" + s.Write("logo.svg", logo) + "'}\n", ""
	})
	browser := s.chromium()
	admin := s.newTab(browser).open(s.login+"/admin/invite").signIn("alice").fill("name", "carol", "email", "carol@example.com").
		pick("groups", "st", "staff").picture("invite").click("Invite").await("mailed to carol@example.com")
	admin.open(s.login+"/admin/invite").fill("name", "dave", "email", "dave@example.com").click("Invite").picture("invited")

	dave := s.newTab(browser).speak("ja").open(mailedLink(relay, "dave@example.com", "You are invited")).picture("invitation-ja")
	dave.fill("password", "chosen by dave").click("設定してログイン").await("あなたのサイト").click("アカウント").picture("account-ja")
	dave.fill("email", "david@example.com").click("メールアドレスを変更").open(mailedLink(relay, "david@example.com", "メールアドレスの確認")).
		picture("email-ja").click("確認").await("david@example.com")

	admin.open(s.login + "/admin/users/dave").await("They chose this address").picture("user-own-email").
		click("Confirm david@example.com for the rules").await("An admin set this address")

	forgetful := s.newTab(browser).speak("de")
	forgetful.open(s.login+"/login").picture("login-de").click(`Passwort vergessen\?`).picture("forgot-de").fill("username", "david@example.com").click("Link per E-Mail senden")
	forgetful.open(mailedLink(relay, "david@example.com", "Neues Passwort wählen")).fill("password", "chosen once more").click("Festlegen und anmelden").
		await("Ihre Websites").click("Konto").picture("account-de")
	relay.AwaitLog("david@example.com got Acme: Ein neues Passwort wurde festgelegt", 1)
	dave.open(s.login + "/account").await("パスワードをお忘れですか")

	admin.open(s.login + "/admin/users/carol")
	admin.eval(`() => document.querySelector("summary").click()`)
	admin.fill("new_name", "caroline").picture("rename").click("Rename").await("Renamed.", "caroline", "Remote-User").picture("renamed")
}

func TestAnAccountWithOnlyAPasskeyInChromium(t *testing.T) {
	s := newSetup(t, "caddy module", nil)
	browser := s.chromium()
	admin := s.newTab(browser).open(s.login+"/admin/invite").signIn("alice").fill("name", "carol").pick("groups", "st", "staff").click("Invite")
	link := admin.eval(`() => document.querySelector(".secret code").innerText`)
	carol := s.newTab(browser)
	carol.addAuthenticator()
	carol.open(link).picture("invitation").click("Create a passkey").open(s.login + "/").await("Your sites").click("Sign out")
	carol.open(s.notes + "/").click("Sign in with a passkey").await(`"Remote-User":["carol"]`)
	carol.open(link).await("has been used")
}

func TestLauncherInChromium(t *testing.T) {
	s := newSetup(t, "caddy module", nil)
	for host, title := range map[string]string{
		"photos": "Photos", "films": "Films", "files": "Files", "music": "Music", "books": "Books", "recipes": "Recipes", "wiki": "Family wiki", "lights": "Lights",
	} {
		s.api("PUT /api/sites/"+host+".localhost", `{"title": "`+title+`", "allow": ["signed-in"]}`)
	}
	admin := s.newTab(s.chromium()).open(s.login + "/admin/sites/photos.localhost").signIn("alice")
	file, err := admin.Element("[type=file]")
	s.Must(err)
	s.Must(file.SetFiles([]string{s.Write("icon.svg", logo)}))
	admin.click("Upload").open(s.login + "/").picture("launcher")
	s.equal("the icon is drawn", admin.eval(`() => document.querySelector(".tiles img").naturalWidth > 0`), true)
	s.equal("what a search leaves", admin.fill("q", "fil").eval(`() => [...document.querySelectorAll(".tiles li:not([hidden]) strong")].map(e => e.innerText).join()`), "Files,Films")
}
