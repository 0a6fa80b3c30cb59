package federation_test

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

type attributes = map[string][]string

func withXMLAttribute(path, name, value string) func(*etree.Element) {
	return func(response *etree.Element) { response.FindElement(path).CreateAttr(name, value) }
}

func TestSAMLIsAProviderLikeTheOthers(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus", Allow("group:staff"), func(p *forwardauth.Provider) {
		p.DefaultRoles = []string{"reader"}
		p.Domains = []string{"example.com"}
	}))
	Equal(t, "fetches before a login", idp.Fetches(), 0)
	b := w.Browser()
	b.PostSAML("campus", idp.Begin(b, b.Open(WikiURL+"/a?b=c%26d").Link("Continue with campus"))).Follow().
		Expect(200, "hello sam@example.com").ExpectAt(WikiURL + "/a?b=c%26d")
	Equal(t, "the account", b.Me(), "sam@example.com|sam@example.com|staff|reader")
	w.ExpectAudit("sam@example.com login sam@example.com campus fed")
	Lacks(t, "the log", w.LogText(), "refresh token")

	idp.Attributes = attributes{"mail": {"sam@elsewhere.test"}, "groups": {"staff", "ops"}}
	Equal(t, "outside its domains", idp.SignIn(w.Browser(), "campus").Browser.Me(), "sam@example.com||ops;staff|reader")

	idp.NameID = "other"
	idp.Attributes["mail"] = []string{"alice@example.com"}
	idp.SignIn(w.Browser(), "campus").Expect(403, "exists already")

	// Nobody can ask it, so all lasts until a login shows that the person has left.
	apiToken := w.Token("sam@example.com")
	idp.NameID = "sam-1"
	idp.Attributes = nil
	w.Advance(time.Hour)
	w.API(apiToken, "GET /api/me", "").Expect(200)
	idp.SignIn(w.Browser(), "campus").Expect(403, "may not sign in")
	w.API(apiToken, "GET /api/me", "").Expect(401)
	b.Fetch("/api/me").Expect(401)
}

func TestSAMLAttributesInTheField(t *testing.T) {
	const soap, formats = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/", "urn:oasis:names:tc:SAML:"
	transient := withXMLAttribute("//NameID", "Format", formats+"2.0:nameid-format:transient")
	many := make([]string, 2000)
	for i := range many {
		many[i] = fmt.Sprint("group-", i)
	}
	for name, c := range map[string]struct {
		nameID        string
		given         attributes
		before        func(*etree.Element)
		claims        forwardauth.Claims
		distrust      bool
		want, refused string
	}{
		"OIDs": {given: attributes{"urn:oid:0.9.2342.19200300.100.1.3": {"s@a.test", "t@a.test"}, "urn:oid:1.3.6.1.4.1.5923.1.5.1.1": {"b", "a"}}, want: "s@a.test|s@a.test|a;b|"},
		"Entra": {
			given: attributes{soap + "emailaddress": {"s@a.test"}, "http://schemas.microsoft.com/ws/2008/06/identity/claims/groups": {"07dd"}}, want: "s@a.test|s@a.test|07dd|",
		},
		"Entra with too many groups": {given: attributes{"http://schemas.microsoft.com/claims/groups.link": {"https://graph.test"}}, refused: "left the groups out"},
		"an email as the NameID":     {nameID: "s@a.test", before: withXMLAttribute("//NameID", "Format", formats+"1.1:nameid-format:emailAddress"), want: "s@a.test|s@a.test||"},
		"a NameID like an email":     {nameID: "s@a.test", want: "campus:s@a.test|||"},
		"an email, not trusted":      {given: attributes{"mail": {"s@a.test"}}, distrust: true, want: "campus:id|||"},
		"said to be verified":        {given: attributes{"mail": {"s@a.test"}, "v": {"true"}}, claims: forwardauth.Claims{EmailVerified: "v"}, distrust: true, want: "s@a.test|s@a.test||"},
		"said not to be":             {given: attributes{"mail": {"s@a.test"}, "v": {"false"}}, claims: forwardauth.Claims{EmailVerified: "v"}, want: "campus:id|||"},
		"a chosen user name":         {given: attributes{"uid": {"alice"}}, want: "campus:id|||"},
		"named in the config": {
			given:  attributes{"uid": {"7"}, "nick": {"sam"}, "role": {"x"}, "groups": {"y"}, "mail": {"s@a.test"}},
			claims: forwardauth.Claims{Subject: "uid", Username: "nick", Groups: "role", Email: "absent"}, want: "campus:sam||x|",
		},
		"empty and indented values":    {given: attributes{"groups": {"", "\n\ta\n"}}, want: "campus:id||a|"},
		"transient":                    {given: attributes{"uid": {"sam"}}, before: transient, refused: `"claims.subject" name one of its attributes, ["uid"]`},
		"transient, and mapped":        {given: attributes{"uid": {"sam"}}, before: transient, claims: forwardauth.Claims{Subject: "uid"}, want: "campus:sam|||"},
		"transient, and a subject-id":  {given: attributes{formats + "attribute:subject-id": {"s1"}}, before: transient, want: "campus:s1|||"},
		"the named subject is absent":  {claims: forwardauth.Claims{Subject: "uid"}, refused: "no one lasting id"},
		"two subjects":                 {given: attributes{"uid": {"a", "b"}}, claims: forwardauth.Claims{Subject: "uid"}, refused: "no one lasting id"},
		"a subject that hides a space": {nameID: "id\u00a0", refused: "no one lasting id"},
		"thousands of groups":          {given: attributes{"groups": many}, want: "campus:id||group-0;group-1;"},
	} {
		t.Run(name, func(t *testing.T) {
			idp := NewFakeSAML(t)
			idp.NameID = "id"
			idp.Attributes = c.given
			idp.Before = c.before
			if c.nameID != "" {
				idp.NameID = c.nameID
			}
			w := NewWorld(t, idp.As("campus", func(p *forwardauth.Provider) {
				p.Claims = c.claims
				p.TrustEmail = !c.distrust
			}))
			page := idp.SignIn(w.Browser(), "campus")
			if c.refused != "" {
				Lacks(t, "the page", page.Expect(403, "could not be accepted").Text(), c.refused)
				w.ExpectLog(c.refused)
			} else if got := page.Expect(200).Browser.Me(); !strings.HasPrefix(got, c.want) {
				t.Errorf("got %.100q, want %q", got, c.want)
			}
		})
	}
}

func TestSAMLResponseBelongsToOneBrowserAndProvider(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus"), idp.As("twin"), NewFakeProvider(t).As("work"))
	tables := []string{"sessions", "tickets", "throttles", "users"}
	before := w.Rows(tables...)
	b := w.Browser()
	other := w.Browser()
	fields := idp.Begin(b, "/login/campus")
	others := idp.Begin(other, "/login/campus")
	response := fields.Get("SAMLResponse")

	w.Browser().PostSAML("campus", fields).Expect(400, "another browser")
	other.PostSAML("campus", fields).Expect(400, "another browser")
	other.PostSAML("campus", Form("SAMLResponse", response, "RelayState", others.Get("RelayState"))).Expect(403, "could not be accepted")
	b.PostSAML("campus", Form("SAMLResponse", response)).Expect(400, "only a login that it asked")
	b.PostSAML("campus", Form("SAMLResponse", `"><script>`, "RelayState", fields.Get("RelayState"))).Expect(403)
	b.PostSAML("twin", fields).Expect(400, "another browser")
	b.PostSAML("work", fields).Expect(404)
	b.Step("/auth/campus?state="+fields.Get("RelayState")+"&SAMLResponse="+url.QueryEscape(response)).Expect(400, "must post")
	Equal(t, "rows", w.Rows(tables...), before)
	Lacks(t, "the log", w.LogText(), response[:40], fields.Get("RelayState"))

	// A provider on the same site brings the cookie at once.
	b.Post("/auth/campus", fields).Follow().Expect(200, "Your sites")
}

func TestSAMLResponseIsGoodOnce(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus"))
	replicas := []*World{w, w.Replica()}
	home := &url.URL{Scheme: "https", Host: "login.example.com"}
	copyOf := func(b *Browser, at *World) *Browser {
		thief := at.Browser()
		thief.Jar.SetCookies(home, b.Jar.Cookies(home))
		return thief
	}
	for logins := 1; logins <= 2; logins++ { // the one that makes the account, and a later one
		b := w.Browser()
		address := b.Step("/login/campus").Location()
		fields := idp.Respond(address, w.Now())
		var all sync.WaitGroup
		for i := range 6 {
			thief := copyOf(b, replicas[i%2])
			all.Go(func() { thief.Post("/auth/campus", fields) })
		}
		all.Wait()
		copyOf(b, w).Post("/auth/campus", idp.Respond(address, w.Now())).Expect(403, "used already")
		Equal(t, "sessions", w.Rows("sessions WHERE provider = 'campus'"), logins)
	}
	w.ExpectAudit("login.failed campus:sam-1 That answer from campus has been used")

	idp.Before = withXMLAttribute("//Assertion", "ID", "same")
	idp.SignIn(w.Browser(), "campus").Expect(200)
	idp.SignIn(w.Browser(), "campus").Expect(403, "used already")
}

func TestSAMLSecondFactorsAndNewLogins(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus"))
	b := idp.SignIn(w.Browser(), "campus").Browser
	Equal(t, "forced", idp.Asked.ForceAuthn, nil)
	app, _ := b.AddTOTP()
	idp.SignIn(w.Browser(), "campus").Expect(200, "One more step").Submit("Continue", "code", app.Code()).Expect(200, "Your sites")
	idp.Before = func(r *etree.Element) {
		r.FindElement("//AuthnContextClassRef").SetText("https://refeds.org/profile/mfa")
	}
	idp.SignIn(w.Browser(), "campus").Browser.Open(WikiURL+"/vault").Expect(200, "hello")

	idp.Before = withXMLAttribute("//AuthnStatement", "AuthnInstant", w.Now().Add(-time.Hour).UTC().Format(time.RFC3339))
	b.PostSAML("campus", idp.Begin(b, "/login/campus?again=1")).Expect(403)
	Equal(t, "forced", *idp.Asked.ForceAuthn, true)
	w.ExpectLog("asked for a new login")
}

func TestSAMLProviderBoundsTheSession(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus"))
	idp.Before = withXMLAttribute("//AuthnStatement", "SessionNotOnOrAfter", w.Now().Add(10*time.Minute).UTC().Format(time.RFC3339))
	b := idp.SignIn(w.Browser(), "campus").Browser
	w.Advance(9 * time.Minute)
	b.Open(WikiURL).Expect(200, "hello")
	w.Advance(time.Minute)
	b.Open(WikiURL).Expect(200, "Continue with campus")
}

func TestSAMLCertificateRollover(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus"))
	signWith := func(key, status int) {
		t.Helper()
		idp.Key = key
		idp.SignIn(w.Browser(), "campus").Expect(status)
	}
	idp.Publish("")
	w.Browser().Step("/login/campus").Expect(http.StatusBadGateway)
	Equal(t, "up", w.Metric("postern_provider_up", "provider=campus"), 0)
	idp.Publish(SAMLMetadata(0))
	w.Advance(10 * time.Second)
	signWith(0, 200)
	Equal(t, "up", w.Metric("postern_provider_up", "provider=campus"), 1)

	fetches := idp.Fetches()
	for range 3 {
		signWith(1, 403)
	}
	Equal(t, "fetches for an unknown key", idp.Fetches(), fetches+1)
	idp.Publish(SAMLMetadata(0, 1))
	w.Advance(10 * time.Second)
	signWith(1, 200)
	signWith(0, 200)

	idp.Publish(strings.Replace(SAMLMetadata(1), " entityID", ` validUntil="`+w.Now().Add(3*time.Hour).UTC().Format(time.RFC3339)+`" entityID`, 1))
	w.Advance(time.Hour)
	signWith(0, 403)
	idp.Publish("")
	w.Advance(time.Hour)
	signWith(1, 200)
	w.Advance(time.Hour)
	w.Browser().Step("/login/campus").Expect(http.StatusBadGateway)
}

func TestSAMLMetadataInAFile(t *testing.T) {
	idp := NewFakeSAML(t)
	file := filepath.Join(t.TempDir(), "idp.xml")
	Must(t, os.WriteFile(file, []byte(SAMLMetadata(0)), 0o600))
	w := NewWorld(t, idp.As("campus", func(p *forwardauth.Provider) {
		p.Metadata = file
		p.TrustEmail = false
	}))
	idp.SignIn(w.Browser(), "campus").Expect(200)
	Must(t, os.WriteFile(file, []byte(SAMLMetadata(1)), 0o600))
	w.Advance(10 * time.Second)
	idp.SignIn(w.Browser(), "campus").Expect(403)
	idp.Key = 1
	idp.SignIn(w.Browser(), "campus").Expect(200)

	const successor = "https://successor.test"
	Must(t, os.WriteFile(file, []byte(strings.Replace(SAMLMetadata(1), SAMLIssuer, successor, 1)), 0o600))
	idp.Before = func(r *etree.Element) {
		for _, issuer := range r.FindElements("//Issuer") {
			issuer.SetText(successor)
		}
	}
	w.Advance(10 * time.Second)
	idp.SignIn(w.Browser(), "campus").Expect(403)
	w.ExpectLog("takes a reload")
	idp.SignIn(w.Reload().Browser(), "campus").Expect(403, "from an earlier provider")
}

func TestOurSAMLMetadataNeedsNoProvider(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus"), func(c *forwardauth.Config) { c.URL += "/sso" })
	w.Browser().Fetch("/auth/campus/metadata").Expect(200,
		`entityID="https://login.example.com/sso/auth/campus/metadata"`, `HTTP-POST" Location="https://login.example.com/sso/auth/campus"`, `WantAssertionsSigned="true"`)
	w.Browser().Fetch("/auth/other/metadata").Expect(404)
	Equal(t, "fetches", idp.Fetches(), 0)
	idp.SignIn(w.Browser(), "campus").Expect(200, "Your sites")
}
