package userfile

import (
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

func isHtpasswd(line string) bool {
	name, hash, _ := strings.Cut(line, ":")
	return !strings.ContainsAny(name, ",;\t") && strings.HasPrefix(hash, "$")
}

// readHtpasswd reads lines of NAME:HASH. It ignores the third field that nginx and Tinyauth allow.
func (r *parser) readHtpasswd(text string) {
	r.Format = "htpasswd"
	number := 0
	for line := range strings.Lines(text) {
		number++
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		if !r.addRow(number, func() (Row, error) { return r.htpasswdRow(line) }) {
			return
		}
	}
}

func (r *parser) htpasswdRow(line string) (Row, error) {
	name, rest, found := strings.Cut(line, ":")
	hash, more, _ := strings.Cut(rest, ":")
	switch {
	case !found:
		return Row{}, refusal.Invalid("A line of an htpasswd file is NAME:HASH.")
	case strings.HasPrefix(more, "$") || strings.Contains(more, ":$"):
		return Row{}, refusal.Invalid("Put each user on a line of their own.")
	case more != "":
		r.ignore("what follows the hash (a comment, or Tinyauth's TOTP secret)")
	}
	hash = strings.TrimSpace(hash)
	// Compose files escape "$" by doubling it.
	if strings.HasPrefix(hash, "$$") {
		hash = strings.ReplaceAll(hash, "$$", "$")
	}
	return Row{Name: strings.TrimSpace(name), PasswordHash: hash}, nil
}
