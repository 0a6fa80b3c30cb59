package forwardauth_test

import (
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const labURL = "https://lab.example.com/"

func withLab(c *forwardauth.Config) {
	c.Sites = append(c.Sites, forwardauth.Site{Host: "lab.example.com", Allow: []string{"group:lab"}})
}

func TestAMembershipStopsAtItsEnd(t *testing.T) {
	w := NewWorld(t, withLab)
	saved := w.Administer(`200 POST /api/users/guest {"groups":["lab"],"until":{"group:lab":"1h"}}`)
	Contains(t, "the user", saved.Content, w.Now().Add(time.Hour).UTC().Format(time.RFC3339))
	// No way of saving the user again makes it last.
	w.Administer(`200 POST /api/users/guest {"groups":["lab","other"]}`, `200 PUT /api/groups/lab/members/guest {}`)
	w.SignedIn("alice").Open("/admin/users/guest").Submit("Save", "display_name", "Guest").Expect(200, "group:lab ends")
	Lacks(t, "the export", w.Export(), "lab")

	b := w.SignedIn("guest")
	bearer := "Bearer " + w.Token("guest")
	w.Advance(time.Hour - 2*time.Second)
	b.Open(labURL).Expect(200)
	w.Browser().Fetch(labURL, "Authorization", bearer).Expect(200)
	w.Advance(2 * time.Second)
	b.Fetch(labURL).Expect(403)
	w.Browser().Fetch(labURL, "Authorization", bearer).Expect(403)
	b.Fetch("/api/me").Expect(200)

	// Given again before it is tidied away, it stays.
	w.Administer(`200 PUT /api/groups/lab/members/guest {}`, `200 POST /api/users/guest {"until":{"group:other":"1m"}}`)
	w.Advance(time.Minute)
	Must(t, w.Parts.Directory.Accounts.RemoveEnded(t.Context()))
	b.Fetch(labURL).Expect(200)
	Contains(t, "the audit log", w.Administer("200 GET /api/audit").Content, "-group:other")
	var left int
	Must(t, w.DB().QueryRow("SELECT count(*) FROM postern_memberships WHERE ends_at > 0").Scan(&left))
	Equal(t, "rows with an end", left, 0)
}

func TestAnEndHoldsAtAVerifierThatHearsNothing(t *testing.T) {
	w := NewWorld(t, withLab, SharedDomain)
	w.Administer(`200 POST /api/users/guest {"groups":["lab"],"until":{"group:lab":"10m"}}`)
	w.Verifier(withLab)
	b := w.SignedIn("guest")
	b.Open(labURL).Expect(200)
	w.Advance(10*time.Minute - 2*time.Second)
	b.Fetch(labURL).Expect(200)
	w.Advance(2 * time.Second)
	b.Fetch(labURL).Expect(401)
	b.Open(labURL).Expect(403)
}

func TestWhatAnEndCannotDo(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "lab.example.com", Allow: []string{"signed-in"}, Deny: []string{"group:benched"}})
	})
	w.Administer(
		`409 POST /api/users/alice {"until":{"role:admin":"1d"}}`,
		`200 POST /api/users/bob {"roles":["admin"],"until":{"role:admin":"1h"}}`,
		`409 POST /api/users/alice {"roles":[]}`,
		`400 POST /api/users/bob {"until":{"group:none":"1h"}}`, `400 POST /api/users/bob {"until":{"role:admin":"soon"}}`,
		`400 POST /api/users/bob {"until":{"role:admin":"2001-01-01"}}`, `400 POST /api/users/bob {"until":{"role:admin":"off"}}`,
		`400 POST /api/users/bob {"until":{"role:admin":"9999-01-01"}}`)
	Contains(t, "the warning", w.Administer(`200 POST /api/users/guest {"groups":["benched"],"until":{"group:benched":"1d"}}`).Warnings(), "no longer stop them")
	bob := w.SignedIn("bob")
	bob.Open("/admin/users").Expect(200)
	w.Advance(time.Hour)
	bob.Open("/admin/users").Expect(403)
	Must(t, w.Parts.Directory.Accounts.RemoveEnded(t.Context()))
}

func TestARequestIsGrantedForAWhile(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/lab.example.com {"allow":["user:alice"]}`)
	alice := w.SignedIn("alice")
	people := map[string]*Browser{"1h": w.SignedIn("guest"), "2h": w.SignedIn("bob")}
	for until, b := range people {
		b.Open(labURL).Click("Ask for access").Submit("Send the request").Expect(200)
		alice.Open("/admin/requests").Submit("Grant", "until", until).Expect(200, "Granted")
		b.Open(labURL).Expect(200)
	}
	Equal(t, "rules", len(w.Administer("200 GET /api/sites/lab.example.com").JSON()["allow"].([]any)), 2)
	w.Advance(time.Hour)
	people["1h"].Fetch(labURL).Expect(403)
	people["2h"].Fetch(labURL).Expect(200)
}

func TestARolesPageGivesAndTakesIt(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/roles/tester {}`, `201 PUT /api/sites/lab.example.com {"allow":["role:tester"]}`)
	end := w.Now().Add(2 * time.Hour).UTC()
	given := w.SignedIn("alice").Open("/admin/roles/tester").Submit("Give the role", "user", "guest", "until", end.Format("2006-01-02T15:04"))
	given.Expect(200, end.Format("15:04 UTC"))
	w.ExpectStatus("guest", labURL, 200)
	given.Submit("Take away").Expect(200, "Nobody")
	w.ExpectStatus("guest", labURL, 403)
}
