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

// Ref names a record, and says which version of it the caller has read.
type Ref struct {
	Name string
	// Seen lists versions, one of which the record must still have. If it is empty, any version will do.
	Seen []string
}

// Named refers to a record in whatever version it has.
func Named(name string) Ref {
	return Ref{Name: name}
}

// ErrOutdated is the cause of a refusal to change a record that has changed since it was read.
var ErrOutdated = errors.New("the version that was read is out of date")

func (ref Ref) check(what, version string) error {
	if len(ref.Seen) == 0 || slices.Contains(ref.Seen, version) {
		return nil
	}
	refused := refusal.New(http.StatusConflict, "The %s %q has changed since you read it, so nothing was done.", what, ref.Name)
	return refused.Because(ErrOutdated)
}

// Version returns the version of a record. Sequence numbers can repeat after a restore,
// and when a name is used again, so a version is a hash of the record's content.
func Version(record any) string {
	encoded, _ := json.Marshal(record) // records are plain data, which always encodes
	return token.ShortHash(string(encoded))
}

// UserVersion returns the version of a user. It depends neither on the order of their memberships nor on their last login.
func UserVersion(user *store.User) string {
	view := ViewUser(user)
	view.LastLoginAt = time.Time{}
	return Version([]any{view, user.Version})
}

// TokenVersion returns the version of an API token. Using the token does not change it.
func TokenVersion(record *store.APIToken) string {
	return Version([]any{record.Name, strings.Join(record.Hosts, " "), record.ExpiresAt.UnixMilli()})
}

// RoleVersion returns the version of a role with these permissions.
func RoleVersion(permissions []string) string {
	return Version(strings.Join(permissions, " "))
}

// SiteVersion returns the version of a site.
func SiteVersion(site *registry.Site) string {
	return Version(site.Site)
}

// AppVersion returns the version of an app. It leaves out a secret from the config file, which may be weak enough to guess from a hash.
func AppVersion(app *registry.App) string {
	if app.Declared {
		return Version(app.App)
	}
	return Version(app.StoredApp)
}

// definitionVersion returns the version of a site, a role or an app, or "" if it does not exist.
func definitionVersion(rules *registry.Snapshot, name registry.Name) string {
	switch name.Kind {
	case store.SiteDefinition:
		if site := rules.Site(name.Value); site != nil {
			return SiteVersion(site)
		}
	case store.AppDefinition:
		if app := rules.App(name.Value); app != nil {
			return AppVersion(app)
		}
	case store.RoleDefinition:
		if permissions, exists := rules.Roles[name.Value]; exists {
			return RoleVersion(permissions)
		}
	}
	return ""
}
