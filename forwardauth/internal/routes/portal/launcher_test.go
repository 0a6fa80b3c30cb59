package portal_test

import (
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestHomeListsWhatMayBeOpened(t *testing.T) {
	w := NewWorld(t)
	Lacks(t, "bob's", w.SignedIn("bob").Open("/").Expect(200, "wiki.example.com", "grafana").Text(), "api.example.com", "*")
	w.SignedIn("guest").Open("/").Expect(200, "No site is listed")
}

func TestTilesHaveTitlesAndIconsAndCanBeSearched(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = append(c.Sites,
			forwardauth.Site{Host: "git.example.com", Allow: []string{"user:bob"}, Title: "<Forge>", Icon: fileOf(t, drawing)},
			forwardauth.Site{Host: "quiet.example.com", Allow: []string{"user:bob"}, Hidden: true})
	})
	bob := w.SignedIn("bob")
	Lacks(t, "the launcher", bob.Open("/").Expect(200, "<Forge>").Text(), "quiet")
	w.ExpectStatus("bob", "https://quiet.example.com/", 200)
	Lacks(t, "a search", bob.Open("/?q=FORGE").Expect(200, "git.example.com").Text(), "wiki")
	bob.Open("/?q=nothing").Expect(200, "No site matches")

	const icon = "/icons/sites/git.example.com"
	Contains(t, "the launcher", bob.Open("/").Content, icon)
	Contains(t, "the icon's policy", bob.Fetch(icon).Expect(200).Header.Get("Content-Security-Policy"), "sandbox")
	Equal(t, "the icon, for an admin", w.SignedIn("alice").Fetch(icon).Content, drawing)
	w.SignedIn("guest").Fetch(icon).Expect(404)
	w.Browser().Fetch(icon).Expect(303)
	bob.Fetch("/icons/apps/git.example.com").Expect(404)
}

func TestIconsAreUploadedAndOutliveOtherChanges(t *testing.T) {
	w := NewWorld(t)
	alice := w.SignedIn("alice")
	w.Administer(`201 PUT /api/sites/git.example.com {"allow": ["user:bob"]}`, `201 PUT /api/apps/board {"redirect_uris": ["https://board.example.com/in"]}`)
	for _, path := range []string{"/sites/git.example.com", "/apps/board"} {
		upload := func(file string) *Answer { return alice.Upload("/admin"+path+"/icon", file, nil) }
		upload(`<svg xmlns="http://www.w3.org/2000/svg"><script/></svg>`).Expect(400, "no script")
		upload("<html>").Expect(400, "PNG")
		upload(drawing+strings.Repeat(" ", 128<<10)).Expect(400, "128 KB")
		w.SignedIn("bob").Upload("/admin"+path+"/icon", drawing, nil).Expect(403)
		page := upload(drawing).Follow().Expect(200, "Saved").Submit("Save", "title", "Ours").Expect(200, "Saved")
		Equal(t, "the icon", alice.Fetch("/icons"+path).Content, drawing)
		page.Submit("Remove the icon").Expect(200, "Removed")
		alice.Fetch("/icons" + path).Expect(404)
	}
	w.SignedIn("bob").Open("/").Expect(200, "Ours")
	Lacks(t, "the audit log", alice.Open("/admin/audit").Expect(200, "icon: image/svg+xml").Text(), "base64")
	w.Administer(`400 POST /api/sites/git.example.com {"icon": "`+fileOf(t, drawing)+`"}`, `400 POST /api/apps/board {"icon": "https://elsewhere.test/a.png"}`)
}

func TestARequestShowsAsPendingThenDeclined(t *testing.T) {
	w := NewWorld(t)
	guest := w.SignedIn("guest")
	alice := w.SignedIn("alice")
	const asking = "/access?url=https://wiki.example.com/"
	guest.Open(asking).Submit("Send the request")
	guest.Open(asking).Expect(200, "have your request")
	guest.Open("/").Expect(200, "wiki.example.com pending")

	waiting := alice.Open("/admin/requests")
	waiting.Submit("Decline").Expect(200, "Nobody is waiting")
	waiting.Submit("Grant").Expect(404, "no open request")
	guest.Open("/").Expect(200, "wiki.example.com declined")

	guest.Open(asking).Expect(200, "was declined").Submit("Send the request")
	Equal(t, "requests", w.Rows("access_requests"), 1)
	alice.Open("/admin/requests").Submit("Decline")
	w.Advance(8 * 24 * time.Hour)
	Lacks(t, "the launcher a week on", w.SignedIn("guest").Open("/").Text(), "declined")
}

func TestARequestForWhatOnlyAdminsOpenSaysSo(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "panel.example.com", Allow: []string{"role:admin"}})
	})
	w.SignedIn("guest").Open("/access?url=https://panel.example.com/").Submit("Send the request")
	Lacks(t, "the page", w.SignedIn("alice").Open("/admin/requests").Expect(200, "takes the role admin").Text(), "names no group", "Grant")
}
