package userfile

import (
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// separators part the names in one cell. A name that has one is quoted, as in CSV.
const separators = ",;|\n"

func joinList(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = name
		if strings.ContainsAny(name, separators+`"`) {
			quoted[i] = `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
		}
	}
	return strings.Join(quoted, ", ")
}

func splitList(cell string) (names []string, err error) {
	inQuotes := false
	isSeparator := func(r rune) bool {
		inQuotes = inQuotes != (r == '"')
		return !inQuotes && strings.ContainsRune(separators, r)
	}
	for start, at := 0, 0; start < len(cell); start = at + 1 {
		at = strings.IndexFunc(cell[start:], isSeparator)
		if at < 0 {
			at = len(cell) - start
		}
		at += start
		name := strings.TrimSpace(cell[start:at])
		if len(name) >= 2 && name[0] == '"' && name[len(name)-1] == '"' {
			name = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
		}
		if name != "" {
			names = append(names, name)
		}
	}
	if inQuotes {
		return nil, refusal.Invalid("A quotation mark in a list of names is not closed.")
	}
	return names, nil
}
