package forwardauth_test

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
)

func ofType(kind string) func(*forwardauth.Provider) {
	return func(p *forwardauth.Provider) { p.Type = kind }
}

func TestGoogle(t *testing.T) {
	idp := newFakeProvider(t)
	idp.says(object{"groups": nil, "hd": "example.com", "iss": strings.TrimPrefix(idp.URL, "http://")})
	w := newWorld(t, idp.as("work", ofType("google"), allow("domain:example.com", "user:friend@mail.test")), idp.as("open", ofType("google")),
		func(c *forwardauth.Config) {
			c.Sites[0].Allow = []string{"domain:example.com", "domain:mail.test", "user:ex@example.com"}
		})
	w.through("work").browser.open(wikiURL).expect(200, "hello Sam@Example.com")
	equal(t, "asking for a refresh token", idp.lastAsked("access_type"), "offline")

	idp.says(object{"sub": "consumer", "email": "ex@example.com", "hd": nil})
	w.through("work").expect(403)
	w.through("open").browser.open(wikiURL).expect(403, "signed in as open:consumer")
	idp.says(object{"hd": "evil.test"})
	w.through("work").expect(403)

	idp.says(object{"sub": "friend", "email": "friend@mail.test", "hd": nil})
	w.through("work").browser.open(wikiURL).expect(403, "signed in as friend@mail.test")
	idp.says(object{"sub": "gmail", "email": "someone@gmail.com"})
	equal(t, "a Gmail account", w.through("open").browser.me(), "someone@gmail.com|someone@gmail.com||")
}

func TestConsentIsAskedWhileNoTokenIsHeld(t *testing.T) {
	for _, kind := range []string{"google", "oidc"} {
		t.Run(kind, func(t *testing.T) {
			idp := newFakeProvider(t)
			idp.says(object{"hd": "example.com"})
			if kind == "oidc" {
				idp.discovery["scopes_supported"] = []string{"offline_access"}
			}
			idp.givesRefresh = func(asked url.Values) bool { return asked.Get("prompt") == "consent" }
			w := newWorld(t, idp.as("work", ofType(kind)))
			for range 2 {
				w.browser().open(wikiURL+"/deep").click("Continue with").expect(200, "hello Sam").expectAt(wikiURL + "/deep")
				equal(t, "with no token", idp.lastAsked("prompt")+" "+idp.lastAsked("login_hint"), "consent Sam@Example.com")
				b := w.through("work").browser
				equal(t, "with one", idp.lastAsked("prompt"), "")
				w.recheck("work")
				b.fetch("/api/me").expect(200)
				idp.ends("sub", "sam-1")
				w.recheck("work")
				b.fetch("/api/me").expect(401)
			}
			w.browser().open("/login/work?again=1").expect(200, "Your sites")
			equal(t, "after a new login", idp.lastAsked("prompt")+idp.lastAsked("max_age"), map[string]string{"google": "consent", "oidc": "consent300"}[kind])
			lacks(t, "the log", w.logText(), "no refresh token")
			lacks(t, "the user's page", w.signedIn("alice").open("/admin/users/sam@example.com").expect(200).body, "no refresh token")
		})
	}
}

func TestNoRefreshTokenIsSaid(t *testing.T) {
	idp := newFakeProvider(t)
	idp.discovery["scopes_supported"] = []string{"offline_access"}
	idp.givesRefresh = func(url.Values) bool { return false }
	w := newWorld(t, idp.as("work"))
	w.through("work").expect(200, "Your sites")
	w.expectLog("gave no refresh token", "Sam@Example.com")
	w.signedIn("alice").open("/admin/users/sam@example.com").expect(200, "no refresh token from work")

	off := newWorld(t, idp.as("work", func(p *forwardauth.Provider) { p.Recheck = forwardauth.Off }))
	off.through("work").expect(200, "Your sites")
	lacks(t, "the log", off.logText(), "no refresh token")
	idp.set(func() { equal(t, "two trips, and then one", idp.exchanges, 3) })
}

func TestListedScopeThatTheClientLacks(t *testing.T) {
	for unknown, want := range map[string]string{"groups": " offline_access", "offline_access": " groups", "groups offline_access": ""} {
		idp := newFakeProvider(t)
		idp.discovery["scopes_supported"], idp.unknownScopes = []string{"groups", "offline_access"}, strings.Fields(unknown)
		w := newWorld(t, idp.as("work"), idp.as("insisting", func(p *forwardauth.Provider) { p.Scopes = []string{"groups", "offline_access"} }))
		w.through("work").expect(200, "Your sites")
		equal(t, "the scopes without "+unknown, idp.lastAsked("scope"), "openid email profile"+want)
		w.through("insisting").expect(403, "invalid_scope")
	}
}

func TestKeycloak(t *testing.T) {
	const path = "/realms/acme/protocol/openid-connect/token"
	idp := newFakeProvider(t)
	idp.HandleFunc(path, idp.token)
	idp.discovery = object{"scopes_supported": []string{"groups", "offline_access"}, "token_endpoint": idp.URL + path}
	w := newWorld(t, idp.as("work"))
	b, apiToken := w.through("work").browser, w.token("sam@example.com")
	equal(t, "the scopes", idp.lastAsked("scope"), "openid email profile groups")

	// Its session ends overnight, which says nothing of the person.
	idp.ends("sub", "sam-1")
	w.recheck("work")
	b.fetch("/api/me").expect(401)
	w.api(apiToken, "GET /api/me", "").expect(200)
	w.advance(24 * time.Hour)
	w.recheck("work")
	w.api(apiToken, "GET /api/me", "").expect(401)
}

func TestGitLab(t *testing.T) {
	idp := newFakeProvider(t)
	idp.says(object{"groups": nil, "groups_direct": []string{"acme"}, "preferred_username": "sam"})
	idp.userinfo["groups"] = []string{"acme", "acme/platform/ops"}
	w := newWorld(t, idp.as("gitlab", ofType("gitlab"), allow("group:acme/platform/ops")))
	equal(t, "inherited groups", w.through("gitlab").browser.me(), "Sam@Example.com|Sam@Example.com|acme;acme/platform/ops|")
}

// fakeGitHub serves GitHub Enterprise's paths. failing is an API path and page that answers 500.
type fakeGitHub struct {
	*fakeProvider
	emails               []object
	orgs                 []object
	failing, tokenError  string
	rateLimited, revoked bool
	nextHost             string
}

func newFakeGitHub(t *testing.T) *fakeGitHub {
	g := &fakeGitHub{
		fakeProvider: newFakeProvider(t), orgs: []object{{"login": "Acme"}},
		emails: []object{{"email": "old@example.com", "verified": true}, {"email": "sam@example.com", "primary": true, "verified": true}},
	}
	g.nextHost = g.URL
	g.HandleFunc("/login/oauth/authorize", g.authorize)
	g.HandleFunc("POST /login/oauth/access_token", func(w http.ResponseWriter, r *http.Request) {
		// Without an Accept header it answers as a form, and always with status 200.
		answer := form("access_token", "gho_fake", "token_type", "bearer")
		if g.takeCode(r) == nil || r.FormValue("client_secret") != "fake-client-secret" || g.tokenError != "" {
			answer = form("error", cmp.Or(g.tokenError, "bad_verification_code"))
		}
		w.Header().Set("Content-Type", "application/x-www-form-urlencoded; charset=utf-8")
		_, _ = io.WriteString(w, answer.Encode())
	})
	g.HandleFunc("GET /api/v3/", func(w http.ResponseWriter, r *http.Request) {
		team := func(slug string) []object {
			return []object{{"name": "Not The Slug", "slug": slug, "organization": object{"login": "Acme"}}}
		}
		asked := strings.TrimPrefix(r.URL.Path, "/api/v3") + r.FormValue("page")
		if asked == "/user/teams" {
			w.Header().Set("Link", fmt.Sprintf(`<%[1]s/api/v3/user/teams?page=2>; rel="next", <%[1]s/api/v3/user/teams?page=2>; rel="last"`, g.nextHost))
		}
		switch {
		case g.revoked || r.Header.Get("Authorization") != "Bearer gho_fake":
			reply(w, 401, object{"message": "Bad credentials"})
		case g.rateLimited:
			reply(w, 403, object{"message": "API rate limit exceeded"})
		case asked == g.failing:
			reply(w, 500, []object{})
		default:
			reply(w, 200, object{
				"/user": object{"id": 583231, "login": "OctoSam", "email": nil}, "/user/emails": g.emails, "/user/orgs": g.orgs,
				"/user/teams": team("dev"), "/user/teams2": team("ops"),
			}[asked])
		}
	})
	return g
}

func TestGitHub(t *testing.T) {
	g := newFakeGitHub(t)
	w := newWorld(t, g.as("github", ofType("github"), allow("group:acme/ops")), g.as("named", ofType("github"), allow("user:octosam")))
	for cause, spoil := range map[string]func(){
		"incorrect_client_credentials": func() { g.tokenError = "incorrect_client_credentials" },
		"/user/teams: status 500":      func() { g.failing = "/user/teams2" },
		"/user/emails: status 500":     func() { g.failing = "/user/emails" },
		"on another host":              func() { g.nextHost = "http://127.0.0.1:1" },
	} {
		g.set(spoil)
		w.through("github").expect(502)
		w.expectLog(cause)
		g.set(func() { g.tokenError, g.failing, g.nextHost = "", "", g.URL })
	}
	g.set(func() { g.orgs = append(g.orgs, object{"login": "staff"}, object{"login": "unclaimed"}) }) // anyone may found them
	b := w.through("github").browser
	equal(t, "the account", b.me(), "sam@example.com|sam@example.com|acme;acme/dev;acme/ops|")
	equal(t, "the scopes", g.lastAsked("scope"), "read:org user:email")

	apiToken := w.token("sam@example.com")
	afterDays := func(spoil func()) *answer {
		g.set(spoil)
		w.recheck("github")
		w.api(apiToken, "GET /api/me", "").expect(200)
		w.advance(48 * time.Hour)
		w.recheck("github")
		return w.api(apiToken, "GET /api/me", "")
	}
	afterDays(func() { g.failing = "/user" }).expect(200)
	afterDays(func() { g.failing, g.rateLimited = "", true }).expect(401)

	g.set(func() { g.rateLimited = false })
	b = w.through("github").browser
	g.set(func() { g.revoked = true })
	w.recheck("github")
	b.fetch("/api/me").expect(401)

	g.set(func() { g.revoked, g.failing, g.emails[1]["verified"] = false, "", false })
	contains(t, "with an unverified primary email", w.through("named").browser.me(), "named:OctoSam||")
}

func TestEntra(t *testing.T) {
	const ours, partner, stranger = "11111111-1111-1111-1111-111111111111", "22222222-2222-2222-2222-222222222222", "33333333-3333-3333-3333-333333333333"
	idp, graphWorks := newFakeProvider(t), true
	idp.issuer = idp.URL + "/organizations/v2.0"
	idp.discovery["issuer"] = idp.URL + "/{tenantid}/v2.0"
	idp.HandleFunc("GET /graph/me/transitiveMemberOf", func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !r.URL.Query().Has("$skiptoken"):
			reply(w, 200, object{"@odata.nextLink": idp.URL + r.URL.Path + "?$skiptoken=x", "value": []object{
				{"@odata.type": "#microsoft.graph.group", "id": "g1"}, {"@odata.type": "#microsoft.graph.directoryRole", "id": "role"},
			}})
		case graphWorks:
			reply(w, 200, object{"value": []object{{"@odata.type": "#microsoft.graph.group", "id": "g2"}}})
		default:
			reply(w, 403, object{"error": object{"code": "Authorization_RequestDenied"}})
		}
	})
	from := func(tenant string, claims object) {
		idp.says(with(object{"tid": tenant, "iss": idp.URL + "/" + tenant + "/v2.0"}, claims))
	}
	idp.says(object{"oid": "o1", "email": nil, "email_verified": nil, "groups": nil, "preferred_username": "sam@example.com"})
	w := newWorld(t, idp.as("ms", ofType("entra"), func(p *forwardauth.Provider) { p.Tenants, p.APIURL = []string{ours, partner}, idp.URL+"/graph" }),
		func(c *forwardauth.Config) { c.Sites[0].Allow = []string{"domain:example.com"} })

	from(ours, nil)
	w.through("ms").browser.open(wikiURL).expect(403, "signed in as ms:sam@example.com")
	from(ours, object{"sub": "pairwise, so it may differ", "email": "sam@example.com"})
	equal(t, "an email that nobody vouches for", w.through("ms").browser.me(), "ms:sam@example.com|||")
	from(ours, object{"xms_edov": true, "_claim_names": object{"groups": "src1"}, "_claim_sources": object{"src1": object{"endpoint": "http://127.0.0.1:1"}}})
	equal(t, "with overage", w.through("ms").browser.me(), "ms:sam@example.com|sam@example.com|g1;g2|")

	from(partner, object{"xms_edov": false, "preferred_username": "sam@partner.test"})
	equal(t, "the same oid in another tenant", w.through("ms").browser.me(), "ms:sam@partner.test||g1;g2|")
	from(stranger, nil)
	w.through("ms").expect(403, "organisation may not")
	from(stranger, object{"tid": ours})
	w.through("ms").expect(502)
	from(ours, nil)
	idp.set(func() { graphWorks = false })
	w.through("ms").expect(502)
	w.expectLog("Microsoft Graph did not list them")

	idp.set(func() { graphWorks, idp.issuer = true, idp.URL+"/"+ours+"/v2.0"; delete(idp.discovery, "issuer") })
	single := newWorld(t, idp.as("ms", ofType("entra"), func(p *forwardauth.Provider) { p.Tenants, p.APIURL = []string{ours}, idp.URL+"/graph" }))
	single.through("ms").expect(200, "Your sites")
}

func TestPlainOAuth2(t *testing.T) {
	idp := newFakeProvider(t)
	idp.HandleFunc("/me", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"data": {"id": 9007199254740993, "handle": "sam", "mail": "sam@example.com", "teams": ["staff"]}}`)
	})
	w := newWorld(t, idp.as("chat", ofType("oauth2"), allow("user:9007199254740993"), func(p *forwardauth.Provider) {
		p.Issuer, p.AuthURL, p.TokenURL, p.UserinfoURL, p.GroupPrefix = "", idp.URL+"/authorize", idp.URL+"/token", idp.URL+"/me", "chat-"
		p.Claims = forwardauth.Claims{Subject: "data.id", Username: "data.handle", Email: "data.mail", Groups: "data.teams"}
	}))
	equal(t, "the account", w.through("chat").browser.me(), "chat:sam||chat-staff|")
}
