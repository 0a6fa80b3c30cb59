package openid_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const (
	cloudAPI = "https://cloud.example.com/v1"
	wikiAPI  = WikiURL
	filesAPI = "https://files.example.com"
)

func withAudiences(t *testing.T) storedApp {
	w := NewWorld(t)
	app := newStoredApp(w, `"scopes": ["foo"], "audiences": ["`+cloudAPI+`", "`+wikiAPI+`", "`+filesAPI+`", "https://api.example.com", "urn:example:api"]`)
	w.Administer(`201 PUT /api/sites/files.example.com {"apps": ["cloud"], "allow": ["scope:foo"]}`)
	return app
}

func audienceOf(tokens *Answer) string {
	tokens.Browser.Helper()
	return fmt.Sprint(ClaimsOf(tokens.Browser, tokens.Expect(200).Field("access_token"))["aud"])
}

func TestAnAudienceSurvivesARefreshAndNeverWidens(t *testing.T) {
	app := withAudiences(t)
	tokens := app.signIn("bob", "resource", cloudAPI, "audience", filesAPI)
	both := fmt.Sprint([]string{cloudAPI, filesAPI})
	Equal(t, "at first", audienceOf(tokens), both)
	Equal(t, "the ID token's", ClaimsOf(t, tokens.Field("id_token"))["aud"], any("cloud"))
	Equal(t, "introspected", fmt.Sprint(app.post("/introspect", "token", tokens.Field("access_token")).JSON()["aud"]), both)
	userinfo(app.World, tokens)
	for _, wider := range []string{wikiAPI, "cloud", "https://else.test"} {
		app.refresh(tokens, "resource", wider).Expect(400, "invalid_target")
	}
	narrow := app.refresh(tokens, "resource", filesAPI)
	Equal(t, "narrowed", audienceOf(narrow), filesAPI)
	tokens = app.refresh(narrow)
	Equal(t, "after that", audienceOf(tokens), both)

	app.Administer(`200 POST /api/apps/cloud {"audiences": ["` + cloudAPI + `"]}`)
	app.post("/introspect", "token", narrow.Field("access_token")).Expect(200, `"active":false`)
	tokens = app.refresh(tokens)
	Equal(t, "with one taken away", audienceOf(tokens), cloudAPI)
	app.Administer(`200 POST /api/apps/cloud {"audiences": []}`)
	app.API(tokens.Field("access_token"), cloudSite, "").Expect(401)
	app.post("/introspect", "token", tokens.Field("refresh_token")).Expect(200, `"active":false`)
	app.refresh(tokens).Expect(400, "invalid_grant")
}

func TestAnAudienceIsAskedForAtEitherEndpoint(t *testing.T) {
	app := withAudiences(t)
	b := app.SignedIn("bob")
	exchange := func(atAuth []string, pairs ...string) *Answer {
		code := b.Open(AuthURL(append(atAuth, "client_id", "cloud")...)).Query("code")
		return app.post("/token", append(pairs, "grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL)...)
	}
	Equal(t, "at /token alone", audienceOf(app.refresh(exchange(nil, "resource", filesAPI))), filesAPI)
	Equal(t, "one of two", audienceOf(exchange([]string{"resource", filesAPI, "resource", cloudAPI}, "audience", cloudAPI)), cloudAPI)
	exchange([]string{"resource", filesAPI}, "resource", cloudAPI).Expect(400, "invalid_target")
	exchange(nil, "resource", "https://else.test").Expect(400, "invalid_target")
	plain := exchange(nil)
	Equal(t, "unasked", audienceOf(plain), "cloud")
	app.refresh(plain, "resource", filesAPI).Expect(400, "invalid_target")
	for _, unlisted := range []string{filesAPI + "/", "grafana", filesAPI + " https://else.test"} {
		Contains(t, unlisted, b.Step(AuthURL("client_id", "cloud", "audience", unlisted)).Location(), "error=invalid_target")
		app.post("/token", "grant_type", "client_credentials", "resource", unlisted).Expect(400, "invalid_target")
	}
	Equal(t, "for an app that lists none", audienceOf(app.Exchange(b.Open(AuthURL("resource", filesAPI)).Query("code"), "audience", "x")), "grafana")
}

func TestAnAudienceOnlyNarrowsWhereATokenCounts(t *testing.T) {
	app := withAudiences(t)
	// The wiki names no app, and api.example.com names another.
	sites := []string{cloudAPI, filesAPI, wikiAPI, "https://api.example.com"}
	for audience, want := range map[string]string{
		"": "[200 200 401 401]", cloudAPI: "[200 401 401 401]", "cloud " + cloudAPI: "[200 200 401 401]", "urn:example:api": "[401 401 401 401]",
		filesAPI + " " + wikiAPI + " https://api.example.com": "[401 200 401 401]",
	} {
		for _, tokens := range []*Answer{
			app.signIn("bob", "scope", "foo", "audience", audience), app.post("/token", "grant_type", "client_credentials", "audience", audience),
		} {
			access := tokens.Field("access_token")
			got := []int{}
			for _, site := range sites {
				got = append(got, app.API(access, "GET "+site, "").StatusCode)
			}
			Equal(t, "for "+audience, fmt.Sprint(got), want)
			Equal(t, "to another app", app.IsActive(access), false)
			app.post("/revoke", "token", access).Expect(200)
			app.post("/introspect", "token", access).Expect(200, `"active":false`)
		}
	}
}

func TestOnlySoManyAudiencesAtOnce(t *testing.T) {
	var many []string
	for i := range 11 {
		many = append(many, fmt.Sprint("urn:api:", i))
	}
	w := NewWorld(t, func(c *forwardauth.Config) { c.Apps[0].Audiences = many })
	w.AsClient("/token", "grant_type", "client_credentials", "audience", strings.Join(many[:10], " ")).Expect(200)
	w.AsClient("/token", "grant_type", "client_credentials", "audience", strings.Join(many, " ")).Expect(400, "invalid_target")
}

func TestAnAudienceSurvivesTheWayToTheLoginForm(t *testing.T) {
	app := withAudiences(t)
	_, query, _ := strings.Cut(AuthURL("client_id", "cloud", "audience", filesAPI), "?")
	form, err := url.ParseQuery(query)
	Must(t, err)
	pushed := app.post("/par", "response_type", "code", "redirect_uri", CallbackURL, "audience", filesAPI).Expect(201).Field("request_uri")
	for way, page := range map[string]*Answer{
		"posted": app.Browser().Post("/auth", form, "Sec-Fetch-Site", "cross-site").Follow(),
		"pushed": app.Browser().Open("/auth?" + Form("client_id", "cloud", "request_uri", pushed).Encode()),
	} {
		code := page.SignIn("bob").Query("code")
		Equal(t, way, audienceOf(app.post("/token", "grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL)), filesAPI)
	}
	app.post("/par", "response_type", "code", "redirect_uri", CallbackURL, "audience", "urn:other").Expect(400, "invalid_target")
}
