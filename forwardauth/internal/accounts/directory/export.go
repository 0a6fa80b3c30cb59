package directory

import (
	"context"
	"io"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/postern/postern/forwardauth/internal/accounts/userfile"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/progress"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const exportBatch = 250

// ExportUsers writes every user, by name, as a file that [Directory.ImportUsers] reads. It
// holds password hashes, so nothing is written before the audit log has it.
func (d *Directory) ExportUsers(ctx context.Context, by audit.Actor, w io.Writer) (count int, err error) {
	err = d.updateIn(ctx, store.OfUser(by.Credential.UserID), func(tx *store.Tx) error {
		if err := d.permit(tx, by, privilege.MakeCredential); err != nil {
			return err
		}
		if err := checkNotOutlasted(tx.Reader, by, forever); err != nil { // the file has the other admins' hashes
			return err
		}
		return d.audit.Record(tx, by, "user.export", "", "")
	})
	if err != nil {
		return 0, err
	}
	var done atomic.Int64
	defer progress.Begin(ctx, progress.Step{Name: "Writing users", Done: done.Load})()
	file := userfile.NewWriter(w)
	query := store.UserQuery{Page: store.Page{Limit: exportBatch}}
	for {
		users, err := d.Users(ctx, query)
		if err != nil {
			return 0, err
		}
		if len(users) == 0 {
			return int(done.Load()), file.Flush()
		}
		for _, user := range users {
			if err := file.Write(exported(user)); err != nil {
				return 0, err
			}
		}
		query.After = users[len(users)-1].Name
		done.Add(int64(len(users)))
	}
}

// exported leaves out what a provider gave, and the roles bound within that: an
// import would give them for good.
func exported(user *store.User) userfile.Row {
	// An import would give these for good.
	user.Memberships = slices.DeleteFunc(user.Memberships, func(m store.Membership) bool { return !m.EndsAt.IsZero() })
	row := userfile.Row{
		Name: user.Name, DisplayName: user.DisplayName, Disabled: !user.Active(), Service: user.Service,
		Groups: user.LocalNames(policy.Group), Orgs: user.LocalNames(policy.Org),
	}
	teams := policy.Subject{Groups: row.Groups, Orgs: row.Orgs}
	row.Roles = slices.DeleteFunc(user.LocalNames(policy.Role), func(binding string) bool {
		_, within, _ := strings.Cut(binding, "@")
		return !teams.BelongsTo(within)
	})
	if user.Domain != "" && user.EmailSource != store.EmailFromUser { // or an import would vouch for a domain that nobody did
		row.Email = user.Email
	}
	if !user.Service {
		row.PasswordHash = user.PasswordHash
	}
	return row
}
