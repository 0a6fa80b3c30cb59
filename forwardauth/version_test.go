package forwardauth_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
)

func TestAnOldFormChangesNothing(t *testing.T) {
	w := newWorld(t)
	b, admin := w.signedIn("alice"), w.token("alice")
	for _, c := range []struct{ api, page, field, value, remove string }{
		{"/api/sites/blog.test", "/admin/domains/blog.test", "deny", "user:mallory", "Remove this site"},
		{"/api/apps/job", "/admin/apps/job", "deny", "user:mallory", "Remove this app"},
		{"/api/roles/editor", "/admin/roles/editor", "permissions", "post/editor/update", "Remove this role"},
		{"/api/groups/ops", "/admin/groups/ops", "description", "On call", "Remove this group"},
		{"/api/orgs/acme", "/admin/orgs/acme", "description", "Acme Ltd", "Remove this organisation"},
		{"/api/users/kim", "/admin/users/kim", "groups", "kids", "Remove this user"},
	} {
		w.api(admin, "PUT "+c.api, "{}").expect(201)
		old := b.open(c.page)
		b.open(c.page).submit("Save", c.field, c.value).expect(200, "Saved")
		conflict := old.submit("Save").expect(409, "has changed since")
		old.submit(c.remove).expect(409, "has changed since")
		w.api(admin, "GET "+c.api, "").expect(200, c.value)
		conflict.submit("Save").expect(200, "Saved")
	}
}

func TestATypoIsNoWayRoundAConflict(t *testing.T) {
	w := newWorld(t)
	old := w.signedIn("alice").open("/admin/users/bob")
	w.change("bob", forwardauth.UserChange{Disabled: new(true)})
	old.submit("Save", "email", "bob").expect(400).submit("Save", "email", "").expect(409)
}

func TestAnOldPageDoesNotActOnANamesake(t *testing.T) {
	w := newWorld(t)
	b, admin := w.signedIn("alice"), w.token("alice")
	w.api(admin, "PUT /api/users/kim", "{}").expect(201)
	old := b.open("/admin/users/kim")
	w.api(admin, "DELETE /api/users/kim", "").expect(204)
	w.api(admin, "PUT /api/users/kim", "{}").expect(201)
	for _, button := range []string{"Save", "Make a link", "Create token", "Remove this user"} {
		old.submit(button, "name", "x").expect(409, "has changed since")
	}
}

func TestIfMatch(t *testing.T) {
	w := newWorld(t)
	admin, other := w.token("alice"), w.replica()
	changes := map[string]string{
		"/api/sites/blog.test": `{"deny": ["user:bob"]}`, "/api/apps/job": `{"scopes": ["x"]}`, "/api/roles/editor": `{"permissions": ["a/b/c"]}`,
		"/api/groups/ops": `{"description": "x"}`, "/api/users/kim": `{"disabled": true}`,
	}
	for path := range changes {
		w.api(admin, "PUT "+path, "{}").expect(201)
	}
	changes["/api/tokens/"+w.api(admin, "POST /api/tokens", `{"name": "x"}`).field("id")] = `{"hosts": ["a.test"]}`
	for path, change := range changes {
		send := func(to *world, method, body, tag string) *answer {
			return to.browser().send(method, path, body, "Authorization", "Bearer "+admin, "If-Match", tag)
		}
		old := w.api(admin, "GET "+path, "").expect(200).Header.Get("ETag")
		fresh := send(w, "POST", change, `"another", W/`+old).expect(200).Header.Get("ETag")
		// At once, so before the other server would have heard of it.
		send(other, "POST", "{}", old).expect(412, "has changed since")
		send(other, "DELETE", "", old).expect(412)
		send(other, "POST", "{}", "").expect(412)
		send(other, "POST", "{}", "*").expect(200)
		send(other, "DELETE", "", fresh).expect(204)
	}
}
