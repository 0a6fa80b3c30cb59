package login_test

import (
	"context"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// linksFromBob makes bob an admin with the given change, and returns an invitation and a password link that he made.
func linksFromBob(w *World, promotion string) []string {
	w.Administer("200 POST /api/users/bob "+promotion, "201 PUT /api/users/kim {}")
	bob := w.Token("bob")
	return []string{
		w.API(bob, "POST /api/users/kim/invitation", "").Expect(201).Field("url"),
		w.API(bob, "POST /api/users/guest/password-link", "").Expect(201).Field("url"),
	}
}

func expectLinks(w *World, links []string, status int) {
	w.Helper()
	for _, link := range links {
		w.Browser().Open(link).Expect(status)
	}
}

func TestALinkEndsForGoodWithItsIssuer(t *testing.T) {
	cases := map[string][]string{
		"disabled": {`200 POST /api/users/bob {"disabled":true}`, `200 POST /api/users/bob {"disabled":false}`},
		"demoted":  {`200 POST /api/users/bob {"roles":[]}`, `200 POST /api/users/bob {"roles":["admin"]}`},
		"removed":  {`204 DELETE /api/users/bob`, `201 PUT /api/users/bob {"roles":["admin"]}`},
	}
	for name, calls := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := NewWorld(t)
			links := linksFromBob(w, `{"roles":["admin"]}`)
			fromAlice := w.Administer("201 POST /api/users/mallory/password-link").Field("url")
			expectLinks(w, links, 200)

			w.Administer(calls...)
			expectLinks(w, links, 404)
			w.Browser().Open(fromAlice).Expect(200)
			Equal(t, "stored links", w.Rows("links"), 1)
		})
	}
}

func TestALinkOutlivesOtherChangesToItsIssuer(t *testing.T) {
	w := NewWorld(t)
	links := linksFromBob(w, `{"roles":["admin"]}`)
	w.SignedIn("bob").Post("/account/logout", nil).Expect(303)
	w.Change("bob", forwardauth.UserChange{Email: new("robert@example.com"), Password: new(freshPassword)})
	expectLinks(w, links, 200)
}

func TestAServiceAccountCanIssueLinks(t *testing.T) {
	w := NewWorld(t)
	links := linksFromBob(w, `{"roles":["admin"],"service":true}`)
	expectLinks(w, links, 200)
	w.Administer(`200 POST /api/users/bob {"roles":[]}`, `200 POST /api/users/bob {"roles":["admin"]}`)
	expectLinks(w, links, 404)
}

func TestALinkEndsWhenItsIssuersRoleRunsOut(t *testing.T) {
	const forADay = `{"roles":["admin"],"until":{"role:admin":"1d"}}`
	cases := map[string]string{
		"the end was known":     forADay,
		"the end was set later": `{"roles":["admin"]}`,
	}
	for name, promotion := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := NewWorld(t)
			links := linksFromBob(w, promotion)
			w.Administer("200 POST /api/users/bob " + forADay)
			w.Advance(23 * time.Hour)
			expectLinks(w, links, 200)

			w.Advance(time.Hour)
			expectLinks(w, links, 404)
			w.Administer(`200 POST /api/users/bob {"roles":["admin"]}`)
			expectLinks(w, links, 404)
		})
	}
}

func TestAnAddressThatIsChangedBackRevivesNoLink(t *testing.T) {
	w, box := mailingWorld(t)
	bob := w.SignedIn("bob")
	forget(w.Browser(), "bob")
	reset := box.Await(bobsEmail, "Choose").Link()
	bob.Post("/account/new-email", Form("email", "chosen@example.com")).Expect(303)
	confirmation := box.Await("chosen@example.com", "Confirm").Link()
	bob.Open(reset).Expect(200)
	bob.Open(confirmation).Expect(200)

	w.Change("bob", forwardauth.UserChange{Email: new("other@example.com")})
	w.Change("bob", forwardauth.UserChange{Email: new(bobsEmail)})
	bob.Open(reset).Expect(404)
	bob.Open(confirmation).Expect(404)
}

func TestALinkServesOnlyItsPurpose(t *testing.T) {
	w, box := mailingWorld(t)
	bob := w.SignedIn("bob")
	bob.Post("/account/new-email", Form("email", "chosen@example.com")).Expect(303)
	secrets := map[string]string{
		"/account/email": tokenOf(box.Await("chosen@example.com", "Confirm").Link()),
		"/invite":        tokenOf(inviteKim(w)),
		"/password":      tokenOf(w.Administer("201 POST /api/users/kim/password-link").Field("url")),
	}
	for issuedFor, secret := range secrets {
		for _, path := range []string{"/account/email", "/invite", "/password", "/setup"} {
			want := 404
			if path == issuedFor {
				want = 200
			}
			Equal(t, "a link for "+issuedFor+" at "+path, bob.Open(path+"?token="+secret).StatusCode, want)
		}
	}
}

func TestRemovingTheOnlyUserDoesNotReviveTheSetupLink(t *testing.T) {
	config := BaseConfig()
	EmptyStore(t, &config)
	w := StartWorld(t, config, nil)
	link, err := w.Engine.SetupLink(t.Context())
	Must(t, err)
	w.Browser().Open(link).Expect(200)

	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		return admin.AddUser(ctx, "kim", forwardauth.UserChange{})
	})
	w.Browser().Open(link).Expect(404)
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.RemoveUser(ctx, "kim") })
	w.Browser().Open(link).Expect(404)
}
