package userfile

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const saveAgain = `Save it as "CSV UTF-8".`

// decode returns a file as UTF-8 whose lines end in "\n".
func decode(content []byte) (string, *Problem) {
	switch {
	case len(content) > MaxSize:
		return "", &Problem{Line: 0, Message: fmt.Sprintf("A file can have at most %d MiB. Split it.", MaxSize>>20)}
	case bytes.HasPrefix(content, []byte("PK\x03\x04")), bytes.HasPrefix(content, []byte("\xd0\xcf\x11\xe0")):
		return "", &Problem{Line: 0, Message: "This is a workbook or an archive. " + saveAgain}
	}
	from := encodingOf(content)
	wasUTF8 := from == nil && utf8.Valid(content)
	if from != nil {
		var err error
		if content, err = from.NewDecoder().Bytes(content); err != nil {
			return "", &Problem{Line: 0, Message: "The file's encoding is not known. " + saveAgain}
		}
	}
	// Files that were joined have a byte order mark each, and DOS ended one with Ctrl-Z.
	text := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(strings.TrimSuffix(string(content), "\x1a"))
	// Valid UTF-8 may hold a replacement character in earnest: a provider's name for someone can.
	if at := strings.IndexFunc(text, func(r rune) bool { return r == 0 || r == utf8.RuneError && !wasUTF8 }); at >= 0 {
		return "", &Problem{
			Line:    lineAt(text, at),
			Message: "A character is damaged, or not in the encoding of the rest of the file. " + saveAgain,
		}
	}
	if from == charmap.Windows1252 {
		if at := notWestern().FindStringIndex(text); at != nil {
			return "", &Problem{Line: lineAt(text, at[0]), Message: "This is neither UTF-8 nor, by the look of it, Windows-1252. " + saveAgain}
		}
	}
	text = fence().ReplaceAllString(text, "")
	if strings.TrimSpace(text) == "" {
		return "", &Problem{Line: 0, Message: "The file is empty."}
	}
	return text, nil
}

// fence matches what comes along when text is copied from Markdown. It would pass for a name.
var fence = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile("(?m)^```[a-z]* *$") })

func lineAt(text string, at int) int { return 1 + strings.Count(text[:at], "\n") }

// notWestern matches what other encodings look like when read as Windows-1252: a word
// of another alphabet, or an accent from an old Mac or from DOS.
var notWestern = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`[^\x00-\x7f\xa0]{4}|\p{Ll}[‚ƒ„†‡ˆ‰Š‹ŒŽ‘˜Ÿ]|\p{L}[£¥³¹]\p{Ll}`)
})

// encodingOf returns nil for UTF-8. UTF-16 without a mark shows by its first
// character, which is ASCII in all these formats.
func encodingOf(content []byte) encoding.Encoding {
	switch {
	case len(content) < 2:
		return nil
	case string(content[:2]) == "\xff\xfe" || content[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case string(content[:2]) == "\xfe\xff" || content[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case utf8.Valid(content):
		return nil
	}
	for line := range bytes.Lines(content) {
		if utf8.Valid(line) && utf8.RuneCount(line) < len(line) {
			return nil // a mixture, of which one part would be misread
		}
	}
	return charmap.Windows1252
}
