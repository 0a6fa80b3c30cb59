package policy

import (
	"errors"
	"regexp"
	"regexp/syntax"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

// Limits on one site's regexes. The cost of matching is at most their size times the bytes of all readings.
const (
	MaxRegexes   = 100
	MaxRegexSize = 4000 // in instructions, for all regexes together
	maxRegexWork = 4 << 20
)

// Regex matches whole paths.
type Regex struct {
	Text string
	Size int // in instructions

	asWritten *regexp.Regexp
	anyCase   *regexp.Regexp
	start     string // the literal prefix of every match
}

// foldTurkishI does the part of FoldPath that the flag (?i) does not.
var foldTurkishI = strings.NewReplacer("ı", "i", "İ", "i")

// ParseRegex compiles a regex from a config.
func ParseRegex(text string) (*Regex, error) {
	if err := plaintext.Check(text, maxPrefix); err != nil {
		return nil, err
	}
	// The text is parsed by itself first, because "/a)|(/b" would escape from the anchors that are added below.
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, err
	}
	program, err := syntax.Compile(parsed.Simplify())
	if err != nil {
		return nil, err
	}
	switch {
	case len(program.Inst) > MaxRegexSize:
		return nil, errors.New("it is too large: use + or * in place of long counts")
	case !canStartWithSlash(program, uint32(program.Start), map[uint32]bool{}):
		return nil, errors.New("it must match the whole path, so start it with / or .*")
	}
	// The flag s lets a dot match a line break. Without it, a path with %0A would escape a deny rule.
	whole := `\A(?s:` + text + `)\z`
	r := &Regex{Text: text, Size: len(program.Inst)}
	r.asWritten, err = regexp.Compile(whole)
	if err != nil {
		return nil, err
	}
	r.anyCase, err = regexp.Compile("(?i)" + foldTurkishI.Replace(whole))
	if err != nil {
		// The replacement breaks a character range that ends at one of the two letters.
		r.anyCase, err = regexp.Compile("(?i)" + whole)
	}
	if err != nil {
		return nil, err
	}
	for program.Inst[program.Start].Op == syntax.InstEmptyWidth { // Prefix finds nothing behind a ^
		program.Start = int(program.Inst[program.Start].Out)
	}
	r.start, _ = program.Prefix()
	return r, nil
}

// canStartWithSlash reports whether a match from this instruction on can begin with a slash, as every path does.
func canStartWithSlash(program *syntax.Prog, at uint32, seen map[uint32]bool) bool {
	if seen[at] {
		return false
	}
	seen[at] = true
	inst := &program.Inst[at]
	switch inst.Op {
	case syntax.InstMatch, syntax.InstFail:
		return false
	case syntax.InstAlt, syntax.InstAltMatch:
		return canStartWithSlash(program, inst.Out, seen) || canStartWithSlash(program, inst.Arg, seen)
	case syntax.InstCapture, syntax.InstEmptyWidth, syntax.InstNop:
		return canStartWithSlash(program, inst.Out, seen)
	default:
		return inst.MatchRune('/')
	}
}

func (r *Regex) matchesAnyCase(path, folded string) bool {
	return r.anyCase.MatchString(folded) || path != folded && r.anyCase.MatchString(path)
}

// Sample returns an example of a path that the level covers. The filler is a path segment that no other level
// mentions.
func (l *Level) Sample(filler string) string {
	switch {
	case l.Regex != nil:
		parsed, _ := syntax.Parse(l.Regex.Text, syntax.Perl)
		path := sample(parsed.Simplify(), filler)
		if !strings.HasPrefix(path, "/") { // it began with .*
			path = "/" + path
		}
		return path
	case l.Exact != "":
		return l.Exact
	}
	return strings.TrimSuffix(l.Prefix, "/") + "/" + filler
}

// sample builds a match by taking the first branch of each alternation, and each repetition once.
func sample(regex *syntax.Regexp, filler string) string {
	switch regex.Op {
	case syntax.OpLiteral:
		return string(regex.Rune)
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return filler
	case syntax.OpCharClass:
		for _, plain := range "a0" + filler + "-/" {
			for i := 0; i < len(regex.Rune); i += 2 {
				if regex.Rune[i] <= plain && plain <= regex.Rune[i+1] {
					return string(plain)
				}
			}
		}
		return string(regex.Rune[:min(1, len(regex.Rune))])
	case syntax.OpAlternate:
		return sample(regex.Sub[0], filler)
	default:
		text := ""
		for _, part := range regex.Sub {
			text += sample(part, filler)
		}
		return text
	}
}
