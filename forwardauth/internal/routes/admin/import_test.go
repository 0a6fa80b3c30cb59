package admin_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const htpasswd = "kim:" + ForeignHash + "\n"

func TestImportAndExportInThePages(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	form := b.Open("/admin/users").Click("Import and export").Expect(200, "Dry run")
	b.Upload(form.URL, htpasswd, []string{"dry_run"}).Expect(200, "would add 1 user from the htpasswd file", "Choose it again", "knows people by name")
	Equal(t, "users after a dry run", w.Rows("users"), 4)
	b.Upload(form.URL, htpasswd, nil).Expect(200, "Added 1 user")
	b.Upload(form.URL, htpasswd, nil).Expect(200, "Added 0 users", "left alone: 1")

	file := form.Press("Download").Expect(200, "name,email,", "kim,", ForeignHash)
	Equal(t, "the download", file.Header.Get("Content-Disposition"), `attachment; filename="postern-users.csv"`)
	Equal(t, "caching", file.Header.Get("Cache-Control"), "no-store")
	w.ExpectAudit("alice user.create kim", "alice user.import", "alice user.export")
	w.SignedIn("kim")
	Lacks(t, "the log", w.LogText(), ForeignHash)
}

func TestThePageListsAFilesErrors(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	refused := b.Upload("/admin/import", "name,roles\nkim,\nlee,<b>\n"+strings.Repeat("kim,\n", 250), nil).
		Expect(400, "Nothing was imported: the file has 251 errors.", `3Role "<b>"`, "And 51 more")
	Lacks(t, "the page", refused.Content, "<b>", "Added")
	b.Upload("/admin/import", "", nil).Expect(400, "The file")
	b.Post("/admin/import", Form("file", htpasswd)).Expect(400, "multipart")
	Equal(t, "users", w.Rows("users"), 4)
}

func TestOnlyAnUploadMayBeLarge(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	comment := "# " + strings.Repeat("x", 1021) + "\n"
	b.Upload("/admin/import", htpasswd+strings.Repeat(comment, 2<<10), nil).Expect(200, "Added 1 user")
	b.Upload("/admin/import", strings.Repeat(comment, 65<<10), nil).Expect(413, "larger than 64 MB")
	b.Post("/admin/import", Form("file", strings.Repeat(comment, 2<<10))).Expect(413)
}

func TestImportAndExportAreForAdminsWhoJustSignedIn(t *testing.T) {
	w := NewWorld(t)
	try := func(b *Browser, status int, text string, headers ...string) {
		t.Helper()
		b.Upload("/admin/import", htpasswd, nil, headers...).Follow().Expect(status, text)
		Lacks(t, "the answer", b.Post("/admin/import/export", nil, headers...).Follow().Expect(status, text).Content, "$argon2")
	}
	alice := w.SignedIn("alice")
	try(w.Browser(), 200, "Sign in")
	try(w.SignedIn("bob"), 403, "not an admin")
	try(alice, 403, "another site", "Sec-Fetch-Site", "same-site")
	alice.Open("/admin/import/export").Expect(405)
	w.Advance(11 * time.Minute)
	try(alice, 200, "signing in again")
	Equal(t, "users", w.Rows("users"), 4)
	alice.Open("/admin/import").Expect(200, "signing in again").SignIn("alice").Expect(200, "Dry run")
}
