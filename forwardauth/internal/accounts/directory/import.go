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
	"github.com/postern/postern/forwardauth/manage"
)

// Imports adds the users of a file, and writes all users to one.
type Imports struct {
	*backend
	accounts *Accounts
}

// draft is a row of a file, as the user that it would make.
type draft struct {
	*store.User
	line int
}

// parsedFile is a file whose rows have been validated, but not yet compared with the store.
type parsedFile struct {
	file     userfile.File
	drafts   []draft
	problems []manage.ImportProblem
}

// Import creates the users of a file who do not exist, all of them or none. It never changes a
// user who exists. If the file has errors, it returns a refusal, and the report lists them.
func (s *Imports) Import(ctx context.Context, request Request, content []byte) (ImportReport, error) {
	by := request.Actor
	if err := s.sessions.Permit(ctx, by.Credential, privilege.MakeCredential); err != nil {
		return ImportReport{}, err
	}
	endStep := progress.Begin(ctx, progress.Step{Name: "Reading the file"})
	file := userfile.Read(content)
	endStep()

	// The rows are validated before the transaction, which holds up every login.
	validatedWith := s.env.Snapshot()
	parsed := s.validate(ctx, file)
	if request.DryRun || len(parsed.problems) > 0 {
		_, report, err := s.plan(ctx, s.store.ReadForSearch(ctx), parsed)
		report.DryRun = request.DryRun
		return report, err
	}

	var report ImportReport
	err := s.accounts.UpdateBulk(ctx, func(tx *store.Tx) error {
		err := s.permit(tx, by, privilege.MakeCredential)
		if err != nil {
			return err
		}
		if s.env.Snapshot() != validatedWith { // a role may have gone meanwhile
			parsed = s.validate(ctx, file)
		}
		var added []draft
		added, report, err = s.plan(ctx, tx.Reader, parsed)
		if err != nil {
			return err
		}
		if len(added) == 0 {
			return nil
		}
		return s.addAll(ctx, tx, by, added, report)
	})
	if err != nil {
		return ImportReport{Problems: report.Problems}, err
	}
	return report, nil
}

func (s *Imports) validate(ctx context.Context, file userfile.File) parsedFile {
	var done atomic.Int64
	endStep := progress.Begin(ctx, progress.Step{Name: "Checking rows", Total: int64(len(file.Rows)), Done: done.Load})
	defer endStep()

	parsed := parsedFile{file: file}
	for _, problem := range file.Problems {
		parsed.problems = append(parsed.problems, manage.ImportProblem(problem))
	}
	for _, row := range file.Rows {
		user, err := s.userFromRow(ctx, row)
		if err != nil {
			parsed.problems = append(parsed.problems, manage.ImportProblem{Line: row.Line, Message: err.Error()})
		} else {
			parsed.drafts = append(parsed.drafts, draft{User: user, line: row.Line})
		}
		done.Add(1)
	}
	return parsed
}

// userFromRow validates a row as [Users.Create] would. The user has no id yet.
func (s *Imports) userFromRow(ctx context.Context, row userfile.Row) (*store.User, error) {
	if err := policy.CheckUserName(row.Name); err != nil {
		return nil, errInvalidField("User name", err)
	}
	if row.Service && row.PasswordHash != "" {
		return nil, refusal.Invalid("A service account cannot sign in, so it takes no password.")
	}
	edit, err := s.accounts.Prepare(ctx, UserChange{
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
	user := &store.User{Name: row.Name, CreatedAt: s.env.Now(), SignIn: store.SignInMethods{AwaitsProviderLink: true}}
	if row.PasswordHash != "" {
		user.SetPassword(row.PasswordHash)
	}
	return user, s.accounts.apply(&store.User{}, user, edit)
}

// plan compares a file with the store, and returns the users to add.
func (s *Imports) plan(ctx context.Context, r *store.Reader, parsed parsedFile) ([]draft, ImportReport, error) {
	endStep := progress.Begin(ctx, progress.Step{Name: "Looking for users who exist"})
	defer endStep()

	names := make([]string, len(parsed.drafts))
	for i, user := range parsed.drafts {
		names[i] = user.Name
	}
	existing, err := r.Users().ByNames(names)
	if err != nil {
		return nil, ImportReport{}, err
	}
	var added, differing []draft
	for _, user := range parsed.drafts {
		stored := existing[policy.Fold(user.Name)]
		switch {
		case stored == nil:
			added = append(added, user)
		case differs(stored, user.User):
			differing = append(differing, user)
		}
	}
	taken, err := takenEmails(r, added)
	if err != nil {
		return nil, ImportReport{}, err
	}

	problems := slices.Concat(parsed.problems, taken)
	if len(problems) > 0 {
		slices.SortStableFunc(problems, func(a, b manage.ImportProblem) int { return cmp.Compare(a.Line, b.Line) })
		return nil, ImportReport{Problems: problems}, refusal.Invalid("Nothing was imported: the file has %s.", plural(len(problems), "error"))
	}
	return added, ImportReport{
		Format:   parsed.file.Format,
		Added:    len(added),
		Existing: len(existing),
		Warnings: s.warnings(parsed.file, added, differing),
	}, nil
}

// takenEmails refuses an address that an account has already. Applications identify people by email,
// so an old file would otherwise let an old password into the accounts of someone who has since been renamed.
func takenEmails(r *store.Reader, added []draft) ([]manage.ImportProblem, error) {
	var emails []string
	for _, user := range added {
		emails = append(emails, user.addresses()...)
	}
	holders, err := r.Users().EmailHolders(emails)
	if err != nil {
		return nil, err
	}
	var problems []manage.ImportProblem
	for _, user := range added {
		for _, email := range user.addresses() {
			holder, taken := holders[policy.Fold(email)]
			if !taken {
				continue
			}
			message := fmt.Sprintf("The address %s belongs to the user %q. If that is the same person, remove this row.", email, holder)
			problems = append(problems, manage.ImportProblem{Line: user.line, Message: message})
		}
	}
	return problems, nil
}

// addresses lists the user's email, and their name if that is another address.
func (u draft) addresses() []string {
	var emails []string
	if u.Email != "" {
		emails = append(emails, u.Email)
	}
	if strings.Contains(u.Name, "@") && policy.Fold(u.Name) != policy.Fold(u.Email) {
		emails = append(emails, u.Name)
	}
	return emails
}

// addAll is [Accounts.AddUser] for many users who are validated already. The admins get one notice for all of them.
func (s *Imports) addAll(ctx context.Context, tx *store.Tx, by audit.Actor, added []draft, report ImportReport) error {
	var done atomic.Int64
	endStep := progress.Begin(ctx, progress.Step{Name: "Adding users", Total: int64(len(added)), Done: done.Load})
	defer endStep()

	if slices.ContainsFunc(added, func(user draft) bool { return adminUntil(user.User) != 0 }) {
		if err := checkNotOutlasted(tx.Reader, by, forever); err != nil {
			return err
		}
	}
	users := make([]*store.User, len(added))
	ids := make([]string, len(added))
	for i, user := range added {
		users[i] = user.User
		ids[i] = uuid.NewString()
	}
	// If names and ids are in the same order, the database fills both indexes page by page.
	slices.SortFunc(users, func(a, b *store.User) int { return strings.Compare(a.Name, b.Name) })
	slices.Sort(ids)
	for i, user := range users {
		user.ID = ids[i]
	}
	eventFor := func(user *store.User) store.Event {
		detail := strings.TrimSuffix("imported, "+describeChange(&store.User{}, user), ", ")
		return s.audit.Event(by, "user.create", user.Name, detail)
	}
	if err := tx.Users().AddAll(users, eventFor, &done); err != nil {
		return err
	}
	if err := s.audit.Record(tx, by, "user.import", "", report.String()); err != nil {
		return err
	}
	return s.notices.Post(tx, notify.Notice{
		Event: "user.import",
		Text:  "Imported " + plural(len(users), "user"),
		URL:   s.env.Settings.URL + "/admin/users",
	})
}

// CountImportedHashes counts the people who have not signed in since their password hash was imported.
func (s *Imports) CountImportedHashes(ctx context.Context) (int, error) {
	return s.store.ReadForSearch(ctx).Users().CountHashes(password.ImportedPrefix)
}
