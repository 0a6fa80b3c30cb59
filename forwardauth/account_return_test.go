package forwardauth_test

import (
	"context"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// worldWhereSCIMDeletedSam has an account with a provider link and a password, which stays after SCIM deleted it.
func worldWhereSCIMDeletedSam(t *testing.T, externalID string) *World {
	w := NewWorld(t, samsProvider(t).As("work", usesSCIM))
	sam := provisionPerson(w, samEmail, externalID)
	loginAt(w, "work")
	giveSamAPassword(w)
	w.SignedIn(samEmail)
	w.SCIM("work").Call("DELETE "+sam, "").Expect(204)
	return w
}

func TestSCIMDoesNotGiveADeletedPersonsAccountToAnother(t *testing.T) {
	for name, ids := range map[string]struct{ before, after string }{
		"another externalId":        {before: "sam-1", after: "someone-else"},
		"no externalId now":         {before: "sam-1", after: ""},
		"no externalId at any time": {before: "", after: ""},
	} {
		t.Run(name, func(t *testing.T) {
			w := worldWhereSCIMDeletedSam(t, ids.before)
			person := Object{"userName": samEmail, "externalId": ids.after, "emails": []Object{{"value": samEmail}}}
			answer := w.SCIM("work").Call("POST /Users", JsonText(person))
			Equal(t, "who signs in with the old password", signedInName(w.Browser().Guess(samEmail, GoodPassword).Browser), "")
			answer.Expect(409, samEmail)
		})
	}
}

func TestSCIMRevivesADeletedAccountForTheSamePerson(t *testing.T) {
	for name, ids := range map[string]struct{ before, after string }{
		"the same externalId":   {before: "employee-7", after: "employee-7"},
		"the subject of a link": {before: "", after: "sam-1"},
	} {
		t.Run(name, func(t *testing.T) {
			w := worldWhereSCIMDeletedSam(t, ids.before)
			provisionPerson(w, samEmail, ids.after)
			Equal(t, "who signs in with the password", signedInName(w.SignedIn(samEmail)), samEmail)
			Equal(t, "who signs in at the provider", signedInName(loginAt(w, "work")), samEmail)
		})
	}
}

func TestADeniedUserStaysDeniedWhenSCIMCreatesThemAgain(t *testing.T) {
	for rule, change := range map[string]string{
		"group:barred":                        `{"groups": ["barred"]}`,
		"org:rivals":                          `{"orgs": ["rivals"]}`,
		"role:reader":                         `{"roles": ["reader"]}`,
		"permission:post:content/viewer/view": `{"roles": ["reader"]}`,
	} {
		t.Run(rule, func(t *testing.T) {
			w := NewWorld(t, samsProvider(t).As("work", usesSCIM))
			sam := provisionSam(w)
			w.Administer("200 POST " + samPath + " " + change)
			denying := storeSiteDenying(w, "denying.test", rule)
			allowing := storeSiteAllowing(w, "allowing.test", rule)
			loginAt(w, "work").Open(denying).Expect(403)

			w.SCIM("work").Call("DELETE "+sam, "").Expect(204)
			provisionSam(w)
			b := loginAt(w, "work")
			b.Open(denying).Expect(403)
			b.Open(allowing).Expect(403)
			b.Open(OtherURL).Expect(200)
		})
	}
}

func TestADeniedUserStaysDeniedAfterARenameAndARemoval(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	site := storeSiteDenying(w, "denying.test", "user:"+samEmail)
	loginAt(w, "work").Open(site).Expect(403)
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		_, err := admin.RenameUser(ctx, samEmail, "sam")
		return err
	})
	w.Administer("204 DELETE /api/users/sam")

	b := loginAt(w, "work")
	b.Open(site).Expect(403)
	b.Open(OtherURL).Expect(200)
}

func TestAUserDeniedByTheDomainThatAnAdminAssertedStaysDeniedAfterARemoval(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	site := storeSiteDenying(w, "denying.test", "domain:agency.example")
	acceptAtProvider(w, inviteUser(w, "pat", `{"email": "pat@agency.example"}`))
	w.Administer("204 DELETE /api/users/pat")
	loginAt(w, "work").Open(site).Expect(403)
}

// removeBarredSam puts Sam in a group that a site denies, and removes the account. It returns the site's URL.
func removeBarredSam(w *World, until string) string {
	w.Helper()
	loginAt(w, "work")
	change := Object{"groups": []string{"barred", "lab"}, "until": Object{"group:barred": until}}
	w.Administer("200 POST " + samPath + " " + JsonText(change))
	site := storeSiteDenying(w, "denying.test", "group:barred")
	w.Administer("204 DELETE " + samPath)
	return site
}

func TestALoginInheritsDenialsBySubjectOrEmail(t *testing.T) {
	for name, test := range map[string]struct {
		claims Object
		status int
	}{
		"the same subject": {claims: Object{"email": "new@example.com"}, status: 403},
		"the same email":   {claims: Object{"sub": "sam-2"}, status: 403},
		"someone else":     {claims: Object{"sub": "kim-1", "email": "kim@example.com"}, status: 200},
	} {
		t.Run(name, func(t *testing.T) {
			idp := samsProvider(t)
			w := NewWorld(t, idp.As("work"))
			site := removeBarredSam(w, "never")
			idp.Says(test.claims)
			loginAt(w, "work").Open(site).Expect(test.status)
		})
	}
}

func TestAProvisionedUserInheritsDenialsByExternalIDOrUserName(t *testing.T) {
	for name, test := range map[string]struct {
		userName   string
		externalID string
		status     int
	}{
		"the same externalId": {userName: "kim.lee", externalID: "employee-7", status: 403},
		"the same userName":   {userName: "kim", externalID: "employee-8", status: 403},
		"someone else":        {userName: "lee", externalID: "employee-8", status: 200},
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, samsProvider(t).As("work", usesSCIM))
			kim := w.SCIM("work").AddUser("kim", "externalId", "employee-7")
			w.Administer(`200 POST /api/users/work:kim {"groups": ["barred"]}`)
			site := storeSiteDenying(w, "denying.test", "group:barred")

			w.SCIM("work").Call("DELETE "+kim, "").Expect(204)
			w.SCIM("work").AddUser(test.userName, "externalId", test.externalID)
			w.ExpectStatus("work:"+test.userName, site, test.status)
		})
	}
}

func TestAnInheritedDenialKeepsItsEnd(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	site := removeBarredSam(w, "1h")
	b := loginAt(w, "work")
	b.Open(site).Expect(403)
	w.Advance(time.Hour)
	b.Open(site).Expect(200)
}

func TestAnInheritedDenialSurvivesASecondRemoval(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	site := removeBarredSam(w, "never")
	loginAt(w, "work")
	w.Administer("204 DELETE " + samPath)
	loginAt(w, "work").Open(site).Expect(403)
}

func TestAnAdminLiftsAnInheritedDenial(t *testing.T) {
	for name, call := range map[string]string{
		"lift_denials":           "200 POST " + samPath + ` {"lift_denials": true}`,
		"removal from the group": "204 DELETE /api/groups/barred/members/" + samEmail,
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, samsProvider(t).As("work"))
			site := removeBarredSam(w, "never")
			b := loginAt(w, "work")
			w.Administer("200 POST " + samPath + ` {"display_name": "Sam", "groups": []}`)
			b.Open(site).Expect(403)
			account := readAPIAccount(w, samEmail)
			Equal(t, "the denials", account.Denials, []string{"group:barred"})
			Equal(t, "the groups", account.Groups, []string{"crew", "staff"})

			w.Administer(call)
			b.Open(site).Expect(200)
			Equal(t, "the denials that are left", len(readAPIAccount(w, samEmail).Denials), 0)
		})
	}
}
