package policy

import (
	"slices"
	"strings"
)

// Level is one set of rules: a site's own, or those of a prefix, an exact path or a regex.
type Level struct {
	Prefix  string   // from ParsePrefix; empty for the site itself
	Exact   string   // from ParseExact, in place of a prefix
	Regex   *Regex   // likewise
	Methods []string // empty for all
	Allow   *List    // nil leaves the choice to the level above
	Deny    *List
	Require *List // nil asks for nothing; empty admits nobody

	SecondFactor           bool
	TokensSkipSecondFactor bool
	SecondFactorUnless     *List // lifts this level's SecondFactor, and no other's
}

// Entry returns what the level covers, as written. At most one is set.
func (l *Level) Entry() (prefix, exact, regex string) {
	if l.Regex != nil {
		regex = l.Regex.Text
	}
	return l.Prefix, l.Exact, regex
}

// Place says what the level covers, to follow a host in a sentence.
func (l *Level) Place() string {
	switch {
	case l.Regex != nil:
		return " (regex " + l.Regex.Text + ")"
	case l.Exact != "":
		return " (exact " + l.Exact + ")"
	}
	return l.Prefix
}

// liesBeneath reports that l, which outranks outer, also covers less. A regex
// shows that only by how it starts.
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

	patterns                 *patterns // nil without exact and regex entries
	byPrefix, byFoldedPrefix map[string][]*Level
	lengths                  uint64 // a bit for the length of each prefix, which spares most look-ups
	depth                    int    // segments in the longest prefix
	mixedCase, byMethod      bool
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
	file(s.byPrefix, key, level)
	file(s.byFoldedPrefix, folded, level)
	s.lengths |= 1<<(len(key)%64) | 1<<(len(folded)%64)
	s.depth = max(s.depth, strings.Count(key, "/"))
	s.mixedCase = s.mixedCase || folded != key
}

// file adds a level to a table. Of two with one key, that which names methods is the inner.
func file(table map[string][]*Level, key string, level *Level) {
	if len(level.Methods) > 0 {
		table[key] = slices.Insert(table[key], 0, level)
	} else {
		table[key] = append(table[key], level)
	}
}

// Decide judges a request. Proxies and applications read an odd path in
// different ways, so the worst verdict of any reading stands. The nil Site,
// an unlisted host, denies.
func (s *Site) Decide(req Request) Verdict {
	if s == nil {
		return Verdict{Reason: ReasonUnlisted}
	}
	req.Preflight = req.Preflight && s.Preflight
	if (s.byMethod || s.Preflight) && req.Method == "" {
		return Verdict{Reason: "rules depend on the method, which the proxy did not send", Level: &s.Level}
	}
	if len(s.Paths) == 0 {
		return s.judgeReading(nil, req.Path, &req)
	}
	if isPlain(req.Path) && s.patterns.affords(req.Path) {
		return s.judgeBothCases(req.Path, &req)
	}
	paths, ok := readings(req.Path)
	if !ok {
		return Verdict{Reason: "the path can be read in too many ways", Level: &s.Level}
	}
	if !s.patterns.affords(paths...) {
		return Verdict{Reason: "the path is too long for the site's regexes", Level: &s.Level}
	}
	verdict := s.judgeBothCases(paths[0], &req)
	for _, path := range paths[1:] {
		verdict = worse(verdict, s.judgeBothCases(path, &req))
	}
	return verdict
}

func (s *Site) judgeBothCases(path string, req *Request) Verdict {
	if s.patterns != nil {
		return s.judgeWithPatterns(path, req)
	}
	verdict := s.judgeReading(s.byPrefix, path, req)
	if folded := FoldPath(path[:s.reach(path)]); s.mixedCase || !strings.HasPrefix(path, folded) {
		verdict = worse(verdict, s.judgeReading(s.byFoldedPrefix, folded, req))
	}
	return verdict
}

func (s *Site) judgeReading(table map[string][]*Level, path string, req *Request) Verdict {
	verdict := judge(s.appendPrefixes(make([]*Level, 0, 8), table, path, req.Method), req)
	verdict.Reading = path
	return verdict
}

// appendPrefixes appends the prefixes that cover path, the longest first, and then the site.
func (s *Site) appendPrefixes(levels []*Level, table map[string][]*Level, path, method string) []*Level {
	for end := s.reach(path); table != nil && end >= 0; end = strings.LastIndexByte(path[:end], '/') {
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

// reach is how many bytes of path the deepest prefix could cover.
func (s *Site) reach(path string) int {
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

func worse(a, b Verdict) Verdict {
	if b.Outcome < a.Outcome {
		return b
	}
	return a
}
