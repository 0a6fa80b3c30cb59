package forwardauth_test

import (
	"crypto/x509"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const (
	// samEmail is the address, and so the account name, of the person whom samsProvider signs in.
	samEmail = "sam@example.com"
	samPath  = "/api/users/" + samEmail
)

// samsProvider signs in Sam, with the subject "sam-1" and the groups "staff" and "crew".
// An admin founded "staff", while "crew" is the provider's own group.
func samsProvider(t *testing.T) *FakeProvider {
	idp := NewFakeProvider(t)
	idp.Says(Object{"email": samEmail, "groups": []string{"staff", "crew"}})
	return idp
}

func usesSCIM(p *forwardauth.Provider) {
	Provisions(p)
	p.Domains = []string{"example.com"}
}

func usesLinkByEmail(p *forwardauth.Provider) {
	p.LinkByEmail = true
}

func turnPasswordsOff(c *forwardauth.Config) {
	c.Passwords = new(false)
}

// reloadWithOnly reloads with no providers but those that the tweaks add.
func reloadWithOnly(w *World, tweaks ...Tweak) *World {
	w.Helper()
	return w.Reload(slices.Concat([]Tweak{dropProviders}, tweaks)...)
}

func dropProviders(c *forwardauth.Config) {
	c.Providers = nil
}

// loginAt signs in at a provider, which must succeed.
func loginAt(w *World, provider string) *Browser {
	w.Helper()
	return w.Through(provider).Expect(200, "Your sites").Browser
}

// signedInName returns the name of a browser's user, or "" if nobody is signed in.
func signedInName(b *Browser) string {
	b.Helper()
	answer := b.Fetch("/api/me")
	if answer.StatusCode == http.StatusUnauthorized {
		return ""
	}
	return answer.Expect(200).Field("name")
}

// provisionPerson creates a user over SCIM, whose account is named by their address. It returns the SCIM path.
func provisionPerson(w *World, email, externalID string) string {
	w.Helper()
	return w.SCIM("work").AddUser(email, "externalId", externalID, "emails", []Object{{"value": email}})
}

func provisionSam(w *World) string {
	w.Helper()
	return provisionPerson(w, samEmail, "sam-1")
}

func giveSamAPassword(w *World) {
	w.Helper()
	w.Change(samEmail, forwardauth.UserChange{Password: new(GoodPassword)})
}

// storeSiteAllowing stores a site that admits Alice and whoever matches the rule. It returns the site's URL.
func storeSiteAllowing(w *World, host, rule string) string {
	w.Helper()
	w.Administer("201 PUT /api/sites/" + host + " " + JsonText(Object{"allow": []string{"user:alice", rule}}))
	return "https://" + host + "/"
}

// storeSiteDenying stores a site that admits every user who does not match the rule. It returns the site's URL.
func storeSiteDenying(w *World, host, rule string) string {
	w.Helper()
	w.Administer("201 PUT /api/sites/" + host + " " + JsonText(Object{"allow": []string{"signed-in"}, "deny": []string{rule}}))
	return "https://" + host + "/"
}

// statusByCertificate requests a site that admits every user, with a verified certificate for NAME and NAME@example.com.
func statusByCertificate(t *testing.T, w *World, name string) int {
	request := httptest.NewRequest(http.MethodGet, OtherURL, nil)
	request.TLS.VerifiedChains = [][]*x509.Certificate{{issue(t, name, nil).Leaf}}
	_, status := w.Guarded(request)
	return status
}

func certificatesByEmail(c *forwardauth.Config) {
	c.ClientCertificates = &forwardauth.ClientCertificates{UserFrom: "email"}
}

// apiAccount is a user's record as a client of the API reads it.
type apiAccount struct {
	Email         string            `json:"email"`
	EmailSource   string            `json:"email_source"`
	EmailProvider string            `json:"email_provider"`
	Domain        string            `json:"domain"`
	Groups        []string          `json:"groups"`
	Orgs          []string          `json:"orgs"`
	Roles         []string          `json:"roles"`
	Until         map[string]string `json:"until"`
	State         string            `json:"state"`
	StateReason   string            `json:"state_reason"`
	SignInMethods []string          `json:"sign_in_methods"`
	Denials       []string          `json:"denials"`
}

func readAPIAccount(w *World, name string) apiAccount {
	w.Helper()
	var account apiAccount
	Must(w, json.Unmarshal([]byte(w.Administer("200 GET /api/users/"+name).Content), &account))
	return account
}

func expectAccountState(w *World, name, state, reason string) {
	w.Helper()
	account := readAPIAccount(w, name)
	Equal(w, "the state", account.State, state)
	Equal(w, "the state's reason", account.StateReason, reason)
}

func expectSignInMethods(w *World, name string, methods ...string) {
	w.Helper()
	listed := readAPIAccount(w, name).SignInMethods
	Equal(w, "the sign-in methods of "+name, slices.Sorted(slices.Values(listed)), slices.Sorted(slices.Values(methods)))
}

func TestTheRecordSaysThatAnAccountIsDisabled(t *testing.T) {
	w := NewWorld(t)
	expectAccountState(w, "bob", "active", "")
	w.Administer(`200 POST /api/users/bob {"disabled": true}`)
	expectAccountState(w, "bob", "blocked", "disabled")
	w.Administer(`200 POST /api/users/bob {"disabled": false}`)
	expectAccountState(w, "bob", "active", "")
}

func TestTheRecordSaysThatSCIMDeactivatedOrDeletedAnAccount(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work", usesSCIM))
	sam := provisionSam(w)
	giveSamAPassword(w)

	w.SCIM("work").Set(sam, "active", false).Expect(200)
	expectAccountState(w, samEmail, "blocked", "deactivated")
	w.SCIM("work").Set(sam, "active", true).Expect(200)
	expectAccountState(w, samEmail, "active", "")
	w.SCIM("work").Call("DELETE "+sam, "").Expect(204)
	expectAccountState(w, samEmail, "blocked", "deleted-by-provider")
}

func TestTheRecordListsTheWaysToSignIn(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	expectSignInMethods(w, "bob", "password")
	NewSecurityKey().Enrol(w.SignedIn("bob")).Expect(200)
	expectSignInMethods(w, "bob", "password") // this passkey is a factor of a password account

	w.Administer(`201 PUT /api/users/sam {"email": "sam@example.com"}`)
	expectSignInMethods(w, "sam", "claim")
	loginAt(w, "work")
	expectSignInMethods(w, "sam", "provider")
}

func TestAWithdrawalDeletesAPITokensForGood(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"))
	loginAt(w, "work")
	token := w.Token(samEmail)

	idp.Ends("sub", "sam-1")
	w.Recheck("work")
	w.API(token, "GET "+WikiURL, "").Expect(401)
	expectAccountState(w, samEmail, "blocked", "refused-by-provider")

	loginAt(w, "work").Open(WikiURL).Expect(200)
	w.API(token, "GET "+WikiURL, "").Expect(401)
	expectAccountState(w, samEmail, "active", "")
}

func TestAWithdrawalSparesTheTokensOfAnAccountWithAPassword(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work"))
	loginAt(w, "work")
	giveSamAPassword(w)
	b := loginAt(w, "work")
	token := w.Token(samEmail)

	idp.Ends("sub", "sam-1")
	w.Recheck("work")
	b.Fetch("/api/me").Expect(401)
	w.API(token, "GET "+OtherURL, "").Expect(200)
}

func TestAnAccountIsBlockedWhenItsProviderDoesNotConfirmItInTime(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work", func(p *forwardauth.Provider) { p.RecheckGrace = forwardauth.Duration(time.Hour) }))
	loginAt(w, "work")
	token := w.Token(samEmail)
	idp.Set(func() {
		idp.RefuseRefresh = "server_error"
		idp.RefuseWith = http.StatusInternalServerError
	})
	for range 5 {
		w.API(token, "GET "+WikiURL, "").Expect(200)
		w.Recheck("work")
	}
	w.API(token, "GET "+WikiURL, "").Expect(401)
	expectAccountState(w, samEmail, "blocked", "not-confirmed-by-provider")
}

func TestARecheckWithoutAProfileAppliesAllowToTheLastKnownOne(t *testing.T) {
	for _, test := range []struct {
		allow  string
		status int
	}{
		{allow: "group:managers", status: 401},
		{allow: "domain:elsewhere.test", status: 401},
		{allow: "user:kim@example.com", status: 401},
		{allow: "group:crew", status: 200},
		{allow: "domain:example.com", status: 200},
		{allow: "user:sam@example.com", status: 200},
	} {
		t.Run(test.allow, func(t *testing.T) {
			idp := samsProvider(t)
			idp.Discovery["userinfo_endpoint"] = nil
			idp.RefreshSendsNoID = true
			w := NewWorld(t, idp.As("work"))
			b := loginAt(w, "work")

			w = reloadWithOnly(w, idp.As("work", Allow(test.allow)))
			w.Recheck("work")
			b.At(w).Fetch("/api/me").Expect(test.status)
			if test.status == 401 {
				expectAccountState(w, samEmail, "blocked", "not-allowed-by-provider")
			}
		})
	}
}
