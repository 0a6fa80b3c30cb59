package forwardauth_test

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
)

func allow(rules ...string) func(*forwardauth.Provider) {
	return func(p *forwardauth.Provider) { p.Allow = rules }
}

func TestFirstLoginMakesTheAccount(t *testing.T) {
	idp := newFakeProvider(t)
	idp.issuer += "/" // kept as written
	idp.discovery["scopes_supported"] = []string{"openid", "groups", "offline_access", "phone"}
	w := newWorld(t, idp.as("work", allow("domain:example.com"), func(p *forwardauth.Provider) {
		p.DefaultRoles, p.DomainRoles = []string{"reader"}, map[string][]string{"Example.com": {"owner"}, "other.test": {"admin"}}
		p.Scopes, p.AuthParams = []string{"custom", "-groups"}, map[string]string{"audience": "api"}
	}), func(c *forwardauth.Config) { c.Sites[0].Paths[0].Allow = []string{"user:sam@example.com"} })
	b := w.browser()
	b.open(wikiURL+"/admin?a=b%26c").click("Continue with work").expect(200, "hello Sam@Example.com").expectAt(wikiURL + "/admin?a=b%26c")
	equal(t, "the account", b.me(), "Sam@Example.com|Sam@Example.com|staff|owner;reader")
	equal(t, "the request", idp.lastAsked("scope")+" "+idp.lastAsked("audience"), "openid email profile offline_access custom api")

	w.change("sam@example.com", forwardauth.UserChange{Groups: []string{"local"}, Roles: []string{}})
	idp.says(object{"email": "renamed@example.com", "groups": []string{"cn=ops,dc=example"}})
	equal(t, "at the next login", w.through("work").browser.me(), "Sam@Example.com|renamed@example.com|cn=ops,dc=example;local|")
	idp.says(object{"email": "alice@example.com"})
	equal(t, "with another's address", w.through("work").browser.me(), "Sam@Example.com||cn=ops,dc=example;local|")

	idp.says(object{"sub": "stranger", "email": "eve@evil.test"})
	w.through("work").expect(403, "eve@evil.test", "may not sign in")
	equal(t, "users", w.rows("users"), 5)
}

func TestClaimsInTheField(t *testing.T) {
	for name, c := range map[string]struct {
		idToken, userinfo object
		claims            forwardauth.Claims
		trust             bool
		want              string
	}{
		`verified as "true"`:          {idToken: object{"email_verified": "true"}, want: "Sam@Example.com|Sam@Example.com|staff|"},
		`verified as "false"`:         {idToken: object{"email_verified": "false"}, want: "work:sam-1||staff|"},
		"verified is absent":          {idToken: object{"email_verified": nil}, want: "work:sam-1||staff|"},
		"absent, and trusted":         {idToken: object{"email_verified": nil}, trust: true, want: "Sam@Example.com|Sam@Example.com|staff|"},
		"false, though trusted":       {idToken: object{"email_verified": false}, trust: true, want: "work:sam-1||staff|"},
		"a malformed email":           {idToken: object{"email": "sam@evil.test@example.com"}, want: "work:sam-1||staff|"},
		"a chosen user name":          {idToken: object{"email": nil, "preferred_username": "alice"}, want: "work:sam-1||staff|"},
		"groups as one string":        {idToken: object{"groups": "a b"}, want: "Sam@Example.com|Sam@Example.com|a b|"},
		"groups as objects":           {idToken: object{"groups": []object{{"name": "a"}, {"id": 7}}}, want: "Sam@Example.com|Sam@Example.com|7;a|"},
		"a name with a line break":    {idToken: object{"name": "Sam\r\nRemote-User: alice"}, want: "Sam@Example.com|Sam@Example.com|staff|"},
		"a nested claim":              {idToken: object{"realm_access": object{"roles": []string{"x"}}}, claims: forwardauth.Claims{Groups: "realm_access.roles"}, want: "Sam@Example.com|Sam@Example.com|x|"},
		"a URL-shaped claim":          {idToken: object{"https://example.com/groups": []string{"x"}}, claims: forwardauth.Claims{Groups: "https://example.com/groups"}, want: "Sam@Example.com|Sam@Example.com|x|"},
		"all in the user info":        {idToken: object{"email": nil, "email_verified": nil, "groups": nil}, userinfo: object{"email": "u@example.com", "email_verified": "true", "groups": []string{"u"}}, want: "u@example.com|u@example.com|u|"},
		"verified in the user info":   {idToken: object{"email_verified": nil}, userinfo: object{"email": "sam@example.com", "email_verified": true}, want: "Sam@Example.com|Sam@Example.com|staff|"},
		"another's verification":      {idToken: object{"email_verified": nil, "groups": nil}, userinfo: object{"email": "u@example.com", "email_verified": true}, want: "work:sam-1|||"},
		"a verification left over":    {idToken: object{"email": nil}, userinfo: object{"email": "u@example.com"}, want: "work:sam-1||staff|"},
		"a provider's clock is ahead": {idToken: object{"iat": time.Now().Add(2 * time.Minute).Unix(), "nbf": time.Now().Add(2 * time.Minute).Unix()}, want: "Sam@Example.com|Sam@Example.com|staff|"},
	} {
		t.Run(name, func(t *testing.T) {
			idp := newFakeProvider(t)
			idp.says(c.idToken)
			idp.userinfo = c.userinfo
			w := newWorld(t, idp.as("work", func(p *forwardauth.Provider) { p.Claims, p.TrustEmail = c.claims, c.trust }))
			equal(t, "the account", w.through("work").expect(200).browser.me(), c.want)
		})
	}
}

func TestBadAnswersFailTheLogin(t *testing.T) {
	strangersKey, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	for cause, spoil := range map[string]func(*fakeProvider){
		"nonce":              func(p *fakeProvider) { p.idToken["nonce"] = "another" },
		"audience":           func(p *fakeProvider) { p.idToken["aud"] = "another" },
		"another client":     func(p *fakeProvider) { p.idToken["aud"], p.idToken["azp"] = []string{"postern", "x"}, "x" },
		"issuer is":          func(p *fakeProvider) { p.idToken["iss"] = "https://evil.test" },
		"expired":            func(p *fakeProvider) { p.idToken["exp"] = time.Now().Add(-time.Hour).Unix() },
		"signature":          func(p *fakeProvider) { p.signer = strangersKey },
		"no usable subject":  func(p *fakeProvider) { p.idToken["sub"] = nil },
		"someone other":      func(p *fakeProvider) { p.idToken["groups"], p.userinfo["sub"] = nil, "another" },
		"_claim_names":       func(p *fakeProvider) { p.idToken["groups"], p.idToken["_claim_names"] = nil, object{"groups": "src1"} },
		"too large":          func(p *fakeProvider) { p.idToken["groups"], p.userinfo["padding"] = nil, strings.Repeat("x", 3<<20) },
		"did not match":      func(p *fakeProvider) { p.discovery["issuer"] = "https://elsewhere.test" },
		"is not a name":      func(p *fakeProvider) { p.idToken["groups"] = []any{[]string{"nested"}} },
		"down for maintenan": func(p *fakeProvider) { p.down = true },
	} {
		t.Run(cause, func(t *testing.T) {
			idp := newFakeProvider(t)
			spoil(idp)
			idp.idToken["_claim_sources"] = object{"src1": object{"endpoint": idp.URL}}
			w := newWorld(t, idp.as("work"))
			page := w.through("work").expect(502, "Signing in with work did not work")
			w.expectLog(cause, page.find(`<code>(\w+)</code>`))
			equal(t, "users and sessions", w.rows("users", "sessions"), 4)
		})
	}
}

func TestCallbackBelongsToOneBrowserAndProvider(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"), idp.as("other"))
	b := w.browser()
	begin := func(address string) string {
		return b.step(b.open(address).expect(200, "Continue with other").link("Continue with work")).followUntil("/auth/work").location()
	}
	one, two := begin(wikiURL+"/one"), begin(wikiURL+"/two")
	w.browser().open(one).expect(400, "another browser")
	b.open(strings.Replace(one, "/auth/work", "/auth/other", 1)).expect(400)
	b.open(one + "&iss=https://evil.test").expect(502)
	b.open(one+"&error=access_denied&error_description=<b>call+us").expect(403, "access_denied")
	b.open(two).expect(200, "hello").expectAt(wikiURL + "/two")
	b.open(one).expect(200, "hello").expectAt(wikiURL + "/one")
	b.open(one).expect(200, "hello").expectAt(wikiURL + "/one") // the back button
	idp.set(func() { equal(t, "exchanges", idp.exchanges, 2) })
	w.advance(time.Hour)
	b.open(one).expect(200, "Your sites")

	for range 100 {
		b.step("/login/work?url=" + url.QueryEscape(wikiURL+"/"+strings.Repeat("a", 500)))
	}
	login, _ := url.Parse(loginURL)
	if size := len(fmt.Sprint(b.jar.Cookies(login))); size > 6000 {
		t.Errorf("abandoned logins left %d bytes of cookies", size)
	}
}

func TestProviderDownAtStart(t *testing.T) {
	idp := newFakeProvider(t)
	idp.down, idp.secretInBody = true, true
	w := newWorld(t, idp.as("work"))
	w.onWiki("bob")
	w.through("work").expect(502)
	equal(t, "its gauge", w.metric("postern_provider_up", "provider=work"), 0.0)
	idp.set(func() { idp.down = false })
	w.through("work").expect(200, "Your sites")
	equal(t, "its gauge", w.metric("postern_provider_up", "provider=work"), 1.0)
}

func TestPrivateCA(t *testing.T) {
	idp := startFakeProvider(t, (*httptest.Server).StartTLS)
	file := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: idp.Certificate().Raw}), 0o600))
	w := newWorld(t, idp.as("unknown"), idp.as("known", func(p *forwardauth.Provider) { p.CA = file }))
	w.through("unknown").expect(502)
	w.expectLog("certificate")
	w.through("known").expect(200, "Your sites")
}

func TestNoChooser(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"), func(c *forwardauth.Config) { c.Passwords = new(false) })
	b := w.browser()
	b.open(wikiURL).expect(200, "hello Sam")
	b.open("/").submit("Sign out").expect(200, "Continue with work")
	b.guess("bob", goodPassword).expect(403, "switched off")
}

func TestNoTakeoverByEmail(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work", allow("domain:example.com")), idp.as("second"), idp.as("linking", func(p *forwardauth.Provider) { p.LinkByEmail = true }))
	admin := w.token("alice")
	idp.says(object{"email": "ALICE@example.com"})
	w.through("work").expect(403, "exists already")
	idp.says(object{"email_verified": false})
	equal(t, "unverified, though opted in", w.through("linking").browser.me(), "linking:sam-1||staff|")
	idp.says(object{"sub": "alice-1", "email_verified": true})
	equal(t, "opted in", w.through("linking").browser.me(), "alice|alice@example.com|staff|admin")
	idp.says(object{"sub": "her successor"})
	w.through("linking").expect(403, "exists already")

	w.api(admin, "PUT /api/users/pat", `{"email": "pat@example.com", "roles": ["owner"]}`).expect(201)
	w.api(admin, "PUT /api/users/robot", `{"email": "robot@example.com", "service": true}`).expect(201)
	idp.says(object{"sub": "pat-1", "email": "pat@example.com"})
	equal(t, "prepared by an admin", w.through("work").browser.me(), "pat|pat@example.com|staff|owner")
	w.through("second").expect(403, "exists already")
	w.api(admin, "POST /api/users/pat", `{"disabled": true}`).expect(200)
	w.through("work").expect(403, "disabled")
	idp.says(object{"sub": "robot-1", "email": "robot@example.com"})
	w.through("linking").expect(403)
}

func TestProviderSpeaksForItsDomains(t *testing.T) {
	domains := func(names ...string) func(*forwardauth.Provider) {
		return func(p *forwardauth.Provider) { p.Domains = names }
	}
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work", domains("Example.com")), idp.as("partner", domains("partner.test")),
		idp.as("open", allow("domain:open.test", "group:staff")), idp.as("strict", domains("partner.test"), allow("domain:example.com")))
	w.api(w.token("alice"), "PUT /api/users/sam", `{"email": "sam@example.com", "roles": ["admin"]}`).expect(201)
	equal(t, "outside its domains", w.through("partner").browser.me(), "partner:sam-1||staff|")
	w.through("open").expect(403, "may not claim it")
	w.expectLog(`"domains"`)
	w.through("strict").expect(403, "may not sign in")
	b := w.through("work").browser
	equal(t, "within them", b.me(), "sam|Sam@Example.com|staff|admin")
	idp.says(object{"email": "sam@partner.test"})
	w.recheck("work")
	equal(t, "after a re-check", b.me(), "sam||staff|admin")

	only := newWorld(t, idp.as("work"))
	only.api(only.token("alice"), "PUT /api/users/sam", `{"email": "sam@partner.test"}`).expect(201)
	equal(t, "the only provider", only.through("work").browser.me(), "sam|sam@partner.test|staff|")
}

func TestProvidersNameUsedForAnotherIssuer(t *testing.T) {
	for _, format := range []string{"today's", "the first"} {
		t.Run(format, func(t *testing.T) {
			first, second := newFakeProvider(t), newFakeProvider(t)
			w := newWorld(t, first.as("work"))
			w.through("work").expect(200)
			if format == "the first" {
				_, err := w.db().Exec("UPDATE identities SET issuer = ''")
				must(t, err)
			}
			w = w.replica(func(c *forwardauth.Config) { c.Providers = nil }, second.as("work"))
			for _, email := range []any{"stranger@example.com", nil} {
				second.says(object{"email": email})
				w.through("work").expect(403, "earlier provider")
			}
			second.says(object{"email": "sam@example.com"})
			contains(t, "the same person, at an issuer that moved", w.through("work").browser.me(), "Sam@Example.com|")
			second.says(object{"email": "renamed@example.com"})
			contains(t, "from then on", w.through("work").browser.me(), "Sam@Example.com|renamed@")
		})
	}
}

func TestRecheck(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T) (*fakeProvider, *world, *browser) {
		idp := newFakeProvider(t)
		w := newWorld(t, idp.as("work", allow("group:staff")))
		b := w.through("work").browser
		b.open(otherURL).expect(200)
		return idp, w, b
	}
	t.Run("an outage signs nobody out", func(t *testing.T) {
		idp, w, b := start(t)
		for _, spoil := range []func(){
			func() { idp.down = true }, func() { idp.down, idp.refuseRefresh = false, "temporarily_unavailable" },
			func() { idp.refuseRefresh = "invalid_client" }, func() { idp.refuseRefresh, idp.refreshSendsNoID = "", true },
		} {
			idp.set(spoil)
			w.recheck("work")
			equal(t, "the account", b.me(), "Sam@Example.com|Sam@Example.com|staff|")
		}
		idp.set(func() { idp.refreshSendsNoID, idp.idToken["groups"] = false, []string{"staff", "new"} })
		w.recheck("work")
		equal(t, "renewed groups", b.fetch(otherURL).Header.Get("Remote-Groups"), "new,staff")
	})
	for name, remove := range map[string]func(*fakeProvider){
		"removed at the provider": func(p *fakeProvider) { p.refuseRefresh = "invalid_grant" },
		"removed from the group":  func(p *fakeProvider) { p.idToken["groups"] = nil },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			idp, w, b := start(t)
			apiToken := w.token("sam@example.com")
			idp.set(func() { remove(idp) })
			b.fetch(otherURL).expect(200) // never on the request path
			w.advance(15 * time.Minute)
			eventually(t, "losing access", func() bool { return b.fetch(otherURL).StatusCode == 401 })
			w.browser().fetch(otherURL, "X-Token", apiToken).expect(401)
			w.expectAudit("provider.withdrawn Sam@Example.com")

			idp.says(object{"groups": []string{"staff"}})
			w.through("work").expect(200, "Your sites")
			w.browser().fetch(otherURL, "X-Token", apiToken).expect(200)
		})
	}
}

func TestAccessEndsWithItsProvider(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work", func(p *forwardauth.Provider) { p.LinkByEmail = true }))
	sam, samsToken := w.through("work").browser, w.token("sam@example.com")
	idp.says(object{"sub": "bob-1", "email": "bob+x@example.com", "groups": []string{"ops"}})
	w.through("work").expect(200)
	bobsToken := w.token("bob")

	without := w.replica(func(c *forwardauth.Config) { c.Providers = nil })
	sam.at(without).fetch("/api/me").expect(401)
	without.api(samsToken, "GET /api/me", "").expect(401)
	without.api(bobsToken, "GET /api/me", "").expect(200, `"groups":["staff"]`)

	// A password that cannot be used keeps nobody in.
	must(t, w.engine.Close())
	w = w.replica(func(c *forwardauth.Config) { c.Passwords = new(false) })
	idp.set(func() { idp.refuseRefresh = "invalid_grant" })
	w.recheck("work")
	w.api(bobsToken, "GET /api/me", "").expect(401)
}

func TestProvidersOldSessionIsNoRecentLogin(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"), func(c *forwardauth.Config) { c.Passwords = new(false) })
	lastWeek := w.now().AddDate(0, 0, -7).Unix()
	idp.says(object{"auth_time": lastWeek})
	b := w.through("work").browser
	equal(t, "auth_time", claimsOf(t, b.oauthTokens("openid").field("id_token"))["auth_time"], any(float64(lastWeek)))
	b.open("/account/totp").expect(502)
	w.expectLog("asked for a new login")
	w.browser().open(authURL("max_age", "60")).expect(502)
	equal(t, "the request", idp.lastAsked("prompt")+" "+idp.lastAsked("max_age"), "login 0")
	idp.says(object{"auth_time": w.now().Unix()})
	b.open("/account/totp").expect(200, "Add an authenticator app")
}

func TestBackChannelLogout(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"))
	signIn := func(sid string) *browser {
		idp.says(object{"sid": sid})
		return w.through("work").browser
	}
	logout := func(claims object) *answer {
		standard := object{"jti": rand.Text(), "events": object{"http://schemas.openid.net/event/backchannel-logout": object{}}}
		return w.browser().post("/auth/work/logout", form("logout_token", idp.sign(with(standard, claims))))
	}
	laptop, phone := signIn("one"), signIn("two")
	for _, bad := range []object{{"aud": "another"}, {"iss": "https://evil.test"}, {"events": nil}, {"nonce": "x"}} {
		bad["sid"] = "one"
		logout(bad).expect(400)
	}
	laptop.fetch("/api/me").expect(200)
	logout(object{"sid": "one", "sub": "sam-1"}).expect(200)
	laptop.fetch("/api/me").expect(401)
	phone.fetch("/api/me").expect(200)
	logout(object{"sub": "sam-1", "jti": "once"}).expect(200)
	phone.fetch("/api/me").expect(401)
	later := signIn("three")
	logout(object{"sub": "sam-1", "jti": "once"})
	later.fetch("/api/me").expect(200)
}

func TestSignOutAtTheProviderToo(t *testing.T) {
	idp := newFakeProvider(t)
	idp.discovery["end_session_endpoint"] = idp.URL + "/bye?tenant=1"
	idp.HandleFunc("/bye", func(w http.ResponseWriter, r *http.Request) {
		equal(t, "what Cognito needs", r.FormValue("client_id")+" "+r.FormValue("logout_uri"), "postern "+loginURL+"/")
		equal(t, "the hint", claimsOf(t, r.FormValue("id_token_hint"))["sub"], any("sam-1"))
		http.Redirect(w, r, r.FormValue("post_logout_redirect_uri")+"?state="+r.FormValue("state"), http.StatusFound)
	})
	w := newWorld(t, idp.as("work", func(p *forwardauth.Provider) { p.Logout = true }))
	b := w.through("work").browser
	posted := b.post("/logout", form("app", "grafana"))
	contains(t, "the way on", posted.location(), idp.URL+"/bye?tenant=1&")
	b.fetch("/api/me").expect(401)
	posted.follow().expectAt("https://grafana.example.com/app")
}

func TestProvidersSecondFactor(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"), idp.as("trusted", func(p *forwardauth.Provider) { p.TrustSecondFactor, p.LinkByEmail = true, true }))
	for amr, want := range map[string]string{"pwd": "A second factor is needed", "otp": "A second factor is needed", "pwd otp": "hello", "mfa": "hello"} {
		idp.says(object{"amr": strings.Fields(amr)})
		w.through("work").browser.open(wikiURL+"/vault").expect(200, want)
	}
	idp.says(object{"amr": nil})
	w.through("trusted").browser.open(wikiURL+"/vault").expect(200, "hello")
	app, _ := w.through("work").browser.addTOTP()
	w.through("work").expect(200, "One more step").submit("Continue", "code", app.code()).expect(200, "Your sites")
}
