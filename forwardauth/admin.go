package forwardauth

import (
	"context"
	"errors"
	"io"
	"math"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/userfile"
	"github.com/postern/postern/forwardauth/internal/base/progress"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/installation"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/manage"
)

// These are the records that [Admin] takes and returns. Package manage documents their fields.
type (
	// User is a person or a service account.
	User = manage.User
	// UserChange sets those of a user's fields that are not nil.
	UserChange = manage.UserChange
	// Token is an API token's record, without its secret.
	Token = manage.Token
	// TokenSpec describes a new API token.
	TokenSpec = manage.TokenSpec
	// Question asks whether a person would get in.
	Question = manage.Question
	// Explanation is a verdict and its grounds.
	Explanation = manage.Explanation
	// Passer is somebody who may pass, and why.
	Passer = manage.Passer
	// ImportReport says what an import did, or would do.
	ImportReport = manage.ImportReport
	// ImportProblem is an error in a file of users, and its line.
	ImportProblem = manage.ImportProblem
)

// Admin changes an installation directly in its store. Running engines see each
// change within a second, and the audit log credits it to the command line.
type Admin struct {
	services *services
}

// fromCommandLine is the request behind every change that an Admin really makes.
var fromCommandLine = directory.Request{Actor: audit.CommandLine}

// OpenAdmin opens a config's store. Close it when done.
func OpenAdmin(ctx context.Context, c Config) (*Admin, error) {
	settings, env, err := newEnv(c, collect(nil))
	if err != nil {
		return nil, err
	}
	handOver := installation.PrepareChown(settings)
	opened, err := openServices(ctx, settings, env)
	if err != nil {
		return nil, errors.Join(err, handOver())
	}
	if err := handOver(); err != nil {
		return nil, errors.Join(err, opened.opened.Store.Close())
	}
	return &Admin{services: opened}, nil
}

// Close closes the store.
func (a *Admin) Close() error { return a.services.opened.Store.Close() }

// Apply adds, changes, renames or removes a user, and returns the warnings about that change.
// With DryRun it changes nothing, and also returns who would gain or lose access.
func (a *Admin) Apply(ctx context.Context, request manage.Request) (manage.Result, error) {
	if err := checkUnreadFields(request); err != nil {
		return manage.Result{}, err
	}
	users := a.services.directory.Users
	operation := directory.Request{Actor: audit.CommandLine, DryRun: request.DryRun}
	ref := directory.Named(request.User)
	var result directory.UserResult
	var err error
	switch request.Action {
	case manage.AddUser:
		result, err = users.Create(ctx, operation, request.User, request.Change)
	case manage.ChangeUser:
		result, err = users.Update(ctx, operation, ref, request.Change)
	case manage.RenameUser:
		result, err = users.Rename(ctx, operation, ref, request.NewName)
	case manage.RemoveUser:
		result.Result, err = users.Delete(ctx, operation, ref)
	default:
		err = refusal.Invalid("%.40q is not an action. Package manage lists them.", request.Action)
	}
	if err != nil {
		return manage.Result{}, err
	}
	return directory.ViewResult(operation, result.Result), nil
}

// checkUnreadFields refuses a field that the action would ignore, since the caller expects it to take effect.
func checkUnreadFields(request manage.Request) error {
	if request.NewName != "" && request.Action != manage.RenameUser {
		return refusal.Invalid("The action %.40q takes no NewName.", request.Action)
	}
	readsChange := request.Action == manage.AddUser || request.Action == manage.ChangeUser
	if !readsChange && !reflect.ValueOf(request.Change).IsZero() {
		return refusal.Invalid("The action %.40q takes no Change.", request.Action)
	}
	return nil
}

// AddUser makes a user.
func (a *Admin) AddUser(ctx context.Context, name string, change UserChange) error {
	_, err := a.Apply(ctx, manage.Request{Action: manage.AddUser, User: name, Change: change})
	return err
}

// UserWarnings says, in sentences, what may not be meant about a user, such as an email that is also another's.
func (a *Admin) UserWarnings(ctx context.Context, name string) ([]string, error) {
	return a.services.directory.Warnings.Of(ctx, directory.UserName(name))
}

// Inherits says, in sentences, what a user gets by their name alone. Show it after adding one.
func (a *Admin) Inherits(ctx context.Context, name string) ([]string, error) {
	return a.services.directory.Warnings.Inherited(ctx, directory.UserName(name))
}

// IfRemoved says, in sentences, what else would change if a user were removed.
func (a *Admin) IfRemoved(name string) []string {
	return a.services.directory.Warnings.IfRemoved(directory.UserName(name))
}

// ChangeUser changes a user. A new password ends their sessions, and disabling
// deletes their API tokens too.
func (a *Admin) ChangeUser(ctx context.Context, name string, change UserChange) error {
	_, err := a.Apply(ctx, manage.Request{Action: manage.ChangeUser, User: name, Change: change})
	return err
}

// RenameUser gives a user a new name, in the stored rules too, and ends their
// sessions. It returns, in sentences, what goes by name and could not follow.
func (a *Admin) RenameUser(ctx context.Context, name, newName string) (warnings []string, err error) {
	result, err := a.Apply(ctx, manage.Request{Action: manage.RenameUser, User: name, NewName: newName})
	return result.Warnings, err
}

// RemoveUser removes a user, unless they are the last admin.
func (a *Admin) RemoveUser(ctx context.Context, name string) error {
	_, err := a.Apply(ctx, manage.Request{Action: manage.RemoveUser, User: name})
	return err
}

// Users returns every user, by name.
func (a *Admin) Users(ctx context.Context) ([]User, error) {
	var read atomic.Int64
	endStep := progress.Begin(ctx, progress.Step{Name: "Reading users", Done: read.Load})
	defer endStep()
	all := []User{}
	query := store.UserQuery{Page: store.Page{Limit: 500}}
	for {
		users, err := a.services.directory.Users.List(ctx, query)
		if err != nil {
			return all, err
		}
		if len(users) == 0 {
			return all, nil
		}
		read.Add(int64(len(users)))
		for _, user := range users {
			all = append(all, directory.ViewUser(user))
			query.After = user.Name
		}
	}
}

// SignOut ends all of a user's sessions.
func (a *Admin) SignOut(ctx context.Context, name string) error {
	_, err := a.services.directory.Sessions.EndAll(ctx, fromCommandLine, directory.Named(name))
	return err
}

// ResetFactors removes a user's second factors and signs them out.
func (a *Admin) ResetFactors(ctx context.Context, name string) error {
	_, err := a.services.directory.Credentials.ResetFactors(ctx, fromCommandLine, directory.Named(name))
	return err
}

// Invite makes a user, or changes one who has no way to sign in yet, and returns a one-time
// link with which they choose one. A running server also mails it to mailedTo, unless that is empty.
func (a *Admin) Invite(ctx context.Context, name string, change UserChange) (link, mailedTo string, err error) {
	mode := directory.Change
	_, err = a.services.opened.Store.Read(ctx).Users().ByName(name)
	if errors.Is(err, store.ErrNotFound) {
		mode = directory.Create
	} else if err != nil {
		return "", "", err
	}
	made, err := a.services.directory.Credentials.Invite(ctx, fromCommandLine, mode, directory.Named(name), change)
	return made.URL, made.MailedTo, err
}

// PasswordLink returns a one-time link with which a user sets their password.
func (a *Admin) PasswordLink(ctx context.Context, name string) (string, error) {
	made, err := a.services.directory.Credentials.PasswordLink(ctx, fromCommandLine, directory.Named(name))
	return made.URL, err
}

// CreateToken returns a new API token, this once.
func (a *Admin) CreateToken(ctx context.Context, user string, spec TokenSpec) (string, error) {
	made, err := a.services.directory.Tokens.Create(ctx, fromCommandLine, directory.Named(user), spec)
	return made.Secret, err
}

// Tokens returns a user's API tokens, by name.
func (a *Admin) Tokens(ctx context.Context, user string) ([]Token, error) {
	owner, err := a.services.directory.Users.Get(ctx, user)
	if err != nil {
		return nil, err
	}
	records, err := a.services.opened.Store.Read(ctx).APITokens().OfUser(owner.ID)
	if err != nil {
		return nil, err
	}
	tokens := make([]Token, len(records))
	for i, record := range records {
		tokens[i] = directory.ViewToken(record, owner.Name)
	}
	return tokens, nil
}

// RevokeToken revokes a user's API token by its name.
func (a *Admin) RevokeToken(ctx context.Context, user, name string) error {
	tokens, err := a.Tokens(ctx, user)
	if err != nil {
		return err
	}
	for _, token := range tokens {
		if token.Name == name {
			_, err := a.services.directory.Tokens.Revoke(ctx, fromCommandLine, "", directory.Named(token.ID))
			return err
		}
	}
	return refusal.NotFound("%s has no token named %q.", user, name)
}

// ImportUsers creates the users of an htpasswd file, Authelia's users file or a CSV file, all of them or none.
// It never changes a user who exists. If the file has errors, the report lists them and the error counts them.
func (a *Admin) ImportUsers(ctx context.Context, file io.Reader, dryRun bool) (ImportReport, error) {
	// Reading one byte beyond the limit lets the import refuse a file that is too large.
	content, err := io.ReadAll(io.LimitReader(file, userfile.MaxSize+1))
	if err != nil {
		return ImportReport{}, err
	}
	return a.services.directory.Imports.Import(ctx, directory.Request{Actor: audit.CommandLine, DryRun: dryRun}, content)
}

// ExportUsers writes all users, with their password hashes, as CSV that [Admin.ImportUsers] reads.
func (a *Admin) ExportUsers(ctx context.Context, w io.Writer) (count int, err error) {
	return a.services.directory.Imports.Export(ctx, audit.CommandLine, w)
}

// Who lists everyone whose request would pass, by name. The question's User is not read.
func (a *Admin) Who(ctx context.Context, question Question) ([]Passer, error) {
	all := []Passer{}
	page := store.Page{Limit: math.MaxInt}
	for {
		found, err := a.services.directory.Access.Who(ctx, question, page)
		if err != nil {
			return all, err
		}
		all = append(all, found.Records...)
		if found.StoppedAt == "" {
			return all, nil
		}
		page.After = found.StoppedAt
	}
}

// Explain decides on a request as a running engine would, and says why.
func (a *Admin) Explain(ctx context.Context, question Question) (Explanation, error) {
	return a.services.directory.Access.Explain(ctx, question)
}

// ExportKeys returns, as PEM, the public keys that a verifier needs: the
// current one, the next one, and old ones whose cookies may still be valid.
func (a *Admin) ExportKeys() (string, error) {
	return keys.ExportPEM(a.services.opened.Keys.Ring(), a.services.env.Now())
}

// RotateKeys brings in new signing keys. Old ones verify until their tokens
// have expired or, in an emergency, not a moment longer; refresh tokens and
// service tokens then end too.
func (a *Admin) RotateKeys(ctx context.Context, emergency bool) error {
	s := a.services
	// The extra minute is for servers that still sign with the old key until they learn of the new one.
	overlap := max(s.env.Settings.Session.Lifetime.Value(), s.env.Settings.Session.CookieLifetime.Value(), oauth.TokenLifetime) + time.Minute
	detail := ""
	if emergency {
		overlap = 0
		detail = "emergency"
	}
	rotate, err := keys.Rotation(s.opened.Master, s.env.Now(), overlap)
	if err != nil {
		return err
	}
	return s.opened.Store.Update(ctx, func(tx *store.Tx) error {
		if emergency { // whoever has the keys can also compute a grant's tokens
			if err := tx.Grants().DeleteAll(); err != nil {
				return err
			}
		}
		if err := rotate(tx); err != nil {
			return err
		}
		return s.audit.Record(tx, audit.CommandLine, "key.rotate", "", detail)
	})
}

// Reseal moves the stored keys from the config's PreviousSecret to its Secret,
// and reports whether they had yet to move. Every engine must have the new one by then.
func (a *Admin) Reseal(ctx context.Context) (moved bool, err error) {
	s := a.services
	if s.opened.Master.Previous == "" {
		return false, errors.New(`the config has no "previous_secret": put the old secret there and the new one in "secret", on every replica`)
	}
	err = s.opened.Store.Update(ctx, func(tx *store.Tx) error {
		var err error
		moved, err = s.opened.Master.Reseal(tx)
		if err != nil {
			return err
		}
		if !moved {
			return nil
		}
		return s.audit.Record(tx, audit.CommandLine, "key.reseal", "", "")
	})
	if err != nil {
		return false, err
	}
	return moved, nil
}
