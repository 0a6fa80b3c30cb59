package scim_test

import (
	"path"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// expectAccount checks that a browser is signed in to the account of a SCIM user.
func expectAccount(b *Browser, user string) {
	b.Helper()
	b.Fetch("/api/me").Expect(200, path.Base(user))
}

func TestTheAccountThatItMakesIsTheOneThatSignsIn(t *testing.T) {
	for by, sent := range map[string][]any{
		"externalId":           {"someone", "externalId", "sam-1"},
		"userName as subject":  {"sam-1"},
		"userName as address":  {"SAM@example.com"},
		"the verified address": {"someone", "emails", emails("sam@example.com")},
	} {
		t.Run(by, func(t *testing.T) {
			for _, loginFirst := range []bool{false, true} {
				w, _, client := provisioned(t, func(c *forwardauth.Config) { c.Providers[0].DefaultRoles = []string{"reader"} })
				before := w.Rows("users")
				if loginFirst {
					w.Through("work").Expect(200)
				}
				sam := client.AddUser(sent[0].(string), sent[1:]...)
				b := w.Through("work").Browser
				expectAccount(b, sam)
				Contains(t, "sam", b.Me(), "|Sam@Example.com||reader")
				Equal(t, "new users and links", []int{w.Rows("users") - before, w.Rows("identities")}, []int{1, 1})
			}
		})
	}
}

func TestAnUnverifiedAddressFindsNoAccount(t *testing.T) {
	w, idp, client := provisioned(t)
	sam := client.AddUser("sam@example.com", "emails", emails("sam@example.com"))
	idp.Says(Object{"email_verified": false, "preferred_username": "sam@example.com"})
	Lacks(t, "the stranger", w.Through("work").Browser.Fetch("/api/me").Expect(200).Content, path.Base(sam))
}

func TestAllowStillDecidesWhoSignsIn(t *testing.T) {
	w, _, client := provisioned(t, func(c *forwardauth.Config) { c.Providers[0].Allow = []string{"group:sales"} })
	client.AddGroup("sales", addSam(client))
	w.Through("work").Expect(403, "may not sign in here")
}

func TestAnotherProvidersLoginDoesNotClaimIt(t *testing.T) {
	w, _, client := provisioned(t, NewFakeProvider(t).As("rival", Allow("domain:example.com")))
	addSam(client)
	w.Through("rival").Expect(403, "exists already")
}

func TestTwoThatFitOneLoginAreRefused(t *testing.T) {
	w, _, client := provisioned(t)
	client.AddUser("one", "externalId", "sam-1")
	client.AddUser("two", "externalId", "sam-1")
	w.Through("work").Expect(403, "not certain that it is yours")
	w.ExpectLog("several users that fit")
}

func TestAnAddressCountsOnlyWithinDomains(t *testing.T) {
	w, _, client := provisioned(t, func(c *forwardauth.Config) { c.Providers[0].Domains = []string{"example.com"} })
	client.Call("GET "+client.AddUser("kim", "emails", emails("kim@other.test")), "").Expect(200, "kim@other.test")
	Lacks(t, "the account", w.Administer("200 GET /api/users/work:kim").Content, "other.test")
}

func TestALoginWithNoAddressLeavesTheOneThatWasSent(t *testing.T) {
	w, idp, client := provisioned(t)
	addSam(client)
	idp.Says(Object{"email": nil})
	for range 2 {
		Equal(t, "sam", w.Through("work").Browser.Me(), "sam@example.com|sam@example.com||")
	}
}

func TestAnEntraLoginFindsItsAccount(t *testing.T) {
	const tenant, object = "11111111-2222-3333-4444-555555555555", "6f1b8c1e-0d3a-4e7b-9a52-c4d8e2f07a19"
	for by, sent := range map[string][]any{
		"the object id":    {"someone", "externalId", "6F1B8C1E-0D3A-4E7B-9A52-C4D8E2F07A19"},
		"its own defaults": {"Sam.Doe@example.com", "externalId", "sam.doe"},
	} {
		t.Run(by, func(t *testing.T) {
			for _, loginFirst := range []bool{false, true} {
				w, idp, client := provisioned(t, func(c *forwardauth.Config) {
					c.Providers[0].Type = "entra"
					c.Providers[0].Tenants = []string{tenant}
					c.Providers[0].Domains = []string{"example.com"}
					c.Providers[0].APIURL = c.Providers[0].Issuer
				})
				idp.Says(Object{"tid": tenant, "oid": object, "preferred_username": "sam.doe@example.com", "email": nil, "email_verified": nil})
				if loginFirst {
					w.Through("work").Expect(200)
				}
				sam := client.AddUser(sent[0].(string), sent[1:]...)
				expectAccount(w.Through("work").Browser, sam)
			}
		})
	}
}
