package login_test

import (
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func inviteKim(w *World) (link string) {
	shown := w.SignedIn("alice").Open("/admin/invite").Submit("Invite", "name", "kim", "email", "kim@example.com", "groups", "staff").Expect(200, "invited until")
	return shown.Find(`<code>(https://[^<]+)`)
}

func tokenOf(link string) string { return link[strings.Index(link, "=")+1:] }

func TestAnInvitedPersonChoosesAPassword(t *testing.T) {
	w, box := mailingWorld(t)
	link := inviteKim(w)
	Equal(t, "the mailed link", box.Await("kim@example.com", "You are invited").Link(), link)
	late := w.From("203.0.113.9").Open(link).Expect(200, "kim")
	b := w.Browser()
	b.Open(link).Submit("Set it and sign in", "password", "short").Expect(400).Submit("Set it and sign in", "password", freshPassword).Expect(200, "Your sites")
	b.Open("/account").Expect(200, "staff")
	late.Submit("Set it and sign in", "password", "a thief's own words").Expect(404, "has been used")
	w.Administer("409 POST /api/users/kim/invitation", "409 POST /api/users/alice/invitation", "404 POST /api/users/nobody/invitation")
}

func TestAnAccountWithOnlyAPasskey(t *testing.T) {
	w, _ := mailingWorld(t)
	link := inviteKim(w)
	key := NewSecurityKey()
	b := w.Browser()
	form := b.Open(link)
	noPIN := NewSecurityKey()
	noPIN.NoPIN = true
	form.Submit("Create a passkey", noPIN.Respond(b, "invitation "+tokenOf(link))...).Expect(401)
	form.Submit("Create a passkey", key.Respond(b, "invitation "+tokenOf(link))...).Expect(200, "Your sites")
	w.Browser().Open(link).Expect(404)

	b.Open("/account").Submit("Remove").Expect(409, "only way")
	forget(w.Browser(), "kim")
	var resets int
	Must(t, w.DB().QueryRow("SELECT count(*) FROM postern_links WHERE purpose = 'reset'").Scan(&resets))
	Equal(t, "links to a password", resets, 0)

	w.Advance(time.Hour)
	again := b.Open("/account/passkey").Expect(200, "Confirm that it is you")
	again.Submit("Sign in with a passkey", key.Respond(b, "login")...).Expect(200, "Add a passkey")

	w.Administer("204 DELETE /api/users/kim/factors")
	w.Browser().Open(link).Expect(404)
	w.Browser().Open(w.Administer("201 POST /api/users/kim/invitation").Field("url")).Expect(200)
}

func TestAnInvitedPersonChoosesAProvider(t *testing.T) {
	idp := NewFakeProvider(t)
	w, _ := mailingWorld(t, idp.As("work", func(p *forwardauth.Provider) {
		p.Label = "Work"
		p.Allow = []string{"domain:example.com"}
	}))
	w.Through("work").Expect(200)
	link := inviteKim(w)
	w.Browser().Open(link).Submit("Continue with Work").Expect(409, "has an account here already")
	idp.Says(Object{"sub": "stranger", "email": "someone@elsewhere.test"})
	w.Browser().Open(link).Submit("Continue with Work").Expect(403, "may not sign in here")

	idp.Says(Object{"sub": "kims-id", "email": "sam@example.com"})
	Equal(t, "who came", w.Browser().Open(link).Submit("Continue with Work").Browser.Fetch("/api/me").Field("name"), "kim")
	Equal(t, "who came again", w.Through("work").Browser.Fetch("/api/me").Field("name"), "kim")
	Equal(t, "the address that the admin set", w.Administer("200 GET /api/users/kim").Field("email"), "kim@example.com")
	w.Browser().Open(link).Expect(404)
}

func TestWhatEndsAnInvitation(t *testing.T) {
	for name, calls := range map[string][]string{
		"withdrawn":    {"204 DELETE /api/users/kim/invitation"},
		"made anew":    {"201 POST /api/users/kim/invitation"},
		"another mail": {`200 POST /api/users/kim {"email":"right@example.com"}`},
		"off and on":   {`200 POST /api/users/kim {"disabled":true}`, `200 POST /api/users/kim {"disabled":false}`},
		"made again":   {"204 DELETE /api/users/kim", "201 PUT /api/users/kim {}"},
		"a week":       nil,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := NewWorld(t)
			form := w.Browser().Open(inviteKim(w)).Expect(200)
			w.Administer(calls...)
			if calls == nil {
				w.Advance(7 * 24 * time.Hour)
			}
			form.Submit("Set it and sign in", "password", freshPassword).Expect(404)
		})
	}
}

func TestAReloadKeepsTheLinkThatWasShown(t *testing.T) {
	w := NewWorld(t)
	inviteKim(w)
	alice := w.SignedIn("alice")
	for _, button := range []string{"Invite them anew", "Make a link to set a password"} {
		form := alice.Open("/admin/users/kim")
		link := form.Submit(button).Expect(200).Find(`<code>(https://[^<]+)`)
		form.Submit(button).Expect(409)
		w.Browser().Open(link).Expect(200)
	}
	w.Advance(11 * time.Minute)
	alice.Open("/admin/users/kim").Submit("Invite them anew").Expect(200, "Confirm that it is you")
}
