package directory_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const people = "name,email,display_name,groups,orgs,roles,disabled,service,password_hash\n" +
	`kim,kim@example.com,Kim Ö,"staff, media",acme,"reader, owner@org:acme",,,` + ForeignHash + "\n" +
	"lee,,,staff,,,true,," + ForeignHash + "\n" +
	"robot,,,,,reader,,true,\n"

// written counts the rows that an import writes.
func written(w *World) int { return w.Rows("users", "teams", "memberships", "audit_events", "changes") }

func userNamed(w *World, name string) *store.User {
	w.Helper()
	user, err := w.Parts.Directory.Users.Get(w.Context(), name)
	Must(w, err)
	return user
}

// crowd is a file of users with an email, a hash, two groups and, for each tenth, a role.
func crowd(users int) string {
	var file strings.Builder
	file.WriteString("name,email,display_name,groups,roles,password_hash\n")
	for i := range users {
		n := i * 7919 % users
		role := "" // in no order
		if i%10 == 0 {
			role = "reader"
		}
		fmt.Fprintf(&file, "user%06d,mail%d@example.com,Person %d,\"staff, team%d\",%s,%s\n", n, i, i, i/100, role, ForeignHash)
	}
	return file.String()
}

func TestImportedPeopleSignInAtEveryReplica(t *testing.T) {
	w := NewWorld(t)
	replica := w.Replica()
	before := written(w)
	report, err := w.Import(people, true)
	Must(t, err)
	Equal(t, "the dry run", report.String(), "Nothing was changed. An import would add 3 users from the CSV file.")
	Equal(t, "rows after it", written(w), before)

	Equal(t, "the import", w.MustImport(people).String(), "Added 3 users from the CSV file.")
	replica.OnWiki("kim")
	replica.Browser().Guess("kim", "wrong password").Expect(401)
	replica.Browser().Guess("lee", GoodPassword).Expect(401, "disabled")
	kim := userNamed(w, "kim")
	Equal(t, "kim", fmt.Sprintln(kim.Email, kim.Domain, kim.DisplayName, kim.Names(policy.Group), kim.Names(policy.Org), kim.Names(policy.Role)),
		"kim@example.com example.com Kim Ö [media staff] [acme] [owner@org:acme reader]\n")
	Equal(t, "a service account", userNamed(w, "robot").Service, true)
	w.Administer("200 GET /api/groups/media", "200 GET /api/orgs/acme")
	w.ExpectAudit(`(command line) user.create kim imported, password set, email: "kim@example.com"`, "+role:reader", "(command line) user.import  Added 3 users")
}

func TestAnImportChangesNobodyWhoExists(t *testing.T) {
	w := NewWorld(t)
	w.MustImport(people)
	again := func(when string) forwardauth.ImportReport {
		t.Helper()
		rows := written(w)
		users := w.Export()
		report := w.MustImport(people)
		Equal(t, when, report.String(), "Added 0 users from the CSV file. Already there, and left alone: 3.")
		Equal(t, when+": rows", written(w), rows+1) // the export's event
		Equal(t, when+": users", w.Export(), users)
		return report
	}
	Equal(t, "warnings", len(again("at once").Warnings), 0)
	b := w.OnWiki("kim")
	Lacks(t, "kim's hash", userNamed(w, "kim").PasswordHash, ForeignHash)
	again("after the hash became ours")
	b.Fetch(WikiURL).Expect(200)

	w.Change("kim", forwardauth.UserChange{Password: new("another password"), Groups: []string{"staff"}})
	Contains(t, "warnings", fmt.Sprint(again("after a change").Warnings), "differ from the file", "kim (line 2)")
	w.Browser().Guess("kim", GoodPassword).Expect(401)

	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		return admin.AddUser(ctx, "prepared", forwardauth.UserChange{})
	})
	Equal(t, "added", w.MustImport("name,roles,password_hash\nPREPARED,admin,"+ForeignHash+"\n").Added, 0)
	w.Browser().Guess("prepared", GoodPassword).Expect(401)
	Equal(t, "roles", userNamed(w, "prepared").Names(policy.Role), []string{})
}

func TestAnOldFileDoesNotBringBackARenamedUser(t *testing.T) {
	w := NewWorld(t)
	w.MustImport(people)
	_, err := w.Parts.Directory.Users.Rename(t.Context(), FromCommandLine, directory.Named("kim"), "kimberly")
	Must(t, err)
	report, err := w.Import(people, false)
	Contains(t, "the refusal", fmt.Sprint(err, report.Problems), "1 error.", `line 2: The address kim@example.com belongs to the user "kimberly"`)
}

func TestAnImportNamesEveryErrorAndAddsNobody(t *testing.T) {
	w := NewWorld(t)
	rows := []struct{ row, problem string }{
		{"sound,,,new,,,", ""},
		{"two words,,,,,,", "User name: use 1 to 254 bytes"},
		{"a,Sam <sam@example.com>,,,,,", "Email: write one plain address"},
		{"b,," + strings.Repeat("x", 201) + ",,,,", "Display name: use at most 200 bytes"},
		{"c,,,a\u202eb,,,", "control characters"},
		{"d,,,,ownr,,", `no role "ownr"`},
		{"e,,,,owner@org:acme,,", "needs the user to be in org:acme"},
		{"f,,,,,true," + ForeignHash, "takes no password"},
		{"g,,,,,,hunter2hunter2", "hash"},
		{"SOUND,,,,,,", "line 2"},
		{"h,ALICE@example.com,,,,,", `belongs to the user "alice"`},
		{"alice@example.com,,,,,,", `belongs to the user "alice"`},
	}
	file := "name,email,display_name,groups,roles,service,password_hash\n"
	before := written(w)
	for _, row := range rows {
		file += row.row + "\n"
	}
	for _, dryRun := range []bool{true, false} {
		report, err := w.Import(file, dryRun)
		Equal(t, "the error", fmt.Sprint(err), "Nothing was imported: the file has 11 errors.")
		for i, problem := range report.Problems {
			Equal(t, "the line", problem.Line, i+3)
			Contains(t, rows[i+1].row, problem.Message, rows[i+1].problem)
			Lacks(t, "the message", problem.Message, "hunter2", ForeignHash)
		}
		Equal(t, "rows", written(w), before)
	}
}

func TestAnImportWarnsOfWhatNewUsersGet(t *testing.T) {
	w := NewWorld(t, NewFakeProvider(t).As("work"), func(c *forwardauth.Config) {
		c.Passwords = new(false)
		c.Sites[0].Allow = []string{"user:kim"}
	})
	report := w.MustImport("name,email,roles,shoe size,password_hash\nKim,one@example.com,admin,9," + ForeignHash + "\nlee,ONE@example.com,,8,\n")
	Contains(t, "warnings", strings.Join(report.Warnings, "\n"), "not read: shoe size", "role admin: Kim (line 2).", "one person: lee (line 3).",
		"no password: lee (line 3).", "passwords: false", "allow user:kim in the site wiki.example.com", `The app "grafana" knows people by name`)
}

func TestImportsAtOnceAddEachUserOnce(t *testing.T) {
	w := NewWorld(t)
	file := []byte(crowd(1100))
	added := make([]int, 2)
	var imports sync.WaitGroup
	for i, engine := range []*World{w, w.Replica()} {
		imports.Go(func() {
			report, err := engine.Parts.Directory.Imports.Import(t.Context(), FromCommandLine, file)
			added[i] = report.Added
			if err != nil {
				t.Error(err)
			}
		})
	}
	imports.Wait()
	Equal(t, "added", added[0]+added[1], 1100)
	members, err := w.Parts.Directory.Teams.CountMembers(t.Context(), policy.Group, "staff")
	Must(t, err)
	Equal(t, "staff", members, 1103)
	var events, last int
	Must(t, w.DB().QueryRow("SELECT count(*), max(seq) FROM postern_audit_events").Scan(&events, &last))
	Equal(t, "the audit log has no gaps", last, events)
	Equal(t, "lines of the export", strings.Count(w.Export(), "\n"), 1+4+1100)
}

func TestAnImportThatIsStoppedLeavesNothing(t *testing.T) {
	w := NewWorld(t)
	before := written(w)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var done int64
	ctx = forwardauth.WithProgress(ctx, func(step forwardauth.Step) func() {
		return func() {
			if step.Name == "Adding users" { // all is written, and nothing committed
				done = step.Done()
				stop()
			}
		}
	})
	report, err := w.Parts.Directory.Imports.Import(ctx, FromCommandLine, []byte(people))
	if err == nil || report.Added != 0 || done != 3 {
		t.Errorf("after %d users: %v, %v", done, report, err)
	}
	Equal(t, "rows", written(w), before)
	Equal(t, "added by the next", w.MustImport(people).Added, 3)
}

func TestARoleThatGoesDuringAnImportIsNotGiven(t *testing.T) {
	w := NewWorld(t)
	w.Administer(`201 PUT /api/roles/clerk {}`)
	replica := w.Replica()
	remove := sync.OnceFunc(func() { replica.Administer("204 DELETE /api/roles/clerk") })
	ctx := forwardauth.WithProgress(t.Context(), func(step forwardauth.Step) func() {
		if step.Name == "Checking rows" {
			return remove
		}
		return func() {}
	})
	report, err := w.Parts.Directory.Imports.Import(ctx, FromCommandLine, []byte("name,roles\nkim,clerk\n"))
	Contains(t, "the refusal", fmt.Sprint(err, report.Problems), "Nothing was imported", `no role "clerk"`)
}

func TestAnExportMovesPeopleToAnotherInstallation(t *testing.T) {
	from := NewWorld(t)
	from.MustImport(people)
	from.Change("bob", forwardauth.UserChange{DisplayName: new(`=HYPERLINK("x")`), Groups: []string{"staff", "cn=ops,dc=example", "007"}})
	file := from.Export()
	Lacks(t, "the export", file, `,=HYPERLINK`, `,"=HYPERLINK`)
	from.ExpectAudit("(command line) user.export")

	config := BaseConfig()
	EmptyStore(t, &config)
	to := StartWorld(t, config, nil)
	Equal(t, "added", to.MustImport(file).Added, 7)
	Equal(t, "its export", to.Export(), file)
	Equal(t, "bob's groups", userNamed(to, "bob").Names(policy.Group), []string{"007", "cn=ops,dc=example", "staff"})
	to.OnWiki("bob")
	to.OnWiki("kim")
}

func TestAnExportLeavesOutWhatAProviderGave(t *testing.T) {
	w := NewWorld(t)
	Must(t, w.Parts.Installation.Store.Update(t.Context(), func(tx *store.Tx) error {
		user := &store.User{ID: "1", Name: "sam", Email: "sam@example.com", ProviderBlock: store.RefusedByProvider}
		user.AddMemberships(store.Membership{Kind: policy.Group, Name: "theirs", Source: store.FromLogin, Provider: "work"})
		user.SetLocal(policy.Group, []string{"ours"})
		user.SetLocal(policy.Role, []string{"owner@group:theirs", "reader@group:ours"})
		user.SetLocal(store.FormerRole, []string{"clerk"})
		return tx.Users().Save(nil, user)
	}))
	Contains(t, "the export", w.Export(), "\nsam,,,ours,,reader@group:ours,yes,")
}

func TestImportAndExportNeedThePrivilege(t *testing.T) {
	w := NewWorld(t)
	var file strings.Builder
	_, importErr := w.Parts.Directory.Imports.Import(t.Context(), directory.Request{Actor: audit.Background, DryRun: true}, []byte(people))
	_, exportErr := w.Parts.Directory.Imports.Export(t.Context(), audit.Background, &file)
	if importErr == nil || exportErr == nil || file.Len() > 0 {
		t.Errorf("with no credential: %v, %v, %q", importErr, exportErr, file.String())
	}
}
