package login_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// These tests are of the places where two features meet.

func rename(w *World, from, to string) {
	w.Helper()
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		_, err := admin.RenameUser(ctx, from, to)
		return err
	})
}

func linksByEmail(p *forwardauth.Provider) { p.LinkByEmail = true }

func nameOf(page *Answer) string { return page.Browser.Fetch("/api/me").Expect(200).Field("name") }

func TestARenamedPersonIsStillTheDirectorys(t *testing.T) {
	w, d := withDirectory(t)
	w.AsPerson("sam")
	rename(w, "sam@example.com", "kim")
	guesser := w.From("198.51.100.7")
	for _, name := range []string{"kim", "sam", "corp:sam", "sam@example.com"} {
		Equal(t, "who is "+name, nameOf(w.AsPerson(name)), "kim")
		guesser.Guess(name, "wrong").Expect(401)
	}
	guesser.Guess("KIM", "wrong").Expect(401)
	guesser.Guess("sam", DirectoryPassword).Expect(429)

	d.Add("kim")
	Equal(t, "the directory's own kim", nameOf(w.AsPerson("kim")), "kim@example.com")
	Equal(t, "sam", nameOf(w.AsPerson("sam")), "kim")
}

func TestALocalAccountRenamedIntoADirectoryTakesNoPassword(t *testing.T) {
	w, d := withDirectory(t)
	rename(w, "bob", "sam")
	w.Browser().Guess("sam", DirectoryPassword).Expect(401)
	w.SignedIn("sam")
	Equal(t, "passwords sent to the directory", d.Binds(), 0)
	Equal(t, "the directory's sam", nameOf(w.AsPerson("corp:sam")), "sam@example.com")
}

func TestALocalPasswordTypedWithAnEmailReachesNoDirectory(t *testing.T) {
	w, d := withDirectory(t)
	w.Change("bob", forwardauth.UserChange{Email: new("sam@example.com")})
	Equal(t, "who", nameOf(w.Browser().Open("/login").SignIn("sam@example.com")), "bob")
	w.Change("guest", forwardauth.UserChange{Email: new("sam@example.com")})
	w.Browser().Guess("sam@example.com", GoodPassword).Expect(401)
	Equal(t, "passwords sent to the directory", d.Binds(), 0)
}

func TestAnInvitationEndsWhenAProviderClaimsTheAccount(t *testing.T) {
	idp := NewFakeProvider(t)
	w, _ := mailingWorld(t, idp.As("work", linksByEmail))
	idp.Says(Object{"email": "kim@example.com"})
	form := w.Browser().Open(inviteKim(w))
	Equal(t, "who came", nameOf(w.Through("work")), "kim")
	form.Submit("Set it and sign in", "password", freshPassword).Expect(404)
}

func TestAPasskeyDoesNotOutliveAProviderThatLinkedByEmail(t *testing.T) {
	idp := NewFakeProvider(t)
	key := NewSecurityKey()
	w, _ := mailingWorld(t, idp.As("work", linksByEmail, func(p *forwardauth.Provider) { p.Recheck = -1 }))
	link := inviteKim(w)
	b := w.Browser()
	b.Open(link).Submit("Create a passkey", key.Respond(b, "invitation "+tokenOf(link))...).Expect(200, "Your sites")
	idp.Says(Object{"email": "kim@example.com"})
	page := w.Through("work")
	page.Browser.Fetch("/api/me").Expect(401) // the passkey is still owed
	key.SignIn(w).Expect(403, "through its provider")
}

func TestOnlyAccountsWithAPasswordAreReset(t *testing.T) {
	d := NewFakeDirectory(t)
	saml := NewFakeSAML(t)
	d.Add("dee")
	w, box := mailingWorld(t, d.As("corp"), saml.As("school"), NewFakeProvider(t).As("work", Provisions))
	w.SCIM("work").AddUser("sent@example.com", "emails", []Object{{"value": "sent@example.com"}})
	w.MustImport("name,email,password_hash\nbare,bare@example.com,\nkim,kim@example.com," + ForeignHash + "\n")
	for _, name := range []string{nameOf(w.AsPerson("dee")), nameOf(saml.SignIn(w.Browser(), "school")), "sent@example.com", "bare"} {
		forget(w.Browser(), name).Expect(200)
	}
	Equal(t, "links", w.Rows("tickets WHERE kind = 'reset link'"), 0)
	forget(w.Browser(), "kim")
	Equal(t, "who", nameOf(w.Browser().Open(box.Await("kim@example.com", "Choose").Link()).Submit("Set it and sign in", "password", freshPassword)), "kim")
	w.Browser().Guess("kim", GoodPassword).Expect(401)
}

func TestAResetEndsOfflineGrantsAndNoAPIToken(t *testing.T) {
	w, box := mailingWorld(t, func(c *forwardauth.Config) { c.Apps[0].Offline = forwardauth.Duration(time.Hour) })
	offline := w.SignedIn("bob").OAuthTokens("openid offline_access").Expect(200, "offline_access")
	apiToken := w.Token("bob")
	forget(w.Browser(), "bob")
	w.Browser().Open(box.Await(bobsEmail, "Choose").Link()).Submit("Set it and sign in", "password", freshPassword).Expect(200, "Your sites")
	w.Refresh(offline.Field("refresh_token")).Expect(400)
	w.API(apiToken, "GET /api/me", "").Expect(200)
}

func TestNoLinkPassesToTheNextHolderOfAName(t *testing.T) {
	for how, free := range map[string]func(*World, string){
		"removed": func(w *World, name string) { w.Administer("204 DELETE /api/users/" + name) },
		"renamed": func(w *World, name string) { rename(w, name, "former-"+name) },
	} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			w, box := mailingWorld(t)
			forget(w.Browser(), "bob")
			w.SignedIn("bob").Open("/account").Submit("Change email", "email", "bob@home.test")
			links := []string{inviteKim(w), box.Await(bobsEmail, "Choose").Link(), box.Await("bob@home.test", "Confirm").Link()}
			free(w, "bob")
			free(w, "kim")
			w.Administer("201 PUT /api/users/kim {}", `201 PUT /api/users/bob {"password":"`+GoodPassword+`"}`)
			b := w.SignedIn("bob")
			for _, link := range links {
				b.Open(link).Expect(404)
			}
		})
	}
}

func TestAnImportedHashHasOneThrottleByNameAndEmail(t *testing.T) {
	w, _ := withDirectory(t)
	w.MustImport("name,email,password_hash\nkim,kim@example.com," + ForeignHash + "\n")
	guesser := w.From("198.51.100.7")
	for _, name := range []string{"kim", "kim@example.com", "KIM", "Kim@example.com", " kim"} {
		guesser.Guess(name, "wrong").Expect(401)
	}
	guesser.Guess("kim", GoodPassword).Expect(429)
	w.API("", "POST /api/login", JsonText(Object{"username": "kim@example.com", "password": GoodPassword})).Expect(200)
	Lacks(t, "the export", w.Export(), ForeignHash)
}

func TestAFirstLoginSpoilsNoResetLink(t *testing.T) {
	w, box := mailingWorld(t)
	w.MustImport("name,email,password_hash\nkim,kim@example.com," + ForeignHash + "\n")
	forget(w.Browser(), "kim")
	w.SignedIn("kim")
	w.Browser().Open(box.Await("kim@example.com", "Choose").Link()).Expect(200)
}

func TestAnAdminsChangeOfEmailIsToldToTheOldAddress(t *testing.T) {
	w, box := mailingWorld(t)
	forget(w.Browser(), "bob")
	link := box.Await(bobsEmail, "Choose").Link()
	w.Administer(`200 POST /api/users/bob {"email":"new@example.com"}`)
	box.Await(bobsEmail, "Your email address was changed")
	w.Browser().Open(link).Expect(404)
}

func TestUsersTextIsNeitherTranslatedNorAFormat(t *testing.T) {
	const odd = `100%s %d <b>"x"`
	w, box := mailingWorld(t, func(c *forwardauth.Config) {
		c.Language, c.Brand.Name, c.Brand.Help, c.Sites[0].Title, c.Sites[1].Title = "de", odd, odd, odd, odd
	}, NewFakeProvider(t).As("work", func(p *forwardauth.Provider) { p.Label = odd }))
	w.Change("bob", forwardauth.UserChange{DisplayName: new("Sign out")})
	b := w.Browser()
	texts := []string{b.Open(WikiURL).Content, b.Open(w.Administer("201 PUT /api/users/kim {}", "201 POST /api/users/kim/invitation").Field("url")).Content, b.Post("/forgot", Form("username", "bob")).Content}
	b.Guess("bob", GoodPassword)
	b.Open("/account").Expect(200, "Abmelden")
	Contains(t, "the account", b.Open("/account").Content, "Sign out")
	texts = append(texts, b.Open("/").Content, b.Open("/account").Content, b.Open(WikiURL+"/admin").Content)
	Lacks(t, "the pages", strings.Join(texts, ""), "%!", "<b>\"")
	mail := box.Await(bobsEmail, odd)
	Contains(t, "the mail", mail.Text, odd)
}

func TestANameStillLinksAfterItsHolderChoseAnotherEmail(t *testing.T) {
	w, box := mailingWorld(t, NewFakeProvider(t).As("work", linksByEmail))
	rename(w, "bob", "sam@example.com")
	b := w.SignedIn("sam@example.com")
	b.Open("/account").Submit("Change email", "email", "bob@home.test")
	b.Open(box.Await("bob@home.test", "Confirm").Link()).Submit("Confirm").Expect(200, "is changed")
	Equal(t, "who came", nameOf(w.Through("work")), "sam@example.com")
}
