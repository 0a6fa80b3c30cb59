package configtree

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth"
)

// maxErrors is how many are listed: one mistake in an anchor repeats at each alias.
const maxErrors = 100

// Report gathers a config's errors, each with its line.
type Report struct {
	positions map[string]Position
	excused   map[string]bool
	errors    []located
	nodes     int
}

type located struct {
	Position
	forwardauth.Problem
}

func (l located) String() string {
	return fmt.Sprintf("%s:%d: %s", l.File, l.Line, strings.TrimPrefix(l.Problem.String(), ": "))
}

func (r *Report) fail(at Position, path, format string, args ...any) {
	r.errors = append(r.errors, located{Position: at, Problem: forwardauth.Problem{Key: path, Message: fmt.Sprintf(format, args...)}})
	r.Excuse(path)
}

// Excuse passes over whatever else is found wrong with a key, or beneath it.
func (r *Report) Excuse(key string) { r.excused[key] = true }

// locate finds the line of a key or, if it is missing, of what should hold it.
func (r *Report) locate(problem forwardauth.Problem) (found located, excused bool) {
	found.Problem = problem
	for key := problem.Key; ; key = key[:max(strings.LastIndexAny(key, ".["), 0)] {
		if at, known := r.positions[key]; known && found.Line == 0 {
			found.Position = at
		}
		excused = excused || r.excused[key]
		if key == "" {
			return found, excused
		}
	}
}

// Conclude adds what forwardauth.Validate found, and returns the warnings and
// the errors, in the order of their lines.
func (r *Report) Conclude(warnings forwardauth.Problems, invalid error) ([]string, error) {
	problems, ok := errors.AsType[forwardauth.Problems](invalid)
	if !ok && invalid != nil {
		return nil, invalid
	}
	if lines := r.spell(r.errors, problems); len(lines) > 0 {
		if len(lines) > maxErrors {
			lines = append(lines[:maxErrors], fmt.Sprintf("and %d more errors", len(lines)-maxErrors))
		}
		return nil, errors.New(strings.Join(lines, "\n"))
	}
	return r.spell(nil, warnings), nil
}

func (r *Report) spell(all []located, more forwardauth.Problems) []string {
	for _, problem := range more {
		if found, excused := r.locate(problem); !excused {
			all = append(all, found)
		}
	}
	slices.SortStableFunc(all, func(a, b located) int {
		return cmp.Or(strings.Compare(a.File, b.File), a.Line-b.Line, strings.Compare(a.Key, b.Key))
	})
	lines := make([]string, len(all))
	for i, one := range all {
		lines[i] = one.String()
	}
	return lines
}
