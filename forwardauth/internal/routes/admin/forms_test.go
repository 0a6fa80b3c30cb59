package admin_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestPickersOfferWhatExists(t *testing.T) {
	w := NewWorld(t)
	alice := w.SignedIn("alice")
	for query, want := range map[string]string{
		"rule&q=STA": "group:staff", "rule&q=user:al": "user:alice user:mallory", "rule&q=sign": "signed-in", "rule&q=10.1.2.3/8": "network:10.0.0.0/8",
		"rule&q=@corp.test": "domain:corp.test", "rule&q=billing": "permission:org:billing/owner/update",
		"role": "admin owner reader", "user&q=ali": "alice", "group&q=%25": "",
	} {
		var choices []struct{ Value string }
		Must(t, json.Unmarshal([]byte(alice.Fetch("/admin/pick?kind="+query).Expect(200).Content), &choices))
		var values []string
		for _, choice := range choices {
			values = append(values, choice.Value)
		}
		Equal(t, query, strings.Join(values, " "), want)
	}
	alice.Fetch("/admin/pick?kind=session").Expect(400)
	w.SignedIn("bob").Fetch("/admin/pick?kind=user").Expect(403)
}

func TestCommasPartGroupsUnlessOneHasThatName(t *testing.T) {
	w := NewWorld(t)
	w.Administer("201 PUT /api/groups/Sales,%20East")
	w.SignedIn("alice").Open("/admin/users/guest").Submit("Save", "groups", "family, kids,\nSales, East\ncn=ops,dc=example").Expect(200, "Saved")
	Equal(t, "groups", JsonText(w.Administer("200 GET /api/users/guest").JSON()["groups"]), `["Sales, East","cn=ops,dc=example","family","kids"]`)
}

func TestABadRuleIsExplainedAtItsField(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/sites/blog.test {"paths": [{"prefix": "/a", "allow": []}, {"prefix": "/b", "allow": []}]}`)
	refused := w.SignedIn("alice").Open("/admin/sites/blog.test").Submit("Save", "allow", "staff", "remove.0", "on", "deny.1", "role:nope").Expect(400, "The marked fields")
	Lacks(t, "the page", refused.Text(), "allow[0]", "paths[")
	Contains(t, "at allow", refused.Find(`"problem">([^<]*)</span><textarea name="allow"`), "is not a rule")
	Contains(t, "at the path that moved up", refused.Find(`"problem">([^<]*)</span><textarea name="deny.0"`), "There is no role")
}

func TestWhatWasTypedOutlastsALogin(t *testing.T) {
	w := NewWorld(t)
	alice := w.SignedIn("alice")
	form := alice.Open("/admin/apps")
	w.Advance(11 * time.Minute)
	back := form.Submit("Add app", "name", "board", "allow", "group:staff", "redirect_uris", "https://board.test/in").SignIn("alice").Expect(200, "Nothing was done yet")
	Lacks(t, "the address", back.URL, "board")
	w.Administer("404 GET /api/apps/board")

	w.Change("bob", forwardauth.UserChange{Roles: []string{"admin"}})
	Lacks(t, "another admin's page", w.SignedIn("bob").Open(back.URL).Expect(200).Content, "board.test")
	Lacks(t, "another page", alice.Open(strings.Replace(back.URL, "/apps", "/roles", 1)).Expect(200).Content, "board")
	back.Submit("Add app").Expect(200, "Client secret")

	form = alice.Open("/account")
	w.Advance(11 * time.Minute)
	form.Submit("Create token", "name", "backups").SignIn("alice").Expect(200, "Nothing was done yet").Submit("Create token").Expect(200, "Your new token", "backups")
}

func TestRenamingAUserOnTheirPage(t *testing.T) {
	w := NewWorld(t)
	alice := w.SignedIn("alice")
	form := alice.Open("/admin/users/bob")
	Contains(t, "the page", form.Content, "<details>")
	refused := form.Submit("Rename", "new_name", "guest").Expect(409, "already exists")
	Contains(t, "the refused form", refused.Content, "<details open>", `value="guest"`)

	w.Advance(11 * time.Minute)
	resumed := form.Submit("Rename", "new_name", "rob").SignIn("alice").Expect(200, "Nothing was done yet")
	w.Administer("404 GET /api/users/rob")
	resumed.Press("Rename").Expect(200, "Renamed.", "Remote-User")
	w.Administer("200 GET /api/users/rob", "404 GET /api/users/bob")

	// The config file admits alice by name, so her rename changes access.
	review := alice.Open("/admin/users/alice").Press("Rename", "new_name", "alicia")
	review.Expect(200, "Not saved yet", "loses", "wiki.example.com/admin", "These rules no longer hold for them")
	w.Administer("404 GET /api/users/alicia")
	review.Confirmed().Expect(200, "Renamed.", "These rules no longer hold for them")
	w.ExpectAudit("alice user.rename alicia")
}
