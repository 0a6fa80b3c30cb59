package ldapdir

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

const maxID = 512

// Person is what a directory says of someone. Only ID is vetted.
type Person struct {
	// ID outlasts a rename, and does not come with a name that is reused.
	ID                                 string
	DN, Username, Email                string
	DisplayName, GivenName, FamilyName string
	Groups                             []string // sorted

	entry          *ldap.Entry
	disabled       bool
	passwordPolicy bool
}

func (r *reader) personNamed(typed string) (*Person, error) {
	if strings.Contains(r.settings.UserFilter, config.TypedName) {
		return r.onePerson(fill(r.settings.UserFilter, config.TypedName, typed))
	}
	names := []string{equal(r.names.Username, typed)}
	if strings.Contains(typed, "@") { // or whoever may edit their email could get in the way of any name
		names = append(names, equal(r.names.Email, typed))
	}
	if r.kind.otherNames != nil {
		others, err := r.kind.otherNames(r, typed)
		if err != nil {
			return nil, err
		}
		names = append(names, others...)
	}
	return r.onePerson(allOf(r.everyone(), anyOf(names...)))
}

// everyone is the filter of all who could be found by some name.
func (r *reader) everyone() string {
	if strings.Contains(r.settings.UserFilter, config.TypedName) {
		return strings.ReplaceAll(r.settings.UserFilter, config.TypedName, "*")
	}
	return allOf(r.kind.people, r.settings.UserFilter)
}

// activePerson returns someone who may still sign in, with their groups.
func (r *reader) activePerson(id string) (*Person, error) {
	person, err := r.personWithID(id)
	if err != nil {
		return nil, err
	}
	if person.disabled {
		return nil, ErrDisabled
	}
	if person.Groups, err = r.groupsOf(person); err != nil {
		return nil, err
	}
	return person, nil
}

func (r *reader) personWithID(id string) (*Person, error) {
	stored := id
	if isGUID(r.names.ID) {
		stored = storedGUID(id)
	}
	if stored == "" {
		return nil, ErrUnknown
	}
	person, err := r.onePerson(allOf(r.everyone(), equal(r.names.ID, stored)))
	switch {
	case errors.Is(err, ErrUnknown):
		return nil, cmp.Or(r.seesAnything(), err)
	case err == nil && person.ID != id: // the directory compares more loosely than the store
		return nil, ErrUnknown
	}
	return person, err
}

// seesAnything keeps a service account that has lost its rights from signing everyone out:
// some servers answer it with an empty success.
func (r *reader) seesAnything() error {
	entries, _, err := r.search(r.settings.BaseDN, anyEntry, 1, noAttributes)
	if err == nil && len(entries) == 0 {
		return fmt.Errorf(`"bind_dn" sees nothing under %s`, r.settings.BaseDN)
	}
	return err
}

func (r *reader) onePerson(filter string) (*Person, error) {
	entries, more, err := r.searchPeople(filter, 1)
	switch {
	case err != nil:
		return nil, err
	case more:
		return nil, ErrAmbiguous
	case len(entries) == 0:
		return nil, ErrUnknown
	default:
		return r.readPerson(entries[0])
	}
}

func (r *reader) searchPeople(filter string, most int) ([]*ldap.Entry, bool, error) {
	wanted := slices.Concat([]string{r.names.ID, r.names.Username, r.names.Email, r.names.Name, "cn", "givenName", "sn"}, r.kind.also)
	return r.search(r.settings.BaseDN, filter, most, slices.Compact(slices.Sorted(slices.Values(wanted)))...)
}

func (r *reader) readPerson(entry *ldap.Entry) (person *Person, err error) {
	value := entry.GetEqualFoldAttributeValue
	person = &Person{
		ID: value(r.names.ID), DN: entry.DN, Username: nameIn(entry, r.names.Username), Email: value(r.names.Email),
		DisplayName: cmp.Or(value(r.names.Name), value("cn")), GivenName: value("givenName"), FamilyName: value("sn"),
		entry: entry, passwordPolicy: r.kind.passwordPolicy,
	}
	if isGUID(r.names.ID) {
		person.ID = guidText(person.ID)
	}
	if person.ID == "" || plaintext.Check(person.ID, maxID) != nil || len(entry.GetEqualFoldAttributeValues(r.names.ID)) > 1 {
		return nil, unusable(entry, `has no single %s that is text; "attributes.id" names where its id is`, r.names.ID)
	}
	if r.kind.disabled != nil {
		if person.disabled, err = r.kind.disabled(entry, time.Now()); err != nil {
			return nil, err
		}
	}
	if person.Username == "" && !person.disabled {
		return nil, unusable(entry, `has no %s; "attributes.username" names where its name is`, r.names.Username)
	}
	return person, nil
}

// nameIn picks one of an attribute's values, which have no order: the one that
// the entry is filed under, or else the least.
func nameIn(entry *ldap.Entry, attribute string) string {
	values := entry.GetEqualFoldAttributeValues(attribute)
	if len(values) == 0 {
		return ""
	}
	filed := filedUnder(entry.DN, attribute)
	if i := slices.IndexFunc(values, func(value string) bool { return strings.EqualFold(value, filed) }); i >= 0 {
		return values[i]
	}
	return slices.Min(values)
}

// filedUnder returns an attribute's value in the first part of a DN, if it is there.
func filedUnder(dn, attribute string) string {
	if parsed, err := ldap.ParseDN(dn); err == nil && len(parsed.RDNs) > 0 {
		for _, part := range parsed.RDNs[0].Attributes {
			if strings.EqualFold(part.Type, attribute) {
				return part.Value
			}
		}
	}
	return ""
}

func unusable(entry *ldap.Entry, format string, args ...any) error {
	return fmt.Errorf("%w: %s %s", ErrUnusable, entry.DN, fmt.Sprintf(format, args...))
}
