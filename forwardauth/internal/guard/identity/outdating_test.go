package identity_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// editor makes calls to the API, each "METHOD PATH BODY", with one token: making
// another would itself be a change.
func editor(w *World) func(calls ...string) *Answer {
	admin := w.Token("alice")
	return func(calls ...string) (last *Answer) {
		w.Helper()
		for _, call := range calls {
			parts := strings.SplitN(call+" ", " ", 3)
			last = w.API(admin, parts[0]+" "+parts[1], parts[2])
			if last.StatusCode >= 300 {
				w.Fatalf("%s: %d %s", call, last.StatusCode, last.Content)
			}
		}
		return last
	}
}

// settle has the change log's echo of all that went before pass, so that only what follows outdates.
func settle(w *World) { Must(w, w.CatchUp(w.Context())) }

func TestEditsForgetNobodyElse(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Sites[0].Assertion = true })
	edit := editor(w)
	b := w.OnWiki("alice")
	secret := w.Token("bob")
	access := b.OAuthTokens("openid foo").Field("access_token")
	cookie := "__Host-postern_site=" + b.Cookie(WikiURL, "postern_site")
	for i, replica := range []*World{w, w.Replica()} {
		visit := func() (assertion string) {
			settle(replica)
			replica.API(secret, "GET "+WikiURL, "").Expect(200)
			replica.API(access, "GET https://api.example.com/", "").Expect(200)
			return replica.Ask("/authrequest", "Cookie", cookie).Header().Get("Remote-Assertion")
		}
		settle(w)
		edit("GET /api/me")
		assertion := visit()
		misses := replica.Metric("postern_cache_misses_total")
		name := fmt.Sprint("new", i)
		for _, call := range []string{
			"PUT /api/groups/NAME", "PUT /api/groups/NAME/members/guest",
			`PUT /api/sites/NAME.test {"allow": ["group:NAME"]}`, `PUT /api/roles/NAME {"permissions": ["a/b/view"]}`,
			`POST /api/sites/NAME.test {"deny": ["permission:a/b/view"]}`, "PUT /api/apps/NAME {}", "DELETE /api/sites/NAME.test",
			"DELETE /api/apps/NAME", "DELETE /api/groups/NAME",
		} {
			edit(strings.ReplaceAll(call, "NAME", name))
			Equal(t, "the assertion is kept after "+call, assertion != "" && visit() == assertion, true)
			Equal(t, "misses after "+call, replica.Metric("postern_cache_misses_total"), misses)
		}
	}
}

func TestOutageGraceSurvivesAnEdit(t *testing.T) {
	w := NewWorld(t)
	edit := editor(w)
	b := w.OnWiki("bob")
	settle(w)
	b.Fetch(WikiURL).Expect(200)
	edit(`PUT /api/sites/a.test {"allow": ["group:others"]}`)
	_, err := w.DB().Exec("ALTER TABLE postern_changes RENAME TO gone")
	Must(t, err)
	Equal(t, "the store is away", w.CatchUp(t.Context()) != nil, true)
	b.Fetch(WikiURL).Expect(200)
}

func TestCutGroupsFollowTheRules(t *testing.T) {
	// With 150, only the site's own header forces a cut.
	for _, count := range []int{150, 400} {
		w := NewWorld(t, func(c *forwardauth.Config) { c.Sites[0].Headers = map[string]string{"X-Groups": "groups"} })
		groups := []string{"staff"}
		for i := range count {
			groups = append(groups, fmt.Sprintf("group-%07d", i))
		}
		w.Change("bob", forwardauth.UserChange{Groups: groups})
		edit := editor(w)
		secret := w.Token("bob")
		last := groups[count]
		sent := func() string { return w.Ask("/authrequest", "X-Token", secret).Header().Get("Remote-Groups") }
		settle(w)
		Lacks(t, "the groups", sent(), last)
		edit(`PUT /api/sites/a.test {"allow": ["group:` + last + `"]}`)
		Contains(t, "the groups", sent(), last)
	}
}

func TestAssertionFollowsItsSite(t *testing.T) {
	w := NewWorld(t)
	edit := editor(w)
	secret := w.Token("bob")
	edit(`PUT /api/sites/a.test {"allow": ["signed-in"], "headers": {"X-Who": "assertion"}}`)
	ask := func(name string) string {
		return w.Ask("/authrequest", "X-Forwarded-Host", "a.test", "X-Token", secret).Header().Get(name)
	}
	first := ask("X-Who")
	edit(`POST /api/sites/a.test {"assertion": true}`)
	second := ask("Remote-Assertion")
	Equal(t, "it was fitted anew", first != "" && second != "" && second != first, true)
}

func TestAFormerRoleMeetsANewDenial(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Roles["contractor"] = c.Roles["reader"] })
	w.Change("bob", forwardauth.UserChange{Roles: []string{"contractor"}})
	w = w.Reload()
	edit := editor(w)
	secret := w.Token("bob")
	edit(`PUT /api/sites/a.test {"allow": ["signed-in"]}`)
	w.API(secret, "GET https://a.test/", "").Expect(200)
	edit(`POST /api/sites/a.test {"deny": ["permission:post:content/viewer/view"]}`)
	w.API(secret, "GET https://a.test/", "").Expect(403)
}

func TestAccessTokensFollowTheirApp(t *testing.T) {
	for change, want := range map[string][2]int{ // for a person's token, and for the app's own
		`POST /api/apps/job {"allow": ["user:alice"]}`: {401, 200},
		`POST /api/roles/worker {"permissions": []}`:   {401, 200},
		`POST /api/apps/job {"scopes": []}`:            {403, 403},
		"POST /api/apps/job/secret":                    {200, 401},
		"DELETE /api/apps/job":                         {401, 401},
	} {
		t.Run(change, func(t *testing.T) {
			w := NewWorld(t)
			edit := editor(w)
			secret := edit(`PUT /api/roles/worker {"permissions": ["a/b/view"]}`, `POST /api/users/bob {"roles": ["worker"]}`,
				`PUT /api/apps/job {"allow": ["permission:a/b/view"], "scopes": ["foo"], "redirect_uris": ["`+CallbackURL+`"],
					"grants": ["authorization_code", "client_credentials"]}`).Field("secret")
			edit(`PUT /api/sites/a.test {"allow": ["scope:foo"], "apps": ["job"]}`)
			obtain := func(pairs ...string) string {
				return w.Browser().Post("/token", Form(append(pairs, "client_id", "job", "client_secret", secret)...)).Expect(200).Field("access_token")
			}
			code := w.SignedIn("bob").Open(AuthURL("client_id", "job", "scope", "openid foo")).Query("code")
			tokens := [2]string{obtain("grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL), obtain("grant_type", "client_credentials", "scope", "foo")}
			statuses := func() (got [2]int) {
				for i, access := range tokens {
					got[i] = w.API(access, "GET https://a.test/", "").StatusCode
				}
				return got
			}
			settle(w)
			Equal(t, "before", statuses(), [2]int{200, 200})
			edit(change)
			Equal(t, "after", statuses(), want)
		})
	}
}
