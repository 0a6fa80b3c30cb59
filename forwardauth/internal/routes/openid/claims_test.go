package openid_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// storedApp is an app named cloud that an admin made, and a site that wants its scope foo.
type storedApp struct {
	*World
	secret string
}

const cloudSite = "GET https://cloud.example.com/"

func newStoredApp(w *World, fields string) storedApp {
	w.Helper()
	secret := w.Administer(`201 PUT /api/apps/cloud {"allow": ["signed-in"], "redirect_uris": ["` + CallbackURL + `"],
		"grants": ["authorization_code", "refresh_token", "client_credentials"], ` + fields + "}").Field("secret")
	w.Administer(`201 PUT /api/sites/cloud.example.com {"apps": ["cloud"], "allow": ["scope:foo"]}`)
	return storedApp{World: w, secret: secret}
}

func (a storedApp) post(path string, pairs ...string) *Answer {
	return a.Browser().Post(path, Form(append(pairs, "client_id", "cloud", "client_secret", a.secret)...))
}

func (a storedApp) signIn(user string, pairs ...string) *Answer {
	a.Helper()
	code := a.SignedIn(user).Open(AuthURL(append(pairs, "client_id", "cloud")...)).Query("code")
	return a.post("/token", "grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL).Expect(200)
}

func (a storedApp) refresh(tokens *Answer, pairs ...string) *Answer {
	return a.post("/token", append(pairs, "grant_type", "refresh_token", "refresh_token", tokens.Field("refresh_token"))...)
}

func userinfo(w *World, tokens *Answer) Object {
	w.Helper()
	return w.API(tokens.Field("access_token"), "GET /userinfo", "").Expect(200).JSON()
}

func TestAnAppsOwnClaims(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Apps[0].Claims = map[string]string{
			"username": "user", "mail": "email", "full": "name", "https://a.test/teams": "groups", "roles": "roles", "uid": "id",
			"is_admin": "role:admin", "is_staff": "group:staff", "reads": "permission:post:content/viewer/view",
		}
	})
	w.Administer("201 PUT /api/orgs/acme", `200 PUT /api/orgs/acme/members/mallory {"roles": ["reader"]}`)
	for user, want := range map[string]Object{
		"alice":   {"mail": "alice@example.com", "full": "Alice Ö", "roles": []any{"admin"}, "is_admin": true},
		"mallory": {"full": "mallory", "roles": []any{}, "is_admin": false},
	} {
		id := w.Administer("200 GET /api/users/" + user).Field("id")
		want = With(want, Object{"sub": user, "username": user, "uid": id, "https://a.test/teams": []any{"staff"}, "is_staff": true, "reads": false})
		tokens := w.SignedIn(user).OAuthTokens("openid")
		Equal(t, "user info", userinfo(w, tokens), want)
		claims := w.Verified(tokens.Field("id_token"))
		for name, value := range want {
			Equal(t, name+" in the ID token", claims[name], value)
		}
		Equal(t, "in the access token", w.Verified(tokens.Field("access_token"))["username"], nil)
	}
	tokens := w.SignedIn("bob").OAuthTokens("openid")
	w.Change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	Equal(t, "after a new role", userinfo(w, tokens)["reads"], any(true))
	Equal(t, "at a refresh", w.Verified(w.Refresh(tokens.Field("refresh_token")).Field("id_token"))["reads"], any(true))
}

func TestTheAnswerSaysWhatWasGranted(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	tokens := b.OAuthTokens("openid roles").Expect(200, `"scope":"openid roles"`)
	Equal(t, "user info", userinfo(w, tokens), Object{"sub": "alice", "roles": []any{"admin"}})
	Equal(t, "the ID token", w.Verified(tokens.Field("id_token"))["roles"], any([]any{"admin"}))
	b.OAuthTokens("unknown").Expect(200, `"scope":""`)
	w.AsClient("/token", "grant_type", "client_credentials", "scope", "unknown").Expect(200, `"scope":""`)
	w.Refresh(b.OAuthTokens("openid").Field("refresh_token"), "scope", "openid roles").Expect(200, `"scope":"openid"`)
}

func TestScopeRulesHoldAtEveryUse(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/roles/editor {"permissions": ["post/editor/update"]}`)
	app := newStoredApp(w, `"scope_rules": {"foo": ["permission:post/editor/update"]}`)
	replica := w.Replica()
	early := app.signIn("bob", "scope", "openid foo").Expect(200, `"scope":"openid"`)
	w.Change("bob", forwardauth.UserChange{Roles: []string{"editor"}})
	w.API(early.Field("access_token"), cloudSite, "").Expect(403)
	app.refresh(early, "scope", "openid foo").Expect(200, `"scope":"openid"`)

	tokens := app.signIn("bob", "scope", "openid foo").Expect(200, `"scope":"openid foo"`)
	access := tokens.Field("access_token")
	expect := func(status int, scope string) {
		t.Helper()
		Must(t, replica.CatchUp(t.Context()))
		for _, at := range []*World{w, replica, w, replica} { // the second time from the cache
			at.API(access, cloudSite, "").Expect(status)
		}
		Equal(t, "the access token", app.post("/introspect", "token", access).Field("scope"), scope)
		Equal(t, "the refresh token", app.post("/introspect", "token", tokens.Field("refresh_token")).Field("scope"), scope)
		tokens = app.refresh(tokens).Expect(200)
		Equal(t, "the answer", tokens.Field("scope"), scope)
		Equal(t, "the new token", ClaimsOf(t, tokens.Field("access_token"))["scope"], any(scope))
	}
	expect(200, "openid foo")
	w.Administer(`200 POST /api/roles/editor {"permissions": []}`)
	expect(403, "openid")
	w.Administer(`200 POST /api/apps/cloud {"scope_rules": {"foo": ["role:editor"]}}`)
	expect(200, "openid foo")
	w.Administer(`200 POST /api/users/bob {"roles": []}`)
	expect(403, "openid")
	w.Administer(`200 POST /api/apps/cloud {"scope_rules": {"foo": ["group:staff"]}}`)
	expect(200, "openid foo")
	w.Administer(`200 POST /api/apps/cloud {"scope_rules": {"foo": []}, "scopes": ["foo"]}`)
	expect(403, "openid")
}

func TestARuleOnAStandardScopeWithholdsItsClaims(t *testing.T) {
	w := NewWorld(t)
	app := newStoredApp(w, `"scope_rules": {"email": ["user:bob"]}`)
	tokens := app.signIn("bob", "scope", "openid email")
	Equal(t, "bob's", userinfo(w, tokens)["email"], any("bob+x@example.com"))
	Equal(t, "alice's", ClaimsOf(t, app.signIn("alice", "scope", "openid email").Field("id_token"))["email"], nil)
	w.Administer(`200 POST /api/apps/cloud {"scope_rules": {"email": ["user:alice"]}}`)
	Equal(t, "bob's after the edit", userinfo(w, tokens)["email"], nil)
}

func TestAnAppItselfHasOnlyTheScopesThatItLists(t *testing.T) {
	w := NewWorld(t)
	app := newStoredApp(w, `"scope_rules": {"foo": ["anyone"]}`)
	own := func() *Answer { return app.post("/token", "grant_type", "client_credentials", "scope", "foo") }
	w.API(own().Expect(200, `"scope":""`).Field("access_token"), cloudSite, "").Expect(403)
	w.Administer(`200 POST /api/apps/cloud {"scopes": ["foo"], "scope_rules": {"foo": ["user:bob"]}}`)
	access := own().Field("access_token")
	w.API(access, cloudSite, "").Expect(200)
	w.Administer(`200 POST /api/apps/cloud {"scopes": []}`)
	w.API(access, cloudSite, "").Expect(403)
}

func TestRulesInClaimsAndScopesFollowTheirNames(t *testing.T) {
	w := NewWorld(t)
	w.Administer("201 PUT /api/roles/editor", "201 PUT /api/groups/ops", "201 PUT /api/users/temp")
	app := newStoredApp(w, `"scope_rules": {"foo": ["user:bob"], "bar": ["group:ops", "role:editor", "user:next"]},
		"claims": {"boss": "user:bob", "ops": "group:ops", "reads": "role:reader@group:ops"}`)
	rules := func() string {
		shown := w.Administer("200 GET /api/apps/cloud").JSON()
		return strings.ReplaceAll(fmt.Sprint(shown["scope_rules"], shown["claims"]), "map", "")
	}
	Contains(t, "the warnings", w.Administer("200 GET /api/apps/cloud").Warnings(), "scope_rules user:next in the app cloud (scope bar) matches nobody")
	w.Administer("409 DELETE /api/roles/editor").Expect(409, "(scope bar)")
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		_, err := admin.RenameUser(ctx, "temp", "next")
		Contains(t, "taking a name that a rule awaits", fmt.Sprint(err), "would inherit")
		_, err = admin.RenameUser(ctx, "bob", "rob")
		return err
	})
	w.Administer("204 DELETE /api/groups/ops")
	Equal(t, "after a rename and a removal", rules(), "[bar:[role:editor user:next] foo:[user:rob]] [boss:user:rob ops:nobody reads:nobody]")
	Equal(t, "rob's", userinfo(w, app.signIn("rob", "scope", "foo").Expect(200, `"scope":"foo"`))["boss"], any(true))

	w.Administer("204 DELETE /api/users/rob", `201 PUT /api/users/rob {"password": "`+GoodPassword+`"}`)
	Equal(t, "after the user's end", rules(), "[bar:[role:editor user:next] foo:[]] [boss:nobody ops:nobody reads:nobody]")
	Equal(t, "the next rob's", userinfo(w, app.signIn("rob", "scope", "foo").Expect(200, `"scope":""`))["boss"], any(false))
}
