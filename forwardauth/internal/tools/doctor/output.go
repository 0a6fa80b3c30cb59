package doctor

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

// level is the result of one check.
type level string

const (
	ok   level = "ok"
	skip level = "skip" // the doctor cannot tell
	warn level = "warn" // it looks wrong, but may be intended
	fail level = "FAIL"
)

// maxLineLength limits each printed text, since it may quote a server's response.
const maxLineLength = 1000

// section holds the results of the checks on one subject, such as a site.
type section struct {
	title string
	lines []line
}

type line struct {
	level level
	check string // the name of the check
	text  string // what the check found
	fix   string // what to do about it; may be empty
}

func (s *section) add(result level, check, text, fix string) {
	s.lines = append(s.lines, line{level: result, check: check, text: text, fix: fix})
}

// hasResult reports whether the section has a line for a check, other than a skip.
func (s *section) hasResult(check string) bool {
	return slices.ContainsFunc(s.lines, func(l line) bool { return l.check == check && l.level != skip })
}

// printer writes sections and counts their results. It prints each result on one line, whatever characters a server
// put into its text.
type printer struct {
	out    io.Writer
	counts map[level]int
	err    error // the first write error
}

func newPrinter(out io.Writer) *printer {
	return &printer{out: out, counts: map[level]int{}}
}

func (p *printer) print(s *section) {
	if len(s.lines) == 0 {
		return
	}
	output := plaintext.Clean(s.title, maxLineLength) + "\n"
	for _, l := range s.lines {
		p.counts[l.level]++
		fix := l.fix
		if fix != "" && l.level != skip {
			fix = "Fix: " + fix
		}
		message := strings.TrimSpace(plaintext.Clean(l.text, maxLineLength) + " " + plaintext.Clean(fix, maxLineLength))
		output += fmt.Sprintf("  %-4s  %-12s %s\n", l.level, l.check, message)
	}
	p.write(output + "\n")
}

// finish prints the totals, and reports whether no check failed.
func (p *printer) finish() (healthy bool, err error) {
	const format = "%d ok, %d failed, %d to look at (warn), %d not known (skip).\n"
	p.write(fmt.Sprintf(format, p.counts[ok], p.counts[fail], p.counts[warn], p.counts[skip]))
	return p.counts[fail] == 0, p.err
}

func (p *printer) write(text string) {
	if p.err != nil {
		return
	}
	_, p.err = io.WriteString(p.out, text)
}

// listItems joins items for use in a sentence. It names at most ten, and counts the rest.
func listItems(items []string) string {
	const maxNamed = 10
	if len(items) > maxNamed {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxNamed], ", "), len(items)-maxNamed)
	}
	if last := len(items) - 1; last > 0 {
		return strings.Join(items[:last], ", ") + " and " + items[last]
	}
	return strings.Join(items, "")
}

// sentence returns the text of an error with exactly one full stop at its end.
func sentence(err error) string {
	return strings.TrimRight(err.Error(), ". \n") + "."
}

// unique returns items without duplicates, in their original order.
func unique(items []string) []string {
	var kept []string
	for _, item := range items {
		if !slices.Contains(kept, item) {
			kept = append(kept, item)
		}
	}
	return kept
}
