package forwardauth_test

import (
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// adminAtSamsAddress is the body that creates an admin with the address that samsProvider asserts.
const adminAtSamsAddress = `{"email": "sam@example.com", "roles": ["admin"]}`

// inviteUser creates a user from a JSON body, and returns the link of their invitation.
func inviteUser(w *World, name, body string) string {
	w.Helper()
	return w.Administer("201 PUT /api/users/"+name+" "+body, "201 POST /api/users/"+name+"/invitation").Field("url")
}

func acceptAtProvider(w *World, link string) *Browser {
	w.Helper()
	return w.Browser().Open(link).Submit("Continue with").Expect(200, "Your sites").Browser
}

// expectNoClaimOf signs in at the provider "work", which must not lead into the named account.
func expectNoClaimOf(w *World, name string) {
	w.Helper()
	if signedInName(w.Through("work").Browser) == name {
		w.Errorf("a provider login claimed the account %s", name)
	}
}

func TestAnInvitationThatHasEndedLeavesNothingToClaim(t *testing.T) {
	endings := map[string]func(*World){
		"withdrawn": func(w *World) { w.Administer("204 DELETE /api/users/kim/invitation") },
		"expired":   func(w *World) { w.Advance(7*24*time.Hour + time.Second) },
	}
	for name, end := range endings {
		for setting, linkByEmail := range map[string]bool{"by default": false, "with link_by_email": true} {
			t.Run(name+"/"+setting, func(t *testing.T) {
				w := NewWorld(t, samsProvider(t).As("work", func(p *forwardauth.Provider) { p.LinkByEmail = linkByEmail }))
				inviteUser(w, "kim", adminAtSamsAddress)
				end(w)
				expectNoClaimOf(w, "kim")
				expectSignInMethods(w, "kim")
			})
		}
	}
}

func TestAPreparedAccountCanBeClaimed(t *testing.T) {
	for name, prepare := range map[string]func(*World){
		"made by an admin": func(w *World) { w.Administer("201 PUT /api/users/kim " + adminAtSamsAddress) },
		"imported":         func(w *World) { w.MustImport("name,email\nkim,sam@example.com\n") },
		"invited":          func(w *World) { inviteUser(w, "kim", adminAtSamsAddress) },
		"invited again": func(w *World) {
			inviteUser(w, "kim", adminAtSamsAddress)
			w.Administer("204 DELETE /api/users/kim/invitation", "201 POST /api/users/kim/invitation")
		},
		"given another email after a withdrawal": func(w *World) {
			inviteUser(w, "kim", `{"email": "mistyped@example.com"}`)
			w.Administer("204 DELETE /api/users/kim/invitation", `200 POST /api/users/kim {"email": "sam@example.com"}`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, samsProvider(t).As("work"))
			prepare(w)
			Equal(t, "who signs in", signedInName(loginAt(w, "work")), "kim")
		})
	}
}

func TestSavingTheSameEmailDoesNotMakeAnAccountClaimableAgain(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	inviteUser(w, "kim", adminAtSamsAddress)
	w.Administer("204 DELETE /api/users/kim/invitation", `200 POST /api/users/kim {"email": "sam@example.com", "display_name": "Kim"}`)
	expectNoClaimOf(w, "kim")
}

func TestACertificateByEmailDoesNotStandForAWithdrawnInvitation(t *testing.T) {
	w := NewWorld(t, certificatesByEmail)
	w.Administer("201 PUT /api/users/kim " + adminAtSamsAddress)
	Equal(t, "a prepared account", statusByCertificate(t, w, "sam"), 200)
	w.Administer("201 POST /api/users/kim/invitation", "204 DELETE /api/users/kim/invitation")
	Equal(t, "after the withdrawal", statusByCertificate(t, w, "sam"), 401)
}

func TestACertificateByEmailStopsWhenASecondAccountGetsTheAddress(t *testing.T) {
	for name, change := range map[string]string{
		"as the email of a new user": `201 PUT /api/users/lee {"email":"sam@example.com"}`,
		"as a new email":             `200 POST /api/users/bob {"email":"Sam@example.com"}`,
		"as the name of a new user":  `201 PUT /api/users/sam@example.com {}`,
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, certificatesByEmail)
			w.Administer("201 PUT /api/users/kim " + adminAtSamsAddress)
			Equal(t, "with one holder", statusByCertificate(t, w, "sam"), 200)
			w.Administer(change)
			Equal(t, "with two holders", statusByCertificate(t, w, "sam"), 401)
		})
	}
}

func TestResettingTheOnlyPasskeyLeavesNothingToClaim(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	link := inviteUser(w, "kim", adminAtSamsAddress)
	_, invitation, _ := strings.Cut(link, "token=")
	b := w.Browser()
	b.Open(link).Submit("Create a passkey", NewSecurityKey().Respond(b, "invitation "+invitation)...).Expect(200, "Your sites")

	w.Administer("204 DELETE /api/users/kim/factors")
	expectNoClaimOf(w, "kim")
	expectSignInMethods(w, "kim")
}
