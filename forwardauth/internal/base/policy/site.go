package policy

import (
	"slices"
	"strings"
)

// Level is one set of rules: a site's own, or those of a path prefix.
type Level struct {
	Prefix  string   // from ParsePrefix; empty for the site itself
	Methods []string // empty for all
	Allow   *List    // nil leaves the choice to the level above
	Deny    *List

	SecondFactor           bool
	TokensSkipSecondFactor bool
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
	Extra      *Extra   // nil for none
	Paths      []*Level // fill it with AddPath

	byPrefix, byFoldedPrefix map[string][]*Level
	lengths                  uint64 // a bit for the length of each prefix, which spares most look-ups
	depth                    int    // segments in the longest prefix
	mixedCase, byMethod      bool
}

// AddPath gives a path prefix rules of its own.
func (s *Site) AddPath(level *Level) {
	if s.byPrefix == nil {
		s.byPrefix, s.byFoldedPrefix = map[string][]*Level{}, map[string][]*Level{}
	}
	add := func(table map[string][]*Level, key string) {
		s.lengths |= 1 << (len(key) % 64)
		// Of two levels with one prefix, that which names methods is the inner.
		if len(level.Methods) > 0 {
			table[key] = slices.Insert(table[key], 0, level)
		} else {
			table[key] = append(table[key], level)
		}
	}
	key := strings.TrimSuffix(level.Prefix, "/")
	add(s.byPrefix, key)
	add(s.byFoldedPrefix, FoldPath(key))
	s.Paths = append(s.Paths, level)
	s.depth = max(s.depth, strings.Count(key, "/"))
	s.mixedCase = s.mixedCase || FoldPath(key) != key
	s.byMethod = s.byMethod || len(level.Methods) > 0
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
	if isPlain(req.Path) {
		return s.judgeBothCases(req.Path, &req)
	}
	paths, ok := readings(req.Path)
	if !ok {
		return Verdict{Reason: "the path can be read in too many ways", Level: &s.Level}
	}
	verdict := s.judgeBothCases(paths[0], &req)
	for _, path := range paths[1:] {
		verdict = worse(verdict, s.judgeBothCases(path, &req))
	}
	return verdict
}

func (s *Site) judgeBothCases(path string, req *Request) Verdict {
	verdict := s.judgeReading(s.byPrefix, path, req)
	if folded := FoldPath(path[:s.reach(path)]); s.mixedCase || !strings.HasPrefix(path, folded) {
		verdict = worse(verdict, s.judgeReading(s.byFoldedPrefix, folded, req))
	}
	return verdict
}

func (s *Site) judgeReading(table map[string][]*Level, path string, req *Request) Verdict {
	levels := make([]*Level, 0, 8)
	for end := s.reach(path); table != nil && end >= 0; end = strings.LastIndexByte(path[:end], '/') {
		if s.lengths&(1<<(end%64)) == 0 {
			continue
		}
		for _, level := range table[path[:end]] {
			if level.coversMethod(req.Method) {
				levels = append(levels, level)
			}
		}
	}
	verdict := judge(append(levels, &s.Level), req)
	verdict.Reading = path
	return verdict
}

// reach is how many bytes of path the deepest prefix could cover.
func (s *Site) reach(path string) int {
	slashes := 0
	for i := range len(path) {
		if path[i] == '/' {
			if slashes++; slashes > s.depth {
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
