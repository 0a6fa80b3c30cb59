package userfile

import (
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// Other products mark a disabled account in many ways. Missing one would give its owner access again, so anything that
// resembles a status is either understood or stops the import. All words here are in the form that normalize returns.
var (
	enabledHeadings = []string{
		"enabled", "isenabled", "accountenabled", "userenabled", "loginenabled", "active", "isactive", "accountactive", "activated",
	}
	disabledHeadings = []string{
		"disabled", "isdisabled", "accountdisabled", "inactive", "deactivated", "isdeactivated", "suspended", "issuspended",
		"blocked", "isblocked", "blockcredential", "blocksignin", "signinblocked", "locked", "islocked", "lockedout",
		"accountlocked", "nsaccountlock", "archived", "isarchived", "deleted", "isdeleted", "banned",
	}
	statusHeadings = []string{"status", "status[readonly]", "accountstatus", "userstatus", "accountstate", "userstate"}
	// Beside one of addressHeadings, "state" is a part of the address.
	addressHeadings = []string{"city", "country", "street", "streetaddress", "postalcode", "zip", "zipcode"}

	enabledStatuses = []string{"active", "enabled", "activated"}
	// withdrawnStatuses are unmistakable under any heading.
	withdrawnStatuses = []string{
		"disabled", "inactive", "deactivated", "deprovisioned", "suspended", "blocked", "locked", "lockedout", "banned",
		"archived", "deleted", "terminated",
	}
	// In these states the person cannot sign in at the other product until somebody acts.
	unusableStatuses = []string{"staged", "provisioned", "pending", "invited", "expired", "passwordexpired", "recovery"}

	// A heading resembles a status if it contains one of statusFragments and none of otherSubjects.
	statusFragments = []string{
		"status", "enable", "disable", "active", "deactivat", "deprovision", "suspen", "lock", "banned", "archived",
		"deleted", "terminat", "expir", "useraccountcontrol",
	}
	otherSubjects = []string{
		"mfa", "2fa", "2sv", "twofactor", "otp", "password", "marital", "lastactive", "activedirectory", "statuschanged", "sync", "clock",
	}
)

// statusColumnFor returns the meaning of a heading that says whether an account may be used, or "".
func statusColumnFor(heading string, header []string) column {
	word := normalize(heading)
	switch {
	case slices.Contains(enabledHeadings, word):
		return enabledColumn
	case slices.Contains(disabledHeadings, word):
		return disabledColumn
	case slices.Contains(statusHeadings, word):
		return statusColumn
	case word == "state" && !slices.ContainsFunc(header, isAddressHeading):
		return statusColumn
	default:
		return ""
	}
}

func isAddressHeading(heading string) bool {
	return slices.Contains(addressHeadings, normalize(heading))
}

// isStatus reports whether a column can disable a user. A file may have several, and any one of them is enough.
func (c column) isStatus() bool {
	return c == enabledColumn || c == disabledColumn || c == statusColumn
}

// isDisabledStatus reads a cell of a status column. The error does not quote it: a shifted cell may be a password.
func isDisabledStatus(heading, cell string) (bool, error) {
	status := normalize(cell)
	switch {
	case slices.Contains(enabledStatuses, status):
		return false, nil
	case slices.Contains(withdrawnStatuses, status), slices.Contains(unusableStatuses, status):
		return true, nil
	default:
		return false, refusal.Invalid(`The cell under %.40q is not a status that Postern knows. Write "active" or "disabled", `+
			`or remove the column if it does not say who may sign in.`, heading)
	}
}

func resemblesStatus(heading string) bool {
	return containsAny(heading, statusFragments) && !containsAny(heading, otherSubjects)
}

func containsAny(heading string, fragments []string) bool {
	word := normalize(heading)
	return slices.ContainsFunc(fragments, func(fragment string) bool { return strings.Contains(word, fragment) })
}

// checkUnreadCell refuses a status such as "disabled" in a column that was not recognised, for example because its
// heading is in another language.
func checkUnreadCell(heading, cell string) error {
	status := normalize(cell)
	if !slices.Contains(withdrawnStatuses, status) || containsAny(heading, otherSubjects) {
		return nil
	}
	return refusal.Invalid(`The column %.40q is not read, but says %q here. Name it "status", `+
		`or remove it if it does not say who may sign in.`, heading, status)
}
