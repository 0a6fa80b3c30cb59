package forwardauth_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func grantsOfflineAccess(c *forwardauth.Config) {
	c.Apps[0].Offline = forwardauth.Duration(90 * 24 * time.Hour)
}

// removeAndRestoreProvider reloads without a provider, and then with it. Both configs have the other tweaks.
func removeAndRestoreProvider(w *World, provider Tweak, others ...Tweak) *World {
	w.Helper()
	w = reloadWithOnly(w, others...)
	return reloadWithOnly(w, append(others, provider)...)
}

func TestRemovingAProviderEndsItsAdminsPasskeySession(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	w.Administer(`201 PUT /api/users/sam {"email": "sam@example.com", "roles": ["admin"], "groups": ["staff"]}`)
	key := NewSecurityKey()
	key.Enrol(loginAt(w, "work")).Expect(200)
	b := key.SignIn(w).Expect(200, "hello sam").Browser
	b.Fetch("/api/users").Expect(200)

	w = reloadWithOnly(w)
	b.At(w).Fetch(WikiURL).Expect(401)
	b.At(w).Fetch("/api/users").Expect(401)
	Equal(t, "who signs in with the passkey", signedInName(key.SignIn(w).Browser), "")
}

func TestRemovingAProviderEndsAPasskeySessionAtAVerifier(t *testing.T) {
	const site = "http://wiki.lab.localhost/"
	var current atomic.Pointer[World]
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(to http.ResponseWriter, r *http.Request) {
		current.Load().Handler.ServeHTTP(to, r)
	}))
	inLab := func(c *forwardauth.Config) {
		c.URL = "http://" + strings.Replace(server.Listener.Addr().String(), "127.0.0.1", "login.lab.localhost", 1)
		c.CookieDomains = []string{"lab.localhost"}
		c.Sites = []forwardauth.Site{{Host: "wiki.lab.localhost", Allow: []string{"signed-in"}}}
	}
	// Sam has no groups, because losing one would outdate the cookie even if the session lived on.
	idp := samsProvider(t)
	idp.Says(Object{"groups": []string{}})
	w := NewWorld(t, inLab, idp.As("work"))
	current.Store(w)
	server.Start()
	t.Cleanup(server.Close)
	verifier := w.Verifier(inLab, func(c *forwardauth.Config) { c.Verifier.Follow = true })
	Must(t, verifier.CatchUp(t.Context()))

	key := NewSecurityKey()
	key.Origin = w.Config.URL
	key.Enrol(loginAt(w, "work")).Expect(200)
	b := w.Browser()
	b.Open(site).Submit("Sign in with a passkey", key.Respond(b, "login")...).Expect(200, "hello sam")
	bob := w.Browser()
	bob.Open(site).SignIn("bob").Expect(200, "hello bob")

	current.Store(reloadWithOnly(w, inLab))
	Must(t, verifier.CatchUp(t.Context()))
	bob.Fetch(site).Expect(200)
	b.Fetch(site).Expect(401)
}

func TestWhatEndedWithAProviderStaysEndedWhenItReturns(t *testing.T) {
	work := samsProvider(t).As("work")
	w := NewWorld(t, work, grantsOfflineAccess, WithMCP)
	b := loginAt(w, "work")
	b.Open(WikiURL).Expect(200)
	offline := b.OAuthTokens("offline_access").Field("refresh_token")
	client := w.RegisterMCP("Editor", MCPCallback)
	mcpAccess, mcpRefresh := client.Tokens(b)
	apiToken := w.Token(samEmail)
	passwordLink := w.Administer("201 POST " + samPath + "/password-link").Field("url")

	w = removeAndRestoreProvider(w, work, grantsOfflineAccess, WithMCP)
	client.World = w
	expectAllEnded := func() {
		t.Helper()
		Equal(t, "the login cookie", b.At(w).Fetch("/api/me").StatusCode, 401)
		Equal(t, "the site cookie", b.At(w).Fetch(WikiURL).StatusCode, 401)
		Equal(t, "the offline refresh token", w.Refresh(offline).StatusCode, 400)
		Equal(t, "the MCP access token", w.API(mcpAccess, "GET "+MCPURL, "").StatusCode, 401)
		Equal(t, "the MCP refresh token", client.Refresh(mcpRefresh).StatusCode, 400)
		Equal(t, "the API token", w.API(apiToken, "GET /api/me", "").StatusCode, 401)
		Equal(t, "the password link", w.Browser().Open(passwordLink).StatusCode, 404)
	}
	expectAllEnded()
	loginAt(w, "work").Open(WikiURL).Expect(200)
	expectAllEnded()
}

func TestRemovingAProviderIsRecorded(t *testing.T) {
	work := samsProvider(t).As("work")
	w := NewWorld(t, work)
	loginAt(w, "work")

	w = reloadWithOnly(w)
	expectAccountState(w, samEmail, "blocked", "provider-removed")
	w.Administer("200 GET /api/audit?action=provider.retire").Expect(200, "provider.retire", "work")

	w = reloadWithOnly(w, work)
	expectAccountState(w, samEmail, "blocked", "provider-removed")
	loginAt(w, "work")
	expectAccountState(w, samEmail, "active", "")
}

func TestACertificateStopsFromAProvidersRemovalUntilTheNextLogin(t *testing.T) {
	work := samsProvider(t).As("work")
	w := NewWorld(t, work, certificatesByEmail)
	loginAt(w, "work")
	Equal(t, "before the removal", statusByCertificate(t, w, "sam"), 200)
	w = reloadWithOnly(w)
	Equal(t, "after the removal", statusByCertificate(t, w, "sam"), 401)
	w = reloadWithOnly(w, work)
	Equal(t, "when the provider is back", statusByCertificate(t, w, "sam"), 401)
	loginAt(w, "work")
	Equal(t, "after a new login", statusByCertificate(t, w, "sam"), 200)
}

func TestAnAccountWithAPasswordLosesOnlyTheRemovedProvidersSessions(t *testing.T) {
	work := samsProvider(t).As("work")
	w := NewWorld(t, work)
	loginAt(w, "work")
	giveSamAPassword(w)
	byProvider := loginAt(w, "work")
	byPassword := w.SignedIn(samEmail)
	token := w.Token(samEmail)

	w = removeAndRestoreProvider(w, work)
	byPassword.At(w).Fetch("/api/me").Expect(200)
	w.API(token, "GET /api/me", "").Expect(200)
	byProvider.At(w).Fetch("/api/me").Expect(401)
}

func TestAnAccountWithAnotherProviderLosesOnlyTheRemovedProvidersSessions(t *testing.T) {
	work := samsProvider(t).As("work")
	home := samsProvider(t).As("home", usesLinkByEmail)
	w := NewWorld(t, work, home)
	byWork := loginAt(w, "work")
	byHome := loginAt(w, "home")
	token := w.Token(samEmail)

	w = reloadWithOnly(w, home)
	byHome.At(w).Fetch("/api/me").Expect(200)
	w.API(token, "GET /api/me", "").Expect(200)
	byWork.At(w).Fetch("/api/me").Expect(401)
}

func TestAPasswordThatIsTurnedOffDoesNotKeepAnAccountWhoseProviderIsRemoved(t *testing.T) {
	home := NewFakeProvider(t).As("home")
	w := NewWorld(t, samsProvider(t).As("work"), home)
	loginAt(w, "work")
	giveSamAPassword(w)
	token := w.Token(samEmail)

	w = reloadWithOnly(w, home, turnPasswordsOff)
	w.API(token, "GET /api/me", "").Expect(401)
	expectAccountState(w, samEmail, "blocked", "provider-removed")
}

func TestARemovedProvidersLoginGroupsCountOnlyForDenyRulesUntilTheNextLogin(t *testing.T) {
	work := samsProvider(t).As("work")
	w := NewWorld(t, work)
	loginAt(w, "work")
	giveSamAPassword(w)
	forCrew := storeSiteAllowing(w, "crew.test", "group:crew")
	notForCrew := storeSiteDenying(w, "others.test", "group:crew")
	w.ExpectStatus(samEmail, forCrew, 200)

	w = reloadWithOnly(w)
	w.ExpectStatus(samEmail, forCrew, 403)
	w.ExpectStatus(samEmail, notForCrew, 403)

	w = reloadWithOnly(w, work)
	w.ExpectStatus(samEmail, forCrew, 403)
	w.ExpectStatus(samEmail, notForCrew, 403)
	loginAt(w, "work")
	w.ExpectStatus(samEmail, forCrew, 200)
}

func TestARemovedProvidersSCIMGroupsCountOnlyForDenyRulesUntilSCIMAddsTheMemberAgain(t *testing.T) {
	work := samsProvider(t).As("work", usesSCIM)
	w := NewWorld(t, work)
	sam := provisionSam(w)
	giveSamAPassword(w)
	group := w.SCIM("work").AddGroup("finance", sam)
	forFinance := storeSiteAllowing(w, "finance.test", "group:finance")
	notForFinance := storeSiteDenying(w, "others.test", "group:finance")
	w.ExpectStatus(samEmail, forFinance, 200)

	w = removeAndRestoreProvider(w, work)
	loginAt(w, "work")
	w.ExpectStatus(samEmail, forFinance, 403)
	w.ExpectStatus(samEmail, notForFinance, 403)
	w.SCIM("work").Patch(group, addMembersOperation(sam)).Expect(204)
	w.ExpectStatus(samEmail, forFinance, 200)
}

func TestRemovingOnlyTheSCIMTokenSuspendsSCIMGroups(t *testing.T) {
	idp := samsProvider(t)
	w := NewWorld(t, idp.As("work", usesSCIM))
	w.SCIM("work").AddGroup("finance", provisionSam(w))
	forFinance := storeSiteAllowing(w, "finance.test", "group:finance")
	notForFinance := storeSiteDenying(w, "others.test", "group:finance")
	b := loginAt(w, "work")

	w = reloadWithOnly(w, idp.As("work"))
	b.At(w).Open(forFinance).Expect(403)
	b.At(w).Open(notForFinance).Expect(403)
	w = reloadWithOnly(w, idp.As("work", usesSCIM))
	b.At(w).Open(forFinance).Expect(200)
}

func TestAReloadThatKeepsAProviderEndsNothing(t *testing.T) {
	work := samsProvider(t).As("work")
	w := NewWorld(t, work)
	b := loginAt(w, "work")
	token := w.Token(samEmail)

	w = reloadWithOnly(w, work)
	b.At(w).Open(WikiURL).Expect(200)
	w.API(token, "GET "+WikiURL, "").Expect(200)
}

func TestACommandWhoseConfigLacksAProviderEndsNothing(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	b := loginAt(w, "work")

	config := w.Config
	dropProviders(&config)
	admin, err := forwardauth.OpenAdmin(t.Context(), config)
	Must(t, err)
	Must(t, admin.AddUser(t.Context(), "kim", forwardauth.UserChange{}))
	Must(t, admin.Close())
	Must(t, w.CatchUp(t.Context()))
	b.Open(WikiURL).Expect(200)
}

func TestAReplicaThatStartsWithoutAProviderEndsItsSessionsAtEveryReplica(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	b := loginAt(w, "work")
	b.Open(WikiURL).Expect(200)
	bob := w.OnWiki("bob")

	w.Replica(dropProviders)
	Must(t, w.CatchUp(t.Context()))
	bob.Fetch(WikiURL).Expect(200)
	b.Fetch(WikiURL).Expect(401)
}

func TestOlderRecordsDoNotReviveARemovedProvidersCredentials(t *testing.T) {
	// Each function copies the store, and returns the function that puts the copy back.
	for name, copyStore := range map[string]func(*World) func(){
		"failover": (*World).Standby,
		"restore": func(w *World) func() {
			file := filepath.Join(w.TempDir(), "backup")
			w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
			return func() { Must(w, forwardauth.Restore(w.Context(), w.Config, file, true)) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			work := samsProvider(t).As("work")
			w := NewWorld(t, work)
			b := loginAt(w, "work")
			bob := w.SignedIn("bob")
			token := w.Token(samEmail)
			putBack := copyStore(w)

			w = reloadWithOnly(w)
			putBack()
			Must(t, w.CatchUp(t.Context()))
			w.API(token, "GET /api/me", "").Expect(401)

			w = reloadWithOnly(w, work)
			bob.At(w).Fetch("/api/me").Expect(200)
			b.At(w).Fetch("/api/me").Expect(401)
			w.API(token, "GET /api/me", "").Expect(401)
		})
	}
}

func TestTurningPasswordsOffEndsPasswordSessionsForGood(t *testing.T) {
	w := NewWorld(t, samsProvider(t).As("work"))
	bob := w.OnWiki("bob")
	sam := loginAt(w, "work")

	w = w.Reload(turnPasswordsOff)
	Equal(t, "while passwords are off", bob.At(w).Fetch(WikiURL).StatusCode, 401)
	w = w.Reload(func(c *forwardauth.Config) { c.Passwords = nil })
	Equal(t, "when they are on again", bob.At(w).Fetch(WikiURL).StatusCode, 401)
	sam.At(w).Open(WikiURL).Expect(200)
	w.OnWiki("bob")
}
