package plaintext

import (
	"regexp"
	"strings"
	"sync"
)

// These patterns match text that a spreadsheet would run as a formula, or convert to a number, date, boolean or error.
// Both allow leading apostrophes, so that [FromCell] can tell the original apostrophes from the one that [ToCell]
// added.
const (
	formula = `[ "']*[=+\-@＝＋－＠]`
	month   = `(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*`
	number  = `[(.]?\d[\d.,:/%) -]*(?:e[+-]?\d+|[ap]m)?`
	date    = `(?:\d+[ ./-]?)?` + month + `[ ./-]?\d+|\d+[ ./-]?` + month
	value   = `(?i:'*(?:#|(?:true|false|` + number + `|` + date + `)$))`
)

var (
	unsafeCell = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^(?:` + formula + `|` + value + `)`) })
	unsafePart = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^` + formula) })
)

// ToCell escapes text for a CSV cell, so that a spreadsheet neither runs nor converts it. It adds an apostrophe at the
// start, and also after a semicolon, because some spreadsheets split cells there.
func ToCell(text string) string {
	return eachPart(text, func(part string, needsEscape *regexp.Regexp) string {
		if needsEscape.MatchString(part) {
			return "'" + part
		}
		return part
	})
}

// FromCell removes the apostrophes that [ToCell] added, and keeps all others.
func FromCell(cell string) string {
	if !strings.Contains(cell, "'") {
		return cell
	}
	return eachPart(cell, func(part string, needsEscape *regexp.Regexp) string {
		if needsEscape.MatchString(part) {
			return strings.TrimPrefix(part, "'")
		}
		return part
	})
}

// eachPart applies change to each part between semicolons. Only formulas are escaped after the first part.
func eachPart(text string, change func(part string, needsEscape *regexp.Regexp) string) string {
	parts := strings.Split(text, ";")
	needsEscape := unsafeCell()
	for i, part := range parts {
		parts[i] = change(part, needsEscape)
		needsEscape = unsafePart()
	}
	return strings.Join(parts, ";")
}
