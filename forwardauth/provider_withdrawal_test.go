package forwardauth_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// worldWhereTheProviderRefusedSam has an account with a password, which its provider's refusal does not block.
func worldWhereTheProviderRefusedSam(t *testing.T) *World {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work", usesSCIM), sitesForGroups("crew"))
	loginAt(w, "work")
	giveSamAPassword(w)
	loginAt(w, "work")
	idp.Set(func() { idp.RefuseRefresh = "invalid_grant" })
	w.Recheck("work")
	w.ExpectAudit("provider.withdrawn " + samEmail)
	return w
}

func TestAProvidersRefusalLiftsNoDenyRule(t *testing.T) {
	w := worldWhereTheProviderRefusedSam(t)
	b := w.SignedIn(samEmail)
	b.Open("https://deny-crew.test/").Expect(403)
	b.Open("https://allow-crew.test/").Expect(403)
}

func TestARefusedLinkSupportsNoTokenOncePasswordsAreOff(t *testing.T) {
	w := worldWhereTheProviderRefusedSam(t)
	token := w.Token(samEmail)
	w.API(token, "GET /api/me", "").Expect(200)

	w = w.Reload(turnPasswordsOff)
	w.API(token, "GET /api/me", "").Expect(401)
	w = w.Reload(func(c *forwardauth.Config) { c.Passwords = nil })
	w.API(token, "GET /api/me", "").Expect(401)
	w.SignedIn(samEmail)
}

func TestSCIMDoesNotGiveARefusedPersonsAccountToAnother(t *testing.T) {
	w := worldWhereTheProviderRefusedSam(t)
	w.SCIM("work").Call("POST /Users", JsonText(Object{"userName": samEmail, "externalId": "someone-else"})).Expect(409, "refused")
	provisionSam(w)
}

func TestSwitchingPasswordsOffEndsPasskeySessionsAndLinksThatRestOnThem(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	key := NewSecurityKey()
	key.Enrol(w.SignedIn("bob")).Expect(200)
	b := key.SignIn(w).Expect(200).Browser
	link := w.Administer("201 POST /api/users/guest/password-link").Field("url")

	w = w.Reload(turnPasswordsOff).Reload(func(c *forwardauth.Config) { c.Passwords = nil })
	b.At(w).Fetch("/api/me").Expect(401)
	w.Browser().Open(link).Expect(404)
}

func TestAPreparedAccountInheritsTheDenialsOfTheLoginThatClaimsIt(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	site := removeBarredSam(w, "never")
	w.Administer(`201 PUT /api/users/sam {"email": "sam@example.com"}`)
	loginAt(w, "work").Open(site).Expect(403)
}

func TestANewGroupPrefixLiftsNoDenyRuleOfTheConfigFile(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"), sitesForGroups("crew"))
	b := loginAt(w, "work")
	w = reloadWithOnly(w, idp.As("work", usesWorkPrefix), sitesForGroups("crew"))
	b.At(w).Open("https://deny-crew.test/").Expect(403)
	b.At(w).Open("https://allow-crew.test/").Expect(403)
	w.ExpectLog("Write group:work-crew")
}
