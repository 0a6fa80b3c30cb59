package oauth_test

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func ofType(kind string) func(*forwardauth.Provider) {
	return func(p *forwardauth.Provider) { p.Type = kind }
}

func TestGoogle(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.Says(Object{"groups": nil, "hd": "example.com", "iss": strings.TrimPrefix(idp.URL, "http://")})
	w := NewWorld(t, idp.As("work", ofType("google"), Allow("domain:example.com", "user:friend@mail.test")), idp.As("open", ofType("google")),
		func(c *forwardauth.Config) {
			c.Sites[0].Allow = []string{"domain:example.com", "domain:mail.test", "user:ex@example.com"}
		})
	w.Through("work").Browser.Open(WikiURL).Expect(200, "hello Sam@Example.com")
	Equal(t, "asking for a refresh token", idp.LastAsked("access_type"), "offline")

	idp.Says(Object{"sub": "consumer", "email": "ex@example.com", "hd": nil})
	w.Through("work").Expect(403)
	w.Through("open").Browser.Open(WikiURL).Expect(403, "signed in as open:consumer")
	idp.Says(Object{"hd": "evil.test"})
	w.Through("work").Expect(403)

	idp.Says(Object{"sub": "friend", "email": "friend@mail.test", "hd": nil})
	w.Through("work").Browser.Open(WikiURL).Expect(403, "signed in as friend@mail.test")
	idp.Says(Object{"sub": "gmail", "email": "someone@gmail.com"})
	Equal(t, "a Gmail account", w.Through("open").Browser.Me(), "someone@gmail.com|someone@gmail.com||")
}

func TestConsentIsAskedWhileNoTokenIsHeld(t *testing.T) {
	for _, kind := range []string{"google", "oidc"} {
		t.Run(kind, func(t *testing.T) {
			idp := NewFakeProvider(t)
			idp.Says(Object{"hd": "example.com"})
			if kind == "oidc" {
				idp.Discovery["scopes_supported"] = []string{"offline_access"}
			}
			idp.GivesRefresh = func(asked url.Values) bool { return asked.Get("prompt") == "consent" }
			w := NewWorld(t, idp.As("work", ofType(kind)))
			for range 2 {
				w.Browser().Open(WikiURL+"/deep").Click("Continue with").Expect(200, "hello Sam").ExpectAt(WikiURL + "/deep")
				Equal(t, "with no token", idp.LastAsked("prompt")+" "+idp.LastAsked("login_hint"), "consent Sam@Example.com")
				b := w.Through("work").Browser
				Equal(t, "with one", idp.LastAsked("prompt"), "")
				w.Recheck("work")
				b.Fetch("/api/me").Expect(200)
				idp.Ends("sub", "sam-1")
				w.Recheck("work")
				b.Fetch("/api/me").Expect(401)
			}
			w.Browser().Open("/login/work?again=1").Expect(200, "Your sites")
			Equal(t, "after a new login", idp.LastAsked("prompt")+idp.LastAsked("max_age"), map[string]string{"google": "consent", "oidc": "consent300"}[kind])
			Lacks(t, "the log", w.LogText(), "no refresh token")
			Lacks(t, "the user's page", w.SignedIn("alice").Open("/admin/users/sam@example.com").Expect(200).Content, "no refresh token")
		})
	}
}

func TestNoRefreshTokenIsSaid(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.Discovery["scopes_supported"] = []string{"offline_access"}
	idp.GivesRefresh = func(url.Values) bool { return false }
	w := NewWorld(t, idp.As("work"))
	w.Through("work").Expect(200, "Your sites")
	w.ExpectLog("gave no refresh token", "Sam@Example.com")
	w.SignedIn("alice").Open("/admin/users/sam@example.com").Expect(200, "no refresh token from work")

	off := NewWorld(t, idp.As("work", func(p *forwardauth.Provider) { p.Recheck = forwardauth.Off }))
	off.Through("work").Expect(200, "Your sites")
	Lacks(t, "the log", off.LogText(), "no refresh token")
	idp.Set(func() { Equal(t, "two trips, and then one", idp.Exchanges, 3) })
}

func TestListedScopeThatTheClientLacks(t *testing.T) {
	for unknown, want := range map[string]string{"groups": " offline_access", "offline_access": " groups", "groups offline_access": ""} {
		idp := NewFakeProvider(t)
		idp.Discovery["scopes_supported"] = []string{"groups", "offline_access"}
		idp.UnknownScopes = strings.Fields(unknown)
		w := NewWorld(t, idp.As("work"), idp.As("insisting", func(p *forwardauth.Provider) { p.Scopes = []string{"groups", "offline_access"} }))
		w.Through("work").Expect(200, "Your sites")
		Equal(t, "the scopes without "+unknown, idp.LastAsked("scope"), "openid email profile"+want)
		w.Through("insisting").Expect(403, "invalid_scope")
	}
}

func TestKeycloak(t *testing.T) {
	const path = "/realms/acme/protocol/openid-connect/token"
	idp := NewFakeProvider(t)
	idp.HandleFunc(path, idp.Token)
	idp.Discovery = Object{"scopes_supported": []string{"groups", "offline_access"}, "token_endpoint": idp.URL + path}
	w := NewWorld(t, idp.As("work"))
	b := w.Through("work").Browser
	apiToken := w.Token("sam@example.com")
	Equal(t, "the scopes", idp.LastAsked("scope"), "openid email profile groups")

	// Its session ends overnight, which says nothing of the person.
	idp.Ends("sub", "sam-1")
	w.Recheck("work")
	b.Fetch("/api/me").Expect(401)
	w.API(apiToken, "GET /api/me", "").Expect(200)
	w.Advance(24 * time.Hour)
	w.Recheck("work")
	w.API(apiToken, "GET /api/me", "").Expect(401)
}

func TestGitLab(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.Says(Object{"groups": nil, "groups_direct": []string{"acme"}, "preferred_username": "sam"})
	idp.Userinfo["groups"] = []string{"acme", "acme/platform/ops"}
	w := NewWorld(t, idp.As("gitlab", ofType("gitlab"), Allow("group:acme/platform/ops")))
	Equal(t, "inherited groups", w.Through("gitlab").Browser.Me(), "Sam@Example.com|Sam@Example.com|acme;acme/platform/ops|")
}

// fakeGitHub serves GitHub Enterprise's paths. failing is an API path and page that answers 500.
type fakeGitHub struct {
	*FakeProvider
	emails               []Object
	orgs                 []Object
	failing, tokenError  string
	rateLimited, revoked bool
	nextHost             string
}

func newFakeGitHub(t *testing.T) *fakeGitHub {
	g := &fakeGitHub{
		FakeProvider: NewFakeProvider(t), orgs: []Object{{"login": "Acme"}},
		emails: []Object{{"email": "old@example.com", "verified": true}, {"email": "sam@example.com", "primary": true, "verified": true}},
	}
	g.nextHost = g.URL
	g.HandleFunc("/login/oauth/authorize", g.Authorize)
	g.HandleFunc("POST /login/oauth/access_token", func(w http.ResponseWriter, r *http.Request) {
		// Without an Accept header it answers as a form, and always with status 200.
		answer := Form("access_token", "gho_fake", "token_type", "bearer")
		if g.TakeCode(r) == nil || r.FormValue("client_secret") != "fake-client-secret" || g.tokenError != "" {
			answer = Form("error", cmp.Or(g.tokenError, "bad_verification_code"))
		}
		w.Header().Set("Content-Type", "application/x-www-form-urlencoded; charset=utf-8")
		_, _ = io.WriteString(w, answer.Encode())
	})
	g.HandleFunc("GET /api/v3/", func(w http.ResponseWriter, r *http.Request) {
		team := func(slug string) []Object {
			return []Object{{"name": "Not The Slug", "slug": slug, "organization": Object{"login": "Acme"}}}
		}
		asked := strings.TrimPrefix(r.URL.Path, "/api/v3") + r.FormValue("page")
		if asked == "/user/teams" {
			w.Header().Set("Link", fmt.Sprintf(`<%[1]s/api/v3/user/teams?page=2>; rel="next", <%[1]s/api/v3/user/teams?page=2>; rel="last"`, g.nextHost))
		}
		switch {
		case g.revoked || r.Header.Get("Authorization") != "Bearer gho_fake":
			Reply(w, 401, Object{"message": "Bad credentials"})
		case g.rateLimited:
			Reply(w, 403, Object{"message": "API rate limit exceeded"})
		case asked == g.failing:
			Reply(w, 500, []Object{})
		default:
			Reply(w, 200, Object{
				"/user": Object{"id": 583231, "login": "OctoSam", "email": nil}, "/user/emails": g.emails, "/user/orgs": g.orgs,
				"/user/teams": team("dev"), "/user/teams2": team("ops"),
			}[asked])
		}
	})
	return g
}

func TestGitHub(t *testing.T) {
	g := newFakeGitHub(t)
	w := NewWorld(t, g.As("github", ofType("github"), Allow("group:acme/ops")), g.As("named", ofType("github"), Allow("user:octosam")))
	for cause, spoil := range map[string]func(){
		"incorrect_client_credentials": func() { g.tokenError = "incorrect_client_credentials" },
		"/user/teams: status 500":      func() { g.failing = "/user/teams2" },
		"/user/emails: status 500":     func() { g.failing = "/user/emails" },
		"on another host":              func() { g.nextHost = "http://127.0.0.1:1" },
	} {
		g.Set(spoil)
		w.Through("github").Expect(502)
		w.ExpectLog(cause)
		g.Set(func() {
			g.tokenError = ""
			g.failing = ""
			g.nextHost = g.URL
		})
	}
	g.Set(func() { g.orgs = append(g.orgs, Object{"login": "staff"}, Object{"login": "unclaimed"}) }) // anyone may found them
	b := w.Through("github").Browser
	Equal(t, "the account", b.Me(), "sam@example.com|sam@example.com|acme;acme/dev;acme/ops|")
	Equal(t, "the scopes", g.LastAsked("scope"), "read:org user:email")

	apiToken := w.Token("sam@example.com")
	afterDays := func(spoil func()) *Answer {
		g.Set(spoil)
		w.Recheck("github")
		w.API(apiToken, "GET /api/me", "").Expect(200)
		w.Advance(48 * time.Hour)
		w.Recheck("github")
		return w.API(apiToken, "GET /api/me", "")
	}
	afterDays(func() { g.failing = "/user" }).Expect(200)
	afterDays(func() {
		g.failing = ""
		g.rateLimited = true
	}).Expect(401)

	g.Set(func() { g.rateLimited = false })
	b = w.Through("github").Browser
	g.Set(func() { g.revoked = true })
	w.Recheck("github")
	b.Fetch("/api/me").Expect(401)

	g.Set(func() {
		g.revoked = false
		g.failing = ""
		g.emails[1]["verified"] = false
	})
	Contains(t, "with an unverified primary email", w.Through("named").Browser.Me(), "named:OctoSam||")
}

func TestEntra(t *testing.T) {
	const ours, partner, stranger = "11111111-1111-1111-1111-111111111111", "22222222-2222-2222-2222-222222222222", "33333333-3333-3333-3333-333333333333"
	idp := NewFakeProvider(t)
	graphWorks := true
	idp.Issuer = idp.URL + "/organizations/v2.0"
	idp.Discovery["issuer"] = idp.URL + "/{tenantid}/v2.0"
	idp.HandleFunc("GET /graph/me/transitiveMemberOf", func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !r.URL.Query().Has("$skiptoken"):
			Reply(w, 200, Object{"@odata.nextLink": idp.URL + r.URL.Path + "?$skiptoken=x", "value": []Object{
				{"@odata.type": "#microsoft.graph.group", "id": "g1"}, {"@odata.type": "#microsoft.graph.directoryRole", "id": "role"},
			}})
		case graphWorks:
			Reply(w, 200, Object{"value": []Object{{"@odata.type": "#microsoft.graph.group", "id": "g2"}}})
		default:
			Reply(w, 403, Object{"error": Object{"code": "Authorization_RequestDenied"}})
		}
	})
	from := func(tenant string, claims Object) {
		idp.Says(With(Object{"tid": tenant, "iss": idp.URL + "/" + tenant + "/v2.0"}, claims))
	}
	idp.Says(Object{"oid": "o1", "email": nil, "email_verified": nil, "groups": nil, "preferred_username": "sam@example.com"})
	w := NewWorld(t, idp.As("ms", ofType("entra"), func(p *forwardauth.Provider) {
		p.Tenants = []string{ours, partner}
		p.APIURL = idp.URL + "/graph"
	}),
		func(c *forwardauth.Config) { c.Sites[0].Allow = []string{"domain:example.com"} })

	from(ours, nil)
	w.Through("ms").Browser.Open(WikiURL).Expect(403, "signed in as ms:sam@example.com")
	from(ours, Object{"sub": "pairwise, so it may differ", "email": "sam@example.com"})
	Equal(t, "an email that nobody vouches for", w.Through("ms").Browser.Me(), "ms:sam@example.com|||")
	from(ours, Object{"xms_edov": true, "_claim_names": Object{"groups": "src1"}, "_claim_sources": Object{"src1": Object{"endpoint": "http://127.0.0.1:1"}}})
	Equal(t, "with overage", w.Through("ms").Browser.Me(), "ms:sam@example.com|sam@example.com|g1;g2|")

	from(partner, Object{"xms_edov": false, "preferred_username": "sam@partner.test"})
	Equal(t, "the same oid in another tenant", w.Through("ms").Browser.Me(), "ms:sam@partner.test||g1;g2|")
	from(stranger, nil)
	w.Through("ms").Expect(403, "organisation may not")
	from(stranger, Object{"tid": ours})
	w.Through("ms").Expect(502)
	from(ours, nil)
	idp.Set(func() { graphWorks = false })
	w.Through("ms").Expect(502)
	w.ExpectLog("Microsoft Graph did not list them")

	idp.Set(func() {
		graphWorks = true
		idp.Issuer = idp.URL + "/" + ours + "/v2.0"
		delete(idp.Discovery, "issuer")
	})
	single := NewWorld(t, idp.As("ms", ofType("entra"), func(p *forwardauth.Provider) {
		p.Tenants = []string{ours}
		p.APIURL = idp.URL + "/graph"
	}))
	single.Through("ms").Expect(200, "Your sites")
}

func TestPlainOAuth2(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.HandleFunc("/me", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"data": {"id": 9007199254740993, "handle": "sam", "mail": "sam@example.com", "teams": ["staff"]}}`)
	})
	w := NewWorld(t, idp.As("chat", ofType("oauth2"), Allow("user:9007199254740993"), func(p *forwardauth.Provider) {
		p.Issuer = ""
		p.AuthURL = idp.URL + "/authorize"
		p.TokenURL = idp.URL + "/token"
		p.UserinfoURL = idp.URL + "/me"
		p.GroupPrefix = "chat-"
		p.Claims = forwardauth.Claims{Subject: "data.id", Username: "data.handle", Email: "data.mail", Groups: "data.teams"}
	}))
	Equal(t, "the account", w.Through("chat").Browser.Me(), "chat:sam||chat-staff|")
}
