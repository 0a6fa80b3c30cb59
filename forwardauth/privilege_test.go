package forwardauth_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
)

func TestAnAdminWithOnlyAPasswordHasNoRights(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) {
		c.Admins = forwardauth.Admins{SecondFactor: true, TokensSkipSecondFactor: true}
		c.Apps[0].Allow = []string{"anyone"}
	})
	w.change("alice", forwardauth.UserChange{Roles: []string{"admin", "reader"}})
	b := w.signedIn("alice")
	b.open("/account").submit("Create token", "name", "x").expect(200, "A second factor is needed")
	b.send("POST", "/api/tokens", `{"name": "x"}`).expect(403, "second factor")
	equal(t, "tokens", w.rows("api_tokens"), 0)
	b.open(authURL()).expect(200, "A second factor is needed")

	xToken := w.api("", "POST /api/login", `{"username": "alice", "password": "`+goodPassword+`"}`).expect(200).field("token")
	lacks(t, "the X-Token", fmt.Sprint(claimsOf(t, xToken)["roles"]), "admin")
	for _, route := range []string{"GET /api/me", "GET /api/validate"} {
		w.api(xToken, route, "").expect(200, `"name":"alice"`, `"groups":[],"orgs":[],"roles":[],"permissions":[]`)
	}
	w.api(xToken, "POST /api/check", `{"cases": [{"permissions": ["post:content/viewer/view"]}, {}]}`).expect(200, `"allowed":false`)
	lacks(t, "her own sessions", w.api(xToken, "GET /api/sessions", "").expect(200, "alice").body, "bob")

	b.addTOTP()
	b.fetch("/api/me").expect(200, `"roles":["admin","reader"]`)
	w.api(b.open("/account").submit("Create token", "name", "x").find(`pst_\w+`), "GET /api/users", "").expect(200)
}

func TestAppsAndTheirSecretsNeedARecentLogin(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("alice")
	b.send("PUT", "/api/apps/job", "{}").expect(201, "psa_")
	list, one := b.open("/admin/apps"), b.open("/admin/apps/job")
	w.advance(11 * time.Minute)
	b.send("POST", "/api/apps/job/secret", "").expect(403, "Sign in again")
	b.send("PUT", "/api/apps/other", "{}").expect(403, "Sign in again")
	list.submit("Add app", "name", "other").expect(200, "signing in again")
	one.submit("Replace the secret").expect(200, "signing in again")
	equal(t, "apps", w.rows("definitions"), 1)
	one.submit("Save", "scopes", "x").expect(200, "Saved")
	w.api(w.token("alice"), "POST /api/apps/job/secret", "").expect(200, "psa_")
}

func TestCodesStayAsWeakAsTheyWereMade(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	code := b.open(authURL()).query("code")
	handoff := b.step(wikiURL + "/page").followUntil("postern_code=").location()
	loginToken, address := w.beginAuth()
	b.open(address).submit("Continue").expectAt(returnURL)
	b.addTOTP()

	equal(t, "amr", fmt.Sprint(claimsOf(t, w.exchange(code).expect(200).field("id_token"))["amr"]), "[pwd]")
	b.open(handoff).expect(200, "hello bob")
	b.fetch(wikiURL + "/vault").expect(401)
	w.replica(func(c *forwardauth.Config) { c.Apps = []forwardauth.App{c.Apps[0]}; c.Apps[0].SecondFactor = true }).
		expectRefusal("loginToken", loginToken, "logged-out")
}

func TestAVerifierAsksAnAdminsFactorByItsOwnConfig(t *testing.T) {
	strict := func(c *forwardauth.Config) { c.Admins.SecondFactor = true }
	w := newWorld(t, sharedDomain, strict)
	w.verifier()
	b := w.browser()
	b.open("/login?url=" + wikiURL + "/feed").signIn("alice")
	b.fetch(wikiURL).expect(200, "hello alice")
	w.verifier(strict)
	b.fetch(wikiURL).expect(401)
}
