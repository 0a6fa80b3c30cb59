package federation_test

import (
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestDirectoryIsAProviderLikeTheOthers(t *testing.T) {
	d := NewFakeDirectory(t)
	w := NewWorld(t, d.As("corp", Allow("group:staff", "user:temp"), func(p *forwardauth.Provider) {
		p.Domains = []string{"example.com"}
		p.GroupPrefix = "corp-"
		p.DefaultRoles = []string{"reader"}
		p.DomainRoles = map[string][]string{"example.com": {"owner"}}
	}))
	d.Add("sam", "staff")
	d.Add("kim", "visitors")
	d.Add("boss", "staff")
	guest := d.Add("temp")
	d.Set(func() { guest.Email = "guest@elsewhere.test" })
	Equal(t, "sam", w.AsPerson("sam").Browser.Me(), "sam@example.com|sam@example.com|corp-staff|owner;reader")
	Equal(t, "the guest", w.AsPerson("temp").Browser.Me(), "corp:temp|||reader")
	w.AsPerson("kim").Expect(403, "may not sign in here")
	w.ExpectAudit("sam@example.com user.create", "kim@example.com login.failed")

	_, err := w.Parts.Directory.Users.Create(t.Context(), FromCommandLine, "chief", forwardauth.UserChange{Email: new("boss@example.com"), Roles: []string{"admin"}})
	Must(t, err)
	w.AsPerson("boss").Browser.Open("/admin/users").Expect(200)
	w.Change("sam@example.com", forwardauth.UserChange{Disabled: new(true)})
	w.AsPerson("sam").Expect(403, "disabled")
}

func TestAccountFollowsTheDirectorysID(t *testing.T) {
	d := NewFakeDirectory(t)
	w := NewWorld(t, d.As("corp"))
	sam := d.Add("sam", "staff")
	d.Set(func() { sam.Email = "" })
	first := w.AsPerson("sam").Browser
	w.Change("corp:sam", forwardauth.UserChange{Roles: []string{"owner"}})

	d.Set(func() { sam.Name = "samuel" })
	w.Recheck("corp")
	Equal(t, "the session after a rename", first.Me(), "corp:sam||staff|owner")
	Equal(t, "by the new name", w.AsPerson("samuel").Browser.Me(), "corp:sam||staff|owner")
	Equal(t, "by the account's name", w.AsPerson("corp:sam").Browser.Me(), "corp:sam||staff|owner")

	heir := d.Add("sam")
	d.Set(func() { heir.Email = "" })
	theirs := w.AsPerson("corp:sam").Browser.Me()
	Lacks(t, "whoever is next called sam", theirs, "corp:sam|", "owner", "staff")
	Equal(t, "by the bare name", w.AsPerson("sam").Browser.Me(), theirs)

	_, err := w.Parts.Directory.Users.Rename(t.Context(), FromCommandLine, directory.Named("corp:sam"), "sammy")
	Must(t, err)
	for _, name := range []string{"sammy", "samuel"} {
		Equal(t, "after a rename here, by "+name, w.AsPerson(name).Browser.Me(), "sammy||staff|owner")
	}
}

func TestReusedAddressDoesNotOpenTheOldAccount(t *testing.T) {
	d := NewFakeDirectory(t)
	w := NewWorld(t, d.As("corp", func(p *forwardauth.Provider) { p.LinkByEmail = true }))
	sam := d.Add("sam")
	w.AsPerson("sam").Expect(200)
	d.Remove(sam)
	d.Add("sam")
	w.AsPerson("sam").Expect(403, "exists already")
	w.AsPerson("sam@example.com").Expect(403, "exists already")
	_, err := w.Parts.Directory.Users.Delete(t.Context(), FromCommandLine, directory.Named("sam@example.com"))
	Must(t, err)
	w.AsPerson("sam").Expect(200)
}

func TestRecheckOfADirectory(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*FakeDirectory, *Person)
		status int
	}{
		"nothing changes":    {func(*FakeDirectory, *Person) {}, 200},
		"removed":            {(*FakeDirectory).Remove, 401},
		"made again":         {func(d *FakeDirectory, sam *Person) { d.Remove(sam); d.Add("sam", "staff") }, 401},
		"no longer admitted": {func(d *FakeDirectory, sam *Person) { d.Set(func() { sam.Groups = nil }) }, 401},
		"an outage":          {func(d *FakeDirectory, _ *Person) { d.SetDown(true) }, 200},
	} {
		t.Run(name, func(t *testing.T) {
			d := NewFakeDirectory(t)
			w := NewWorld(t, d.As("corp", Allow("group:staff"), func(p *forwardauth.Provider) { p.RecheckGrace = forwardauth.Duration(time.Minute) }))
			sam := d.Add("sam", "staff")
			laptop := w.AsPerson("sam").Browser
			phone := w.AsPerson("sam").Browser
			key := NewSecurityKey()
			key.Enrol(phone).Expect(200)
			apiToken := w.Token("sam@example.com")
			c.change(d, sam)
			for range 3 {
				w.Recheck("corp")
				laptop.Fetch("/api/me").Expect(c.status)
				phone.Fetch("/api/me").Expect(c.status)
				w.API(apiToken, "GET /api/me", "").Expect(c.status)
			}
			Equal(t, "the passkey works", key.SignIn(w).StatusCode == 200, c.status == 200)
			Equal(t, "binds", d.Binds(), 2)
		})
	}
}

func TestRecheckRenewsADirectorysGroups(t *testing.T) {
	d := NewFakeDirectory(t)
	w := NewWorld(t, d.As("corp"))
	sam := d.Add("sam", "staff")
	b := w.AsPerson("sam").Browser
	d.Set(func() {
		sam.Groups = []string{"alumni"}
		sam.Email = ""
	})
	w.Recheck("corp")
	Equal(t, "who", b.Me(), "sam@example.com||alumni|")

	// An entry that is restored has its id, and so its account, again.
	d.Remove(sam)
	w.Recheck("corp")
	w.ExpectAudit("provider.withdrawn sam@example.com")
	restored := d.Add("sam", "staff")
	d.Set(func() { restored.ID = sam.ID })
	Equal(t, "who", w.AsPerson("sam").Browser.Me(), "sam@example.com|sam@example.com|staff|")
	b.Fetch("/api/me").Expect(401)
}

func TestSameIDAtAnotherDirectoryIsSomeoneElse(t *testing.T) {
	d := NewFakeDirectory(t)
	w := NewWorld(t, d.As("corp"))
	sam := d.Add("sam")
	d.Set(func() { sam.Email = "" })
	w.AsPerson("sam").Expect(200)
	// Read as ids, names are another directory's; and one of them is sam's old id.
	impostor := d.Add(sam.ID)
	d.Set(func() { impostor.Email = "" })
	moved := w.Replica(func(c *forwardauth.Config) {
		c.Providers = nil
		d.As("corp", func(p *forwardauth.Provider) { p.LDAP.Attributes.ID = "uid" })(c)
	})
	Must(t, w.Engine.Close())
	moved.Recheck("corp")
	moved.ExpectAudit("signed in at another directory")
	moved.AsPerson(sam.ID).Expect(403, "earlier provider")
}
