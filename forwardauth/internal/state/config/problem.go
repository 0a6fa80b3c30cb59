package config

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// report collects the errors and warnings of a validation.
type report struct {
	problems Problems
	warnings Problems
}

func (r *report) err() error {
	if len(r.problems) == 0 {
		return nil
	}
	return r.problems
}

// location is the key of a setting, such as "sites[0].allow", together with the report to which its problems are
// added.
type location struct {
	*report
	path string
}

func (at location) key(name string) location {
	return location{report: at.report, path: strings.TrimPrefix(at.path+"."+name, ".")}
}

func (at location) index(i int) location {
	return location{report: at.report, path: fmt.Sprintf("%s[%d]", at.path, i)}
}

func (at location) fail(format string, args ...any) {
	at.problems = append(at.problems, Problem{Key: at.path, Message: fmt.Sprintf(format, args...)})
}

func (at location) warn(format string, args ...any) {
	at.warnings = append(at.warnings, Problem{Key: at.path, Message: fmt.Sprintf(format, args...)})
}

// check reports err, if it is not nil, together with the value that caused it. It returns true if there is no error.
func (at location) check(value string, err error) bool {
	switch {
	case err == nil:
		return true
	case value == "":
		at.fail("is missing: %v", err)
	default:
		at.fail("%q will not do: %v", value, err)
	}
	return false
}

// each validates every entry of a list.
func (at location) each(values []string, validate func(string) error) {
	at.limit(len(values), maxListLength)
	for i, value := range values {
		at.index(i).check(value, validate(value))
	}
}

// require reports an empty value.
func (at location) require(value, fix string) {
	if value == "" {
		at.fail("is missing: %s", fix)
	}
}

func (at location) limit(count, most int) {
	if count > most {
		at.fail("has %d entries: keep it to %d", count, most)
	}
}

// choice checks that *value is one of the options, and corrects its case. The first option is the default.
func (at location) choice(value *string, options ...string) {
	if *value == "" {
		*value = options[0]
	}
	i := slices.IndexFunc(options, func(option string) bool { return strings.EqualFold(option, *value) })
	if i < 0 {
		at.fail("%q is not known: write one of %s", *value, strings.Join(options, ", "))
		return
	}
	*value = options[i]
}

// duration fills in the default of a duration that cannot be off, and validates it.
func (at location) duration(value *Duration, fallback time.Duration) {
	if *value < 0 {
		at.fail("cannot be off: write a duration such as %s", Duration(fallback))
	}
	at.optionalDuration(value, Duration(fallback))
}

// optionalDuration fills in the default of a duration that can be off, and validates it.
func (at location) optionalDuration(value *Duration, fallback Duration) {
	if *value == 0 {
		*value = fallback
	}
	if *value > 0 && value.Value() < time.Second {
		at.fail("is too short: write at least 1s")
	}
}

// unique reports a name that is already in seen, and adds it.
func (at location) unique(seen map[string]bool, name, fix string) {
	if name != "" && seen[name] {
		at.fail("%q is listed twice: %s", name, fix)
	}
	seen[name] = true
}

// checkURL validates an optional URL.
func checkURL(text string) error {
	if text == "" {
		return nil
	}
	_, err := weburl.Parse(text)
	return err
}
