package forwardauth_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// worldWithTemporaryAdmin makes Bob an admin for an hour. Alice's role has no end. Nor has that of
// "prepared", who has no way to sign in yet, "dormant", who is disabled, and "robot", a service account.
func worldWithTemporaryAdmin(t *testing.T) *World {
	w := NewWorld(t)
	w.Administer(
		`200 POST /api/users/bob {"roles": ["admin"], "until": {"role:admin": "1h"}}`,
		`201 PUT /api/users/longer {"roles": ["admin"], "until": {"role:admin": "2h"}}`,
		`201 PUT /api/users/prepared {"roles": ["admin"], "email": "prepared@example.com"}`,
		`201 PUT /api/users/dormant {"roles": ["admin"], "disabled": true}`,
		`201 PUT /api/users/robot {"roles": ["admin"], "service": true}`)
	return w
}

type adminAPICall struct {
	name  string
	route string
	body  string
}

func TestATemporaryAdminCannotKeepTheRoleThroughTheAPI(t *testing.T) {
	const newPassword = `{"password": "words that bob chose"}`
	for _, call := range []adminAPICall{
		{name: "remove their own end", route: "POST /api/users/bob", body: `{"until": {"role:admin": "never"}}`},
		{name: "move their own end", route: "POST /api/users/bob", body: `{"until": {"role:admin": "61m"}}`},
		{name: "move another's end", route: "POST /api/users/longer", body: `{"until": {"role:admin": "3h"}}`},
		{name: "give the role for good", route: "POST /api/users/guest", body: `{"roles": ["admin"]}`},
		{name: "give the role for longer", route: "POST /api/users/guest", body: `{"roles": ["admin"], "until": {"role:admin": "2h"}}`},
		{name: "create an admin", route: "PUT /api/users/kim", body: `{"roles": ["admin"]}`},
		{name: "enable an admin", route: "POST /api/users/dormant", body: `{"disabled": false}`},
		{name: "set an admin's password", route: "POST /api/users/alice", body: newPassword},
		{name: "set the password of an admin with a later end", route: "POST /api/users/longer", body: newPassword},
		{name: "change an admin's email", route: "POST /api/users/prepared", body: `{"email": "bob@home.test"}`},
		{name: "make an admin's password link", route: "POST /api/users/alice/password-link"},
		{name: "invite an admin", route: "POST /api/users/prepared/invitation"},
		{name: "reset an admin's factors", route: "DELETE /api/users/alice/factors"},
		{name: "make an admin's token", route: "POST /api/tokens", body: `{"user": "alice", "name": "spare"}`},
		{name: "make a service admin's token", route: "POST /api/tokens", body: `{"user": "robot", "name": "spare"}`},
	} {
		t.Run(call.name, func(t *testing.T) {
			w := worldWithTemporaryAdmin(t)
			method, path, _ := strings.Cut(call.route, " ")
			w.API(w.Token("bob"), call.route, call.body).Expect(403)
			w.SignedIn("bob").Send(method, path, call.body, "Content-Type", "application/json").Expect(403)

			answer := w.API(w.Token("alice"), call.route, call.body)
			Equal(t, "the call succeeds for an admin without an end", answer.StatusCode/100, 2)
		})
	}
}

func TestATemporaryAdminCannotKeepTheRoleThroughThePages(t *testing.T) {
	for name, attempt := range map[string]func(bob *Browser) *Answer{
		"remove their own end": func(bob *Browser) *Answer {
			return bob.Open("/admin/users/bob").Submit("Set the end", "what", "role:admin", "until", "never")
		},
		"edit a user": func(bob *Browser) *Answer {
			return bob.Open("/admin/users/guest").Submit("Save", "roles", "admin")
		},
		"add a holder of the role": func(bob *Browser) *Answer {
			return bob.Open("/admin/roles/admin").Submit("Give the role", "user", "guest")
		},
		"invite an admin": func(bob *Browser) *Answer {
			return bob.Open("/admin/invite").Submit("Invite", "name", "kim", "roles", "admin")
		},
		"import an admin": func(bob *Browser) *Answer {
			return bob.Upload("/admin/import", "name,roles,password_hash\nkim,admin,"+ForeignHash+"\n", nil)
		},
		"export the password hashes": func(bob *Browser) *Answer {
			return bob.Post("/admin/import/export", nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := worldWithTemporaryAdmin(t)
			bob := w.SignedIn("bob")
			attempt(bob).Expect(403)

			w.Administer("404 GET /api/users/kim")
			w.ExpectStatus("guest", "/api/users", 403)
			w.Advance(time.Hour)
			bob.Fetch("/api/users").Expect(403)
		})
	}
}

func TestATemporaryAdminCanDoOrdinaryWork(t *testing.T) {
	w := worldWithTemporaryAdmin(t)
	token := w.Token("bob")
	for _, call := range []adminAPICall{
		{name: "create a user", route: "PUT /api/users/kim", body: `{"groups": ["staff"], "roles": ["reader"]}`},
		{name: "invite a user", route: "POST /api/users/kim/invitation"},
		{name: "set a password", route: "POST /api/users/mallory", body: `{"password": "words that bob chose"}`},
		{name: "change an email", route: "POST /api/users/mallory", body: `{"email": "mallory@example.com"}`},
		{name: "reset factors", route: "DELETE /api/users/mallory/factors"},
		{name: "make a user's token", route: "POST /api/tokens", body: `{"user": "mallory", "name": "script"}`},
		{name: "make their own token", route: "POST /api/tokens", body: `{"name": "script"}`},
		{name: "add a site", route: "PUT /api/sites/blog.test", body: `{"allow": ["group:staff"]}`},
		{name: "give the role as long", route: "POST /api/users/guest", body: `{"roles": ["admin"], "until": {"role:admin": "1h"}}`},
		{name: "make a link for that admin", route: "POST /api/users/guest/password-link"},
		{name: "edit an admin", route: "POST /api/users/alice", body: `{"email": "alice@example.com", "roles": ["admin", "reader"]}`},
		{name: "save their own roles", route: "POST /api/users/bob", body: `{"roles": ["admin", "reader"]}`},
		{name: "disable an admin", route: "POST /api/users/prepared", body: `{"disabled": true}`},
		{name: "shorten their own role", route: "POST /api/users/bob", body: `{"until": {"role:admin": "30m"}}`},
	} {
		answer := w.API(token, call.route, call.body)
		if answer.StatusCode/100 != 2 {
			t.Errorf("%s: got status %d: %s", call.name, answer.StatusCode, answer.Content)
		}
	}
	w.SignedIn("bob").Upload("/admin/import", "name,groups\nlee,staff\n", nil).Expect(200)
	w.Administer("200 GET /api/users/lee")

	w.Advance(30 * time.Minute)
	w.API(token, "GET /api/users", "").Expect(403)
}
