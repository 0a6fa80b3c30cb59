package ldap

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
)

const activeDirectoryCapability = "1.2.840.113556.1.4.800"

// activeDirectory also covers Samba. The server returns long member and memberOf lists in ranges. That does not matter
// here, because Postern searches for groups by member and reads neither attribute.
var activeDirectory = kind{
	label:             "Active Directory",
	idAttribute:       "objectGUID",
	usernameAttribute: "sAMAccountName",
	// A group's cn is unique only within its container.
	groupNameAttribute: "sAMAccountName",
	// This filter excludes computers, trusts and contacts.
	userFilter: "(sAMAccountType=805306368)",
	// This filter matches security groups, and excludes distribution lists.
	groupFilter:       "(&(objectClass=group)(groupType:1.2.840.113556.1.4.803:=2147483648))",
	memberAttributes:  []string{"member"},
	nestedGroups:      true,
	extraAttributes:   []string{"userAccountControl", "accountExpires", "objectSid", "primaryGroupID"},
	isDisabled:        isDisabledInWindows,
	extraNameFilters:  windowsNameFilters,
	extraGroupFilters: primaryGroupFilters,
}

func isDisabledInWindows(user *goldap.Entry, now time.Time) (bool, error) {
	const (
		accountDisableFlag    = 0x2
		ticksPerSecond        = 10_000_000
		secondsFrom1601To1970 = 11_644_473_600
	)
	flags, err := strconv.ParseInt(user.GetEqualFoldAttributeValue("userAccountControl"), 10, 64)
	if err != nil {
		return false, unusableEntry(user, `shows "bind_dn" no userAccountControl, so it may be disabled`)
	}
	if flags&accountDisableFlag != 0 {
		return true, nil
	}
	expiryTicks, _ := strconv.ParseInt(user.GetEqualFoldAttributeValue("accountExpires"), 10, 64)
	if expiryTicks <= 0 {
		return false, nil
	}
	expiry := expiryTicks/ticksPerSecond - secondsFrom1601To1970
	return expiry <= now.Unix(), nil
}

// windowsNameFilters handles the forms DOMAIN\name and name@domain. The domain must be this directory's. Otherwise the
// password of a user in another domain would be tried on the local user with the same name.
func windowsNameFilters(r *reader, name string) ([]string, error) {
	domainDN := r.rootDSE.GetEqualFoldAttributeValue("defaultNamingContext")
	netBIOSName, account, found := strings.Cut(name, `\`)
	if found && netBIOSName != "" && account != "" {
		partitions := "CN=Partitions," + r.rootDSE.GetEqualFoldAttributeValue("configurationNamingContext")
		matches, _, err := r.search(partitions, allOf(equal("nETBIOSName", netBIOSName), equal("nCName", domainDN)), 1, noAttributes)
		if err != nil {
			return nil, err
		}
		if len(matches) == 0 {
			return nil, nil
		}
		return []string{equal("sAMAccountName", account)}, nil
	}

	account, suffix, found := strings.Cut(name, "@")
	if !found || account == "" {
		return nil, nil
	}
	filters := []string{equal("userPrincipalName", name)}
	// Every user also has the implicit principal name sAMAccountName@domain, which is not stored in an attribute.
	if strings.EqualFold("DC="+strings.ReplaceAll(suffix, ".", ",DC="), domainDN) {
		filters = append(filters, equal("sAMAccountName", account))
	}
	return filters, nil
}

// primaryGroupFilters matches the user's primary group, usually Domain Users, which does not list its members. The
// group's SID is the user's SID with the last four bytes replaced by primaryGroupID.
func primaryGroupFilters(user *goldap.Entry) []string {
	userSID := user.GetEqualFoldRawAttributeValue("objectSid")
	relativeID, err := strconv.ParseUint(user.GetEqualFoldAttributeValue("primaryGroupID"), 10, 32)
	if err != nil {
		return nil
	}
	if len(userSID) < 12 {
		return nil
	}
	domainSID := slices.Clone(userSID[:len(userSID)-4])
	groupSID := binary.LittleEndian.AppendUint32(domainSID, uint32(relativeID))
	return []string{equal("objectSid", string(groupSID))}
}

func isGUID(attribute string) bool {
	return strings.EqualFold(attribute, "objectGUID")
}

// guidText formats a binary GUID as Windows displays it. It returns "" if the value is not a GUID.
func guidText(stored string) string {
	if len(stored) != 16 {
		return ""
	}
	guid := swapGUID([]byte(stored))
	return fmt.Sprintf("%x-%x-%x-%x-%x", guid[:4], guid[4:6], guid[6:8], guid[8:10], guid[10:])
}

// storedGUID is the inverse of guidText.
func storedGUID(text string) string {
	guid, err := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
	if err != nil {
		return ""
	}
	if len(guid) != 16 {
		return ""
	}
	return string(swapGUID(guid))
}

// swapGUID reverses the bytes of the first three fields, which are stored in little-endian order.
func swapGUID(guid []byte) []byte {
	slices.Reverse(guid[:4])
	slices.Reverse(guid[4:6])
	slices.Reverse(guid[6:8])
	return guid
}
