package federation_test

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
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestFirstLoginMakesTheAccount(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.Issuer += "/" // kept as written
	idp.Discovery["scopes_supported"] = []string{"openid", "groups", "offline_access", "phone"}
	w := NewWorld(t, idp.As("work", Allow("domain:example.com"), func(p *forwardauth.Provider) {
		p.DefaultRoles = []string{"reader"}
		p.DomainRoles = map[string][]string{"Example.com": {"owner"}, "other.test": {"admin"}}
		p.Scopes = []string{"custom", "-groups"}
		p.AuthParams = map[string]string{"audience": "api"}
	}), func(c *forwardauth.Config) { c.Sites[0].Paths[0].Allow = []string{"user:sam@example.com"} })
	b := w.Browser()
	b.Open(WikiURL+"/admin?a=b%26c").Click("Continue with work").Expect(200, "hello Sam@Example.com").ExpectAt(WikiURL + "/admin?a=b%26c")
	Equal(t, "the account", b.Me(), "Sam@Example.com|Sam@Example.com|staff|owner;reader")
	Equal(t, "the request", idp.LastAsked("scope")+" "+idp.LastAsked("audience"), "openid email profile offline_access custom api")

	w.Change("sam@example.com", forwardauth.UserChange{Groups: []string{"local"}, Roles: []string{}})
	idp.Says(Object{"email": "renamed@example.com", "groups": []string{"cn=ops,dc=example"}})
	Equal(t, "at the next login", w.Through("work").Browser.Me(), "Sam@Example.com|renamed@example.com|cn=ops,dc=example;local|")
	idp.Says(Object{"email": "alice@example.com"})
	Equal(t, "with another's address", w.Through("work").Browser.Me(), "Sam@Example.com||cn=ops,dc=example;local|")

	idp.Says(Object{"sub": "stranger", "email": "eve@evil.test"})
	w.Through("work").Expect(403, "eve@evil.test", "may not sign in")
	Equal(t, "users", w.Rows("users"), 5)
}

func TestClaimsInTheField(t *testing.T) {
	for name, c := range map[string]struct {
		idToken, userinfo Object
		claims            forwardauth.Claims
		trust             bool
		want              string
	}{
		`verified as "true"`:          {idToken: Object{"email_verified": "true"}, want: "Sam@Example.com|Sam@Example.com|staff|"},
		`verified as "false"`:         {idToken: Object{"email_verified": "false"}, want: "work:sam-1||staff|"},
		"verified is absent":          {idToken: Object{"email_verified": nil}, want: "work:sam-1||staff|"},
		"absent, and trusted":         {idToken: Object{"email_verified": nil}, trust: true, want: "Sam@Example.com|Sam@Example.com|staff|"},
		"false, though trusted":       {idToken: Object{"email_verified": false}, trust: true, want: "work:sam-1||staff|"},
		"a malformed email":           {idToken: Object{"email": "sam@evil.test@example.com"}, want: "work:sam-1||staff|"},
		"a chosen user name":          {idToken: Object{"email": nil, "preferred_username": "alice"}, want: "work:sam-1||staff|"},
		"groups as one string":        {idToken: Object{"groups": "a b"}, want: "Sam@Example.com|Sam@Example.com|a b|"},
		"groups as objects":           {idToken: Object{"groups": []Object{{"name": "a"}, {"id": 7}}}, want: "Sam@Example.com|Sam@Example.com|7;a|"},
		"a name with a line break":    {idToken: Object{"name": "Sam\r\nRemote-User: alice"}, want: "Sam@Example.com|Sam@Example.com|staff|"},
		"a nested claim":              {idToken: Object{"realm_access": Object{"roles": []string{"x"}}}, claims: forwardauth.Claims{Groups: "realm_access.roles"}, want: "Sam@Example.com|Sam@Example.com|x|"},
		"a URL-shaped claim":          {idToken: Object{"https://example.com/groups": []string{"x"}}, claims: forwardauth.Claims{Groups: "https://example.com/groups"}, want: "Sam@Example.com|Sam@Example.com|x|"},
		"all in the user info":        {idToken: Object{"email": nil, "email_verified": nil, "groups": nil}, userinfo: Object{"email": "u@example.com", "email_verified": "true", "groups": []string{"u"}}, want: "u@example.com|u@example.com|u|"},
		"verified in the user info":   {idToken: Object{"email_verified": nil}, userinfo: Object{"email": "sam@example.com", "email_verified": true}, want: "Sam@Example.com|Sam@Example.com|staff|"},
		"another's verification":      {idToken: Object{"email_verified": nil, "groups": nil}, userinfo: Object{"email": "u@example.com", "email_verified": true}, want: "work:sam-1|||"},
		"a verification left over":    {idToken: Object{"email": nil}, userinfo: Object{"email": "u@example.com"}, want: "work:sam-1||staff|"},
		"a provider's clock is ahead": {idToken: Object{"iat": time.Now().Add(2 * time.Minute).Unix(), "nbf": time.Now().Add(2 * time.Minute).Unix()}, want: "Sam@Example.com|Sam@Example.com|staff|"},
	} {
		t.Run(name, func(t *testing.T) {
			idp := NewFakeProvider(t)
			idp.Says(c.idToken)
			idp.Userinfo = c.userinfo
			w := NewWorld(t, idp.As("work", func(p *forwardauth.Provider) {
				p.Claims = c.claims
				p.TrustEmail = c.trust
			}))
			Equal(t, "the account", w.Through("work").Expect(200).Browser.Me(), c.want)
		})
	}
}

func TestBadAnswersFailTheLogin(t *testing.T) {
	strangersKey, err := rsa.GenerateKey(rand.Reader, 2048)
	Must(t, err)
	for cause, spoil := range map[string]func(*FakeProvider){
		"nonce":             func(p *FakeProvider) { p.IDToken["nonce"] = "another" },
		"audience":          func(p *FakeProvider) { p.IDToken["aud"] = "another" },
		"another client":    func(p *FakeProvider) { p.IDToken["aud"], p.IDToken["azp"] = []string{"postern", "x"}, "x" },
		"issuer is":         func(p *FakeProvider) { p.IDToken["iss"] = "https://evil.test" },
		"expired":           func(p *FakeProvider) { p.IDToken["exp"] = time.Now().Add(-time.Hour).Unix() },
		"signature":         func(p *FakeProvider) { p.Signer = strangersKey },
		"no usable subject": func(p *FakeProvider) { p.IDToken["sub"] = nil },
		"someone other": func(p *FakeProvider) {
			p.IDToken["groups"] = nil
			p.Userinfo["sub"] = "another"
		},
		"_claim_names": func(p *FakeProvider) { p.IDToken["groups"], p.IDToken["_claim_names"] = nil, Object{"groups": "src1"} },
		"too large": func(p *FakeProvider) {
			p.IDToken["groups"] = nil
			p.Userinfo["padding"] = strings.Repeat("x", 3<<20)
		},
		"did not match":      func(p *FakeProvider) { p.Discovery["issuer"] = "https://elsewhere.test" },
		"is not a name":      func(p *FakeProvider) { p.IDToken["groups"] = []any{[]string{"nested"}} },
		"down for maintenan": func(p *FakeProvider) { p.Down = true },
	} {
		t.Run(cause, func(t *testing.T) {
			idp := NewFakeProvider(t)
			spoil(idp)
			idp.IDToken["_claim_sources"] = Object{"src1": Object{"endpoint": idp.URL}}
			w := NewWorld(t, idp.As("work"))
			page := w.Through("work").Expect(502, "Signing in with work did not work")
			w.ExpectLog(cause, page.Find(`<code>(\w+)</code>`))
			Equal(t, "users and sessions", w.Rows("users", "sessions"), 4)
		})
	}
}

func TestCallbackBelongsToOneBrowserAndProvider(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"), idp.As("other"))
	b := w.Browser()
	begin := func(address string) string {
		return b.Step(b.Open(address).Expect(200, "Continue with other").Link("Continue with work")).FollowUntil("/auth/work").Location()
	}
	one := begin(WikiURL + "/one")
	two := begin(WikiURL + "/two")
	w.Browser().Open(one).Expect(400, "another browser")
	b.Open(strings.Replace(one, "/auth/work", "/auth/other", 1)).Expect(400)
	b.Open(one + "&iss=https://evil.test").Expect(502)
	b.Open(one+"&error=access_denied&error_description=<b>call+us").Expect(403, "access_denied")
	b.Open(two).Expect(200, "hello").ExpectAt(WikiURL + "/two")
	b.Open(one).Expect(200, "hello").ExpectAt(WikiURL + "/one")
	b.Open(one).Expect(200, "hello").ExpectAt(WikiURL + "/one") // the back button
	idp.Set(func() { Equal(t, "exchanges", idp.Exchanges, 2) })
	w.Advance(time.Hour)
	b.Open(one).Expect(200, "Your sites")

	for range 100 {
		b.Step("/login/work?url=" + url.QueryEscape(WikiURL+"/"+strings.Repeat("a", 500)))
	}
	login, _ := url.Parse(LoginURL)
	if size := len(fmt.Sprint(b.Jar.Cookies(login))); size > 6000 {
		t.Errorf("abandoned logins left %d bytes of cookies", size)
	}
}

func TestProviderDownAtStart(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.Down = true
	idp.SecretInBody = true
	w := NewWorld(t, idp.As("work"))
	w.OnWiki("bob")
	w.Through("work").Expect(502)
	Equal(t, "its gauge", w.Metric("postern_provider_up", "provider=work"), 0.0)
	idp.Set(func() { idp.Down = false })
	w.Through("work").Expect(200, "Your sites")
	Equal(t, "its gauge", w.Metric("postern_provider_up", "provider=work"), 1.0)
}

func TestPrivateCA(t *testing.T) {
	idp := StartFakeProvider(t, (*httptest.Server).StartTLS)
	file := filepath.Join(t.TempDir(), "ca.pem")
	Must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: idp.Certificate().Raw}), 0o600))
	w := NewWorld(t, idp.As("unknown"), idp.As("known", func(p *forwardauth.Provider) { p.CA = file }))
	w.Through("unknown").Expect(502)
	w.ExpectLog("certificate")
	w.Through("known").Expect(200, "Your sites")
}

func TestNoChooser(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"), func(c *forwardauth.Config) { c.Passwords = new(false) })
	b := w.Browser()
	b.Open(WikiURL).Expect(200, "hello Sam")
	b.Open("/").Submit("Sign out").Expect(200, "Continue with work")
	b.Guess("bob", GoodPassword).Expect(403, "switched off")
}

func TestNoTakeoverByEmail(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work", Allow("domain:example.com")), idp.As("second"), idp.As("linking", func(p *forwardauth.Provider) { p.LinkByEmail = true }))
	admin := w.Token("alice")
	idp.Says(Object{"email": "ALICE@example.com"})
	w.Through("work").Expect(403, "exists already")
	idp.Says(Object{"email_verified": false})
	Equal(t, "unverified, though opted in", w.Through("linking").Browser.Me(), "linking:sam-1||staff|")
	idp.Says(Object{"sub": "alice-1", "email_verified": true})
	Equal(t, "opted in", w.Through("linking").Browser.Me(), "alice|alice@example.com|staff|admin")
	idp.Says(Object{"sub": "her successor"})
	w.Through("linking").Expect(403, "exists already")

	w.API(admin, "PUT /api/users/pat", `{"email": "pat@example.com", "roles": ["owner"]}`).Expect(201)
	w.API(admin, "PUT /api/users/robot", `{"email": "robot@example.com", "service": true}`).Expect(201)
	idp.Says(Object{"sub": "pat-1", "email": "pat@example.com"})
	Equal(t, "prepared by an admin", w.Through("work").Browser.Me(), "pat|pat@example.com|staff|owner")
	w.Through("second").Expect(403, "exists already")
	w.API(admin, "POST /api/users/pat", `{"disabled": true}`).Expect(200)
	w.Through("work").Expect(403, "disabled")
	idp.Says(Object{"sub": "robot-1", "email": "robot@example.com"})
	w.Through("linking").Expect(403)
}

func TestProviderSpeaksForItsDomains(t *testing.T) {
	domains := func(names ...string) func(*forwardauth.Provider) {
		return func(p *forwardauth.Provider) { p.Domains = names }
	}
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work", domains("Example.com")), idp.As("partner", domains("partner.test")),
		idp.As("open", Allow("domain:open.test", "group:staff")), idp.As("strict", domains("partner.test"), Allow("domain:example.com")))
	w.API(w.Token("alice"), "PUT /api/users/sam", `{"email": "sam@example.com", "roles": ["admin"]}`).Expect(201)
	Equal(t, "outside its domains", w.Through("partner").Browser.Me(), "partner:sam-1||staff|")
	w.Through("open").Expect(403, "may not claim it")
	w.ExpectLog(`"domains"`)
	w.Through("strict").Expect(403, "may not sign in")
	b := w.Through("work").Browser
	Equal(t, "within them", b.Me(), "sam|Sam@Example.com|staff|admin")
	idp.Says(Object{"email": "sam@partner.test"})
	w.Recheck("work")
	Equal(t, "after a re-check", b.Me(), "sam||staff|admin")

	only := NewWorld(t, idp.As("work"))
	only.API(only.Token("alice"), "PUT /api/users/sam", `{"email": "sam@partner.test"}`).Expect(201)
	Equal(t, "the only provider", only.Through("work").Browser.Me(), "sam|sam@partner.test|staff|")
}

func TestProvidersNameUsedForAnotherIssuer(t *testing.T) {
	for _, format := range []string{"today's", "the first"} {
		t.Run(format, func(t *testing.T) {
			first := NewFakeProvider(t)
			second := NewFakeProvider(t)
			w := NewWorld(t, first.As("work"))
			w.Through("work").Expect(200)
			if format == "the first" {
				_, err := w.DB().Exec("UPDATE postern_identities SET issuer = ''")
				Must(t, err)
			}
			w = w.Replica(func(c *forwardauth.Config) { c.Providers = nil }, second.As("work"))
			for _, email := range []any{"stranger@example.com", nil} {
				second.Says(Object{"email": email})
				w.Through("work").Expect(403, "earlier provider")
			}
			second.Says(Object{"email": "sam@example.com"})
			Contains(t, "the same person, at an issuer that moved", w.Through("work").Browser.Me(), "Sam@Example.com|")
			second.Says(Object{"email": "renamed@example.com"})
			Contains(t, "from then on", w.Through("work").Browser.Me(), "Sam@Example.com|renamed@")
		})
	}
}

func TestRecheck(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T) (*FakeProvider, *World, *Browser) {
		idp := NewFakeProvider(t)
		w := NewWorld(t, idp.As("work", Allow("group:staff")))
		b := w.Through("work").Browser
		b.Open(OtherURL).Expect(200)
		return idp, w, b
	}
	t.Run("an outage signs nobody out", func(t *testing.T) {
		idp, w, b := start(t)
		for _, spoil := range []func(){
			func() { idp.Down = true }, func() {
				idp.Down = false
				idp.RefuseRefresh = "temporarily_unavailable"
			},
			func() { idp.RefuseRefresh = "invalid_client" }, func() {
				idp.RefuseRefresh = ""
				idp.RefreshSendsNoID = true
			},
		} {
			idp.Set(spoil)
			w.Recheck("work")
			Equal(t, "the account", b.Me(), "Sam@Example.com|Sam@Example.com|staff|")
		}
		idp.Set(func() {
			idp.RefreshSendsNoID = false
			idp.IDToken["groups"] = []string{"staff", "new"}
		})
		w.Recheck("work")
		Equal(t, "renewed groups", b.Fetch(OtherURL).Header.Get("Remote-Groups"), "new,staff")
	})
	for name, remove := range map[string]func(*FakeProvider){
		"removed at the provider": func(p *FakeProvider) { p.RefuseRefresh = "invalid_grant" },
		"removed from the group":  func(p *FakeProvider) { p.IDToken["groups"] = nil },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			idp, w, b := start(t)
			apiToken := w.Token("sam@example.com")
			idp.Set(func() { remove(idp) })
			b.Fetch(OtherURL).Expect(200) // never on the request path
			w.Advance(15 * time.Minute)
			Eventually(t, "losing access", func() bool { return b.Fetch(OtherURL).StatusCode == 401 })
			w.Browser().Fetch(OtherURL, "X-Token", apiToken).Expect(401)
			w.ExpectAudit("provider.withdrawn Sam@Example.com")

			idp.Says(Object{"groups": []string{"staff"}})
			w.Through("work").Expect(200, "Your sites")
			w.Browser().Fetch(OtherURL, "X-Token", apiToken).Expect(401) // what has ended stays ended
		})
	}
}

func TestAccessEndsWithItsProvider(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work", func(p *forwardauth.Provider) { p.LinkByEmail = true }))
	sam := w.Through("work").Browser
	samsToken := w.Token("sam@example.com")
	idp.Says(Object{"sub": "bob-1", "email": "bob+x@example.com", "groups": []string{"ops"}})
	w.Through("work").Expect(200)
	bobsToken := w.Token("bob")

	without := w.Replica(func(c *forwardauth.Config) { c.Providers = nil })
	sam.At(without).Fetch("/api/me").Expect(401)
	without.API(samsToken, "GET /api/me", "").Expect(401)
	without.API(bobsToken, "GET /api/me", "").Expect(200, `"groups":["staff"]`)

	// A password that cannot be used keeps nobody in.
	Must(t, w.Engine.Close())
	w = w.Replica(func(c *forwardauth.Config) { c.Passwords = new(false) })
	idp.Set(func() { idp.RefuseRefresh = "invalid_grant" })
	w.Recheck("work")
	w.API(bobsToken, "GET /api/me", "").Expect(401)
}

func TestProvidersOldSessionIsNoRecentLogin(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"), func(c *forwardauth.Config) { c.Passwords = new(false) })
	lastWeek := w.Now().AddDate(0, 0, -7).Unix()
	idp.Says(Object{"auth_time": lastWeek})
	b := w.Through("work").Browser
	Equal(t, "auth_time", ClaimsOf(t, b.OAuthTokens("openid").Field("id_token"))["auth_time"], any(float64(lastWeek)))
	b.Open("/account/totp").Expect(502)
	w.ExpectLog("asked for a new login")
	w.Browser().Open(AuthURL("max_age", "60")).Expect(502)
	Equal(t, "the request", idp.LastAsked("prompt")+" "+idp.LastAsked("max_age"), "login 0")
	idp.Says(Object{"auth_time": w.Now().Unix()})
	b.Open("/account/totp").Expect(200, "Add an authenticator app")
}

func TestBackChannelLogout(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"))
	signIn := func(sid string) *Browser {
		idp.Says(Object{"sid": sid})
		return w.Through("work").Browser
	}
	logout := func(claims Object) *Answer {
		standard := Object{"jti": rand.Text(), "events": Object{"http://schemas.openid.net/event/backchannel-logout": Object{}}}
		return w.Browser().Post("/auth/work/logout", Form("logout_token", idp.Sign(With(standard, claims))))
	}
	laptop := signIn("one")
	phone := signIn("two")
	for _, bad := range []Object{{"aud": "another"}, {"iss": "https://evil.test"}, {"events": nil}, {"nonce": "x"}} {
		bad["sid"] = "one"
		logout(bad).Expect(400)
	}
	laptop.Fetch("/api/me").Expect(200)
	logout(Object{"sid": "one", "sub": "sam-1"}).Expect(200)
	laptop.Fetch("/api/me").Expect(401)
	phone.Fetch("/api/me").Expect(200)
	logout(Object{"sub": "sam-1", "jti": "once"}).Expect(200)
	phone.Fetch("/api/me").Expect(401)
	later := signIn("three")
	logout(Object{"sub": "sam-1", "jti": "once"})
	later.Fetch("/api/me").Expect(200)
}

func TestSignOutAtTheProviderToo(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.Discovery["end_session_endpoint"] = idp.URL + "/bye?tenant=1"
	idp.HandleFunc("/bye", func(w http.ResponseWriter, r *http.Request) {
		Equal(t, "what Cognito needs", r.FormValue("client_id")+" "+r.FormValue("logout_uri"), "postern "+LoginURL+"/")
		Equal(t, "the hint", ClaimsOf(t, r.FormValue("id_token_hint"))["sub"], any("sam-1"))
		http.Redirect(w, r, r.FormValue("post_logout_redirect_uri")+"?state="+r.FormValue("state"), http.StatusFound)
	})
	w := NewWorld(t, idp.As("work", func(p *forwardauth.Provider) { p.Logout = true }))
	b := w.Through("work").Browser
	posted := b.Post("/logout", Form("app", "grafana"))
	Contains(t, "the way on", posted.Location(), idp.URL+"/bye?tenant=1&")
	b.Fetch("/api/me").Expect(401)
	posted.Follow().ExpectAt("https://grafana.example.com/app")
}

func TestProvidersSecondFactor(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"), idp.As("trusted", func(p *forwardauth.Provider) {
		p.TrustSecondFactor = true
		p.LinkByEmail = true
	}))
	for amr, want := range map[string]string{"pwd": "A second factor is needed", "otp": "A second factor is needed", "pwd otp": "hello", "mfa": "hello"} {
		idp.Says(Object{"amr": strings.Fields(amr)})
		w.Through("work").Browser.Open(WikiURL+"/vault").Expect(200, want)
	}
	idp.Says(Object{"amr": nil})
	w.Through("trusted").Browser.Open(WikiURL+"/vault").Expect(200, "hello")
	app, _ := w.Through("work").Browser.AddTOTP()
	w.Through("work").Expect(200, "One more step").Submit("Continue", "code", app.Code()).Expect(200, "Your sites")
}
