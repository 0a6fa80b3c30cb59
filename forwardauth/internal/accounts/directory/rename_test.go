package directory_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// rename returns all that the command line would say.
func rename(w *World, from, to string) (said string) {
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		warnings, err := admin.RenameUser(ctx, from, to)
		said = fmt.Sprintf("%s error: %v", strings.Join(warnings, "\n"), err)
		return nil
	})
	return said
}

func TestRenameCarriesStoredRules(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/apps/job {"allow": ["user:Bob", "user:rob"], "deny": ["user:bob"]}`,
		`201 PUT /api/sites/blog.test {"allow": ["signed-in"], "paths": [{"prefix": "/his", "allow": ["user:bob"]},
			{"prefix": "/only", "require": ["user:bob"]}, {"prefix": "/never", "deny": ["user:bob"]}]}`)
	held := w.Token("bob")
	b := w.OnWiki("bob")
	Contains(t, "the answer", rename(w, "BOB", "Rob"), "error: <nil>")
	w.Administer("404 GET /api/users/bob", "201 PUT /api/users/bob")
	for path, status := range map[string][2]int{"/his": {200, 403}, "/only": {200, 403}, "/never": {403, 200}} {
		w.API(held, "GET https://blog.test"+path, "").Expect(status[0])
		w.ExpectStatus("bob", "https://blog.test"+path, status[1])
	}
	w.Administer("200 GET /api/apps/job").Expect(200, `"allow":["user:rob"]`, `"deny":["user:rob"]`)
	b.Fetch(WikiURL).Expect(401)
	w.SignedIn("rob").Open(WikiURL).Expect(200, "hello Rob")
	w.ExpectAudit(`user.rename Rob was "bob"`, `site.update blog.test the user "bob" is now "rob"`)

	Contains(t, "a change of case", rename(w, "rob", "ROB"), "error: <nil>")
	w.API(held, "GET https://blog.test/his", "").Expect(200, "hello ROB")
}

func TestRenameIsRefusedIfItWouldGain(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["user:heir"], "deny": ["user:mallory"]}`)
	for names, why := range map[[2]string]string{
		{"mallory", "mal"}: "no longer stop them: deny user:mallory in the site wiki.example.com (config file)",
		{"bob", "Heir"}:    "inherit rules that were written for another heir: allow user:heir in the site blog.test",
		{"bob", "ALICE"}:   "already exists", {"bob", "bob"}: "already exists", {"nobody", "x"}: "no user",
		{"bob", "a b"}: "User name", {"bob", " x"}: "User name", {"bob", "x;group:staff"}: "looks like two",
	} {
		Contains(t, names[1], rename(w, names[0], names[1]), why)
	}
	w.Administer("200 GET /api/users/bob", "200 GET /api/sites/blog.test").Expect(200, `"deny":["user:mallory"]`)

	w = w.Reload(func(c *forwardauth.Config) { c.Sites[0].Deny = []string{"user:mallory", "user:mal"} })
	Contains(t, "with both names denied", rename(w, "mallory", "mal"), "error: <nil>")
	w.ExpectStatus("mal", WikiURL, 403)
}

func TestRenameTellsAPathsMethodsApart(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "shop.test", Allow: []string{"signed-in"}, Paths: []forwardauth.Path{
			{Prefix: "/till", Methods: []string{"POST"}, Deny: []string{"user:guest"}},
			{Prefix: "/till", Methods: []string{"GET"}, Deny: []string{"user:kim"}},
		}})
	})
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["signed-in"], "paths": [
		{"prefix": "/drafts", "methods": ["GET"], "allow": ["user:bob"]}, {"prefix": "/drafts", "methods": ["POST"], "allow": ["user:heir"]}]}`)
	Contains(t, "a reader who would write", rename(w, "bob", "heir"), "inherit rules that were written for another heir")
	Contains(t, "one who would slip a deny", rename(w, "guest", "kim"), "no longer stop them")
}

func TestRenameSaysWhatCannotFollow(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.ClientCertificates = &forwardauth.ClientCertificates{}
		c.Sites = append(c.Sites, forwardauth.Site{Host: "old.test", Allow: []string{"user:guest"}}, forwardauth.Site{Host: "new.test", Allow: []string{"user:kim"}})
	})
	Contains(t, "the warnings", rename(w, "guest", "kim"), "next named guest: allow user:guest in the site old.test (config file)",
		"now hold for them: allow user:kim in the site new.test", "client certificate", "subject: username", "Remote-User", "error: <nil>")
}
