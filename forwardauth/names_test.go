package forwardauth_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
)

// administer makes calls to the API, each "STATUS METHOD PATH BODY", as alice.
func (w *world) administer(calls ...string) (last *answer) {
	w.Helper()
	admin := w.token("alice")
	for _, call := range calls {
		parts := strings.SplitN(call+" ", " ", 4)
		status, _ := strconv.Atoi(parts[0])
		last = w.api(admin, parts[1]+" "+parts[2], parts[3]).expect(status)
	}
	return last
}

// reload replaces the engine with one whose config is the usual one, tweaked.
func (w *world) reload(tweaks ...tweak) *world {
	w.Helper()
	must(w, w.engine.Close())
	usual := baseConfig()
	return w.replica(append([]tweak{func(c *forwardauth.Config) { c.Roles, c.Sites, c.Apps = usual.Roles, usual.Sites, usual.Apps }}, tweaks...)...)
}

func (w *world) expectStatus(user, address string, status int) {
	w.Helper()
	w.api(w.token(user), "GET "+address, "").expect(status)
}

func (a *answer) warnings() string { return strings.Join(a.Header.Values("Postern-Warning"), "\n") }

func withContractor(c *forwardauth.Config) { c.Roles["contractor"] = []string{"work/outside/view"} }

func TestANewUserInheritsNothing(t *testing.T) {
	w := newWorld(t)
	w.administer(`201 PUT /api/sites/blog.test {"allow": ["signed-in"], "paths": [{"prefix": "/drafts", "allow": []}]}`,
		`201 PUT /api/apps/job {"allow": ["user:Guest", "user:bob"]}`, `201 PUT /api/sites/hidden.test {"allow": ["user:guest"]}`)
	w.signedIn("guest").open("https://blog.test/drafts").click("Ask for access").submit("Send")
	w.signedIn("alice").open("/admin/requests").submit("Grant").expect(200, "Granted")
	w.expectStatus("guest", "https://blog.test/drafts", 200)
	w = w.reload(func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "hidden.test", Allow: []string{"user:bob"}})
	})
	w.signedIn("alice").open("/admin/users/guest").expect(200, "go with it", "allow user:guest in the site blog.test/drafts")
	contains(t, "the warning", w.administer("204 DELETE /api/users/GUEST").warnings(), "allow user:guest in the app job")
	w = w.reload()
	lacks(t, "the answer", w.administer("201 PUT /api/users/guest").body, "These rules")
	w.expectStatus("guest", "https://blog.test/drafts", 403)
	w.expectStatus("guest", "https://hidden.test/", 403)
	w.administer("200 GET /api/apps/job").expect(200, `"allow":["user:bob"]`)
	w.expectAudit(`alice site.update blog.test the user "guest" has ended`)
}

func TestWhatGoesByNameIsSaid(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.ClientCertificates = &forwardauth.ClientCertificates{} })
	w.administer("204 DELETE /api/users/mallory", "201 PUT /api/users/mallory").
		expect(201, "deny user:mallory in the site wiki.example.com (config file)", "client certificate", "subject: username")
	b := w.signedIn("alice")
	b.open("/admin/users/mallory").submit("Remove this user").submit("Add user", "name", "Mallory").expect(200, "go by name", "deny user:mallory")
	w.administer("204 DELETE /api/groups/staff", "201 PUT /api/groups/staff").expect(201, "allow group:staff in the app grafana")
}

func TestRemovalNeverWidensAccessUnannounced(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.Sites[1].Deny = []string{"group:interns"} })
	w.administer(`201 PUT /api/roles/child {"permissions": ["tv/child/view"]}`, "201 PUT /api/groups/interns",
		`200 POST /api/users/bob {"groups": ["kids", "ops"], "orgs": ["acme"], "roles": ["child"]}`,
		`201 PUT /api/sites/tv.test {"allow": ["signed-in", "group:ops"], "deny": ["group:kids", "permission:tv/child/view", "role:owner@org:acme"]}`)
	for call, rule := range map[string]string{
		"DELETE /api/groups/kids": "deny group:kids in the site tv.test", "DELETE /api/groups/interns": "*.other.test (config file)",
		"DELETE /api/orgs/acme": "deny role:owner@org:acme", "DELETE /api/roles/child": "deny permission:tv/child/view",
		`POST /api/roles/child {"permissions": []}`: "deny permission:tv/child/view",
	} {
		w.administer("409 "+call).expect(409, rule)
	}
	w.signedIn("alice").open("/admin/groups/kids").expect(200, "cannot be removed").submit("Remove this group").expect(409, "deny group:kids")
	w.expectStatus("bob", "https://tv.test/", 403)

	w.administer(`201 PUT /api/roles/teen {"permissions": ["tv/child/view"]}`, `200 POST /api/roles/child {"permissions": []}`).expect(200, "only while it grants")
	w.administer("204 DELETE /api/groups/ops", "200 GET /api/sites/tv.test").expect(200, `"allow":["signed-in"]`)
	for _, host := range []string{"hr.other.test", "*.hr.other.test"} {
		contains(t, host, w.administer("201 PUT /api/sites/"+host, "204 DELETE /api/sites/"+host).warnings(), "falls under the rules of *.other.test")
	}
}

func TestARoleThatLeavesTheConfigStillDenies(t *testing.T) {
	w := newWorld(t, withContractor, sharedDomain)
	w.administer(`200 POST /api/users/bob {"roles": ["contractor"]}`, `200 POST /api/users/guest {"orgs": ["acme"], "roles": ["contractor@org:acme"]}`,
		`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["role:contractor"]}`,
		`201 PUT /api/sites/b.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view@org:acme"]}`,
		`201 PUT /api/sites/c.test {"allow": ["role:contractor"]}`)
	w = w.reload()
	w.expectLog("deny role:contractor in the site a.test matches nobody but former holders", "allow role:contractor in the site c.test matches nobody:", "former holders (2)")
	for address, statuses := range map[string][3]int{"a": {403, 200, 200}, "b": {403, 403, 200}, "c": {403, 403, 403}} {
		for i, user := range []string{"bob", "guest", "mallory"} {
			w.expectStatus(user, "https://"+address+".test/", statuses[i])
		}
	}
	w.verifier(func(c *forwardauth.Config) {
		c.Roles, c.Sites[0].Deny = map[string][]string{"contractor": nil}, []string{"role:contractor"}
	})
	w.browser().open(wikiURL).signIn("bob").expect(403)
	w.guard = nil

	admin := w.signedIn("alice")
	admin.open("/admin/users/bob").expect(200, "Former holder of").submit("Save", "display_name", "Bob").expect(200, "Saved")
	w.expectStatus("bob", "https://a.test/", 403)
	w.administer("409 POST /api/roles/contractor/former-holders")
	admin.open("/admin/roles").expect(200, "deny role:contractor in the site a.test").submit("Forget them").expect(200, "Saved")
	w.expectStatus("bob", "https://a.test/", 200)
	w.administer("404 DELETE /api/roles/contractor/former-holders")
}

func TestANewRoleInheritsNothing(t *testing.T) {
	for how, again := range map[string]func(*world) *world{
		"declared": func(w *world) *world { return w.reload(withContractor) },
		"stored": func(w *world) *world {
			w.administer("201 PUT /api/roles/contractor").expect(201, "former holders (1)")
			return w
		},
	} {
		t.Run(how, func(t *testing.T) {
			w := newWorld(t, withContractor)
			w.administer(`200 POST /api/users/bob {"roles": ["contractor"]}`, `201 PUT /api/sites/old.test {"allow": ["role:contractor"]}`)
			w = again(w.reload())
			w.administer(`200 POST /api/users/guest {"roles": ["contractor"]}`, `201 PUT /api/sites/new.test {"allow": ["role:contractor"]}`)
			w.expectStatus("guest", "https://old.test/", 403)
			w.expectStatus("bob", "https://new.test/", 403)
			w.administer("204 POST /api/roles/contractor/former-holders")
			w.expectStatus("bob", "https://new.test/", 200)
			w.reload(withContractor).expectStatus("bob", "https://new.test/", 200)
		})
	}
}

func TestTheCommandLinesConfigEndsNothing(t *testing.T) {
	w := newWorld(t)
	w.change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	tokens := w.signedIn("bob").oauthTokens("openid")
	bare := w.config
	bare.Roles, bare.Sites, bare.Apps = nil, nil, nil
	cli, err := forwardauth.OpenAdmin(t.Context(), bare)
	must(t, err, cli.ChangeUser(t.Context(), "bob", forwardauth.UserChange{DisplayName: new("Bob")}), cli.Close())
	w = w.reload()
	w.api(w.token("bob"), "GET /api/me", "").expect(200, `"roles":["reader"]`)
	w.refresh(tokens.field("refresh_token")).expect(200)
}

func TestAProviderThatLeavesTheConfigStillDenies(t *testing.T) {
	w := newWorld(t)
	w.administer(`201 PUT /api/sites/tv.test {"allow": ["signed-in"], "deny": ["group:kids"]}`, `201 PUT /api/sites/toys.test {"allow": ["group:kids"]}`)
	_, err := w.db().Exec("INSERT INTO memberships SELECT id, 'group', 'kids', 'school' FROM users WHERE name = 'bob'")
	must(t, err)
	w.expectStatus("bob", "https://tv.test/", 403)
	w.expectStatus("bob", "https://toys.test/", 403)
}

func TestANewAppInheritsNothing(t *testing.T) {
	const body = `{"url": "https://grafana.example.com/app", "allow": ["signed-in"], "redirect_uris": ["` + callbackURL + `"],
		"grants": ["authorization_code", "refresh_token", "client_credentials"]}`
	undeclared := func(c *forwardauth.Config) { c.Apps, c.Sites = nil, c.Sites[:2] }
	store := func(w *world) (*world, string) {
		return w, w.administer("201 PUT /api/apps/grafana " + body).field("secret")
	}
	for how, c := range map[string]struct {
		stored bool
		again  func(*world) (*world, string)
	}{
		"stored, then stored": {true, func(w *world) (*world, string) {
			w.administer("204 DELETE /api/apps/grafana")
			return store(w)
		}},
		"declared, then stored":   {false, func(w *world) (*world, string) { return store(w.reload(undeclared)) }},
		"declared, then declared": {false, func(w *world) (*world, string) { return w.reload(undeclared).reload(), appSecret }},
	} {
		t.Run(how, func(t *testing.T) {
			w, secret := newWorld(t), appSecret
			if c.stored {
				w, secret = store(w.reload(undeclared))
			}
			ask := func(pairs ...string) *answer {
				return w.browser().post("/token", form(append(pairs, "client_id", "grafana", "client_secret", secret, "redirect_uri", callbackURL)...))
			}
			exchange := func(code string) *answer { return ask("grant_type", "authorization_code", "code", code) }
			w.administer(`201 PUT /api/sites/data.test {"allow": ["signed-in"], "apps": ["grafana"]}`)
			b := w.signedIn("bob")
			code, tokens := b.open(authURL()).query("code"), exchange(b.open(authURL()).query("code")).expect(200)
			own := ask("grant_type", "client_credentials").expect(200).field("access_token")
			begun := w.api(secret, "POST /begin-auth", `{"return": {"url": "`+returnURL+`"}}`).expect(200)
			b.open(begun.field("loginUrl")).submit("Continue").expectAt(returnURL)
			w.api(tokens.field("access_token"), "GET https://data.test/", "").expect(200)

			w, secret = c.again(w)
			exchange(code).expect(400, "invalid_grant")
			ask("grant_type", "refresh_token", "refresh_token", tokens.field("refresh_token")).expect(400, "invalid_grant")
			w.api(secret, "POST /verify", `{"loginToken": "`+begun.field("loginToken")+`"}`).expect(400, "expired")
			w.api(own, "GET /api/me", "").expect(401)
			fresh := exchange(b.at(w).open(authURL()).query("code")).expect(200)
			w.api(fresh.field("access_token"), "GET https://data.test/", "").expect(401)
		})
	}
}

func TestADeclaredAppsNewSecretEndsItsTokens(t *testing.T) {
	w := newWorld(t)
	w.administer(`201 PUT /api/sites/data.test {"allow": ["signed-in"], "apps": ["grafana"]}`)
	access := w.signedIn("bob").oauthTokens("openid").field("access_token")
	w = w.reload(func(c *forwardauth.Config) { c.Apps[0].Secret += "-new" })
	w.api(access, "GET https://data.test/", "").expect(401)
	w.administer("200 GET /api/sites/data.test").expect(200, `"apps":["grafana"]`)
}

func TestARuleThatMatchesNobodyIsSaid(t *testing.T) {
	w := newWorld(t)
	saved := w.administer(`201 PUT /api/users/carol {"groups": ["kids"]}`, `201 PUT /api/sites/tv.test {"allow": ["group:staff"]}`)
	lacks(t, "the answer", saved.body, "warnings")
	said := []string{`there is no group "Kids". Did you mean "kids"?`, `there is no user "carrol". Did you mean "carol"?`}
	w.signedIn("alice").open("/admin/domains/tv.test").submit("Save", "deny", "group:Kids\nuser:carrol").expect(200, append(said, "Saved", "matches nobody")...)
	contains(t, "the warnings", w.administer("200 POST /api/sites/tv.test {}").expect(200, `"warnings":`).warnings(), said...)
	w.administer(`201 PUT /api/apps/job {"deny": ["permission:post:content/viewer/veiw", "org:zzz"]}`).expect(201, "post:content/viewer/view", `no organisation \"zzz\"."`)
	w.reload().expectLog(said...)

	config := baseConfig()
	config.Sites[0].Deny = []string{"group:Staff", "permission:a/b/c"}
	_, warnings, err := forwardauth.Validate(config)
	must(t, err)
	contains(t, "check", warnings.Error(), `sites[0].deny[0]: "group:Staff" is not the same as "group:staff"`, `sites[0].deny[1]: no role in this file grants "a/b/c"`)
}

func TestARoleGivenByALaggingReplicaEndsToo(t *testing.T) {
	old := newWorld(t, withContractor)
	old.administer(`200 POST /api/users/bob {"roles": ["contractor"]}`,
		`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`)
	w := old.replica(func(c *forwardauth.Config) { c.Roles = baseConfig().Roles })
	old.administer(`200 POST /api/users/guest {"roles": ["contractor"]}`)
	w.expectStatus("guest", "https://a.test/", 403)
	w.reload().reload(withContractor).administer("200 GET /api/users/guest").expect(200, `"roles":[]`)
}

func TestGivingARoleBackSaysWhatNoLongerDenies(t *testing.T) {
	w := newWorld(t, withContractor)
	w.administer(`200 POST /api/users/bob {"roles": ["contractor"]}`,
		`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`,
		`201 PUT /api/sites/b.test {"allow": ["signed-in"], "deny": ["role:contractor"]}`)
	w = w.reload()
	w.administer("201 PUT /api/roles/contractor")
	const lifted = "no longer stop them: deny permission:work/outside/view in the site a.test."
	w.signedIn("alice").open("/admin/roles").expect(200, lifted)
	contains(t, "the warning", w.administer("204 POST /api/roles/contractor/former-holders").warnings(), lifted)
	w.expectStatus("bob", "https://a.test/", 200)
	w.expectStatus("bob", "https://b.test/", 403)
}

func TestANewRoleOfTheSameNameLiftsNoDenial(t *testing.T) {
	w := newWorld(t, withContractor)
	const give = `200 POST /api/users/bob {"roles": ["contractor"]}`
	w.administer(give, `201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`)
	w = w.reload()
	w.administer("201 PUT /api/roles/contractor", give)
	w.expectStatus("bob", "https://a.test/", 403)
	w.administer("204 DELETE /api/roles/contractor/former-holders")
	w.expectStatus("bob", "https://a.test/", 200)
}

func TestADenialOfAFormerRoleCanBeSavedAgain(t *testing.T) {
	w := newWorld(t, withContractor)
	const rules = ` {"allow": ["signed-in"], "deny": ["role:contractor"]}`
	w.administer(`200 POST /api/users/bob {"roles": ["contractor"]}`, "201 PUT /api/sites/a.test"+rules, "201 PUT /api/apps/job"+rules)
	w = w.reload()
	w.administer(`200 POST /api/sites/a.test {"deny": ["role:contractor", "user:guest"]}`, "200 POST /api/apps/job/secret",
		`400 POST /api/sites/a.test {"deny": ["role:contracter"]}`, "400 PUT /api/sites/b.test"+rules)
	w.expectStatus("bob", "https://a.test/", 403)
	w.expectStatus("guest", "https://a.test/", 403)
}

func TestAPermissionThatLeavesTheConfigIsSaid(t *testing.T) {
	for _, stored := range []bool{false, true} {
		w, after := newWorld(t), func(c *forwardauth.Config) { c.Roles["contractor"] = nil }
		if stored {
			w.administer("201 PUT /api/roles/contractor")
			after = func(*forwardauth.Config) {}
		}
		w = w.reload(withContractor)
		w.administer(`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`)
		w.reload(after).expectLog("no longer stop its holders: deny permission:work/outside/view in the site a.test")
	}
}

func TestAFailoverDoesNotLoseWhatARoleGranted(t *testing.T) {
	w := newWorld(t)
	promote := w.standby()
	deny := func(c *forwardauth.Config) { c.Sites[1].Deny = []string{"permission:work/outside/view"} }
	w = w.reload(withContractor, deny)
	promote()
	w.administer(`200 POST /api/users/bob {"roles": ["contractor"]}`)
	w.expectStatus("bob", "https://a.other.test/", 403)
	w.reload(deny).expectStatus("bob", "https://a.other.test/", 403)
}

func TestALaggingReplicaStrikesNoRule(t *testing.T) {
	old := newWorld(t, withContractor)
	old.administer(`201 PUT /api/sites/c.test {"allow": ["role:contractor"]}`)
	old.replica(func(c *forwardauth.Config) { c.Roles = baseConfig().Roles })
	old.administer(`201 PUT /api/sites/other.example {}`, "200 GET /api/sites/c.test").expect(200, "role:contractor")
}

func TestWhatHasLeftTheConfigBlocksNoOtherChange(t *testing.T) {
	w := newWorld(t)
	admin := w.token("alice")
	w.api(admin, "PUT /api/apps/job", `{"allow": ["role:reader"]}`).expect(201)
	w.api(admin, "PUT /api/sites/blog.test", `{"allow": ["role:reader"], "apps": ["grafana"]}`).expect(201)
	later := w.replica(func(c *forwardauth.Config) { c.Roles, c.Apps, c.Sites = nil, nil, nil })
	later.api(admin, "POST /api/apps/job/secret", "").expect(200, "psa_")
	guest := later.signedIn("guest")
	guest.open("https://blog.test/").expect(403).click("Ask for access").submit("Send")
	later.signedIn("alice").open("/admin/requests").submit("Grant").expect(200, "Granted")
	guest.fetch("https://blog.test/").expect(200)
	later.api(admin, "PUT /api/sites/new.test", `{"allow": ["role:reader"]}`).expect(400, "no role")
	later.api(admin, "PUT /api/sites/new.test", `{"apps": ["grafana"]}`).expect(400, "declare the app")
}
