package directory_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func withContractor(c *forwardauth.Config) { c.Roles["contractor"] = []string{"work/outside/view"} }

func TestANewUserInheritsNothing(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/blog.test {"allow": ["signed-in"], "paths": [{"prefix": "/drafts", "allow": []}]}`,
		`201 PUT /api/apps/job {"allow": ["user:Guest", "user:bob"]}`, `201 PUT /api/sites/hidden.test {"allow": ["user:guest"]}`)
	w.SignedIn("guest").Open("https://blog.test/drafts").Click("Ask for access").Submit("Send")
	w.SignedIn("alice").Open("/admin/requests").Submit("Grant").Expect(200, "Granted")
	w.ExpectStatus("guest", "https://blog.test/drafts", 200)
	w = w.Reload(func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "hidden.test", Allow: []string{"user:bob"}})
	})
	w.SignedIn("alice").Open("/admin/users/guest").Expect(200, "go with it", "allow user:guest in the site blog.test/drafts")
	Contains(t, "the warning", w.Administer("204 DELETE /api/users/GUEST").Warnings(), "allow user:guest in the app job")
	w = w.Reload()
	Lacks(t, "the answer", w.Administer("201 PUT /api/users/guest").Content, "These rules")
	w.ExpectStatus("guest", "https://blog.test/drafts", 403)
	w.ExpectStatus("guest", "https://hidden.test/", 403)
	w.Administer("200 GET /api/apps/job").Expect(200, `"allow":["user:bob"]`)
	w.ExpectAudit(`alice site.update blog.test the user "guest" has ended`)
}

func TestWhatGoesByNameIsSaid(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.ClientCertificates = &forwardauth.ClientCertificates{} })
	w.Administer("204 DELETE /api/users/mallory", "201 PUT /api/users/mallory").
		Expect(201, "deny user:mallory in the site wiki.example.com (config file)", "client certificate", "subject: username")
	b := w.SignedIn("alice")
	b.Open("/admin/users/mallory").Submit("Remove this user").Submit("Add user", "name", "Mallory").Expect(200, "go by name", "deny user:mallory")
	w.Administer("204 DELETE /api/groups/staff", "201 PUT /api/groups/staff").Expect(201, "allow group:staff in the app grafana")
}

func TestRemovalNeverWidensAccessUnannounced(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Sites[1].Deny = []string{"group:interns"} })
	w.Administer(`201 PUT /api/roles/child {"permissions": ["tv/child/view"]}`, "201 PUT /api/groups/interns",
		`200 POST /api/users/bob {"groups": ["kids", "ops"], "orgs": ["acme"], "roles": ["child"]}`,
		`201 PUT /api/sites/tv.test {"allow": ["signed-in", "group:ops"], "deny": ["group:kids", "permission:tv/child/view", "role:owner@org:acme"]}`)
	for call, rule := range map[string]string{
		"DELETE /api/groups/kids": "deny group:kids in the site tv.test", "DELETE /api/groups/interns": "*.other.test (config file)",
		"DELETE /api/orgs/acme": "deny role:owner@org:acme", "DELETE /api/roles/child": "deny permission:tv/child/view",
		`POST /api/roles/child {"permissions": []}`: "deny permission:tv/child/view",
	} {
		w.Administer("409 "+call).Expect(409, rule)
	}
	w.SignedIn("alice").Open("/admin/groups/kids").Expect(200, "cannot be removed").Submit("Remove this group").Expect(409, "deny group:kids")
	w.ExpectStatus("bob", "https://tv.test/", 403)

	w.Administer(`201 PUT /api/roles/teen {"permissions": ["tv/child/view"]}`, `200 POST /api/roles/child {"permissions": []}`).Expect(200, "only while it grants")
	w.Administer("204 DELETE /api/groups/ops", "200 GET /api/sites/tv.test").Expect(200, `"allow":["signed-in"]`)
	for _, host := range []string{"hr.other.test", "*.hr.other.test"} {
		Contains(t, host, w.Administer("201 PUT /api/sites/"+host, "204 DELETE /api/sites/"+host).Warnings(), "falls under the rules of *.other.test")
	}
}

func TestARoleThatLeavesTheConfigStillDenies(t *testing.T) {
	w := NewWorld(t, withContractor, SharedDomain)
	w.Administer(`200 POST /api/users/bob {"roles": ["contractor"]}`, `200 POST /api/users/guest {"orgs": ["acme"], "roles": ["contractor@org:acme"]}`,
		`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["role:contractor"]}`,
		`201 PUT /api/sites/b.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view@org:acme"]}`,
		`201 PUT /api/sites/c.test {"allow": ["role:contractor"]}`)
	w = w.Reload()
	w.ExpectLog("deny role:contractor in the site a.test matches nobody but former holders", "allow role:contractor in the site c.test matches nobody:", "former holders (2)")
	for address, statuses := range map[string][3]int{"a": {403, 200, 200}, "b": {403, 403, 200}, "c": {403, 403, 403}} {
		for i, user := range []string{"bob", "guest", "mallory"} {
			w.ExpectStatus(user, "https://"+address+".test/", statuses[i])
		}
	}
	w.Verifier(func(c *forwardauth.Config) {
		c.Roles = map[string][]string{"contractor": nil}
		c.Sites[0].Deny = []string{"role:contractor"}
	})
	w.Browser().Open(WikiURL).SignIn("bob").Expect(403)
	w.Guard = nil

	admin := w.SignedIn("alice")
	admin.Open("/admin/users/bob").Expect(200, "Former holder of").Submit("Save", "display_name", "Bob").Expect(200, "Saved")
	w.ExpectStatus("bob", "https://a.test/", 403)
	w.Administer("409 POST /api/roles/contractor/former-holders")
	admin.Open("/admin/roles").Expect(200, "deny role:contractor in the site a.test").Submit("Forget them").Expect(200, "Saved")
	w.ExpectStatus("bob", "https://a.test/", 200)
	w.Administer("404 DELETE /api/roles/contractor/former-holders")
}

func TestANewRoleInheritsNothing(t *testing.T) {
	for how, again := range map[string]func(*World) *World{
		"declared": func(w *World) *World { return w.Reload(withContractor) },
		"stored": func(w *World) *World {
			w.Administer("201 PUT /api/roles/contractor").Expect(201, "former holders (1)")
			return w
		},
	} {
		t.Run(how, func(t *testing.T) {
			w := NewWorld(t, withContractor)
			w.Administer(`200 POST /api/users/bob {"roles": ["contractor"]}`, `201 PUT /api/sites/old.test {"allow": ["role:contractor"]}`)
			w = again(w.Reload())
			w.Administer(`200 POST /api/users/guest {"roles": ["contractor"]}`, `201 PUT /api/sites/new.test {"allow": ["role:contractor"]}`)
			w.ExpectStatus("guest", "https://old.test/", 403)
			w.ExpectStatus("bob", "https://new.test/", 403)
			w.Administer("204 POST /api/roles/contractor/former-holders")
			w.ExpectStatus("bob", "https://new.test/", 200)
			w.Reload(withContractor).ExpectStatus("bob", "https://new.test/", 200)
		})
	}
}

func TestTheCommandLinesConfigEndsNothing(t *testing.T) {
	w := NewWorld(t)
	w.Change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	tokens := w.SignedIn("bob").OAuthTokens("openid")
	bare := w.Config
	bare.Roles = nil
	bare.Sites = nil
	bare.Apps = nil
	cli, err := forwardauth.OpenAdmin(t.Context(), bare)
	Must(t, err, cli.ChangeUser(t.Context(), "bob", forwardauth.UserChange{DisplayName: new("Bob")}), cli.Close())
	w = w.Reload()
	w.API(w.Token("bob"), "GET /api/me", "").Expect(200, `"roles":["reader"]`)
	w.Refresh(tokens.Field("refresh_token")).Expect(200)
}

func TestAProviderThatLeavesTheConfigStillDenies(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/tv.test {"allow": ["signed-in"], "deny": ["group:kids"]}`, `201 PUT /api/sites/toys.test {"allow": ["group:kids"]}`)
	_, err := w.DB().Exec("INSERT INTO postern_memberships (user_id, kind, name, source, provider) " +
		"SELECT id, 'group', 'kids', 'login', 'school' FROM postern_users WHERE name = 'bob'")
	Must(t, err)
	w.ExpectStatus("bob", "https://tv.test/", 403)
	w.ExpectStatus("bob", "https://toys.test/", 403)
}

func TestANewAppInheritsNothing(t *testing.T) {
	const body = `{"url": "https://grafana.example.com/app", "allow": ["signed-in"], "redirect_uris": ["` + CallbackURL + `"],
		"grants": ["authorization_code", "refresh_token", "client_credentials"]}`
	undeclared := func(c *forwardauth.Config) {
		c.Apps = nil
		c.Sites = c.Sites[:2]
	}
	store := func(w *World) (*World, string) {
		return w, w.Administer("201 PUT /api/apps/grafana " + body).Field("secret")
	}
	for how, c := range map[string]struct {
		stored bool
		again  func(*World) (*World, string)
	}{
		"stored, then stored": {true, func(w *World) (*World, string) {
			w.Administer("204 DELETE /api/apps/grafana")
			return store(w)
		}},
		"declared, then stored":   {false, func(w *World) (*World, string) { return store(w.Reload(undeclared)) }},
		"declared, then declared": {false, func(w *World) (*World, string) { return w.Reload(undeclared).Reload(), AppSecret }},
	} {
		t.Run(how, func(t *testing.T) {
			w := NewWorld(t)
			secret := AppSecret
			if c.stored {
				w, secret = store(w.Reload(undeclared))
			}
			ask := func(pairs ...string) *Answer {
				return w.Browser().Post("/token", Form(append(pairs, "client_id", "grafana", "client_secret", secret, "redirect_uri", CallbackURL)...))
			}
			exchange := func(code string) *Answer { return ask("grant_type", "authorization_code", "code", code) }
			w.Administer(`201 PUT /api/sites/data.test {"allow": ["signed-in"], "apps": ["grafana"]}`)
			b := w.SignedIn("bob")
			code := b.Open(AuthURL()).Query("code")
			tokens := exchange(b.Open(AuthURL()).Query("code")).Expect(200)
			own := ask("grant_type", "client_credentials").Expect(200).Field("access_token")
			begun := w.API(secret, "POST /begin-auth", `{"return": {"url": "`+ReturnURL+`"}}`).Expect(200)
			b.Open(begun.Field("loginUrl")).Submit("Continue").ExpectAt(ReturnURL)
			w.API(tokens.Field("access_token"), "GET https://data.test/", "").Expect(200)

			w, secret = c.again(w)
			exchange(code).Expect(400, "invalid_grant")
			ask("grant_type", "refresh_token", "refresh_token", tokens.Field("refresh_token")).Expect(400, "invalid_grant")
			w.API(secret, "POST /verify", `{"loginToken": "`+begun.Field("loginToken")+`"}`).Expect(400, "expired")
			w.API(own, "GET /api/me", "").Expect(401)
			fresh := exchange(b.At(w).Open(AuthURL()).Query("code")).Expect(200)
			w.API(fresh.Field("access_token"), "GET https://data.test/", "").Expect(401)
		})
	}
}

func TestADeclaredAppsNewSecretEndsItsTokens(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/data.test {"allow": ["signed-in"], "apps": ["grafana"]}`)
	access := w.SignedIn("bob").OAuthTokens("openid").Field("access_token")
	w = w.Reload(func(c *forwardauth.Config) { c.Apps[0].Secret += "-new" })
	w.API(access, "GET https://data.test/", "").Expect(401)
	w.Administer("200 GET /api/sites/data.test").Expect(200, `"apps":["grafana"]`)
}

func TestARuleThatMatchesNobodyIsSaid(t *testing.T) {
	w := NewWorld(t)
	saved := w.Administer(`201 PUT /api/users/carol {"groups": ["kids"]}`, `201 PUT /api/sites/tv.test {"allow": ["group:staff"]}`)
	Lacks(t, "the answer", saved.Content, "warnings")
	said := []string{`there is no group "Kids". Did you mean "kids"?`, `there is no user "carrol". Did you mean "carol"?`}
	w.SignedIn("alice").Open("/admin/sites/tv.test").Submit("Save", "deny", "group:Kids\nuser:carrol").Expect(200, append(said, "Saved", "matches nobody")...)
	Contains(t, "the warnings", w.Administer("200 POST /api/sites/tv.test {}").Expect(200, `"warnings":`).Warnings(), said...)
	w.Administer(`201 PUT /api/apps/job {"deny": ["permission:post:content/viewer/veiw", "org:zzz"]}`).Expect(201, "post:content/viewer/view", `no organisation \"zzz\"."`)
	w.Reload().ExpectLog(said...)

	config := BaseConfig()
	config.Sites[0].Deny = []string{"group:Staff", "permission:a/b/c"}
	_, warnings, err := forwardauth.Validate(config)
	Must(t, err)
	Contains(t, "check", warnings.Error(), `sites[0].deny[0]: "group:Staff" is not the same as "group:staff"`, `sites[0].deny[1]: no role in this file grants "a/b/c"`)
}

func TestARoleGivenByALaggingReplicaEndsToo(t *testing.T) {
	old := NewWorld(t, withContractor)
	old.Administer(`200 POST /api/users/bob {"roles": ["contractor"]}`,
		`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`)
	w := old.Replica(func(c *forwardauth.Config) { c.Roles = BaseConfig().Roles })
	old.Administer(`200 POST /api/users/guest {"roles": ["contractor"]}`)
	w.ExpectStatus("guest", "https://a.test/", 403)
	w.Reload().Reload(withContractor).Administer("200 GET /api/users/guest").Expect(200, `"roles":[]`)
}

func TestGivingARoleBackSaysWhatNoLongerDenies(t *testing.T) {
	w := NewWorld(t, withContractor)
	w.Administer(`200 POST /api/users/bob {"roles": ["contractor"]}`,
		`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`,
		`201 PUT /api/sites/b.test {"allow": ["signed-in"], "deny": ["role:contractor"]}`)
	w = w.Reload()
	w.Administer("201 PUT /api/roles/contractor")
	const lifted = "no longer stop them: deny permission:work/outside/view in the site a.test."
	w.SignedIn("alice").Open("/admin/roles").Expect(200, lifted)
	Contains(t, "the warning", w.Administer("204 POST /api/roles/contractor/former-holders").Warnings(), lifted)
	w.ExpectStatus("bob", "https://a.test/", 200)
	w.ExpectStatus("bob", "https://b.test/", 403)
}

func TestANewRoleOfTheSameNameLiftsNoDenial(t *testing.T) {
	w := NewWorld(t, withContractor)
	const give = `200 POST /api/users/bob {"roles": ["contractor"]}`
	w.Administer(give, `201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`)
	w = w.Reload()
	w.Administer("201 PUT /api/roles/contractor", give)
	w.ExpectStatus("bob", "https://a.test/", 403)
	w.Administer("204 DELETE /api/roles/contractor/former-holders")
	w.ExpectStatus("bob", "https://a.test/", 200)
}

func TestADenialOfAFormerRoleCanBeSavedAgain(t *testing.T) {
	w := NewWorld(t, withContractor)
	const rules = ` {"allow": ["signed-in"], "deny": ["role:contractor"]}`
	w.Administer(`200 POST /api/users/bob {"roles": ["contractor"]}`, "201 PUT /api/sites/a.test"+rules, "201 PUT /api/apps/job"+rules)
	w = w.Reload()
	w.Administer(`200 POST /api/sites/a.test {"deny": ["role:contractor", "user:guest"]}`, "200 POST /api/apps/job/secret",
		`400 POST /api/sites/a.test {"deny": ["role:contrctor"]}`, "400 PUT /api/sites/b.test"+rules)
	w.ExpectStatus("bob", "https://a.test/", 403)
	w.ExpectStatus("guest", "https://a.test/", 403)
}

func TestAPermissionThatLeavesTheConfigIsSaid(t *testing.T) {
	for _, stored := range []bool{false, true} {
		w := NewWorld(t)
		after := func(c *forwardauth.Config) { c.Roles["contractor"] = nil }
		if stored {
			w.Administer("201 PUT /api/roles/contractor")
			after = func(*forwardauth.Config) {}
		}
		w = w.Reload(withContractor)
		w.Administer(`201 PUT /api/sites/a.test {"allow": ["signed-in"], "deny": ["permission:work/outside/view"]}`)
		w.Reload(after).ExpectLog("no longer stop its holders: deny permission:work/outside/view in the site a.test")
	}
}

func TestAFailoverDoesNotLoseWhatARoleGranted(t *testing.T) {
	w := NewWorld(t)
	promote := w.Standby()
	deny := func(c *forwardauth.Config) { c.Sites[1].Deny = []string{"permission:work/outside/view"} }
	w = w.Reload(withContractor, deny)
	promote()
	w.Administer(`200 POST /api/users/bob {"roles": ["contractor"]}`)
	w.ExpectStatus("bob", "https://a.other.test/", 403)
	w.Reload(deny).ExpectStatus("bob", "https://a.other.test/", 403)
}

func TestALaggingReplicaStrikesNoRule(t *testing.T) {
	old := NewWorld(t, withContractor)
	old.Administer(`201 PUT /api/sites/c.test {"allow": ["role:contractor"]}`)
	old.Replica(func(c *forwardauth.Config) { c.Roles = BaseConfig().Roles })
	old.Administer(`201 PUT /api/sites/other.example {}`, "200 GET /api/sites/c.test").Expect(200, "role:contractor")
}

func TestWhatHasLeftTheConfigBlocksNoOtherChange(t *testing.T) {
	w := NewWorld(t)
	admin := w.Token("alice")
	w.API(admin, "PUT /api/apps/job", `{"allow": ["role:reader"]}`).Expect(201)
	w.API(admin, "PUT /api/sites/blog.test", `{"allow": ["role:reader"], "apps": ["grafana"]}`).Expect(201)
	later := w.Replica(func(c *forwardauth.Config) {
		c.Roles = nil
		c.Apps = nil
		c.Sites = nil
	})
	later.API(admin, "POST /api/apps/job/secret", "").Expect(200, "psa_")
	guest := later.SignedIn("guest")
	guest.Open("https://blog.test/").Expect(403).Click("Ask for access").Submit("Send")
	later.SignedIn("alice").Open("/admin/requests").Submit("Grant").Expect(200, "Granted")
	guest.Fetch("https://blog.test/").Expect(200)
	later.API(admin, "PUT /api/sites/new.test", `{"allow": ["role:reader"]}`).Expect(400, "no role")
	later.API(admin, "PUT /api/sites/new.test", `{"apps": ["grafana"]}`).Expect(400, "declare the app")
}
