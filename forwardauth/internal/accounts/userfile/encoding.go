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
		return "", &Problem{Message: fmt.Sprintf("A file can have at most %d MiB. Split it.", MaxSize>>20)}
	case bytes.HasPrefix(content, []byte("PK\x03\x04")), bytes.HasPrefix(content, []byte("\xd0\xcf\x11\xe0")):
		return "", &Problem{Message: "This is a workbook or an archive. " + saveAgain}
	}
	from := encodingOf(content)
	wasUTF8 := from == nil && utf8.Valid(content)
	if from != nil {
		var err error
		if content, err = from.NewDecoder().Bytes(content); err != nil {
			return "", &Problem{Message: "The file's encoding is not known. " + saveAgain}
		}
	}
	// DOS ends a file with Ctrl-Z, and concatenated files can have several byte order marks.
	text := strings.TrimSuffix(string(content), "\x1a")
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(text)
	// U+FFFD is a sign of damage only if the file was not valid UTF-8. A name from a provider can really contain it.
	if at := strings.IndexFunc(text, func(r rune) bool { return r == 0 || r == utf8.RuneError && !wasUTF8 }); at >= 0 {
		return "", &Problem{
			Line:    lineAt(text, at),
			Message: "A character is damaged, or not in the encoding of the rest of the file. " + saveAgain,
		}
	}
	if from == charmap.Windows1252 {
		if at := misreadAsWindows1252().FindStringIndex(text); at != nil {
			return "", &Problem{Line: lineAt(text, at[0]), Message: "This is neither UTF-8 nor, by the look of it, Windows-1252. " + saveAgain}
		}
	}
	text = codeFence().ReplaceAllString(text, "")
	if strings.TrimSpace(text) == "" {
		return "", &Problem{Message: "The file is empty."}
	}
	return text, nil
}

// codeFence matches the fence of a Markdown code block, which is easily copied along and would be read as a user name.
var codeFence = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile("(?m)^```[a-z]* *$") })

func lineAt(text string, at int) int { return 1 + strings.Count(text[:at], "\n") }

// misreadAsWindows1252 matches what other encodings look like when they are read as Windows-1252: a word in another
// alphabet, or an accented letter from Mac Roman or a DOS code page.
var misreadAsWindows1252 = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`[^\x00-\x7f\xa0]{4}|\p{Ll}[‚ƒ„†‡ˆ‰Š‹ŒŽ‘˜Ÿ]|\p{L}[£¥³¹]\p{Ll}`)
})

// encodingOf detects a file's encoding, and returns nil for UTF-8. UTF-16 without a byte order mark is recognised by
// its first character, which is ASCII in every supported format.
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
			// The file mixes encodings. Treat it as UTF-8, so that the other part is reported instead of misread.
			return nil
		}
	}
	return charmap.Windows1252
}
