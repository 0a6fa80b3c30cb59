// Package plaintext makes untrusted text safe for records, pages and logs by limiting it to one line of visible
// characters. Use [Check] for input that a person can correct, and [Clean] for any other. [ToCell] escapes text for
// CSV exports.
package plaintext

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Check validates one line of free text of at most limit bytes.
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

// Clean changes text so that it passes [Check]. It replaces hidden characters with spaces, truncates and trims.
func Clean(text string, limit int) string {
	text = strings.Map(func(r rune) rune {
		if isHidden(r) {
			return ' '
		}
		return r
	}, text)
	return strings.TrimSpace(strings.ToValidUTF8(text[:min(len(text), limit)], ""))
}

// isHidden reports whether a character is invisible, breaks the line or changes the text direction.
func isHidden(r rune) bool {
	return unicode.IsControl(r) || unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp) || r == '\u200b' || r == '\ufeff'
}
