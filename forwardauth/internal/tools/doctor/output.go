package doctor

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

type level string

const (
	ok   level = "ok"
	skip level = "skip" // the doctor cannot tell
	warn level = "warn" // it may be meant
	fail level = "FAIL"
)

const maxLine = 1000

// section is the checks of one thing.
type section struct {
	title string
	lines []line
}

type line struct {
	level            level
	check, text, fix string
}

func (s *section) add(result level, check, text, fix string) {
	s.lines = append(s.lines, line{level: result, check: check, text: text, fix: fix})
}

// printer keeps each check to one line, whatever a server put into it.
type printer struct {
	out    io.Writer
	counts map[level]int
	err    error
}

func (p *printer) print(s *section) {
	if len(s.lines) == 0 {
		return
	}
	if p.counts == nil {
		p.counts = map[level]int{}
	}
	text := plaintext.Clean(s.title, maxLine) + "\n"
	for _, l := range s.lines {
		p.counts[l.level]++
		if l.fix != "" && l.level != skip {
			l.fix = "Fix: " + l.fix
		}
		text += fmt.Sprintf(
			"  %-4s  %-12s %s\n",
			l.level,
			l.check,
			strings.TrimSpace(plaintext.Clean(l.text, maxLine)+" "+plaintext.Clean(l.fix, maxLine)),
		)
	}
	_, err := fmt.Fprintln(p.out, text)
	p.err = cmp.Or(p.err, err)
}

func (p *printer) finish() (healthy bool, err error) {
	_, err = fmt.Fprintf(
		p.out,
		"%d ok, %d failed, %d to look at (warn), %d not known (skip).\n",
		p.counts[ok],
		p.counts[fail],
		p.counts[warn],
		p.counts[skip],
	)
	return p.counts[fail] == 0, cmp.Or(p.err, err)
}

// some spells the start of a list.
func some(items []string) string {
	const most = 10
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	if last := len(items) - 1; last > 0 {
		return strings.Join(items[:last], ", ") + " and " + items[last]
	}
	return strings.Join(items, "")
}

// sentence ends an error's text.
func sentence(err error) string { return strings.TrimRight(err.Error(), ". \n") + "." }
