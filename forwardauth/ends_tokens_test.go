package forwardauth_test

import (
	"encoding/base64"
	"strconv"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// staffFor makes guest a member of staff for a while, and returns the end.
func staffFor(w *World, span time.Duration) time.Time {
	w.Helper()
	w.Administer(`200 POST /api/users/guest {"groups":["staff"],"until":{"group:staff":"` + span.String() + `"}}`)
	return w.Now().Add(span).UTC()
}

// An application that checks a token by itself has only the expiry to go by.
func TestNoApplicationIsToldOfATimeBeyondAnEnd(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Sites[0].Assertion = true })
	end := staffFor(w, 40*time.Second)
	b := w.SignedIn("guest")
	tokens := b.OAuthTokens("openid groups foo")
	passed := b.Open(WikiURL).Expect(200).Header
	pair := w.API("", "POST /api/login", JsonText(Object{"username": "guest", "password": GoodPassword})).Expect(200)
	for what, raw := range map[string]string{
		"the ID token": tokens.Field("id_token"), "the access token": tokens.Field("access_token"),
		"the assertion": passed.Get("Remote-Assertion"), "the X-Token": pair.Header.Get("X-Token"),
	} {
		Equal[any](t, what, ClaimsOf(t, raw)["exp"], float64(end.Unix()))
	}
	Equal(t, "the header", passed.Get("Remote-Expiry"), strconv.FormatInt(end.Unix(), 10))
	tokens.Expect(200, `"expires_in":40`)
	pair.Expect(200, `:40`)
	w.Verify("serviceToken", b.ServiceLogin()).Expect(200, end.Format(time.RFC3339))
}

func TestIntrospectionTellsOfAnEndThatCameLater(t *testing.T) {
	w := NewWorld(t)
	w.Change("guest", forwardauth.UserChange{Groups: []string{"staff"}})
	access := w.SignedIn("guest").OAuthTokens("openid foo").Field("access_token")
	w.API(access, "GET https://api.example.com/", "").Expect(200)
	end := staffFor(w, time.Minute)
	Equal[any](t, "the expiry", w.AsClient("/introspect", "token", access).JSON()["exp"], float64(end.Unix()))
	w.Advance(time.Minute)
	Equal(t, "active", w.IsActive(access), false)
	w.API(access, "GET https://api.example.com/", "").Expect(401)
}

func TestAnEndStopsEveryGrantThatRestsOnIt(t *testing.T) {
	w := NewWorld(t, WithMCP, func(c *forwardauth.Config) { c.Apps[0].Offline = forwardauth.Duration(24 * time.Hour) })
	staffFor(w, time.Minute)
	b := w.SignedIn("guest")
	client := w.RegisterMCP("agent", MCPCallback)
	offline := b.OAuthTokens("openid offline_access")
	service := b.ServiceLogin()
	access, refresh := client.Tokens(b)
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("x:"+w.Token("guest")))
	w.Advance(time.Minute - time.Second)
	w.API(access, "POST "+MCPURL, "").Expect(200)
	w.Browser().Fetch(WikiURL, "Authorization", basic).Expect(200)
	code := b.Open(AuthURL()).Query("code")
	mcpCode := client.Code(b)

	w.Advance(time.Second)
	w.Browser().Fetch(WikiURL, "Authorization", basic).Expect(403)
	w.Exchange(code).Expect(400, "invalid_grant")
	w.Refresh(offline.Field("refresh_token")).Expect(400, "invalid_grant")
	w.Verify("serviceToken", service).Expect(400)
	w.API(access, "POST "+MCPURL, "").Expect(401) // it expired with the membership
	w.API(client.Exchange(mcpCode).Field("access_token"), "POST "+MCPURL, "").Expect(403)
	client.Refresh(refresh).Expect(400, "invalid_grant")
}

func TestAGrantOutlivesAnEndThatItDoesNotRestOn(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Apps[0].Allow = []string{"signed-in"}
		c.Apps[0].Offline = forwardauth.Duration(24 * time.Hour)
		c.Apps[0].ScopeRules = map[string][]string{"foo": {"group:staff"}}
	})
	staffFor(w, time.Minute)
	b := w.SignedIn("guest")
	tokens := b.OAuthTokens("openid groups foo offline_access").Expect(200, "foo")
	service := b.ServiceLogin()
	w.Advance(time.Minute)
	tokens = w.Refresh(tokens.Field("refresh_token")).Expect(200, `"scope":"openid groups offline_access"`, `"expires_in":900`)
	Equal(t, "groups", JsonText(w.Verified(tokens.Field("id_token"))["groups"]), "[]")
	w.API(tokens.Field("access_token"), "GET https://api.example.com/", "").Expect(403)
	w.Verify("serviceToken", service).Expect(200)
}

func TestARoleWithinAGroupEndsWithTheMembership(t *testing.T) {
	within := func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "lab.example.com", Allow: []string{"role:owner@group:lab"}})
	}
	w := NewWorld(t, within, SharedDomain)
	w.Administer(`200 POST /api/users/guest {"groups":["lab"],"roles":["owner@group:lab"],"until":{"group:lab":"10m"}}`)
	w.Verifier(within)
	b := w.SignedIn("guest")
	b.Open(labURL).Expect(200)
	w.Advance(10 * time.Minute)
	b.Open(labURL).Expect(403)
	Must(t, w.Parts.Directory.Accounts.RemoveEnded(t.Context()))
	w.Administer(`200 PUT /api/groups/lab/members/guest {}`)
	w.SignedIn("guest").Open(labURL).Expect(403)

	// Given again before it is tidied away.
	w.Administer(`200 POST /api/users/guest {"roles":["owner@group:lab"],"until":{"group:lab":"10m"}}`)
	w.Advance(10 * time.Minute)
	w.Administer(`200 POST /api/users/guest {"display_name":"Guest"}`, `200 POST /api/users/guest {"groups":["lab"]}`)
	w.SignedIn("guest").Open(labURL).Expect(403)
}
