// Package userfile reads files of users for import: CSV, htpasswd and Authelia's users file. [Writer] exports CSV that
// reads back unchanged.
//
// [Read] detects the format and the encoding from the content. It validates the syntax and the password hashes, and
// checks for duplicate names. Package directory validates the names, email addresses and roles themselves.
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

// Row is one user. A field is empty if the file does not set it. The lists are sorted and have no duplicates.
type Row struct {
	Line         int
	Name         string
	Email        string
	DisplayName  string
	PasswordHash string // as it is stored
	Groups       []string
	Orgs         []string
	Roles        []string
	Disabled     bool
	Service      bool
}

// Problem is an error in a file. Any problem stops the whole import. Its message never contains a password or a hash.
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

// File is the result of reading a file.
type File struct {
	Format   string // "CSV", "htpasswd" or "Authelia"
	Rows     []Row  // those without a problem
	Problems []Problem
	Ignored  []string // columns or keys that were not read
}

// Read parses a whole file. It continues after a problem where it can, so that all problems are reported at once.
func Read(content []byte) File {
	r := parser{lineOf: map[string]int{}}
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

// firstLine returns the first line that is neither empty nor a comment.
func firstLine(text string) string {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			return line
		}
	}
	return ""
}

// parser collects the rows and problems of a file in any format.
type parser struct {
	File
	lineOf      map[string]int // by folded name
	entries     int
	memberships int
}

func (r *parser) fail(line int, format string, args ...any) {
	r.Problems = append(r.Problems, Problem{Line: line, Message: fmt.Sprintf(format, args...)})
}

func (r *parser) ignore(what string) {
	what = plaintext.Clean(what, 80)
	if len(r.Ignored) < maxIgnored && !slices.Contains(r.Ignored, what) {
		r.Ignored = append(r.Ignored, what)
	}
}

// addRow adds the row that read returns, or records its problem. It returns false when the file exceeds a limit and
// parsing must stop.
func (r *parser) addRow(line int, read func() (Row, error)) bool {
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
		row.Line = line
		row.Groups = sortedUnique(row.Groups)
		row.Orgs = sortedUnique(row.Orgs)
		row.Roles = sortedUnique(row.Roles)
		r.Rows = append(r.Rows, row)
	}
	return true
}

func sortedUnique(names []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(names)))
}
