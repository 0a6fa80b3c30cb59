package directory_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestAnOldFormChangesNothing(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	admin := w.Token("alice")
	for _, c := range []struct{ api, page, field, value, remove string }{
		{"/api/sites/blog.test", "/admin/sites/blog.test", "deny", "user:mallory", "Remove this site"},
		{"/api/apps/job", "/admin/apps/job", "deny", "user:mallory", "Remove this app"},
		{"/api/roles/editor", "/admin/roles/editor", "permissions", "post/editor/update", "Remove this role"},
		{"/api/groups/ops", "/admin/groups/ops", "description", "On call", "Remove this group"},
		{"/api/orgs/acme", "/admin/orgs/acme", "description", "Acme Ltd", "Remove this organisation"},
		{"/api/users/kim", "/admin/users/kim", "groups", "kids", "Remove this user"},
	} {
		w.API(admin, "PUT "+c.api, "{}").Expect(201)
		old := b.Open(c.page)
		b.Open(c.page).Submit("Save", c.field, c.value).Expect(200, "Saved")
		conflict := old.Submit("Save").Expect(409, "has changed since")
		old.Submit(c.remove).Expect(409, "has changed since")
		w.API(admin, "GET "+c.api, "").Expect(200, c.value)
		conflict.Submit("Save").Expect(200, "Saved")
	}
}

func TestATypoIsNoWayRoundAConflict(t *testing.T) {
	w := NewWorld(t)
	old := w.SignedIn("alice").Open("/admin/users/bob")
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	old.Submit("Save", "email", "bob").Expect(400).Submit("Save", "email", "").Expect(409)
}

func TestAnOldPageDoesNotActOnANamesake(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	admin := w.Token("alice")
	w.API(admin, "PUT /api/users/kim", "{}").Expect(201)
	old := b.Open("/admin/users/kim")
	w.API(admin, "DELETE /api/users/kim", "").Expect(204)
	w.API(admin, "PUT /api/users/kim", "{}").Expect(201)
	for _, button := range []string{"Save", "Make a link", "Create token", "Remove this user"} {
		old.Submit(button, "name", "x").Expect(409, "has changed since")
	}
}

func TestIfMatch(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	other := w.Replica()
	changes := map[string]string{
		"/api/sites/blog.test": `{"deny": ["user:bob"]}`, "/api/apps/job": `{"scopes": ["x"]}`, "/api/roles/editor": `{"permissions": ["a/b/c"]}`,
		"/api/groups/ops": `{"description": "x"}`, "/api/users/kim": `{"disabled": true}`,
	}
	for path := range changes {
		w.API(admin, "PUT "+path, "{}").Expect(201)
	}
	changes["/api/tokens/"+w.API(admin, "POST /api/tokens", `{"name": "x"}`).Field("id")] = `{"hosts": ["a.test"]}`
	for path, change := range changes {
		send := func(to *World, method, body, tag string) *Answer {
			return to.Browser().Send(method, path, body, "Authorization", "Bearer "+admin, "If-Match", tag)
		}
		old := w.API(admin, "GET "+path, "").Expect(200).Header.Get("ETag")
		fresh := send(w, "POST", change, `"another", W/`+old).Expect(200).Header.Get("ETag")
		// At once, so before the other server would have heard of it.
		send(other, "POST", "{}", old).Expect(412, "has changed since")
		send(other, "DELETE", "", old).Expect(412)
		send(other, "POST", "{}", "").Expect(412)
		send(other, "POST", "{}", "*").Expect(200)
		send(other, "DELETE", "", fresh).Expect(204)
	}
}
