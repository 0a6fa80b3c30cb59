package policy

import (
	"errors"
	"regexp"
	"regexp/syntax"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

// Limits on one site's regexes. Matching costs at most their size for each byte of each reading.
const (
	MaxRegexes   = 100
	MaxRegexSize = 4000 // in instructions, of all together
	maxRegexWork = 4 << 20
)

// Regex matches whole paths.
type Regex struct {
	Text string
	Size int // in instructions

	asWritten, anyCase *regexp.Regexp
	start              string // of every match
}

// undot does the part of FoldPath that (?i) leaves out.
var undot = strings.NewReplacer("ı", "i", "İ", "i")

// ParseRegex reads a regex as an operator writes it.
func ParseRegex(text string) (*Regex, error) {
	if err := plaintext.Check(text, maxPrefix); err != nil {
		return nil, err
	}
	// Alone first: "/a)|(/b" would break out of the anchors.
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, err
	}
	program, err := syntax.Compile(parsed.Simplify())
	switch {
	case err != nil:
		return nil, err
	case len(program.Inst) > MaxRegexSize:
		return nil, errors.New("it is too large: use + or * in place of long counts")
	case !takesSlash(program, uint32(program.Start), map[uint32]bool{}):
		return nil, errors.New("it must match the whole path, so start it with / or .*")
	}
	// The dot takes a line break too, or %0A would lead out from under a rule.
	whole := `\A(?s:` + text + `)\z`
	r := &Regex{Text: text, Size: len(program.Inst)}
	if r.asWritten, err = regexp.Compile(whole); err != nil {
		return nil, err
	}
	if r.anyCase, err = regexp.Compile("(?i)" + undot.Replace(whole)); err != nil { // a range ended at one of the two
		r.anyCase, err = regexp.Compile("(?i)" + whole)
	}
	for program.Inst[program.Start].Op == syntax.InstEmptyWidth { // a ^ would hide the start
		program.Start = int(program.Inst[program.Start].Out)
	}
	r.start, _ = program.Prefix()
	return r, err
}

// takesSlash reports whether a match from this instruction on can begin as every path does.
func takesSlash(program *syntax.Prog, at uint32, seen map[uint32]bool) bool {
	if seen[at] {
		return false
	}
	seen[at] = true
	switch inst := &program.Inst[at]; inst.Op {
	case syntax.InstMatch, syntax.InstFail:
		return false
	case syntax.InstAlt, syntax.InstAltMatch:
		return takesSlash(program, inst.Out, seen) || takesSlash(program, inst.Arg, seen)
	case syntax.InstCapture, syntax.InstEmptyWidth, syntax.InstNop:
		return takesSlash(program, inst.Out, seen)
	default:
		return inst.MatchRune('/')
	}
}

func (r *Regex) matchesAnyCase(path, folded string) bool {
	return r.anyCase.MatchString(folded) || path != folded && r.anyCase.MatchString(path)
}
