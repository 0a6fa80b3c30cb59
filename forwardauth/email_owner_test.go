package forwardauth_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// emailFacts is what a user's record says about their address.
type emailFacts struct {
	address  string
	source   string
	provider string
	domain   string
}

func expectEmailFacts(w *World, name string, want emailFacts) {
	w.Helper()
	account := readAPIAccount(w, name)
	got := emailFacts{address: account.Email, source: account.EmailSource, provider: account.EmailProvider, domain: account.Domain}
	Equal(w, "the email of "+name, got, want)
}

// chooseOwnEmail changes a user's address at /account, and confirms it by the mailed link.
func chooseOwnEmail(b *Browser, box *Mailbox, address string) {
	b.Helper()
	b.Open("/account").Submit("Change email", "email", address).Expect(200, "on its way")
	b.Open(box.Await(address, "Confirm").Link()).Submit("Confirm").Expect(200, address)
}

func TestTheRecordSaysThatAnAdminAssertedAnAddress(t *testing.T) {
	w := NewWorld(t)
	expectEmailFacts(w, "alice", emailFacts{address: "alice@example.com", source: "admin", domain: "example.com"})
	expectEmailFacts(w, "guest", emailFacts{})
}

func TestAnInvitedUserStaysDeniedByTheDomainOfTheInvitation(t *testing.T) {
	idp := samsProvider(t)
	idp.Says(Object{"email": "pat@home.test"})
	w := NewWorld(t, idp.As("work"))
	site := storeSiteDenying(w, "denying.test", "domain:agency.example")

	b := acceptAtProvider(w, inviteUser(w, "pat", `{"email": "pat@agency.example"}`))
	b.Open(site).Expect(403)
	loginAt(w, "work").Open(site).Expect(403)
	b.Open(OtherURL).Expect(200)
	expectEmailFacts(w, "pat", emailFacts{address: "pat@agency.example", source: "admin", domain: "agency.example"})
}

func TestAProviderOwnsTheAddressOfALinkedAccountWithAPassword(t *testing.T) {
	for name, passwords := range map[string]bool{"passwords on": true, "passwords off": false} {
		t.Run(name, func(t *testing.T) {
			idp := samsProvider(t)
			w := NewWorld(t, idp.As("work", usesLinkByEmail), func(c *forwardauth.Config) { c.Passwords = &passwords })
			w.MustImport("name,email,password_hash\nsam,sam@example.com," + ForeignHash + "\n")
			oldDomain := storeSiteAllowing(w, "old.test", "domain:example.com")
			newDomain := storeSiteAllowing(w, "new.test", "domain:spinoff.test")
			loginAt(w, "work").Open(oldDomain).Expect(200)

			idp.Says(Object{"email": "sam@spinoff.test"})
			b := loginAt(w, "work")
			b.Open(oldDomain).Expect(403)
			b.Open(newDomain).Expect(200)
			want := emailFacts{address: "sam@spinoff.test", source: "provider", provider: "work", domain: "spinoff.test"}
			expectEmailFacts(w, "sam", want)
		})
	}
}

func TestDenyRulesSeeTheDomainThatAnAdminAssertedUntilAnAdminChangesIt(t *testing.T) {
	for name, change := range map[string]string{
		"confirming the address": `{"confirm_email": true}`,
		"setting another":        `{"email": "sam@third.test"}`,
	} {
		t.Run(name, func(t *testing.T) {
			idp := samsProvider(t)
			w := NewWorld(t, idp.As("work"))
			w.Administer(`201 PUT /api/users/sam {"email": "sam@example.com"}`)
			site := storeSiteDenying(w, "denying.test", "domain:example.com")
			loginAt(w, "work")

			idp.Says(Object{"email": "sam@spinoff.test"})
			loginAt(w, "work").Open(site).Expect(403)
			w.Administer("200 POST /api/users/sam " + change)
			w.ExpectStatus("sam", site, 200)
		})
	}
}

func TestAProviderOwnsTheAddressOfAnAccountThatHadNone(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	acceptAtProvider(w, inviteUser(w, "kim", "{}"))
	expectEmailFacts(w, "kim", emailFacts{address: samEmail, source: "provider", provider: "work", domain: "example.com"})
}

func TestALoginDoesNotChangeAnAddressThatAnAdminSet(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	loginAt(w, "work")
	w.Administer("200 POST " + samPath + ` {"email": "sam@agency.example"}`)
	loginAt(w, "work")
	expectEmailFacts(w, samEmail, emailFacts{address: "sam@agency.example", source: "admin", domain: "agency.example"})
}

func TestOnlyTheOwningProviderChangesAnAddressUntilItLeavesTheConfig(t *testing.T) {
	work := samsProvider(t)
	home := samsProvider(t)
	w := NewWorld(t, work.As("work"), home.As("home", usesLinkByEmail))
	loginAt(w, "work")
	loginAt(w, "home")
	ownedByHome := emailFacts{address: samEmail, source: "provider", provider: "home", domain: "example.com"}
	expectEmailFacts(w, samEmail, ownedByHome)

	work.Says(Object{"email": "sam@spinoff.test"})
	loginAt(w, "work")
	expectEmailFacts(w, samEmail, ownedByHome)

	w = reloadWithOnly(w, work.As("work"))
	loginAt(w, "work")
	expectEmailFacts(w, samEmail, emailFacts{address: "sam@spinoff.test", source: "provider", provider: "work", domain: "spinoff.test"})
}

func TestAProviderNeverTakesOverAnAddressThatTheUserChose(t *testing.T) {
	idp := samsProvider(t)
	box := NewMailbox(t)
	w := NewWorld(t, idp.As("work"), box.Use)
	acceptAtProvider(w, inviteUser(w, "pat", `{"email": "pat@agency.example"}`))
	w.Change("pat", forwardauth.UserChange{Email: new("pat@agency.example"), Password: new(GoodPassword)})
	chooseOwnEmail(w.SignedIn("pat"), box, "pat@home.test")

	for _, address := range []string{"pat@home.test", "pat@spinoff.test"} {
		idp.Says(Object{"email": address})
		loginAt(w, "work")
		expectEmailFacts(w, "pat", emailFacts{address: "pat@home.test", source: "user", domain: "agency.example"})
	}
}

func TestAUserCannotChangeAnAddressThatAProviderOwns(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"), NewMailbox(t).Use)
	loginAt(w, "work")
	giveSamAPassword(w)
	w.SignedIn(samEmail).Post("/account/new-email", Form("email", "sam@home.test")).Expect(403)
}

func TestAnAdminConfirmsAnAddressThatAUserChose(t *testing.T) {
	box := NewMailbox(t)
	w := NewWorld(t, box.Use)
	oldDomain := storeSiteAllowing(w, "old.test", "domain:example.com")
	newDomain := storeSiteAllowing(w, "new.test", "domain:home.test")
	chooseOwnEmail(w.SignedIn("bob"), box, "bob@home.test")

	// Saving the record as it was read confirms nothing.
	w.Administer(`200 POST /api/users/bob {"email": "bob@home.test"}`)
	w.ExpectStatus("bob", oldDomain, 200)
	w.ExpectStatus("bob", newDomain, 403)
	expectEmailFacts(w, "bob", emailFacts{address: "bob@home.test", source: "user", domain: "example.com"})

	w.API(w.Token("bob"), "POST /api/users/bob", `{"confirm_email": true}`).Expect(403)
	w.Administer(`200 POST /api/users/bob {"confirm_email": true}`)
	w.ExpectStatus("bob", oldDomain, 403)
	w.ExpectStatus("bob", newDomain, 200)
	expectEmailFacts(w, "bob", emailFacts{address: "bob@home.test", source: "admin", domain: "home.test"})
}
