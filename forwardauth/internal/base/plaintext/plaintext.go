// Package plaintext keeps text from outside to one visible line, for records, pages and logs.
package plaintext

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Check vets one line of free text.
func Check(text string, limit int) error {
	switch {
	case len(text) > limit:
		return fmt.Errorf("use at most %d bytes", limit)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, isHidden):
		return errors.New("remove the control characters")
	case strings.TrimSpace(text) != text:
		return errors.New("remove the spaces at either end")
	}
	return nil
}

// Clean makes text that nobody can be asked to correct pass Check.
func Clean(text string, limit int) string {
	text = strings.Map(func(r rune) rune {
		if isHidden(r) {
			return ' '
		}
		return r
	}, text)
	return strings.TrimSpace(strings.ToValidUTF8(text[:min(len(text), limit)], ""))
}

func isHidden(r rune) bool {
	return unicode.IsControl(r) || unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp) || r == '\u200b' || r == '\ufeff'
}
