package configtree

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth"
)

// maxErrors limits how many errors are listed, because a mistake in an anchor is repeated at every alias.
const maxErrors = 100

// Report gathers a config's errors, each with its line.
type Report struct {
	positions  map[string]Position
	suppressed map[string]bool
	errors     []locatedProblem
	nodes      int
}

type locatedProblem struct {
	Position
	forwardauth.Problem
}

func (l locatedProblem) String() string {
	return fmt.Sprintf("%s:%d: %s", l.File, l.Line, strings.TrimPrefix(l.Problem.String(), ": "))
}

func (r *Report) fail(at Position, path, format string, args ...any) {
	problem := forwardauth.Problem{Key: path, Message: fmt.Sprintf(format, args...)}
	r.errors = append(r.errors, locatedProblem{Position: at, Problem: problem})
	r.Suppress(path)
}

// Suppress drops any validation problems for a key and for the keys below it.
func (r *Report) Suppress(key string) { r.suppressed[key] = true }

// locate finds the line of a problem's key or, if the key is missing, of its nearest parent.
func (r *Report) locate(problem forwardauth.Problem) (found locatedProblem, suppressed bool) {
	found.Problem = problem
	for key := problem.Key; ; key = parentKey(key) {
		if at, known := r.positions[key]; known && found.Line == 0 {
			found.Position = at
		}
		if r.suppressed[key] {
			suppressed = true
		}
		if key == "" {
			return found, suppressed
		}
	}
}

// parentKey returns "sites[0]" for "sites[0].host", "sites" for "sites[0]", and "" for "sites".
func parentKey(key string) string {
	end := strings.LastIndexAny(key, ".[")
	if end < 0 {
		return ""
	}
	return key[:end]
}

// Finish merges the results of forwardauth.Validate into the report. It returns the errors if there are any, and
// otherwise the warnings, sorted by line.
func (r *Report) Finish(warnings forwardauth.Problems, invalid error) ([]string, error) {
	problems, ok := errors.AsType[forwardauth.Problems](invalid)
	if !ok && invalid != nil {
		return nil, invalid
	}
	if lines := r.format(r.errors, problems); len(lines) > 0 {
		if len(lines) > maxErrors {
			lines = append(lines[:maxErrors], fmt.Sprintf("and %d more errors", len(lines)-maxErrors))
		}
		return nil, errors.New(strings.Join(lines, "\n"))
	}
	return r.format(nil, warnings), nil
}

func (r *Report) format(all []locatedProblem, more forwardauth.Problems) []string {
	for _, problem := range more {
		if found, suppressed := r.locate(problem); !suppressed {
			all = append(all, found)
		}
	}
	slices.SortStableFunc(all, func(a, b locatedProblem) int {
		return cmp.Or(strings.Compare(a.File, b.File), a.Line-b.Line, strings.Compare(a.Key, b.Key))
	})
	lines := make([]string, len(all))
	for i, problem := range all {
		lines[i] = problem.String()
	}
	return lines
}
