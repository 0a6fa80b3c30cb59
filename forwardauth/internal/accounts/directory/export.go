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

// Export writes every user, by name, as a file that [Imports.Import] reads, and returns how many there were.
// The file holds password hashes, so nothing is written before the audit log has the event.
func (s *Imports) Export(ctx context.Context, by audit.Actor, w io.Writer) (int, error) {
	err := s.updateIn(ctx, store.UserScope(by.Credential.UserID), func(tx *store.Tx) error {
		if err := s.permit(tx, by, privilege.MakeCredential); err != nil {
			return err
		}
		if err := checkNotOutlasted(tx.Reader, by, forever); err != nil { // the file has the other admins' hashes
			return err
		}
		return s.audit.Record(tx, by, "user.export", "", "")
	})
	if err != nil {
		return 0, err
	}
	var done atomic.Int64
	endStep := progress.Begin(ctx, progress.Step{Name: "Writing users", Done: done.Load})
	defer endStep()

	file := userfile.NewWriter(w)
	query := store.UserQuery{Page: store.Page{Limit: exportBatch}}
	for {
		users, err := s.store.ReadForSearch(ctx).Users().List(query)
		if err != nil {
			return 0, err
		}
		if len(users) == 0 {
			return int(done.Load()), file.Flush()
		}
		for _, user := range users {
			if err := file.Write(rowFromUser(user)); err != nil {
				return 0, err
			}
		}
		query.After = users[len(users)-1].Name
		done.Add(int64(len(users)))
	}
}

// rowFromUser leaves out the memberships that have an end or come from a provider,
// and the roles bound within those. An import would give them for good.
func rowFromUser(user *store.User) userfile.Row {
	isPermanent := func(m store.Membership) bool { return m.IsLocal() && m.EndsAt.IsZero() }
	row := userfile.Row{
		Name:        user.Name,
		DisplayName: user.DisplayName,
		Disabled:    !user.Active(),
		Service:     user.Service,
		Groups:      user.NamesWhere(policy.Group, isPermanent),
		Orgs:        user.NamesWhere(policy.Org, isPermanent),
	}
	teams := policy.Subject{Groups: row.Groups, Orgs: row.Orgs}
	row.Roles = slices.DeleteFunc(user.NamesWhere(policy.Role, isPermanent), func(binding string) bool {
		_, within, _ := strings.Cut(binding, "@")
		return !teams.BelongsTo(within)
	})
	// An import treats an address as an admin's, so it would assert a domain that nobody has asserted.
	if user.Domain != "" && user.EmailSource != store.EmailFromUser {
		row.Email = user.Email
	}
	if !user.Service {
		row.PasswordHash = user.PasswordHash
	}
	return row
}
