package forwardauth

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/progress"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/installation"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// What [Admin] takes and returns. They are also the REST API's JSON.
type (
	// User is a person or a service account.
	User = directory.UserView
	// UserChange sets those of a user's fields that are not nil.
	UserChange = directory.UserChange
	// Token is an API token's record, without its secret.
	Token = directory.TokenView
	// TokenSpec describes a new API token.
	TokenSpec = directory.TokenSpec
	// Question asks whether a person would get in.
	Question = directory.Question
	// Explanation is a verdict and its grounds.
	Explanation = directory.Explanation
	// Passer is somebody who may pass, and why.
	Passer = accessreport.Passer
)

// Admin changes an installation directly in its store. Running engines see each
// change within a second, and the audit log credits it to the command line.
type Admin struct{ services *services }

// OpenAdmin opens a config's store. Close it when done.
func OpenAdmin(ctx context.Context, c Config) (*Admin, error) {
	settings, env, err := newEnv(c, collect(nil))
	if err != nil {
		return nil, err
	}
	handOver := installation.Entrust(settings)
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

// AddUser makes a user.
func (a *Admin) AddUser(ctx context.Context, name string, change UserChange) error {
	_, err := a.services.directory.CreateUser(ctx, audit.CommandLine, name, change)
	return err
}

// UserWarnings says, in sentences, what may not be meant about a user, such as an email that is also another's.
func (a *Admin) UserWarnings(ctx context.Context, name string) ([]string, error) {
	return a.services.directory.UserWarnings(ctx, name)
}

// Inherits says, in sentences, what a user gets by their name alone. Show it after adding one.
func (a *Admin) Inherits(ctx context.Context, name string) ([]string, error) {
	return a.services.directory.Inherits(ctx, directory.UserName(name))
}

// IfRemoved says, in sentences, what else would change if a user were removed.
func (a *Admin) IfRemoved(name string) []string {
	return a.services.directory.IfRemoved(directory.UserName(name))
}

// ChangeUser changes a user. A new password ends their sessions, and disabling
// deletes their API tokens too.
func (a *Admin) ChangeUser(ctx context.Context, name string, change UserChange) error {
	_, err := a.services.directory.UpdateUser(ctx, audit.CommandLine, directory.Named(name), change)
	return err
}

// RenameUser gives a user a new name, in the stored rules too, and ends their
// sessions. It returns, in sentences, what goes by name and could not follow.
func (a *Admin) RenameUser(ctx context.Context, name, newName string) (warnings []string, err error) {
	return a.services.directory.RenameUser(ctx, audit.CommandLine, directory.Named(name), newName)
}

// RemoveUser removes a user, unless they are the last admin.
func (a *Admin) RemoveUser(ctx context.Context, name string) error {
	return a.services.directory.DeleteUser(ctx, audit.CommandLine, directory.Named(name))
}

// Users returns every user, by name.
func (a *Admin) Users(ctx context.Context) ([]User, error) {
	var read atomic.Int64
	defer progress.Begin(ctx, progress.Step{Name: "Reading users", Done: read.Load})()
	all := []User{}
	query := store.UserQuery{Page: store.Page{Limit: 500}}
	for {
		users, err := a.services.directory.Users(ctx, query)
		if err != nil || len(users) == 0 {
			return all, err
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
	return a.services.directory.SignOutEverywhere(ctx, audit.CommandLine, directory.Named(name))
}

// ResetFactors removes a user's second factors and signs them out.
func (a *Admin) ResetFactors(ctx context.Context, name string) error {
	return a.services.directory.ResetFactors(ctx, audit.CommandLine, directory.Named(name))
}

// Invite makes a user, or changes one who has no way to sign in yet, and returns a one-time
// link with which they choose one. A running server also mails it to mailedTo, unless that is empty.
func (a *Admin) Invite(ctx context.Context, name string, change UserChange) (link, mailedTo string, err error) {
	mode := directory.Change
	if _, err := a.services.opened.Store.Read(ctx).Users().ByName(name); errors.Is(err, store.ErrNotFound) {
		mode = directory.Create
	}
	made, err := a.services.directory.Invite(ctx, audit.CommandLine, mode, directory.Named(name), change)
	return made.URL, made.MailedTo, err
}

// PasswordLink returns a one-time link with which a user sets their password.
func (a *Admin) PasswordLink(ctx context.Context, name string) (string, error) {
	return a.services.directory.PasswordLink(ctx, audit.CommandLine, directory.Named(name))
}

// CreateToken returns a new API token, this once.
func (a *Admin) CreateToken(ctx context.Context, user string, spec TokenSpec) (string, error) {
	_, secret, err := a.services.directory.CreateToken(ctx, audit.CommandLine, directory.Named(user), spec)
	if err != nil {
		return "", err
	}
	return secret, nil
}

// Tokens returns a user's API tokens, by name.
func (a *Admin) Tokens(ctx context.Context, user string) ([]Token, error) {
	owner, err := a.services.directory.User(ctx, user)
	if err != nil {
		return nil, err
	}
	records, err := a.services.opened.Store.Read(ctx).APITokens().OfUser(owner.ID)
	tokens := make([]Token, len(records))
	for i, record := range records {
		tokens[i] = directory.ViewToken(record, owner.Name)
	}
	return tokens, err
}

// RevokeToken revokes a user's API token by its name.
func (a *Admin) RevokeToken(ctx context.Context, user, name string) error {
	tokens, err := a.Tokens(ctx, user)
	for _, token := range tokens {
		if token.Name == name {
			return a.services.directory.RevokeToken(ctx, audit.CommandLine, "", directory.Named(token.ID))
		}
	}
	return cmp.Or(err, refusal.NotFound("%s has no token named %q.", user, name))
}

// Who lists everyone whose request would pass, by name. The question's User is not read.
func (a *Admin) Who(ctx context.Context, question Question) ([]Passer, error) {
	all := []Passer{}
	page := store.Page{Limit: math.MaxInt}
	for {
		found, err := a.services.directory.Who(ctx, question, page)
		all = append(all, found.Records...)
		page.After = found.StoppedAt
		if err != nil || page.After == "" {
			return all, err
		}
	}
}

// Explain judges a request as a running engine would, and says why.
func (a *Admin) Explain(ctx context.Context, question Question) (Explanation, error) {
	return a.services.directory.Explain(ctx, question)
}

// ExportKeys returns, as PEM, the public keys that a verifier needs: the
// current one, the next one, and old ones whose cookies may still live.
func (a *Admin) ExportKeys() (string, error) {
	return keys.ExportPEM(a.services.opened.Keys.Ring(), a.services.env.Now())
}

// RotateKeys brings in new signing keys. Old ones verify until their tokens
// have expired or, in an emergency, not a moment longer; refresh tokens and
// service tokens then end too.
func (a *Admin) RotateKeys(ctx context.Context, emergency bool) error {
	s := a.services
	// A minute more, for servers that sign with the old key until they hear.
	overlap := max(s.env.Settings.Session.Lifetime.Value(), s.env.Settings.Session.CookieLifetime.Value(), openid.TokenLifetime) + time.Minute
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
		return errors.Join(rotate(tx), s.audit.Record(tx, audit.CommandLine, "key.rotate", "", detail))
	})
}

// Reseal moves the stored keys from the config's PreviousSecret to its Secret,
// and reports whether they had yet to move. Every engine must have the new one by then.
func (a *Admin) Reseal(ctx context.Context) (moved bool, err error) {
	s := a.services
	if s.opened.Master.Previous == "" {
		return false, errors.New(`the config has no "previous_secret": put the old secret there and the new one in "secret", on every replica`)
	}
	err = s.opened.Store.Update(ctx, func(tx *store.Tx) (err error) {
		if moved, err = s.opened.Master.Reseal(tx); !moved || err != nil {
			return err
		}
		return s.audit.Record(tx, audit.CommandLine, "key.reseal", "", "")
	})
	return moved && err == nil, err
}
