package directory

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Ref names a record, and says how it was when the asker read it.
type Ref struct {
	Name string
	// Seen holds versions, one of which the record must still have. With none, any will do.
	Seen []string
}

// Named refers to a record in whatever state it is.
func Named(name string) Ref { return Ref{Name: name} }

// ErrOutdated is the cause of a refusal to change a record that has changed since it was read.
var ErrOutdated = errors.New("the version that was read is out of date")

func (ref Ref) check(what, version string) error {
	if len(ref.Seen) == 0 || slices.Contains(ref.Seen, version) {
		return nil
	}
	return refusal.New(
		http.StatusConflict,
		"The %s %q has changed since you read it, so nothing was done.",
		what,
		ref.Name,
	).Because(
		ErrOutdated,
	)
}

// Version is that of a record as stored. It is a hash and no counter, since
// counters repeat after a restore and when a name is used again.
func Version(record any) string {
	encoded, _ := json.Marshal(record) // records are plain data
	return token.ShortHash(string(encoded))
}

// UserVersion is Version for a user, whose memberships come in no order.
func UserVersion(user *store.User) string {
	view := ViewUser(user)
	view.LastLoginAt = time.Time{} // a login is no change
	return Version([]any{view, user.Version})
}

// TokenVersion is Version for an API token. Using one is no change.
func TokenVersion(record *store.APIToken) string {
	return Version([]any{record.Name, strings.Join(record.Hosts, " "), record.ExpiresAt.UnixMilli()})
}

// RoleVersion is Version for a role's permissions.
func RoleVersion(permissions []string) string { return Version(strings.Join(permissions, " ")) }

// SiteVersion is Version for a site.
func SiteVersion(site *registry.Site) string { return Version(site.Site) }

// AppVersion is Version for an app. It tells nothing of a secret that the operator chose.
func AppVersion(app *registry.App) string {
	if app.Declared {
		return Version(app.App)
	}
	return Version(app.StoredApp)
}

// definitionVersion is "" for a site, a role or an app that does not exist.
func (d *Directory) definitionVersion(kind, name string) string {
	snapshot := d.env.Snapshot()
	if site := snapshot.Site(name); kind == store.SiteDefinition && site != nil {
		return SiteVersion(site)
	}
	if app := snapshot.App(name); kind == store.AppDefinition && app != nil {
		return AppVersion(app)
	}
	if permissions, exists := snapshot.Roles[name]; kind == store.RoleDefinition && exists {
		return RoleVersion(permissions)
	}
	return ""
}
