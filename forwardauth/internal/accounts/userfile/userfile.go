// Package userfile reads the files in which people bring their users: CSV, htpasswd
// and Authelia's users file. It writes CSV that it reads back the same.
//
// [Read] tells the format and the encoding from the content. It vets the syntax and
// the password hashes, and that no name comes twice. Whether a name, an address or a
// role will do is for the directory to say.
package userfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// Limits on a file.
const (
	MaxSize = 64 << 20 // bytes
	MaxRows = 200_000

	maxMemberships = 1_000_000 // of all rows together
	maxFields      = 500       // of one row
	maxIgnored     = 50
)

// Row is one user. An empty field is one of which the file says nothing.
type Row struct {
	Line                     int
	Name, Email, DisplayName string
	PasswordHash             string   // as it is stored
	Groups, Orgs, Roles      []string // sorted, each once
	Disabled, Service        bool
}

// Problem is a reason to import nothing. It never holds a password or a hash.
type Problem struct {
	Line    int // 0 for the file as a whole
	Message string
}

func (p Problem) String() string {
	if p.Line == 0 {
		return p.Message
	}
	return fmt.Sprintf("line %d: %s", p.Line, p.Message)
}

// File is what was found in a file.
type File struct {
	Format   string // "CSV", "htpasswd" or "Authelia"
	Rows     []Row  // those without a problem
	Problems []Problem
	Ignored  []string // columns or keys that were not read
}

// Read reads a whole file, and goes on after a problem where it can.
func Read(content []byte) File {
	r := reading{lineOf: map[string]int{}}
	text, problem := decode(content)
	if problem != nil {
		return File{Problems: []Problem{*problem}}
	}
	first := firstLine(text)
	if isHtpasswd(first) {
		r.readHtpasswd(text)
	} else if isAuthelia(first, text) {
		r.readAuthelia(text)
	} else if table := findTable(text); table != nil {
		r.readCSV(table)
	} else if name, _, found := strings.Cut(first, ":"); found && !strings.ContainsAny(name, " \t,;{\"") {
		r.readHtpasswd(text) // to say what is wrong with its hashes
	} else {
		r.fail(0, "This is not an htpasswd file or Authelia's users file, nor CSV with a header such as \"name,email,groups\".")
	}
	return r.File
}

// firstLine returns the first that is neither empty nor a comment.
func firstLine(text string) string {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			return line
		}
	}
	return ""
}

// reading gathers the rows of any format.
type reading struct {
	File
	lineOf      map[string]int // by folded name
	entries     int
	memberships int
}

func (r *reading) fail(line int, format string, args ...any) {
	r.Problems = append(r.Problems, Problem{Line: line, Message: fmt.Sprintf(format, args...)})
}

func (r *reading) ignore(what string) {
	what = plaintext.Clean(what, 80)
	if len(r.Ignored) < maxIgnored && !slices.Contains(r.Ignored, what) {
		r.Ignored = append(r.Ignored, what)
	}
}

// take adds the row that read returns, unless read or the row has a problem. It
// reports whether there is room for more.
func (r *reading) take(line int, read func() (Row, error)) bool {
	r.entries++
	if r.entries > MaxRows {
		r.fail(line, "A file can hold at most %d users. Split it.", MaxRows)
		return false
	}
	row, err := read()
	r.memberships += len(row.Groups) + len(row.Orgs) + len(row.Roles)
	if r.memberships > maxMemberships {
		r.fail(line, "A file can hold at most %d memberships. Split it.", maxMemberships)
		return false
	}
	if err == nil && row.PasswordHash != "" {
		row.PasswordHash, err = password.Import(row.PasswordHash)
	}
	key := policy.Fold(row.Name)
	earlier, repeated := r.lineOf[key]
	if !repeated {
		r.lineOf[key] = line
	}
	switch {
	case err != nil:
		r.fail(line, "%v", err)
	case row.Name == "":
		r.fail(line, "The user name is missing.")
	case repeated:
		r.fail(line, "The user %.80q is on line %d too.", row.Name, earlier)
	default:
		row.Line, row.Groups, row.Orgs, row.Roles = line, tidy(row.Groups), tidy(row.Orgs), tidy(row.Roles)
		r.Rows = append(r.Rows, row)
	}
	return true
}

func tidy(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }
