package admin_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestPagesWarnOfLikelyMistakes(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "*.corp.test", Allow: []string{"signed-in"}, SecondFactor: true})
		c.Apps = append(c.Apps, forwardauth.App{Name: "copied", Allow: []string{"signed-in"}, Secret: "$pbkdf2-sha512$310000$c2FsdA$ZGlnZXN0"})
	})
	token := w.Token("alice")
	w.API(token, "PUT /api/sites/git.corp.test", `{"allow": ["signed-in"], "paths": [{"regex": "^/admin", "allow": ["role:admin"]}]}`)
	created := w.API(token, "PUT /api/users/lead", `{"groups": ["x"], "roles": ["admin@group:x"]}`).Expect(201)
	Contains(t, "the API's warnings", created.Warnings(), "gives no admin rights")

	alice := w.SignedIn("alice")
	alice.Open("/admin/sites/git.corp.test").Expect(200, "must match the whole path", "inherits nothing from *.corp.test")
	alice.Open("/admin/apps/copied").Expect(200, "looks like a hash")
	alice.Open("/admin/users/lead").Expect(200, "gives no admin rights")
	alice.Open("/admin").Expect(200, "must match the whole path", "inherits nothing from *.corp.test", "looks like a hash")
	w.ExpectLog("looks like a hash")
}
