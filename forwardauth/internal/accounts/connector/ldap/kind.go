package ldap

import (
	"slices"
	"strconv"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
)

// kind holds the defaults and the special behaviour of one family of directory servers.
type kind struct {
	// label names the kind in the output of "postern doctor".
	label              string
	idAttribute        string
	usernameAttribute  string
	groupNameAttribute string
	userFilter         string
	groupFilter        string
	// memberAttributes are the attributes in which a group lists the DNs of its members.
	memberAttributes []string
	nestedGroups     bool
	// passwordPolicy means that the server supports the password policy control, which says why a bind failed.
	passwordPolicy bool

	// extraAttributes are the attributes of a user that the functions below read. Each of the functions may be nil.
	extraAttributes []string
	isDisabled      func(user *goldap.Entry, now time.Time) (bool, error)
	// extraNameFilters returns filters for other forms of a login name.
	extraNameFilters func(r *reader, name string) ([]string, error)
	// extraGroupFilters returns filters for the groups that contain a user without listing the user's DN.
	extraGroupFilters func(user *goldap.Entry) []string
}

func kindOf(rootDSE *goldap.Entry) *kind {
	switch {
	case slices.Contains(rootDSE.GetEqualFoldAttributeValues("supportedCapabilities"), activeDirectoryCapability):
		return &activeDirectory
	case strings.EqualFold(rootDSE.GetEqualFoldAttributeValue("vendorName"), "LLDAP"):
		return &lldap
	default:
		return &standard
	}
}

// lldap has no extra attributes, because it logs a warning for each requested attribute that it does not know.
var lldap = kind{
	label:              "lldap",
	idAttribute:        "entryUUID",
	usernameAttribute:  "uid",
	groupNameAttribute: "cn",
	userFilter:         "(objectClass=person)",
	groupFilter:        "(objectClass=groupOfUniqueNames)",
	memberAttributes:   []string{"member"},
}

// standard is OpenLDAP, and any other server that uses the schemas in the RFCs.
var standard = kind{
	label:              "a standard directory",
	idAttribute:        "entryUUID",
	usernameAttribute:  "uid",
	groupNameAttribute: "cn",
	userFilter:         "(|(objectClass=person)(objectClass=posixAccount))",
	groupFilter:        "(|(objectClass=groupOfNames)(objectClass=groupOfUniqueNames)(objectClass=groupOfMembers)(objectClass=posixGroup))",
	memberAttributes:   []string{"member", "uniqueMember"},
	nestedGroups:       true,
	passwordPolicy:     true,
	extraAttributes:    []string{"uid", "memberOf", "pwdAccountLockedTime", "pwdStartTime", "pwdEndTime", "shadowExpire", "nsAccountLock"},
	isDisabled:         isDisabledByPolicy,
	extraGroupFilters:  posixGroupFilters,
}

// permanentLock is the pwdAccountLockedTime that an administrator sets. Any other value is a lockout after wrong
// passwords. That must not count as disabled, or a stranger could sign anyone out.
const permanentLock = "000001010000Z"

func isDisabledByPolicy(user *goldap.Entry, now time.Time) (bool, error) {
	const secondsPerDay = 24 * 60 * 60
	value := user.GetEqualFoldAttributeValue
	if value("pwdAccountLockedTime") == permanentLock || strings.EqualFold(value("nsAccountLock"), "true") {
		return true, nil
	}
	expiryDay, _ := strconv.ParseInt(value("shadowExpire"), 10, 64)
	if expiryDay > 0 && now.Unix()/secondsPerDay >= expiryDay {
		return true, nil
	}
	start, err := timeAttribute(user, "pwdStartTime")
	if err != nil {
		return false, err
	}
	end, err := timeAttribute(user, "pwdEndTime")
	if err != nil {
		return false, err
	}
	hasEnded := !end.IsZero() && !now.Before(end)
	return now.Before(start) || hasEnded, nil
}

// timeAttribute parses a generalized time (RFC 4517, section 3.3.13). It returns zero if the attribute is missing.
func timeAttribute(entry *goldap.Entry, attribute string) (time.Time, error) {
	text := entry.GetEqualFoldAttributeValue(attribute)
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{"20060102150405Z0700", "200601021504Z0700", "2006010215Z0700"} {
		parsed, err := time.Parse(layout, text)
		if err != nil {
			continue
		}
		return parsed, nil
	}
	return time.Time{}, unusableEntry(entry, "has a %s that is not a time", attribute)
}

// posixGroupFilters matches the groups that list the user's uid. It ignores the user's gidNumber, because many
// directories let people edit their own entry.
func posixGroupFilters(user *goldap.Entry) []string {
	uid := primaryValue(user, "uid")
	if uid == "" {
		return nil
	}
	return []string{equal("memberUid", uid)}
}
