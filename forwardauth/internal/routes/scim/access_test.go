package scim_test

import (
	"context"
	"fmt"
	"path"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const samsAccount = "/api/users/sam@example.com"

func addSam(client SCIMClient) string {
	client.World.Helper()
	return client.AddUser("sam@example.com", "externalId", "sam-1", "emails", emails("sam@example.com"))
}

func TestSwitchingOffEndsEveryKindOfAccess(t *testing.T) {
	for how, end := range map[string]func(SCIMClient, string){
		"inactive": func(client SCIMClient, user string) { client.Set(user, "active", false).Expect(200) },
		"deleted":  func(client SCIMClient, user string) { client.Call("DELETE "+user, "").Expect(204) },
	} {
		t.Run(how, func(t *testing.T) {
			w, _, client := provisioned(t, func(c *forwardauth.Config) {
				c.Apps[0].Allow = []string{"group:sales"}
				c.Apps[0].Offline = forwardauth.Duration(24 * time.Hour)
			})
			other := w.Replica()
			sam := addSam(client)
			client.AddGroup("sales", sam)
			b := w.Through("work").Browser
			apiToken := w.Token("sam@example.com")
			b.Open(WikiURL).Expect(200)
			online := b.OAuthTokens("openid")
			offline := b.OAuthTokens("openid offline_access")
			for _, at := range []*World{w, other} {
				Must(t, at.CatchUp(t.Context()))
				at.API(apiToken, "GET "+WikiURL, "").Expect(200)
				Equal(t, "the access token", at.IsActive(offline.Field("access_token")), true)
			}

			end(client, sam)
			Must(t, other.CatchUp(t.Context()))
			for _, at := range []*World{w, other} {
				b.At(at).Fetch(WikiURL).Expect(401)
				b.At(at).Fetch("/api/me").Expect(401)
				at.API(apiToken, "GET "+WikiURL, "").Expect(401)
				for _, tokens := range []*Answer{online, offline} {
					Equal(t, "the access token", at.IsActive(tokens.Field("access_token")), false)
					at.Refresh(tokens.Field("refresh_token")).Expect(400, "invalid_grant")
				}
			}
		})
	}
}

func TestSwitchingOnRevivesNothingButTheLogin(t *testing.T) {
	w, _, client := provisioned(t)
	sam := addSam(client)
	b := w.Through("work").Browser
	apiToken := w.Token("sam@example.com")
	client.Set(sam, "active", false).Expect(200)
	w.Through("work").Expect(403, "has switched this account off")
	w.SignedIn("alice").Open("/admin/users/sam@example.com").Expect(200, "has switched them off")
	client.Set(sam, "active", true).Expect(200)
	b.Fetch("/api/me").Expect(401)
	w.API(apiToken, "GET /api/me", "").Expect(401)
	w.Through("work").Expect(200)
}

func TestSomeoneSentAsInactiveNeverSignsIn(t *testing.T) {
	w, _, client := provisioned(t)
	client.AddUser("sam-1", "active", false)
	for range 2 {
		w.Through("work").Expect(403, "has switched this account off")
	}
}

func TestAnAdminsDisablingIsNotUndone(t *testing.T) {
	w, _, client := provisioned(t)
	sam := addSam(client)
	w.Through("work").Expect(200)
	client.Set(sam, "active", false).Expect(200)
	w.Administer(`200 POST ` + samsAccount + ` {"disabled": true}`)
	client.Set(sam, "active", true).Expect(200)
	w.Through("work").Expect(403, "disabled")
	client.Call("DELETE "+sam, "").Expect(204)
	client.Call("GET "+sam, "").Expect(404)
	Equal(t, "the user made again", addSam(client), sam)
	w.Through("work").Expect(403, "disabled")
	w.Administer(`200 POST ` + samsAccount + ` {"disabled": false}`)
	w.Through("work").Expect(200)
}

func TestOnlyTheProviderSwitchesOnWhileItCan(t *testing.T) {
	w, idp, client := provisioned(t)
	client.Set(addSam(client), "active", false).Expect(200)
	w.Administer(`200 POST ` + samsAccount + ` {"disabled": false}`)
	enable := forwardauth.UserChange{Disabled: new(false)}
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		Contains(t, "the refusal", fmt.Sprint(admin.ChangeUser(ctx, "sam@example.com", enable)), "Switch them on there")
		return nil
	})
	w.Through("work").Expect(403, "switched")
	w = w.Reload(func(c *forwardauth.Config) { c.Providers = nil }, idp.As("work"))
	w.Through("work").Expect(403, "switched")
	w.Change("sam@example.com", enable)
	w.Through("work").Expect(200)
}

func TestGroupsCountFromTheNextRequest(t *testing.T) {
	w, idp, client := provisioned(t)
	sam := addSam(client)
	b := w.Through("work").Browser
	group := client.AddGroup("sales")
	b.Open(WikiURL).Expect(403)
	join := `{"op": "add", "path": "members", "value": ` + SCIMMembers(sam) + `}`
	client.Patch(group, join).Expect(204)
	b.Open(WikiURL).Expect(200)
	w.Recheck("work")
	w.Through("work").Browser.Open(WikiURL).Expect(200)

	// Leaving also takes what a login gave, and the roles bound within.
	idp.Says(Object{"groups": []string{"sales"}})
	w.Through("work")
	w.Administer(`200 POST ` + samsAccount + ` {"roles": ["reader", "owner@group:sales"]}`)
	client.Patch(group, `{"op": "remove", "path": "members"}`).Expect(204)
	b.Open(WikiURL).Expect(403)
	client.Patch(group, join).Expect(204)
	Contains(t, "sam", w.Administer("200 GET "+samsAccount).Content, `"roles":["reader"]`)
	w.ExpectAudit("group.update sales -sam@example.com", "group.update sales +sam@example.com")

	// With no token, nobody could take them out.
	apiToken := w.Token("sam@example.com")
	w.API(apiToken, "GET /api/me", "").Expect(200, `"groups":["sales"]`)
	w = w.Reload(func(c *forwardauth.Config) { c.Providers = nil }, idp.As("work"))
	Lacks(t, "sam", w.API(apiToken, "GET /api/me", "").Expect(200).Content, "sales")
}

func TestAGroupThatARuleDeniesKeepsItsName(t *testing.T) {
	w, _, client := provisioned(t, func(c *forwardauth.Config) { c.Sites[1].Deny = []string{"group:temps"} })
	group := client.AddGroup("temps", addSam(client))
	client.Set(group, "displayName", "others").Expect(409, "A rule denies")
	client.Call("DELETE "+group, "").Expect(409, "A rule denies")
	w.ExpectStatus("sam@example.com", OtherURL, 403)
}

func TestAnEmptyGroupOutlivesTheSweepAndABackup(t *testing.T) {
	w, _, client := provisioned(t)
	sam := addSam(client)
	group := client.AddGroup("sales")
	file := t.TempDir() + "/backup"
	client.Set(sam, "active", false).Expect(200)
	Must(t, w.Parts.Installation.Store.Sweep(t.Context(), w.Now(), time.Hour))
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	config := w.Config
	EmptyStore(t, &config)
	Must(t, forwardauth.Restore(t.Context(), config, file, false))
	w = StartWorld(t, config, w.Clock)
	w.Administer("200 GET /api/groups/sales")
	w.SCIM("work").Call("GET "+group, "").Expect(200)
	w.SCIM("work").Call("GET "+sam, "").Expect(200, `"active":false`)
}

func TestATokenReachesOnlyItsOwn(t *testing.T) {
	w, _, client := provisioned(t, NewFakeProvider(t).As("rival", Provisions))
	rival := w.SCIM("rival")
	sam := addSam(client)
	group := client.AddGroup("sales", sam)
	bob := "/Users/" + w.Administer("200 GET /api/users/bob").Field("id")
	for _, target := range []string{sam, bob, group} {
		rival.Call("GET "+target, "").Expect(404)
		rival.Call("PUT "+target, `{"userName": "x", "displayName": "x"}`).Expect(404)
		rival.Set(target, "displayName", "x").Expect(404)
		rival.Call("DELETE "+target, "").Expect(404)
	}
	for _, list := range []string{"/Users", "/Groups", `/Users?filter=id eq "` + path.Base(sam) + `"`, `/Groups?filter=members eq "` + path.Base(sam) + `"`} {
		rival.Call("GET "+list, "").Expect(200, `"totalResults":0`)
	}
	rival.Call("POST /Users", `{"userName": "sam@example.com"}`).Expect(409, "is not this provider's")
	theirs := rival.AddGroup("theirs", sam, bob)
	rival.Call("GET "+theirs, "").Expect(200, `"members":[]`)
	for _, name := range []string{"sales", "staff"} {
		rival.Call("POST /Groups", `{"displayName": "`+name+`"}`).Expect(409)
		rival.Set(theirs, "displayName", name).Expect(409)
	}
	// A local user's name is only a name at the provider.
	rival.Set(rival.AddUser("alice"), "active", false).Expect(200)
	w.Administer("200 GET /api/users/rival:alice")
	w.SignedIn("alice").Open("/admin/users/rival:alice").Expect(200, "switched them off")
}

func TestAGroupPrefixKeepsTheNameAsSent(t *testing.T) {
	w, _, client := provisioned(t, func(c *forwardauth.Config) { c.Providers[0].GroupPrefix = "work-" })
	client.Call("GET "+client.AddGroup("staff", addSam(client)), "").Expect(200, `"displayName":"staff"`)
	Contains(t, "sam", w.Administer("200 GET "+samsAccount).Content, `"groups":["work-staff"]`)
}

func TestATokenMakesNoAdmin(t *testing.T) {
	t.Run("by a role or a group", func(t *testing.T) {
		w, _, client := provisioned(t)
		sam := client.AddUser("sam-1", "roles", []Object{{"value": "admin"}}, "groups", []Object{{"value": "admin"}})
		client.Set(sam, "roles", []Object{{"value": "admin"}}).Expect(200)
		client.AddGroup("admin", sam)
		b := w.Through("work").Browser
		Equal(t, "sam", b.Me(), "Sam@Example.com|Sam@Example.com|admin|")
		b.Fetch("/api/users").Expect(403)
	})
	t.Run("by the address of a prepared one", func(t *testing.T) {
		w, _, client := provisioned(t)
		w.Administer(`201 PUT /api/users/boss {"email": "boss@example.com", "roles": ["admin"]}`)
		client.Call("POST /Users", JsonText(Object{"userName": "sam-1", "emails": emails("boss@example.com")})).Expect(409, "is not this provider's")
		client.Set(client.AddUser("sam-1"), "emails", emails("boss@example.com")).Expect(200)
		Equal(t, "accounts with the address", w.Rows("users WHERE email = 'boss@example.com'"), 1)
		w.Through("work").Browser.Fetch("/api/users").Expect(403)
	})
	t.Run("by pointing one's account at another login", func(t *testing.T) {
		w, idp, client := provisioned(t)
		boss := client.AddUser("boss@example.com", "emails", emails("boss@example.com"))
		w.Administer(`200 POST /api/users/boss@example.com {"roles": ["admin"]}`)
		client.Call("PUT "+boss, JsonText(Object{"userName": "sam@example.com", "externalId": "sam-1", "emails": emails("sam@example.com")})).Expect(200)
		w.Through("work").Expect(403, "not certain that it is yours")
		idp.Says(Object{"email": "boss@example.com"})
		w.Through("work").Browser.Fetch("/api/users").Expect(200)
		// Once linked, the link alone decides.
		client.Set(boss, "externalId", "kim-1").Expect(200)
		idp.Says(Object{"sub": "kim-1", "email": "kim@example.com"})
		w.Through("work").Browser.Fetch("/api/users").Expect(403)
	})
	t.Run("by switching one on again", func(t *testing.T) {
		w, _, client := provisioned(t)
		sam := addSam(client)
		w.Administer(`200 POST ` + samsAccount + ` {"roles": ["admin", "reader"]}`)
		client.Set(sam, "active", false).Expect(200)
		client.Set(sam, "active", true).Expect(200)
		Equal(t, "sam", w.Through("work").Browser.Me(), "sam@example.com|Sam@Example.com||reader")
	})
}

func TestANameThatARuleAdmitsGoesOnlyToItsOwner(t *testing.T) {
	w, _, client := provisioned(t, func(c *forwardauth.Config) { c.Sites[0].Allow = []string{"user:boss@example.com"} })
	client.AddUser("boss@example.com", "externalId", "sam-1", "emails", emails("boss@example.com"))
	w.Through("work").Expect(403, "not certain that it is yours")
}
