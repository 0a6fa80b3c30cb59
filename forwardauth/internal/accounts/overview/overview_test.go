package overview_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestTheOverviewCountsAcrossDaysAndReplicas(t *testing.T) {
	w := NewWorld(t)
	other := w.Replica()
	guest := other.SignedIn("guest")
	guest.Open(WikiURL).Expect(403)
	for range 2 {
		guest.Fetch(WikiURL).Expect(403)
	}
	w.Browser().Guess("bob", "wrong")
	guest.Open("/access?url=" + WikiURL).Submit("Send")
	other.SignedIn("alice").Open("/admin")
	w.SignedIn("alice").Open("/admin").Expect(200, "3 accepted", "1 refused", "3 denied", "guest asks for wiki.example.com", "no second factor alice")

	w.Advance(48 * time.Hour)
	alice := w.SignedIn("alice")
	alice.AddTOTP()
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["group:staf"]}`)
	alice.Open("/admin").Expect(200, w.Now().UTC().Format("2 Jan")+": 0 denied", "3 denied", "Every admin has one", "group:staf")
	alice.Open("/admin/users").Expect(200, "totp", w.Now().UTC().Format("2006-01-02"), "never")
	alice.Open("/admin/audit").Expect(200, "A login as bob failed.", "alice added the site blog.test.")
	guest.At(w).Fetch("/admin").Expect(303)
}

func TestAdminsHearOfRejectedRequestsOnceAnHour(t *testing.T) {
	box := NewMailbox(t)
	provider := NewFakeProvider(t)
	w := NewWorld(t, box.Use, provider.As("work", Allow("domain:corp.test")), func(c *forwardauth.Config) { c.Notify.SMTP.To = []string{"ops@example.com"} })
	alice := w.SignedIn("alice")
	bob := w.SignedIn("bob")
	meet := func(b *Browser, host string, headers ...string) {
		b.Fetch(b.Open("https://"+host+"/").Expect(403).Find(`<img class="beacon" src="([^"]*)"`), headers...).Expect(204)
	}
	meet(w.Browser(), "stranger.example.com")
	meet(bob, "framed.example.com", "Sec-Fetch-Site", "cross-site")
	bob.Fetch("/unlisted?host=wiki.example.com")
	bob.Fetch("/unlisted?host=%3Cb%3E")
	meet(bob, "new.example.com")
	overview := alice.Open("/admin").Expect(200, "bob came to new.example.com", "work not asked")
	Lacks(t, "the overview", overview.Text(), "stranger", "framed", "came to wiki", "<b>")
	Equal(t, "the link", box.Await("ops@example.com", "bob came to").Link(), LoginURL+"/admin/sites?host=new.example.com")

	provider.Says(Object{"email": "kim@other.test"})
	w.Through("work").Expect(403)
	for i := range 150 {
		bob.Fetch(fmt.Sprintf("/unlisted?host=h%d.example.com", i))
	}
	alice.Open("/admin").Expect(200, "kim@other.test was turned away", "work answered")
	Equal(t, "queued within the hour", w.Rows("outbox"), 0)
	w.Advance(time.Hour)
	alice = w.SignedIn("alice")
	overview = alice.Open("/admin")
	box.Await("ops@example.com", "100 rejected requests")

	overview.Click("Invite them").Submit("Invite").Expect(200, "kim", "Their invitation")
	alice.Open("/admin/sites?host=new.example.com").Submit("Add site", "allow", "user:bob")
	Lacks(t, "the overview, once mended", alice.Open("/admin").Text(), "kim@", "new.example.com")
}

func TestTheGateNotesAnUnlistedHostIfItKnowsWhoCame(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	w.OnWiki("bob").Fetch("https://new.example.com/").Expect(403)
	w.SignedIn("alice").Open("/admin").Expect(200, "bob came to new.example.com")
}
