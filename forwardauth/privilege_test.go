package forwardauth_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestAnAdminWithOnlyAPasswordHasNoRights(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Admins = forwardauth.Admins{SecondFactor: true, TokensSkipSecondFactor: true}
		c.Apps[0].Allow = []string{"anyone"}
	})
	w.Change("alice", forwardauth.UserChange{Roles: []string{"admin", "reader"}})
	b := w.SignedIn("alice")
	b.Open("/account").Submit("Create token", "name", "x").Expect(200, "A second factor is needed")
	b.Send("POST", "/api/tokens", `{"name": "x"}`).Expect(403, "second factor")
	Equal(t, "tokens", w.Rows("api_tokens"), 0)
	b.Open(AuthURL()).Expect(200, "A second factor is needed")

	xToken := w.API("", "POST /api/login", `{"username": "alice", "password": "`+GoodPassword+`"}`).Expect(200).Field("token")
	Lacks(t, "the X-Token", fmt.Sprint(ClaimsOf(t, xToken)["roles"]), "admin")
	for _, route := range []string{"GET /api/me", "GET /api/validate"} {
		w.API(xToken, route, "").Expect(200, `"name":"alice"`, `"groups":[],"orgs":[],"roles":[],"permissions":[]`)
	}
	w.API(xToken, "POST /api/check", `{"cases": [{"permissions": ["post:content/viewer/view"]}, {}]}`).Expect(200, `"allowed":false`)
	Lacks(t, "her own sessions", w.API(xToken, "GET /api/sessions", "").Expect(200, "alice").Content, "bob")

	b.AddTOTP()
	b.Fetch("/api/me").Expect(200, `"roles":["admin","reader"]`)
	w.API(b.Open("/account").Submit("Create token", "name", "x").Find(`pst_\w+`), "GET /api/users", "").Expect(200)
}

func TestAppsAndTheirSecretsNeedARecentLogin(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	b.Send("PUT", "/api/apps/job", "{}").Expect(201, "psa_")
	list := b.Open("/admin/apps")
	one := b.Open("/admin/apps/job")
	w.Advance(11 * time.Minute)
	b.Send("POST", "/api/apps/job/secret", "").Expect(403, "Sign in again")
	b.Send("PUT", "/api/apps/other", "{}").Expect(403, "Sign in again")
	list.Submit("Add app", "name", "other").Expect(200, "signing in again")
	one.Submit("Replace the secret").Expect(200, "signing in again")
	Equal(t, "apps", w.Rows("definitions"), 1)
	one.Submit("Save", "scopes", "x").Expect(200, "Saved")
	w.API(w.Token("alice"), "POST /api/apps/job/secret", "").Expect(200, "psa_")
}

func TestCodesStayAsWeakAsTheyWereMade(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	code := b.Open(AuthURL()).Query("code")
	handoff := b.Step(WikiURL + "/page").FollowUntil("postern_code=").Location()
	loginToken, address := w.BeginAuth()
	b.Open(address).Submit("Continue").ExpectAt(ReturnURL)
	b.AddTOTP()

	Equal(t, "amr", fmt.Sprint(ClaimsOf(t, w.Exchange(code).Expect(200).Field("id_token"))["amr"]), "[pwd]")
	b.Open(handoff).Expect(200, "hello bob")
	b.Fetch(WikiURL + "/vault").Expect(401)
	w.Replica(func(c *forwardauth.Config) { c.Apps = []forwardauth.App{c.Apps[0]}; c.Apps[0].SecondFactor = true }).
		ExpectRefusal("loginToken", loginToken, "logged-out")
}

func TestAVerifierAsksAnAdminsFactorByItsOwnConfig(t *testing.T) {
	strict := func(c *forwardauth.Config) { c.Admins.SecondFactor = true }
	w := NewWorld(t, SharedDomain, strict)
	w.Verifier()
	b := w.Browser()
	b.Open("/login?url=" + WikiURL + "/feed").SignIn("alice")
	b.Fetch(WikiURL).Expect(200, "hello alice")
	w.Verifier(strict)
	b.Fetch(WikiURL).Expect(401)
}
