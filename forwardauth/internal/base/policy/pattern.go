package policy

import (
	"slices"
	"strings"
)

// patterns holds a site's exact and regex entries. Unlike a prefix, these distinguish "/a" from "/a/", although many
// servers do not.
type patterns struct {
	exact     map[string][]*Level // by ExactKey
	regexes   []*Level
	regexSize int
}

// ExactKey returns the same key for all paths that differ only in case or a final slash.
func ExactKey(path string) string { return FoldPath(strings.TrimSuffix(path, "/")) }

func (p *patterns) add(level *Level) {
	if level.Regex != nil {
		p.regexes = append(p.regexes, level)
		p.regexSize += level.Regex.Size
		return
	}
	addLevel(p.exact, ExactKey(level.Exact), level)
}

// withinBudget reports whether running the regexes on all these readings stays within maxRegexWork.
func (p *patterns) withinBudget(paths ...string) bool {
	if p == nil {
		return true
	}
	size := 0
	for _, path := range paths {
		size += len(path)
	}
	return size*p.regexSize <= maxRegexWork
}

// comparison says what a server ignores when it compares paths. The zero value ignores nothing.
type comparison uint8

const (
	ignoreCase comparison = 1 << iota
	ignoreFinalSlash
)

// patternMatch is an entry that covers a path under at least one comparison.
type patternMatch struct {
	level  *Level
	covers [4]bool // indexed by comparison
}

// appendMatches appends the entries that cover a path under any comparison. Their order is the precedence of their
// allow lists.
func (p *patterns) appendMatches(found []patternMatch, path, folded, method string) []patternMatch {
	record := func(level *Level, same, anyCase, anySlash, anyCaseAndSlash bool) {
		if same || anyCase || anySlash || anyCaseAndSlash {
			found = append(found, patternMatch{level: level, covers: [4]bool{same, same || anyCase, same || anySlash, true}})
		}
	}
	for _, level := range p.exact[strings.TrimSuffix(folded, "/")] {
		if level.coversMethod(method) {
			sameEnd := strings.HasSuffix(path, "/") == strings.HasSuffix(level.Exact, "/")
			sameCase := strings.TrimSuffix(path, "/") == strings.TrimSuffix(level.Exact, "/")
			record(level, sameEnd && sameCase, sameEnd, sameCase, true)
		}
	}
	if len(p.regexes) == 0 {
		return found
	}
	toggled := toggleFinalSlash(path)
	foldedToggled := toggleFinalSlash(folded)
	for _, level := range p.regexes {
		r := level.Regex
		if !level.coversMethod(method) {
			continue
		}
		same := r.asWritten.MatchString(path)
		anyCase := r.matchesAnyCase(path, folded)
		anySlash := r.asWritten.MatchString(toggled)
		anyCaseAndSlash := r.matchesAnyCase(toggled, foldedToggled)
		record(level, same, anyCase, anySlash, anyCaseAndSlash)
	}
	return found
}

// toggleFinalSlash adds a final slash to a path without one, and otherwise removes it.
func toggleFinalSlash(path string) string {
	if path == "/" {
		return path
	}
	if short, cut := strings.CutSuffix(path, "/"); cut {
		return short
	}
	return path + "/"
}

// evaluateWithPatterns evaluates one reading under each comparison, and returns the most restrictive verdict.
func (s *Site) evaluateWithPatterns(path string, req *Request) Verdict {
	folded := FoldPath(path)
	matches := s.patterns.appendMatches(make([]patternMatch, 0, 8), path, folded, req.Method)
	covering := func(levels []*Level, mode comparison) []*Level {
		for _, match := range matches {
			if match.covers[mode] {
				levels = append(levels, match.level)
			}
		}
		if mode&ignoreCase != 0 {
			return s.appendPrefixes(levels, s.byFoldedPrefix, folded, req.Method)
		}
		return s.appendPrefixes(levels, s.byPrefix, path, req.Method)
	}
	evaluateAs := func(reading string, levels []*Level) Verdict {
		verdict := evaluate(levels, req)
		verdict.Reading = reading
		return verdict
	}
	// The buffers keep the usual case free of allocations.
	var strictBuffer [8]*Level
	var looseBuffer [8]*Level
	strict := covering(strictBuffer[:0], 0)
	verdict := evaluateAs(path, strict)
	for _, mode := range [...]comparison{ignoreCase, ignoreFinalSlash, ignoreCase | ignoreFinalSlash} {
		loose := covering(looseBuffer[:0], mode)
		reading := path
		if slices.Equal(loose, strict) {
			continue
		}
		if mode&ignoreCase != 0 {
			reading = folded
		}
		if mode&ignoreFinalSlash != 0 {
			reading = toggleFinalSlash(reading)
		}
		verdict = stricter(verdict, evaluateAs(reading, loose))
		// An entry that matches only when case is ignored must hold even if another outranks it. Otherwise a regex for
		// "/[a-z]+" would open "/admin" although a later entry closes "/Admin".
		for i, level := range loose {
			if mode == ignoreCase && level.Allow != nil && !slices.Contains(strict, level) {
				verdict = stricter(verdict, evaluateAs(reading, loose[i:]))
			}
		}
	}
	return verdict
}
