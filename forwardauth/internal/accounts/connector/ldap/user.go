package ldap

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// directoryUser is a person's entry in the directory. Only the ID has been validated.
type directoryUser struct {
	// ID stays the same when the user is renamed, and is not passed on when a name is reused.
	ID          string
	DN          string
	Username    string
	Email       string
	DisplayName string
	GivenName   string
	FamilyName  string
	// Groups is sorted.
	Groups []string

	entry    *goldap.Entry
	disabled bool
	// passwordPolicy means that the server supports the password policy control.
	passwordPolicy bool
}

func (r *reader) userByName(name string) (*directoryUser, error) {
	if strings.Contains(r.settings.UserFilter, config.TypedName) {
		return r.singleUser(fill(r.settings.UserFilter, config.TypedName, name))
	}
	filters := []string{equal(r.attributes.Username, name)}
	// Without this condition, a person who may edit their own email attribute could set it to another person's user name,
	// and so make that name ambiguous.
	if strings.Contains(name, "@") {
		filters = append(filters, equal(r.attributes.Email, name))
	}
	if r.kind.extraNameFilters != nil {
		extra, err := r.kind.extraNameFilters(r, name)
		if err != nil {
			return nil, err
		}
		filters = append(filters, extra...)
	}
	return r.singleUser(allOf(r.allUsersFilter(), anyOf(filters...)))
}

// allUsersFilter matches every user who could be found by some name.
func (r *reader) allUsersFilter() string {
	if strings.Contains(r.settings.UserFilter, config.TypedName) {
		return strings.ReplaceAll(r.settings.UserFilter, config.TypedName, "*")
	}
	return allOf(r.kind.userFilter, r.settings.UserFilter)
}

// activeUser returns the user with an id, including their groups, if they may still sign in.
func (r *reader) activeUser(id string) (*directoryUser, error) {
	user, err := r.userByID(id)
	if err != nil {
		return nil, err
	}
	if user.disabled {
		return nil, connector.ErrAccountDisabled
	}
	user.Groups, err = r.groupsOf(user)
	if err != nil {
		return nil, err
	}
	return user, nil
}

func (r *reader) userByID(id string) (*directoryUser, error) {
	stored := id
	if isGUID(r.attributes.ID) {
		stored = storedGUID(id)
	}
	if stored == "" {
		return nil, connector.ErrUnknownUser
	}
	user, err := r.singleUser(allOf(r.allUsersFilter(), equal(r.attributes.ID, stored)))
	if errors.Is(err, connector.ErrUnknownUser) {
		if accessErr := r.checkReadAccess(); accessErr != nil {
			return nil, accessErr
		}
	}
	if err != nil {
		return nil, err
	}
	// The directory may ignore differences, such as case, that make two ids distinct in Postern's store.
	if user.ID != id {
		return nil, connector.ErrUnknownUser
	}
	return user, nil
}

// checkReadAccess fails if the service account can see no entry at all. Some servers answer an account that has lost its
// rights with an empty result, and a re-check would then sign everyone out.
func (r *reader) checkReadAccess() error {
	entries, _, err := r.search(r.settings.BaseDN, anyEntry, 1, noAttributes)
	if err != nil {
		return err
	}
	if len(entries) == 0 {
		return fmt.Errorf(`"bind_dn" sees nothing under %s`, r.settings.BaseDN)
	}
	return nil
}

// singleUser returns the only user who matches a filter.
func (r *reader) singleUser(filter string) (*directoryUser, error) {
	entries, truncated, err := r.searchUsers(filter, 1)
	if err != nil {
		return nil, err
	}
	if truncated {
		return nil, connector.ErrAmbiguousUser
	}
	if len(entries) == 0 {
		return nil, connector.ErrUnknownUser
	}
	return r.parseUser(entries[0])
}

func (r *reader) searchUsers(filter string, limit int) (entries []*goldap.Entry, truncated bool, err error) {
	wanted := []string{r.attributes.ID, r.attributes.Username, r.attributes.Email, r.attributes.Name, "cn", "givenName", "sn"}
	wanted = append(wanted, r.kind.extraAttributes...)
	slices.Sort(wanted)
	wanted = slices.Compact(wanted)
	return r.search(r.settings.BaseDN, filter, limit, wanted...)
}

func (r *reader) parseUser(entry *goldap.Entry) (*directoryUser, error) {
	value := entry.GetEqualFoldAttributeValue
	user := &directoryUser{
		ID:             value(r.attributes.ID),
		DN:             entry.DN,
		Username:       primaryValue(entry, r.attributes.Username),
		Email:          value(r.attributes.Email),
		DisplayName:    cmp.Or(value(r.attributes.Name), value("cn")),
		GivenName:      value("givenName"),
		FamilyName:     value("sn"),
		entry:          entry,
		passwordPolicy: r.kind.passwordPolicy,
	}
	if isGUID(r.attributes.ID) {
		user.ID = guidText(user.ID)
	}
	if !connector.IsValidSubject(user.ID) || len(entry.GetEqualFoldAttributeValues(r.attributes.ID)) > 1 {
		return nil, unusableEntry(entry, `has no single %s that is text; "attributes.id" names where its id is`, r.attributes.ID)
	}
	if r.kind.isDisabled != nil {
		disabled, err := r.kind.isDisabled(entry, time.Now())
		if err != nil {
			return nil, err
		}
		user.disabled = disabled
	}
	if user.Username == "" && !user.disabled {
		return nil, unusableEntry(entry, `has no %s; "attributes.username" names where its name is`, r.attributes.Username)
	}
	return user, nil
}

// primaryValue chooses one of an attribute's values in a repeatable way, since LDAP does not order them. It prefers the
// value in the entry's RDN, and otherwise takes the one that sorts first.
func primaryValue(entry *goldap.Entry, attribute string) string {
	values := entry.GetEqualFoldAttributeValues(attribute)
	if len(values) == 0 {
		return ""
	}
	inRDN := rdnValue(entry.DN, attribute)
	for _, value := range values {
		if strings.EqualFold(value, inRDN) {
			return value
		}
	}
	return slices.Min(values)
}

// rdnValue returns the value of an attribute in the first component of a DN, or "".
func rdnValue(dn, attribute string) string {
	parsed, err := goldap.ParseDN(dn)
	if err != nil {
		return ""
	}
	if len(parsed.RDNs) == 0 {
		return ""
	}
	for _, part := range parsed.RDNs[0].Attributes {
		if strings.EqualFold(part.Type, attribute) {
			return part.Value
		}
	}
	return ""
}

// unusableEntry returns a [connector.ErrUnusableEntry] whose text is the entry's DN followed by the problem.
func unusableEntry(entry *goldap.Entry, format string, args ...any) error {
	return fmt.Errorf("%w: %s %s", connector.ErrUnusableEntry, entry.DN, fmt.Sprintf(format, args...))
}
