package directory

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/accounts/userfile"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/progress"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// draft is a row of a file, as the user that it would make.
type draft struct {
	*store.User
	line int
}

// ImportUsers makes the users of a file who do not exist, all or none. It never
// changes one who does. If the file has errors, the report lists them beside the refusal.
func (d *Directory) ImportUsers(ctx context.Context, by audit.Actor, content []byte, dryRun bool) (report ImportReport, err error) {
	if err := d.sessions.Permit(ctx, by.Credential, privilege.MakeCredential); err != nil {
		return report, err
	}
	end := progress.Begin(ctx, progress.Step{Name: "Reading the file"})
	file := userfile.Read(content)
	end()
	// Before the update, which holds up every login.
	rules := d.env.Snapshot()
	drafts, problems := d.draftAll(ctx, file)
	if dryRun || len(problems) > 0 {
		_, report, err = d.planImport(ctx, d.store.Browse(ctx), file, drafts, problems)
		report.DryRun = dryRun
		return report, err
	}
	err = d.UpdateAtLength(ctx, func(tx *store.Tx) (err error) {
		if err := d.permit(tx, by, privilege.MakeCredential); err != nil {
			return err
		}
		if d.env.Snapshot() != rules { // a role may have gone
			drafts, problems = d.draftAll(ctx, file)
		}
		var fresh []draft
		if fresh, report, err = d.planImport(ctx, tx.Reader, file, drafts, problems); err != nil || len(fresh) == 0 {
			return err
		}
		return d.addAll(ctx, tx, by, fresh, report)
	})
	if err != nil {
		return ImportReport{Problems: report.Problems}, err
	}
	return report, nil
}

// draftAll returns the rows that are sound, and what is wrong with the file so far.
func (d *Directory) draftAll(ctx context.Context, file userfile.File) (drafts []draft, problems []userfile.Problem) {
	var done atomic.Int64
	defer progress.Begin(ctx, progress.Step{Name: "Checking rows", Total: int64(len(file.Rows)), Done: done.Load})()
	problems = slices.Clone(file.Problems)
	for _, row := range file.Rows {
		if user, err := d.draftUser(ctx, row); err != nil {
			problems = append(problems, userfile.Problem{Line: row.Line, Message: err.Error()})
		} else {
			drafts = append(drafts, draft{User: user, line: row.Line})
		}
		done.Add(1)
	}
	return drafts, problems
}

// draftUser vets a row as [Directory.CreateUser] would. The user has no id yet.
func (d *Directory) draftUser(ctx context.Context, row userfile.Row) (*store.User, error) {
	if err := policy.CheckUserName(row.Name); err != nil {
		return nil, invalid("User name", err)
	}
	if row.Service && row.PasswordHash != "" {
		return nil, refusal.Invalid("A service account cannot sign in, so it takes no password.")
	}
	edit, err := d.Prepare(ctx, UserChange{
		Email:       &row.Email,
		DisplayName: &row.DisplayName,
		Groups:      row.Groups,
		Orgs:        row.Orgs,
		Roles:       row.Roles,
		Disabled:    &row.Disabled,
		Service:     &row.Service,
	})
	if err != nil {
		return nil, err
	}
	user := &store.User{Name: row.Name, CreatedAt: d.env.Now(), SignIn: store.SignInMethods{Claim: true}}
	if row.PasswordHash != "" {
		user.SetPassword(row.PasswordHash)
	}
	return user, d.apply(&store.User{}, user, edit)
}

// planImport compares drafts with the store, and returns those that are new.
func (d *Directory) planImport(
	ctx context.Context,
	r *store.Reader,
	file userfile.File,
	drafts []draft,
	problems []userfile.Problem,
) (fresh []draft, report ImportReport, err error) {
	defer progress.Begin(ctx, progress.Step{Name: "Looking for users who exist"})()
	names := make([]string, len(drafts))
	for i, user := range drafts {
		names[i] = user.Name
	}
	existing, err := r.Users().ByNames(names)
	if err != nil {
		return nil, report, err
	}
	var differing []draft
	for _, user := range drafts {
		if stored := existing[policy.Fold(user.Name)]; stored == nil {
			fresh = append(fresh, user)
		} else if differs(stored, user.User) {
			differing = append(differing, user)
		}
	}
	taken, err := takenEmails(r, fresh)
	if err != nil {
		return nil, report, err
	}
	report.Problems = slices.Concat(problems, taken)
	if len(report.Problems) > 0 {
		slices.SortStableFunc(report.Problems, func(a, b userfile.Problem) int { return cmp.Compare(a.Line, b.Line) })
		return nil, report, refusal.Invalid("Nothing was imported: the file has %s.", counted(len(report.Problems), "error"))
	}
	return fresh, ImportReport{
		Format:   file.Format,
		Added:    len(fresh),
		Existing: len(existing),
		Warnings: d.importWarnings(file, fresh, differing),
	}, nil
}

// takenEmails refuses an address that an account has. Applications key on the email, so
// an old file would otherwise let an old password into the accounts of someone since renamed.
func takenEmails(r *store.Reader, fresh []draft) (problems []userfile.Problem, err error) {
	var emails []string
	for _, user := range fresh {
		emails = append(emails, user.addresses()...)
	}
	holders, err := r.Users().EmailHolders(emails)
	for _, user := range fresh {
		for _, email := range user.addresses() {
			if holder := holders[policy.Fold(email)]; holder != "" {
				message := fmt.Sprintf("The address %s belongs to the user %q. If that is the same person, remove this row.", email, holder)
				problems = append(problems, userfile.Problem{Line: user.line, Message: message})
			}
		}
	}
	return problems, err
}

// addresses lists the email, and the name if that is another.
func (u draft) addresses() (emails []string) {
	if u.Email != "" {
		emails = append(emails, u.Email)
	}
	if strings.Contains(u.Name, "@") && policy.Fold(u.Name) != policy.Fold(u.Email) {
		emails = append(emails, u.Name)
	}
	return emails
}

// addAll is [Directory.AddUser] for many who are vetted, with one notice for all.
func (d *Directory) addAll(ctx context.Context, tx *store.Tx, by audit.Actor, fresh []draft, report ImportReport) error {
	var done atomic.Int64
	defer progress.Begin(ctx, progress.Step{Name: "Adding users", Total: int64(len(fresh)), Done: done.Load})()
	if slices.ContainsFunc(fresh, func(user draft) bool { return adminUntil(user.User) != 0 }) {
		if err := checkNotOutlasted(tx.Reader, by, forever); err != nil {
			return err
		}
	}
	users := make([]*store.User, len(fresh))
	ids := make([]string, len(fresh))
	for i, user := range fresh {
		users[i] = user.User
		ids[i] = uuid.NewString()
	}
	// Names and ids in one order fill the indexes page by page.
	slices.SortFunc(users, func(a, b *store.User) int { return strings.Compare(a.Name, b.Name) })
	slices.Sort(ids)
	for i, user := range users {
		user.ID = ids[i]
	}
	created := func(user *store.User) store.Event {
		return d.audit.Event(by, "user.create", user.Name, strings.TrimSuffix("imported, "+describeChange(&store.User{}, user), ", "))
	}
	if err := tx.Users().AddAll(users, created, &done); err != nil {
		return err
	}
	if err := d.audit.Record(tx, by, "user.import", "", report.String()); err != nil {
		return err
	}
	return d.notices.Post(
		tx,
		notify.Notice{Event: "user.import", Text: "Imported " + counted(len(users), "user"), URL: d.env.Settings.URL + "/admin/users"},
	)
}

// ImportedHashes counts the people who have not signed in since their password's hash was imported.
func (d *Directory) ImportedHashes(ctx context.Context) (int, error) {
	return d.store.Browse(ctx).Users().CountHashes(password.ImportedPrefix)
}
