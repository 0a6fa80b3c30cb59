package scim_test

import (
	"context"
	"path"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// linkedBob has a password, and has signed in through the provider too.
func linkedBob(t *testing.T) (*World, *FakeProvider, SCIMClient, *Mailbox) {
	box := NewMailbox(t)
	w, idp, client := provisioned(t, box.Use, func(c *forwardauth.Config) { c.Providers[0].LinkByEmail = true })
	w.Change("bob", forwardauth.UserChange{Email: new("sam@example.com")})
	w.Through("work").Browser.Fetch("/api/me").Expect(200, `"name":"bob"`)
	return w, idp, client, box
}

func TestAnAddressThatSomeoneChoseFindsNoAccount(t *testing.T) {
	w, _, client, box := linkedBob(t)
	w.Change("bob", forwardauth.UserChange{Email: new("bob@example.com")}) // or the provider would own it
	b := w.SignedIn("bob")
	b.Open("/account").Submit("Change email", "email", "boss@example.com")
	b.Open(box.Await("boss@example.com", "Confirm").Link()).Submit("Confirm").Expect(200, "is changed")
	for _, boss := range []Object{{"userName": "Boss@example.com"}, {"userName": "boss", "emails": emails("boss@example.com")}} {
		client.Call("POST /Users", JsonText(boss)).Expect(409)
	}
	expectAccount(b, client.AddUser("boss@example.com", "externalId", "sam-1")) // his login's subject still does
}

func TestSomeoneSwitchedOffCannotResetTheirWayIn(t *testing.T) {
	w, _, client, box := linkedBob(t)
	bob := addSam(client)
	w.Browser().Post("/forgot", Form("username", "bob"))
	link := box.Await("sam@example.com", "Choose").Link()
	client.Set(bob, "emails", emails("thief@example.com")).Expect(200)
	Equal(t, "where a link goes", w.Administer("200 GET /api/users/bob").Field("email"), "sam@example.com")
	client.Set(bob, "active", false).Expect(200)
	w.Browser().Post("/forgot", Form("username", "bob"))
	Equal(t, "links", w.Rows("links"), 0)
	client.Set(bob, "active", true).Expect(200)
	w.Browser().Open(link).Expect(404)
}

func TestLeavingAGroupEndsAnOfflineGrant(t *testing.T) {
	w, _, client := provisioned(t, func(c *forwardauth.Config) {
		c.Apps[0].Allow = []string{"group:sales"}
		c.Apps[0].Offline = forwardauth.Duration(24 * time.Hour)
	})
	sales := client.AddGroup("sales", addSam(client))
	offline := w.Through("work").Browser.OAuthTokens("openid offline_access").Expect(200, "offline_access")
	client.Patch(sales, `{"op": "remove", "path": "members"}`)
	Equal(t, "the access token", w.IsActive(offline.Field("access_token")), false)
	w.Refresh(offline.Field("refresh_token")).Expect(400)
}

func TestProvisioningMovesNoEnd(t *testing.T) {
	w, _, client := provisioned(t)
	sam := addSam(client)
	sales := client.AddGroup("sales")
	w.Administer(`200 POST ` + samsAccount + ` {"groups":["sales"],"roles":["reader","admin"],"until":{"group:sales":"1h","role:reader":"1h"}}`)
	client.Patch(sales, `{"op": "add", "path": "members", "value": `+SCIMMembers(sam)+`}`)
	client.Set(sam, "active", false).Expect(200)
	client.Set(sam, "active", true).Expect(200)
	client.Patch(sales, `{"op": "remove", "path": "members"}`)
	b := w.Through("work").Browser
	Contains(t, "sam", b.Me(), "|sales|reader")
	w.Advance(time.Hour)
	Lacks(t, "sam", b.Me(), "sales", "reader")
	b.Open(WikiURL).Expect(403)
	client.Patch(sales, `{"op": "add", "path": "members", "value": `+SCIMMembers(sam)+`}`)
	b.Open(WikiURL).Expect(200)
}

func TestABackupKeepsWhoIsAwaitedAndWhoIsOff(t *testing.T) {
	w, idp, client := provisioned(t)
	sam := addSam(client)
	gone := client.AddUser("gone", "externalId", "gone-1", "active", false)
	client.AddGroup("sales", sam)
	w.MustImport("name,password_hash\nkim," + ForeignHash + "\n")
	invitation := w.Administer("201 PUT /api/users/lee {}", "201 POST /api/users/lee/invitation").Field("url")
	file := path.Join(t.TempDir(), "backup")
	config := w.Config
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	EmptyStore(t, &config)
	Must(t, forwardauth.Restore(t.Context(), config, file, false))

	w = StartWorld(t, config, w.Clock)
	expectAccount(w.Through("work").Browser.Open(WikiURL).Expect(200).Browser, sam)
	w.SCIM("work").Call("GET "+gone, "").Expect(200, `"active":false`)
	idp.Says(Object{"sub": "gone-1", "email": nil})
	w.Through("work").Expect(403, "switched this account off")
	w.SignedIn("kim")
	w.Browser().Open(invitation).Expect(200, "lee")
}
