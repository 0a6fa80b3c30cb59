package policy

import (
	"slices"
	"strings"
)

// patterns is a site's exact and regex entries. Unlike a prefix they can tell
// "/a" from "/a/", which many servers cannot.
type patterns struct {
	exact     map[string][]*Level // by ExactKey
	regexes   []*Level
	regexSize int
}

// ExactKey is the same for all paths that some server takes for one.
func ExactKey(path string) string { return FoldPath(strings.TrimSuffix(path, "/")) }

func (p *patterns) add(level *Level) {
	if level.Regex != nil {
		p.regexes = append(p.regexes, level)
		p.regexSize = p.regexSize + level.Regex.Size
		return
	}
	file(p.exact, ExactKey(level.Exact), level)
}

// affords reports whether the regexes may be run on all these readings.
func (p *patterns) affords(paths ...string) bool {
	if p == nil {
		return true
	}
	size := 0
	for _, path := range paths {
		size += len(path)
	}
	return size*p.regexSize <= maxRegexWork
}

// blindness is what a server overlooks when it compares paths.
type blindness uint8

const (
	toCase blindness = 1 << iota
	toFinalSlash
)

// hit is an entry, and the servers for which it covers a path.
type hit struct {
	level *Level
	by    [4]bool // by blindness
}

// hits appends the entries that cover a path for any server, in the order in which their allow lists win.
func (p *patterns) hits(found []hit, path, folded, method string) []hit {
	note := func(level *Level, same, anyCase, twin, twinAnyCase bool) {
		if same || anyCase || twin || twinAnyCase {
			found = append(found, hit{level: level, by: [4]bool{same, same || anyCase, same || twin, true}})
		}
	}
	for _, level := range p.exact[strings.TrimSuffix(folded, "/")] {
		if level.coversMethod(method) {
			sameEnd := strings.HasSuffix(path, "/") == strings.HasSuffix(level.Exact, "/")
			sameCase := strings.TrimSuffix(path, "/") == strings.TrimSuffix(level.Exact, "/")
			note(level, sameEnd && sameCase, sameEnd, sameCase, true)
		}
	}
	if len(p.regexes) == 0 {
		return found
	}
	twin := otherEnd(path)
	foldedTwin := otherEnd(folded)
	for _, level := range p.regexes {
		r := level.Regex
		if level.coversMethod(method) {
			note(
				level,
				r.asWritten.MatchString(path),
				r.matchesAnyCase(path, folded),
				r.asWritten.MatchString(twin),
				r.matchesAnyCase(twin, foldedTwin),
			)
		}
	}
	return found
}

// otherEnd adds a final slash, or takes it away.
func otherEnd(path string) string {
	if path == "/" {
		return path
	}
	if short, cut := strings.CutSuffix(path, "/"); cut {
		return short
	}
	return path + "/"
}

// judgeWithPatterns judges one reading as each kind of server would compare it.
func (s *Site) judgeWithPatterns(path string, req *Request) Verdict {
	folded := FoldPath(path)
	hits := s.patterns.hits(make([]hit, 0, 8), path, folded, req.Method)
	covering := func(levels []*Level, blind blindness) []*Level {
		for _, hit := range hits {
			if hit.by[blind] {
				levels = append(levels, hit.level)
			}
		}
		if blind&toCase != 0 {
			return s.appendPrefixes(levels, s.byFoldedPrefix, folded, req.Method)
		}
		return s.appendPrefixes(levels, s.byPrefix, path, req.Method)
	}
	judgeAs := func(reading string, levels []*Level) Verdict {
		verdict := judge(levels, req)
		verdict.Reading = reading
		return verdict
	}
	var strictRoom, looseRoom [8]*Level
	strict := covering(strictRoom[:0], 0)
	verdict := judgeAs(path, strict)
	for _, blind := range [...]blindness{toCase, toFinalSlash, toCase | toFinalSlash} {
		loose := covering(looseRoom[:0], blind)
		reading := path
		if slices.Equal(loose, strict) {
			continue
		}
		if blind&toCase != 0 {
			reading = folded
		}
		if blind&toFinalSlash != 0 {
			reading = otherEnd(reading)
		}
		verdict = worse(verdict, judgeAs(reading, loose))
		// A regex for "/[a-z]+" must not open "/admin" where an entry that it outranks closes "/Admin".
		for i, level := range loose {
			if blind == toCase && level.Allow != nil && !slices.Contains(strict, level) {
				verdict = worse(verdict, judgeAs(reading, loose[i:]))
			}
		}
	}
	return verdict
}
