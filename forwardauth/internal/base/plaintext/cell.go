package plaintext

import (
	"regexp"
	"strings"
	"sync"
)

// What a spreadsheet would run, and what it would turn into a number, a date, a truth
// value or an error. Each may follow apostrophes, so that [FromCell] can tell those
// that were there from the one that was added.
const (
	formula = `[ "']*[=+\-@＝＋－＠]`
	month   = `(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*`
	value   = `(?i:'*(?:#|(?:true|false|[(.]?\d[\d.,:/%) -]*(?:e[+-]?\d+|[ap]m)?|(?:\d+[ ./-]?)?` + month + `[ ./-]?\d+|\d+[ ./-]?` + month + `)$))`
)

var (
	activeCell = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^(?:` + formula + `|` + value + `)`) })
	activePart = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^` + formula) })
)

// ToCell keeps text from being run or converted by a spreadsheet, also by one that
// splits cells at semicolons. It puts an apostrophe before what would be.
func ToCell(text string) string {
	return eachPart(text, func(part string, active *regexp.Regexp) string {
		if active.MatchString(part) {
			return "'" + part
		}
		return part
	})
}

// FromCell undoes [ToCell], and leaves any other apostrophe.
func FromCell(cell string) string {
	if !strings.Contains(cell, "'") {
		return cell
	}
	return eachPart(cell, func(part string, active *regexp.Regexp) string {
		if active.MatchString(part) {
			return strings.TrimPrefix(part, "'")
		}
		return part
	})
}

func eachPart(text string, change func(part string, active *regexp.Regexp) string) string {
	parts := strings.Split(text, ";")
	active := activeCell()
	for i, part := range parts {
		parts[i] = change(part, active)
		active = activePart()
	}
	return strings.Join(parts, ";")
}
