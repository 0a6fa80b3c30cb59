package policy

import (
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

// Limits on the work that one path can cause.
const (
	maxReadings     = 128
	maxReadingBytes = 128 << 10
	maxPrefix       = 1024
)

// ParsePrefix parses a path prefix from a config, and removes a final slash.
func ParsePrefix(text string) (string, error) {
	prefix, err := url.PathUnescape(text)
	switch {
	case !strings.HasPrefix(text, "/"):
		return "", errors.New("start it with /")
	case strings.Contains(text, "*"):
		return "", errors.New("leave out the *: a prefix covers all beneath it")
	case err != nil || !isNormalised(prefix):
		return "", errors.New(`write a plain path of at most 1024 bytes, without dot segments, //, ?, #, ;, \ or %`)
	case prefix == "/":
		return prefix, nil
	}
	return strings.TrimSuffix(prefix, "/"), nil
}

func isNormalised(prefix string) bool {
	if plaintext.Check(prefix, maxPrefix) != nil || strings.ContainsAny(prefix, `?#;\%`) || strings.Contains(prefix, "//") {
		return false
	}
	return trimSegmentEnds(prefix) == prefix && resolveDots(prefix) == prefix
}

// ParseExact parses an exact path from a config. It keeps a final slash.
func ParseExact(text string) (string, error) {
	if strings.Contains(text, "*") {
		return "", errors.New(`leave out the *, or use "prefix" or "regex"`)
	}
	if _, err := ParsePrefix(text); err != nil {
		return "", err
	}
	return url.PathUnescape(text)
}

// FoldPath folds case as broadly as any server does. Some read "ſ" as "s", for example.
func FoldPath(path string) string {
	for i := range len(path) {
		if path[i] >= utf8.RuneSelf {
			return strings.ToLower(strings.ToUpper(path))
		}
	}
	return Fold(path)
}

// isPlain reports whether path is sure to be unchanged by all rewrites, and so has only one reading.
func isPlain(path string) bool {
	previous := byte(0)
	for i := range len(path) {
		c := path[i]
		switch {
		case c <= ' ', c == '%', c == ';', c == '\\', c == '#', c == '?':
			return false
		case c == '/' && (previous == '/' || previous == '.'):
			return false
		}
		previous = c
	}
	return previous != '.' && previous < utf8.RuneSelf
}

// rewrites lists the normalisations that some proxy or framework applies to a path.
var rewrites = []func(string) string{
	decoder(func(byte) bool { return true }),
	decoder(func(c byte) bool { return c != '/' }),
	decoder(func(c byte) bool { return isWordChar(rune(c)) || c == '~' }),
	func(path string) string { return strings.ReplaceAll(path, `\`, "/") },
	mergeSlashes,
	resolveDots,
	dropParameters,
	trimSegmentEnds,
	trimFinalSpace,
	dropAuthority,
	dropLineBreaks.Replace,
	cutAt(";"), cutAt("#"), cutAt("?"), cutAt("\x00"),
}

// decodeUnavoidable decodes the characters that a client must escape, so that "/caf%C3%A9" matches the prefix "/café"
// in every reading.
var decodeUnavoidable = decoder(func(c byte) bool {
	return c >= utf8.RuneSelf || strings.IndexByte(" \"<>`{}|^", c) >= 0
})

// dropLineBreaks removes tabs and line breaks, as the WHATWG URL parser does.
var dropLineBreaks = strings.NewReplacer("\t", "", "\r", "", "\n", "")

// readings returns every path that results from applying any rewrites in any order. It returns false if they exceed
// the limits.
func readings(path string) ([]string, bool) {
	found := []string{decodeUnavoidable(path)}
	size := len(path)
	for i := 0; i < len(found); i++ {
		for _, rewrite := range rewrites {
			next := rewrite(found[i])
			if next == found[i] || slices.Contains(found, next) {
				continue
			}
			size += len(next)
			if len(found) == maxReadings || size > maxReadingBytes {
				return nil, false
			}
			found = append(found, next)
		}
	}
	return found, true
}

// decoder returns a rewrite that percent-decodes only the wanted bytes.
func decoder(wanted func(byte) bool) func(string) string {
	return func(path string) string {
		if !strings.Contains(path, "%") {
			return path
		}
		decoded := make([]byte, 0, len(path))
		for i := 0; i < len(path); i++ {
			c := path[i]
			if c == '%' && i+2 < len(path) {
				if value, err := strconv.ParseUint(path[i+1:i+3], 16, 8); err == nil && wanted(byte(value)) {
					c = byte(value)
					i += 2
				}
			}
			decoded = append(decoded, c)
		}
		return string(decoded)
	}
}

func cutAt(mark string) func(string) string {
	return func(path string) string {
		before, _, _ := strings.Cut(path, mark)
		return before
	}
}

func mergeSlashes(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path
}

// resolveDots follows RFC 3986. Unlike path.Clean it keeps empty segments, so
// "/a//../b" is "/a/b" here and "/b" after mergeSlashes.
func resolveDots(path string) string {
	if !strings.Contains(path, "/.") {
		return path
	}
	var kept []string
	for segment := range strings.SplitSeq(path[1:], "/") {
		switch segment {
		case ".":
		case "..":
			kept = kept[:max(len(kept)-1, 0)]
		default:
			kept = append(kept, segment)
		}
	}
	return "/" + strings.Join(kept, "/")
}

// dropParameters reads "/a;v=1/b" as servlet containers do.
func dropParameters(path string) string {
	if !strings.Contains(path, ";") {
		return path
	}
	return mapSegments(path, cutAt(";"))
}

// trimSegmentEnds reads "/admin. /x" as Windows does.
func trimSegmentEnds(path string) string {
	return mapSegments(path, func(segment string) string {
		segment = strings.TrimRight(segment, " ")
		if segment == "." || segment == ".." {
			return segment
		}
		return strings.TrimRight(segment, ". ")
	})
}

// trimFinalSpace removes trailing white space, both Unicode's and that of a server which reads the request line as
// Latin-1.
func trimFinalSpace(path string) string {
	path = strings.TrimRightFunc(path, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' })
	for path != "" {
		// These bytes are spaces in Latin-1. They are kept if they end a UTF-8 letter such as "à", because half
		// a letter could not match a rule anyway.
		last, _ := utf8.DecodeLastRuneInString(path)
		if last != utf8.RuneError || strings.IndexByte("\x85\xa0", path[len(path)-1]) < 0 {
			break
		}
		path = path[:len(path)-1]
	}
	return path
}

// dropAuthority reads "//x/admin" as a URL parser does: host x, path /admin.
func dropAuthority(path string) string {
	rest, found := strings.CutPrefix(path, "//")
	if !found {
		return path
	}
	_, rest, _ = strings.Cut(strings.TrimLeft(rest, "/"), "/")
	return "/" + rest
}

func mapSegments(path string, change func(string) string) string {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		segments[i] = change(segment)
	}
	return strings.Join(segments, "/")
}

// StaysUnder reports whether every reading of path lies beneath prefix. The prefix has no final slash.
func StaysUnder(path, prefix string) bool {
	if prefix == "" {
		return true
	}
	all, ok := readings(path)
	prefix = decodeUnavoidable(prefix) + "/"
	return ok && !slices.ContainsFunc(all, func(reading string) bool { return !strings.HasPrefix(reading+"/", prefix) })
}
