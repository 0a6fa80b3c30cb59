package userfile

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// isAuthelia looks for the key "users", in YAML or in JSON.
func isAuthelia(first, text string) bool {
	if !strings.Contains(first, ":") && !strings.ContainsAny(first, "{%") && !strings.HasPrefix(first, "---") {
		return false
	}
	for line := range strings.Lines(text) {
		if key, _, found := strings.Cut(line, ":"); found && strings.Trim(key, "{ \t\"'") == "users" {
			return true
		}
	}
	return false
}

// readAuthelia reads with the parser that Authelia uses, and walks the users itself:
// decoding them as a map would lose their lines, and compare each name with every other.
func (r *reading) readAuthelia(text string) {
	r.Format = "Authelia"
	var document, next yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&document); err != nil {
		r.failYAML(err)
		return
	}
	if err := decoder.Decode(&next); err != nil && !errors.Is(err, io.EOF) {
		r.failYAML(err)
		return
	} else if err == nil && next.Content[0].ShortTag() != "!!null" {
		r.fail(next.Line, "A second YAML document begins here. Import each by itself.")
	}
	top, err := fieldsOf(document.Content[0])
	users := top["users"]
	if err != nil || users.Kind != yaml.MappingNode {
		r.fail(users.Line, `Authelia's file has one key "users", and under it each user by name.`)
		return
	}
	for pair := range slices.Chunk(users.Content, 2) {
		if !r.take(pair[0].Line, func() (Row, error) { return r.autheliaRow(pair[0], pair[1]) }) {
			return
		}
	}
}

func (r *reading) failYAML(err error) {
	line := 0
	why := strings.TrimPrefix(err.Error(), "yaml: ")
	if _, err := fmt.Sscanf(why, "line %d:", &line); err == nil {
		_, why, _ = strings.Cut(why, ": ")
	}
	why, _, _ = strings.Cut(why, " '") // an unknown anchor may be a password that begins with "*"
	r.fail(line, "This is not valid YAML: %s.", plaintext.Clean(why, 200))
}

// fieldsOf reads a small mapping, with what it merges in.
func fieldsOf(node *yaml.Node) (fields map[string]yaml.Node, err error) {
	if node.Alias != nil {
		node = node.Alias
	}
	// The parser's own error would quote the value.
	if len(node.Content) > 2*maxFields || node.Decode(&fields) != nil {
		return nil, refusal.Invalid(`A user has keys such as "password" and "email", each once.`)
	}
	return fields, nil
}

func (r *reading) autheliaRow(name, entry *yaml.Node) (row Row, err error) {
	if name.ShortTag() == "!!merge" || name.Kind != yaml.ScalarNode {
		return row, refusal.Invalid("Write the user's name out.")
	}
	row.Name = name.Value
	fields, err := fieldsOf(entry)
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		var into any
		kind := "text"
		switch key {
		case "password":
			into = &row.PasswordHash
		case "email":
			into = &row.Email
		case "displayname":
			into = &row.DisplayName
		case "groups":
			into = &row.Groups
			kind = "a list of names"
		case "disabled":
			into = &row.Disabled
			kind = "true or false"
		default:
			if resemblesStatus(key) {
				return row, refusal.Invalid(`The key %.40q looks like an account's status. Write "disabled: true", or remove it.`, key)
			}
			r.ignore(key)
			continue
		}
		if value := fields[key]; value.Decode(into) != nil {
			return row, refusal.Invalid("%q, on line %d, must be %s.", key, value.Line, kind)
		}
	}
	row.PasswordHash, row.Email, row.DisplayName = strings.TrimSpace(
		row.PasswordHash,
	), strings.TrimSpace(
		row.Email,
	), strings.TrimSpace(
		row.DisplayName,
	)
	return row, err
}
