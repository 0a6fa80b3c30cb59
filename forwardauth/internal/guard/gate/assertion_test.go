package gate_test

import (
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	josejwt "github.com/go-jose/go-jose/v4/jwt"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func signed(c *forwardauth.Config) { c.Sites[0].Assertion = true }

func assertionFor(w *World, address, secret string) string {
	w.Helper()
	return w.Browser().Fetch(address, "X-Postern-Token", secret).Expect(200).Header.Get("Remote-Assertion")
}

// asApplication checks an assertion as the docs say, with a library that Postern does not sign with.
func asApplication(w *World, raw, host string) error {
	var keys jose.JSONWebKeySet
	Must(w, json.Unmarshal([]byte(w.Browser().Fetch("/jwks").Content), &keys))
	parsed, err := josejwt.ParseSigned(raw, []jose.SignatureAlgorithm{jose.ES256})
	Must(w, err)
	Equal[any](w, "its kind", parsed.Headers[0].ExtraHeaders["typ"], "assertion+jwt")
	var claims josejwt.Claims
	err = parsed.Claims(keys, &claims)
	return errors.Join(err, claims.ValidateWithLeeway(josejwt.Expected{Issuer: LoginURL, AnyAudience: []string{host}, Time: w.Now()}, 0))
}

func TestAssertionSaysWhoCameToWhichHost(t *testing.T) {
	w := NewWorld(t, signed, func(c *forwardauth.Config) {
		c.Sites[1].Assertion, c.Sites[2].Assertion, c.Sites[0].Headers = true, true, map[string]string{"X-Jwt": "assertion"}
	})
	w.Change("alice", forwardauth.UserChange{Groups: []string{"staff", "cn=ö,dc=50%"}, Orgs: []string{"acme"}, Roles: []string{"admin", "owner@org:acme"}})
	secret := w.Token("alice")
	got := w.Ask("/authrequest", "X-Postern-Token", secret).Header()
	Equal(t, "the copy", got.Get("X-Jwt"), got.Get("Remote-Assertion"))
	Equal(t, "the claims", JsonText(ClaimsOf(t, got.Get("X-Jwt"))), JsonText(Object{
		"iss": LoginURL, "aud": "wiki.example.com", "sub": w.API(secret, "GET /api/me", "").Field("id"), "iat": w.Now().Unix(), "exp": w.Now().Unix() + 300,
		"preferred_username": "alice", "email": "alice@example.com", "groups": []string{"cn=ö,dc=50%", "staff"}, "roles": []string{"admin"},
	}))
	for address, host := range map[string]string{"https://a.other.test": "a.other.test", "https://B.other.test:8443": "b.other.test"} {
		raw := assertionFor(w, address, secret)
		Must(t, asApplication(w, raw, host))
		Equal(t, "good at another host", asApplication(w, raw, "wiki.example.com") == nil, false)
	}
	Equal(t, "no groups", JsonText(ClaimsOf(t, assertionFor(w, OtherURL, w.Token("guest")))["groups"]), "[]")
	Equal(t, "for nobody", assertionFor(w, WikiURL+"/feed", ""), "")
	own := w.AsClient("/token", "grant_type", "client_credentials", "scope", "foo").Field("access_token")
	Equal(t, "for an app itself", assertionFor(w, "https://api.example.com", own), "")
}

// Two signatures of one text differ, so an equal assertion was not signed again.
func TestAssertionIsReusedUntilSomethingChanges(t *testing.T) {
	w := NewWorld(t, signed)
	secret := w.Token("bob")
	last := assertionFor(w, WikiURL, secret)
	expect := func(after string, renewed bool) {
		t.Helper()
		raw := assertionFor(w, WikiURL, secret)
		Must(t, asApplication(w, raw, "wiki.example.com"))
		left := int64(ClaimsOf(t, raw)["exp"].(float64)) - w.Now().Unix()
		Equal(t, after, []bool{raw != last, 60 <= left && left <= 300}, []bool{renewed, true})
		last = raw
	}
	w.Advance(239 * time.Second)
	expect("under four minutes", false)
	w.Advance(time.Second)
	expect("four minutes", true)
	w.Advance(-time.Second)
	expect("the clock set back", true)
	w.Change("bob", forwardauth.UserChange{Groups: []string{"ops", "staff"}})
	expect("a new group", true)
	Equal(t, "the groups", JsonText(ClaimsOf(t, last)["groups"]), `["ops","staff"]`)
	w.Rotate(false)
	Must(t, asApplication(w, last, "wiki.example.com"))
	expect("a rotation", true)
	w.Rotate(true)
	Equal(t, "good after an emergency", asApplication(w, last, "wiki.example.com") == nil, false)
	expect("an emergency", true)
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	Equal(t, "once disabled", w.Browser().Fetch(WikiURL, "X-Postern-Token", secret).Expect(401).Header.Get("Remote-Assertion"), "")
}

func TestAssertionEndsWithItsCredential(t *testing.T) {
	w := NewWorld(t, signed, func(c *forwardauth.Config) { c.Session.CookieLifetime = forwardauth.Duration(2 * time.Minute) })
	raw := w.OnWiki("bob").Fetch(WikiURL).Header.Get("Remote-Assertion")
	Equal[any](t, "its expiry", ClaimsOf(t, raw)["exp"], float64(w.Now().Unix()+120))
}

func TestAssertionOpensNothing(t *testing.T) {
	// The app is named for the host, so that only the assertion's kind tells it from the app's tokens.
	const host = "wiki.example.com"
	w := NewWorld(t, signed, SharedDomain, func(c *forwardauth.Config) {
		c.Apps[0].Name = host
		c.Sites[0].Apps = []string{host}
		c.Sites[0].QueryToken = true
		c.Sites = c.Sites[:2]
	})
	alice := w.OnWiki("alice")
	raw := alice.Fetch(WikiURL).Header.Get("Remote-Assertion")
	Must(t, asApplication(w, raw, host))
	ways := [][]string{{"Remote-Assertion", raw}, {"X-Postern-Token", raw}, {"X-Token", raw}, {"Authorization", "Bearer " + raw}, {"Authorization", basicAuth("alice:" + raw)}}
	for _, name := range []string{"__Host-postern_site", "__Secure-postern_domain", "__Host-postern_login"} {
		ways = append(ways, []string{"Cookie", name + "=" + raw})
	}
	for _, way := range ways {
		for _, door := range []string{WikiURL, OtherURL, "/api/me", "/api/validate", "/api/users", "/api/tokens", "/userinfo"} {
			Equal(t, way[0]+" at "+door, w.Browser().Fetch(door, way...).StatusCode/100, 4)
		}
		for _, door := range []string{"/account", "/admin/users"} {
			Contains(t, way[0]+" at "+door, w.Browser().Fetch(door, way...).Location(), "/login")
		}
	}
	w.Browser().Fetch(WikiURL + "/?postern_token=" + raw).Expect(401)
	w.Browser().Open(WikiURL+"/?postern_code=0"+raw).Expect(200, "Sign in")
	client := []string{"Authorization", basicAuth(host + ":" + AppSecret)}
	w.Browser().Post("/token", Form("grant_type", "refresh_token", "refresh_token", raw), client...).Expect(400, "invalid_grant")
	w.Browser().Post("/token", Form("grant_type", "authorization_code", "code", raw, "redirect_uri", CallbackURL), client...).Expect(400, "invalid_grant")
	Equal[any](t, "active", w.Browser().Post("/introspect", Form("token", raw), client...).Expect(200).JSON()["active"], false)
	w.Verify("loginToken", raw).Expect(400)
	w.Verify("serviceToken", raw).Expect(400)
	w.API(raw, "POST /begin-auth", "{}").Expect(401)
	// A hint that counted would name the app, whose address this is.
	alice.Step("/end-session?" + Form("id_token_hint", raw, "post_logout_redirect_uri", CallbackURL).Encode()).Expect(400)

	w.Verifier()
	alice.Fetch(WikiURL).Expect(200)
	for _, way := range ways {
		w.Browser().Fetch(WikiURL, way...).Expect(401)
	}
}
