package config

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// report gathers what is found while vetting.
type report struct {
	problems, warnings Problems
}

func (r *report) err() error {
	if len(r.problems) == 0 {
		return nil
	}
	return r.problems
}

// at is a place in the config to report on.
type at struct {
	*report
	path string
}

func (a at) key(name string) at {
	return at{report: a.report, path: strings.TrimPrefix(a.path+"."+name, ".")}
}

func (a at) index(i int) at { return at{report: a.report, path: fmt.Sprintf("%s[%d]", a.path, i)} }

func (a at) fail(format string, args ...any) {
	a.problems = append(a.problems, Problem{Key: a.path, Message: fmt.Sprintf(format, args...)})
}

func (a at) warn(format string, args ...any) {
	a.warnings = append(a.warnings, Problem{Key: a.path, Message: fmt.Sprintf(format, args...)})
}

// check reports err, if there is one, against the value that caused it.
func (a at) check(value string, err error) bool {
	switch {
	case err == nil:
		return true
	case value == "":
		a.fail("is missing: %v", err)
	default:
		a.fail("%q will not do: %v", value, err)
	}
	return false
}

func (a at) each(values []string, vet func(string) error) {
	a.limit(len(values), maxListLength)
	for i, value := range values {
		a.index(i).check(value, vet(value))
	}
}

func (a at) require(value, fix string) {
	if value == "" {
		a.fail("is missing: %s", fix)
	}
}

func (a at) limit(count, most int) {
	if count > most {
		a.fail("has %d entries: keep it to %d", count, most)
	}
}

// choice vets *value, which defaults to the first option.
func (a at) choice(value *string, options ...string) {
	if *value == "" {
		*value = options[0]
	}
	i := slices.IndexFunc(options, func(option string) bool { return strings.EqualFold(option, *value) })
	if i < 0 {
		a.fail("%q is not known: write one of %s", *value, strings.Join(options, ", "))
		return
	}
	*value = options[i]
}

// duration vets a length of time that cannot be off.
func (a at) duration(value *Duration, fallback time.Duration) {
	if *value < 0 {
		a.fail("cannot be off: write a duration such as %s", Duration(fallback))
	}
	a.optionalDuration(value, Duration(fallback))
}

func (a at) optionalDuration(value *Duration, fallback Duration) {
	if *value == 0 {
		*value = fallback
	}
	if *value > 0 && value.Value() < time.Second {
		a.fail("is too short: write at least 1s")
	}
}

// unique reports a name that was seen before.
func (a at) unique(seen map[string]bool, name, fix string) {
	if name != "" && seen[name] {
		a.fail("%q is listed twice: %s", name, fix)
	}
	seen[name] = true
}

// checkURL is weburl.Parse for a value that may be left out.
func checkURL(text string) error {
	if text == "" {
		return nil
	}
	_, err := weburl.Parse(text)
	return err
}
