package userfile

import (
	"regexp"
	"strings"
	"sync"
	"unicode"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// column identifies what a CSV column holds. Its value is the heading used in exports, or "" for an unknown column.
type column string

const (
	nameColumn        column = "name"
	emailColumn       column = "email"
	displayNameColumn column = "display_name"
	groupsColumn      column = "groups"
	orgsColumn        column = "orgs"
	rolesColumn       column = "roles"
	disabledColumn    column = "disabled"
	serviceColumn     column = "service"
	hashColumn        column = "password_hash"
	// These two are read but never exported. Ignoring them would import disabled accounts as enabled.
	enabledColumn column = "enabled"
	statusColumn  column = "status"
)

// columnsOf identifies the columns of a header. If there is a column such as "username", then "name" is the display
// name.
func columnsOf(header []string) []column {
	columns := make([]column, len(header))
	plainName := -1
	hasName := false
	for i, heading := range header {
		switch normalize(heading) {
		case "name":
			columns[i] = nameColumn
			plainName = i
		case "username", "user", "login", "loginname":
			columns[i] = nameColumn
			hasName = true
		case "email", "emailaddress", "mail":
			columns[i] = emailColumn
		case "displayname", "fullname":
			columns[i] = displayNameColumn
		case "groups", "group":
			columns[i] = groupsColumn
		case "orgs", "org", "organisations", "organizations":
			columns[i] = orgsColumn
		case "roles", "role":
			columns[i] = rolesColumn
		case "service":
			columns[i] = serviceColumn
		case "passwordhash", "hash", "password":
			columns[i] = hashColumn
		default:
			columns[i] = statusColumnFor(heading, header)
		}
	}
	if hasName && plainName >= 0 {
		columns[plainName] = displayNameColumn
	}
	return columns
}

// normalize removes case and separators, so that "Display Name", "display_name" and "displayName" are equal.
func normalize(heading string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || strings.ContainsRune(`_-"`, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, heading)
}

// corruptedCell matches a long number that a spreadsheet has turned into scientific notation, and the error values
// that it leaves after running text as a formula.
var corruptedCell = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^(?:\d(?:[.,]\d+)?E\+\d+|#(?:NAME\?|N/A|REF!|VALUE!|DIV/0!|NUM!|ERROR!))$`)
})

// set puts a cell's content into a row.
func (c column) set(row *Row, heading, cell string) (err error) {
	if c != "" && corruptedCell().MatchString(cell) {
		return refusal.Invalid("A spreadsheet has turned the cell under %q into %.40q. Format the column as text, and enter it again.", c, cell)
	}
	text := plaintext.FromCell(cell)
	// Other programs write ="text" to stop a spreadsheet from converting a cell.
	if len(cell) >= 3 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		text = cell[2 : len(cell)-1]
	}
	var yes bool
	switch c {
	case nameColumn:
		row.Name = text
	case emailColumn:
		row.Email = text
	case displayNameColumn:
		row.DisplayName = text
	case hashColumn:
		row.PasswordHash = text
	case groupsColumn:
		row.Groups, err = splitList(text)
	case orgsColumn:
		row.Orgs, err = splitList(text)
	case rolesColumn:
		row.Roles, err = splitList(text)
	case serviceColumn:
		row.Service, err = c.parseBool(heading, text)
	case disabledColumn:
		yes, err = c.parseBool(heading, text)
		row.Disabled = row.Disabled || yes
	case enabledColumn:
		yes, err = c.parseBool(heading, text)
		row.Disabled = row.Disabled || !yes
	case statusColumn:
		yes, err = isDisabledStatus(heading, text)
		row.Disabled = row.Disabled || yes
	default:
		err = checkUnreadCell(heading, text)
	}
	return err
}

// parseBool accepts yes and no, and TRUE and FALSE as spreadsheets save them in several languages. An empty cell is
// false, except under "enabled", where it is ambiguous and so an error.
func (c column) parseBool(heading, text string) (bool, error) {
	switch strings.ToLower(text) {
	case "yes", "y", "true", "t", "1", "x", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar":
		return true, nil
	case "no", "n", "false", "f", "0", "falsch", "faux", "falso", "onwaar":
		return false, nil
	case "":
		if c != enabledColumn {
			return false, nil
		}
	}
	return false, refusal.Invalid(`The cell under %.40q must be "yes" or "no".`, heading)
}
