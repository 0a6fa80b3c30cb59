package policy

import (
	"slices"
	"strings"
)

// Level is one set of rules: a site's own, or those of a prefix, an exact path or a regex.
type Level struct {
	Prefix  string   // from ParsePrefix; empty for the site itself
	Exact   string   // from ParseExact, in place of a prefix
	Regex   *Regex   // from ParseRegex, in place of a prefix
	Methods []string // empty for all
	Allow   *List    // nil inherits the list of the enclosing level
	Deny    *List
	Require *List // nil requires nothing; an empty list admits nobody

	SecondFactor           bool
	TokensSkipSecondFactor bool
	SecondFactorUnless     *List // exemptions from this level's SecondFactor only
}

// Entry returns the paths that the level covers, as they were written. At most one result is set.
func (l *Level) Entry() (prefix, exact, regex string) {
	if l.Regex != nil {
		regex = l.Regex.Text
	}
	return l.Prefix, l.Exact, regex
}

// Place describes the paths that the level covers. The text is meant to follow a host name in a message.
func (l *Level) Place() string {
	switch {
	case l.Regex != nil:
		return " (regex " + l.Regex.Text + ")"
	case l.Exact != "":
		return " (exact " + l.Exact + ")"
	}
	return l.Prefix
}

// liesBeneath reports whether l, which takes precedence over outer, covers only a part of outer's paths. For a regex,
// only its literal prefix can show that.
func (l *Level) liesBeneath(outer *Level) bool {
	if l.Regex == nil {
		return true
	}
	return outer.Regex == nil && (len(outer.Prefix) <= len("/") || strings.HasPrefix(l.Regex.start, outer.Prefix+"/"))
}

func (l *Level) coversMethod(method string) bool {
	return len(l.Methods) == 0 || slices.Contains(l.Methods, method) ||
		method == "HEAD" && slices.Contains(l.Methods, "GET")
}

// Site is the rules of one host pattern.
type Site struct {
	Level
	Host       string // from ParseHostPattern
	Port       string // empty for any
	Apps       []string
	Preflight  bool
	QueryToken bool
	Basic      bool
	MCP        bool
	Extra      *Extra   // nil for none
	Paths      []*Level // fill it with AddPath

	patterns       *patterns // nil without exact and regex entries
	byPrefix       map[string][]*Level
	byFoldedPrefix map[string][]*Level
	lengths        uint64 // a bit for the length of each prefix, modulo 64, which avoids most lookups
	depth          int    // segments in the longest prefix
	mixedCase      bool   // some prefix changes when its case is folded
	byMethod       bool   // some level is limited to methods
}

// AddPath gives part of the site rules of its own.
func (s *Site) AddPath(level *Level) {
	s.Paths = append(s.Paths, level)
	s.byMethod = s.byMethod || len(level.Methods) > 0
	if level.Exact != "" || level.Regex != nil {
		if s.patterns == nil {
			s.patterns = &patterns{exact: map[string][]*Level{}}
		}
		s.patterns.add(level)
		return
	}
	if s.byPrefix == nil {
		s.byPrefix = map[string][]*Level{}
		s.byFoldedPrefix = map[string][]*Level{}
	}
	key := strings.TrimSuffix(level.Prefix, "/")
	folded := FoldPath(key)
	addLevel(s.byPrefix, key, level)
	addLevel(s.byFoldedPrefix, folded, level)
	s.lengths |= 1<<(len(key)%64) | 1<<(len(folded)%64)
	s.depth = max(s.depth, strings.Count(key, "/"))
	s.mixedCase = s.mixedCase || folded != key
}

// addLevel adds a level to a table. Of two levels with the same key, the one that is limited to methods takes
// precedence.
func addLevel(table map[string][]*Level, key string, level *Level) {
	if len(level.Methods) > 0 {
		table[key] = slices.Insert(table[key], 0, level)
	} else {
		table[key] = append(table[key], level)
	}
}

// Decide evaluates a request. Proxies and applications normalise an unusual path in different ways, so Decide returns
// the most restrictive verdict of all its readings. The nil Site stands for an unlisted host, and denies.
func (s *Site) Decide(req Request) Verdict {
	if s == nil {
		return Verdict{Reason: ReasonUnlisted}
	}
	req.Preflight = req.Preflight && s.Preflight
	if (s.byMethod || s.Preflight) && req.Method == "" {
		return Verdict{Reason: "rules depend on the method, which the proxy did not send", Level: &s.Level}
	}
	if len(s.Paths) == 0 {
		return s.evaluateReading(nil, req.Path, &req)
	}
	if isPlain(req.Path) && s.patterns.withinBudget(req.Path) {
		return s.evaluateBothCases(req.Path, &req)
	}
	paths, ok := readings(req.Path)
	if !ok {
		return Verdict{Reason: "the path can be read in too many ways", Level: &s.Level}
	}
	if !s.patterns.withinBudget(paths...) {
		return Verdict{Reason: "the path is too long for the site's regexes", Level: &s.Level}
	}
	verdict := s.evaluateBothCases(paths[0], &req)
	for _, path := range paths[1:] {
		verdict = stricter(verdict, s.evaluateBothCases(path, &req))
	}
	return verdict
}

// evaluateBothCases evaluates one reading as a case-sensitive server would, and as a case-insensitive one would.
func (s *Site) evaluateBothCases(path string, req *Request) Verdict {
	if s.patterns != nil {
		return s.evaluateWithPatterns(path, req)
	}
	verdict := s.evaluateReading(s.byPrefix, path, req)
	folded := FoldPath(path[:s.searchLength(path)])
	if s.mixedCase || !strings.HasPrefix(path, folded) {
		verdict = stricter(verdict, s.evaluateReading(s.byFoldedPrefix, folded, req))
	}
	return verdict
}

func (s *Site) evaluateReading(table map[string][]*Level, path string, req *Request) Verdict {
	verdict := evaluate(s.appendPrefixes(make([]*Level, 0, 8), table, path, req.Method), req)
	verdict.Reading = path
	return verdict
}

// appendPrefixes appends the prefixes that cover path, the longest first, and then the site.
func (s *Site) appendPrefixes(levels []*Level, table map[string][]*Level, path, method string) []*Level {
	for end := s.searchLength(path); table != nil && end >= 0; end = strings.LastIndexByte(path[:end], '/') {
		if s.lengths&(1<<(end%64)) == 0 {
			continue
		}
		for _, level := range table[path[:end]] {
			if level.coversMethod(method) {
				levels = append(levels, level)
			}
		}
	}
	return append(levels, &s.Level)
}

// searchLength returns how many bytes of path the deepest prefix could cover.
func (s *Site) searchLength(path string) int {
	slashes := 0
	for i := range len(path) {
		if path[i] == '/' {
			slashes++
			if slashes > s.depth {
				return i
			}
		}
	}
	return len(path)
}

// stricter returns the more restrictive of two verdicts, or a if they have the same outcome.
func stricter(a, b Verdict) Verdict {
	if b.Outcome < a.Outcome {
		return b
	}
	return a
}
