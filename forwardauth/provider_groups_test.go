package forwardauth_test

import (
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// financeID is a group's object id, by which Entra names it in logins.
const financeID = "6f1d2c3b-0a4e-4b5f-8c7d-9e0f1a2b3c4d"

func usesWorkPrefix(p *forwardauth.Provider) {
	p.GroupPrefix = "work-"
}

func addMembersOperation(users ...string) string {
	return `{"op": "add", "path": "members", "value": ` + SCIMMembers(users...) + `}`
}

func removeMembersOperation(users ...string) string {
	return `{"op": "remove", "path": "members", "value": ` + SCIMMembers(users...) + `}`
}

// provisionFinance creates the group "finance" with financeID as its externalId, and returns the SCIM path.
func provisionFinance(w *World, members ...string) string {
	w.Helper()
	body := `{"displayName": "finance", "externalId": "` + financeID + `", "members": ` + SCIMMembers(members...) + `}`
	return "/Groups/" + w.SCIM("work").Call("POST /Groups", body).Expect(201).Field("id")
}

// sitesForGroups adds two sites for each group to the config: allow-NAME.test admits its members, and deny-NAME.test all other users.
func sitesForGroups(groups ...string) Tweak {
	return func(c *forwardauth.Config) {
		for _, group := range groups {
			rules := []string{"group:" + group}
			c.Sites = append(c.Sites,
				forwardauth.Site{Host: "allow-" + group + ".test", Allow: rules},
				forwardauth.Site{Host: "deny-" + group + ".test", Allow: []string{"signed-in"}, Deny: rules})
		}
	}
}

func storedRules(w *World, host, list string) string {
	w.Helper()
	return JsonText(w.Administer("200 GET /api/sites/" + host).JSON()[list])
}

func TestANewGroupPrefixAppliesToSCIMGroupsFromTheReload(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work", usesSCIM), sitesForGroups("admins"))
	sam := provisionSam(w)
	admins := w.SCIM("work").AddGroup("admins", sam)
	w.SCIM("work").AddGroup("contractors", sam)
	w.ExpectStatus(samEmail, "https://allow-admins.test/", 200)

	w = reloadWithOnly(w, idp.As("work", usesSCIM, usesWorkPrefix), sitesForGroups("admins", "work-admins", "work-contractors"))
	w.ExpectStatus(samEmail, "https://allow-admins.test/", 403)
	w.ExpectStatus(samEmail, "https://deny-work-contractors.test/", 403)
	w.ExpectStatus(samEmail, "https://allow-work-admins.test/", 200)

	kim := provisionPerson(w, "kim@example.com", "kim-1")
	w.SCIM("work").Patch(admins, addMembersOperation(kim)).Expect(204)
	w.ExpectStatus("kim@example.com", "https://allow-work-admins.test/", 200)
}

func TestANewGroupPrefixAppliesToLoginGroupsFromTheReload(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"))
	b := loginAt(w, "work")

	w = reloadWithOnly(w, idp.As("work", usesWorkPrefix), sitesForGroups("crew", "work-crew"))
	b.At(w).Open("https://allow-crew.test/").Expect(403)
	b.At(w).Open("https://deny-work-crew.test/").Expect(403)
	b.At(w).Open("https://allow-work-crew.test/").Expect(200)
}

func TestANewGroupPrefixEndsTheOldNameInStoredRules(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"))
	loginAt(w, "work")
	w.Administer(`200 POST ` + samPath + ` {"roles": ["reader@group:crew"]}`)
	storeSiteAllowing(w, "crew.test", "group:crew")
	forStaff := storeSiteAllowing(w, "staff.test", "group:staff")
	notForStaff := storeSiteDenying(w, "others.test", "group:staff")

	w = reloadWithOnly(w, idp.As("work", usesWorkPrefix))
	Equal(t, "the rules for a group that was only the provider's", storedRules(w, "crew.test", "allow"), `["user:alice"]`)
	Contains(t, "the deny rules", storedRules(w, "others.test", "deny"), `"group:staff"`, `"group:work-staff"`)
	Equal(t, "the roles bound within the old name", len(readAPIAccount(w, samEmail).Roles), 0)
	w.ExpectStatus("bob", forStaff, 200)
	w.ExpectStatus(samEmail, forStaff, 403)
	w.ExpectStatus(samEmail, notForStaff, 403)
}

func TestAReplicaWithAnotherGroupPrefixCountsTheGroupsOnlyForDenyRules(t *testing.T) {
	idp := samsProvider(t)
	old := NewWorld(t, idp.As("work"), sitesForGroups("crew", "work-crew"))
	loginAt(old, "work")
	token := old.Token(samEmail)
	old.API(token, "GET https://allow-crew.test/", "").Expect(200)

	updated := old.Replica(dropProviders, idp.As("work", usesWorkPrefix))
	Must(t, old.CatchUp(t.Context()))
	for _, host := range []string{"allow-crew.test", "allow-work-crew.test", "deny-crew.test", "deny-work-crew.test"} {
		Equal(t, host+" at the old replica", old.API(token, "GET https://"+host+"/", "").StatusCode, 403)
	}
	old.API(token, "GET "+OtherURL, "").Expect(200)
	updated.API(token, "GET https://allow-work-crew.test/", "").Expect(200)
}

func TestSCIMRemovesAMembershipThatALoginGave(t *testing.T) {
	// SCIM has never listed Sam as a member. The login names the group by its displayName or by its externalId.
	removals := map[string]func(scim SCIMClient, group, sam string) *Answer{
		"remove the member": func(scim SCIMClient, group, sam string) *Answer {
			return scim.Patch(group, removeMembersOperation(sam))
		},
		"remove all members": func(scim SCIMClient, group, _ string) *Answer {
			return scim.Patch(group, `{"op": "remove", "path": "members"}`)
		},
		"replace the members": func(scim SCIMClient, group, _ string) *Answer {
			return scim.Patch(group, `{"op": "replace", "path": "members", "value": `+SCIMMembers(scim.AddUser("kim@example.com"))+`}`)
		},
		"put the group": func(scim SCIMClient, group, _ string) *Answer {
			return scim.Call("PUT "+group, `{"displayName": "finance", "externalId": "`+financeID+`", "members": []}`)
		},
		"delete the group": func(scim SCIMClient, group, _ string) *Answer {
			return scim.Call("DELETE "+group, "")
		},
	}
	for name, remove := range removals {
		for _, claim := range []string{"finance", financeID} {
			t.Run(name+"/"+claim, func(t *testing.T) {
				idp := samsProvider(t)
				idp.Says(Object{"groups": []string{claim}})
				w := NewWorld(t, idp.As("work", usesSCIM))
				site := storeSiteAllowing(w, "finance.test", "group:"+claim)
				sam := provisionSam(w)
				group := provisionFinance(w)
				b := loginAt(w, "work")
				b.Open(site).Expect(200)

				answer := remove(w.SCIM("work"), group, sam)
				Equal(t, "SCIM's request succeeds", answer.StatusCode/100, 2)
				b.Fetch(site).Expect(403)
			})
		}
	}
}

func TestSCIMCreatingAGroupOrAddingOthersRemovesNobody(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work", usesSCIM))
	site := storeSiteAllowing(w, "crew.test", "group:crew")
	provisionSam(w)
	b := loginAt(w, "work")

	group := w.SCIM("work").AddGroup("crew")
	b.Open(site).Expect(200)
	kim := provisionPerson(w, "kim@example.com", "kim-1")
	w.SCIM("work").Patch(group, addMembersOperation(kim)).Expect(204)
	w.SCIM("work").Patch(group, removeMembersOperation(kim)).Expect(204)
	b.Fetch(site).Expect(200)
}

func TestSCIMRemovesASAMLUserFromAGroupThatLoginsNameByID(t *testing.T) {
	idp := NewFakeSAML(t)
	idp.Attributes["groups"] = []string{financeID}
	w := NewWorld(t, idp.As("work", usesSCIM))
	site := storeSiteAllowing(w, "finance.test", "group:"+financeID)
	sam := provisionSam(w)
	group := provisionFinance(w, sam)
	b := idp.SignIn(w.Browser(), "work").Expect(200).Browser
	token := w.Token(samEmail)
	b.Open(site).Expect(200)
	w.API(token, "GET "+site, "").Expect(200)

	w.SCIM("work").Patch(group, removeMembersOperation(sam)).Expect(204)
	b.Fetch(site).Expect(403)
	w.API(token, "GET "+site, "").Expect(403)
}

func TestSCIMMembersMatchARuleThatNamesTheExternalID(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work", usesSCIM), sitesForGroups(financeID))
	provisionFinance(w, provisionSam(w))
	w.ExpectStatus(samEmail, "https://deny-"+financeID+".test/", 403)
	w.ExpectStatus(samEmail, "https://allow-"+financeID+".test/", 200)
}

func TestAnExternalIDBecomesAGroupNameOnceALoginUsesIt(t *testing.T) {
	idp := samsProvider(t)
	idp.Says(Object{"groups": []string{financeID}})
	w := NewWorld(t, idp.As("work", usesSCIM))
	group := provisionFinance(w, provisionPerson(w, "kim@example.com", "kim-1"))
	Equal(t, "the groups while nothing uses the id", readAPIAccount(w, "kim@example.com").Groups, []string{"finance"})

	loginAt(w, "work")
	w.SCIM("work").Patch(group, addMembersOperation(provisionPerson(w, "lee@example.com", "lee-1"))).Expect(204)
	Equal(t, "the groups of a later member", readAPIAccount(w, "lee@example.com").Groups, []string{financeID, "finance"})
}

func TestALoginThatCarriesAGroupsIDAlsoGivesItsDisplayName(t *testing.T) {
	idp := samsProvider(t)
	idp.Says(Object{"groups": []string{financeID}})
	w := NewWorld(t, idp.As("work", usesSCIM), sitesForGroups("finance"))
	provisionFinance(w)
	b := loginAt(w, "work")
	b.Open("https://deny-finance.test/").Expect(403)
	b.Open("https://allow-finance.test/").Expect(200)
}

// scimGroupEndings are the requests after which a SCIM group's name is free.
var scimGroupEndings = map[string]func(scim SCIMClient, group string) *Answer{
	"delete": func(scim SCIMClient, group string) *Answer { return scim.Call("DELETE "+group, "") },
	"rename": func(scim SCIMClient, group string) *Answer { return scim.Set(group, "displayName", "accounts") },
}

func TestANewSCIMGroupInheritsNothingFromAnEarlierOneWithItsName(t *testing.T) {
	for name, end := range scimGroupEndings {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, samsProvider(t).As("work", usesSCIM))
			group := w.SCIM("work").AddGroup("finance")
			site := storeSiteAllowing(w, "finance.test", "group:finance")
			w.Administer(`200 PUT /api/groups/finance/members/guest {}`)
			w.ExpectStatus("guest", site, 200)

			end(w.SCIM("work"), group).Expect(204)
			w.SCIM("work").AddGroup("finance", provisionSam(w))
			w.ExpectStatus(samEmail, site, 403)
			Equal(t, "the stored rules", storedRules(w, "finance.test", "allow"), `["user:alice"]`)
			Lacks(t, "the groups of the member who was added by hand", JsonText(readAPIAccount(w, "guest").Groups), "finance")
		})
	}
}

func TestSCIMCannotEndAGroupThatADenyRuleNames(t *testing.T) {
	for name, end := range scimGroupEndings {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, samsProvider(t).As("work", usesSCIM))
			group := w.SCIM("work").AddGroup("finance", provisionSam(w))
			site := storeSiteDenying(w, "others.test", "group:finance")
			w.Administer(`200 PUT /api/groups/finance/members/guest {}`)

			end(w.SCIM("work"), group).Expect(409)
			w.ExpectStatus(samEmail, site, 403)
			w.ExpectStatus("guest", site, 403)
		})
	}
}

func TestTheSweepRemovesOnlyEmptyProviderGroupsThatNoRuleNames(t *testing.T) {
	idp := samsProvider(t)
	idp.Says(Object{"groups": []string{"allowed", "denied", "unused"}})
	w := NewWorld(t, idp.As("work"))
	loginAt(w, "work")
	storeSiteAllowing(w, "allowed.test", "group:allowed")
	storeSiteDenying(w, "denied.test", "group:denied")
	idp.Says(Object{"groups": []string{"staff"}})
	loginAt(w, "work")

	w.SweepStore()
	w.Administer("404 GET /api/groups/unused", "200 GET /api/groups/allowed", "200 GET /api/groups/denied")
	w.Administer("200 GET /api/audit?action=group.delete").Expect(200, "unused")
}

func TestARoleGivenToAProvidersMemberEndsAtItsEnd(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"), sitesForGroups("crew"))
	b := loginAt(w, "work")
	forReaders := storeSiteAllowing(w, "readers.test", "role:reader@group:crew")
	w.Administer(`200 PUT /api/groups/crew/members/sam@example.com {"roles": ["reader"], "until": "1h"}`)
	end := w.Now().Add(time.Hour).UTC().Format(time.RFC3339)
	Equal(t, "the ends", readAPIAccount(w, samEmail).Until, map[string]string{"role:reader@group:crew": end})
	b.Open(forReaders).Expect(200)

	w.Advance(time.Hour)
	b.Open(forReaders).Expect(403)
	b.Open("https://allow-crew.test/").Expect(200)
}

func TestGivingARoleToAProvidersMemberDoesNotKeepThemInTheGroup(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"), sitesForGroups("crew"))
	loginAt(w, "work")
	w.Administer(`200 PUT /api/groups/crew/members/sam@example.com {"roles": ["reader"], "until": "1h"}`)

	idp.Says(Object{"groups": []string{"staff"}})
	loginAt(w, "work").Open("https://allow-crew.test/").Expect(403)
}

func TestAnEndForAGroupThatAProviderGivesIsRefused(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	w.Administer(`201 PUT /api/users/sam {"email": "sam@example.com", "groups": ["staff", "lab"]}`)
	loginAt(w, "work")
	w.Administer(
		`200 POST /api/users/sam {"until": {"group:lab": "1h"}}`,
		`400 PUT /api/groups/crew/members/sam {"until": "1h"}`,
		`400 POST /api/users/sam {"until": {"group:staff": "1h"}}`,
		`400 POST /api/users/sam {"groups": ["lab", "crew"], "until": {"group:crew": "1h"}}`)
}

func TestSavingAUsersGroupsDoesNotMakeTheProvidersPermanent(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"))
	loginAt(w, "work")
	groups := append(readAPIAccount(w, samEmail).Groups, "lab")
	w.Administer("200 POST " + samPath + " " + JsonText(Object{"groups": groups}))
	Equal(t, "the groups after saving", readAPIAccount(w, samEmail).Groups, []string{"crew", "lab", "staff"})

	idp.Says(Object{"groups": []string{}})
	loginAt(w, "work")
	Equal(t, "the groups after the provider took its own away", readAPIAccount(w, samEmail).Groups, []string{"lab"})
}

func TestSavingAUsersGroupsKeepsOneThatAnAdminGaveAsWell(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"))
	w.Administer(`201 PUT /api/users/sam {"email": "sam@example.com", "groups": ["staff"]}`)
	loginAt(w, "work")
	w.Administer(`200 POST /api/users/sam {"groups": ["staff", "lab"]}`)

	idp.Says(Object{"groups": []string{}})
	loginAt(w, "work")
	Equal(t, "the groups", readAPIAccount(w, "sam").Groups, []string{"lab", "staff"})
}
