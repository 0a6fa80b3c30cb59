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

// isAuthelia reports whether a file is YAML or JSON with the key "users". first is its first line of content.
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

// readAuthelia reads Authelia's users file with the YAML library that Authelia uses. The library that reads Postern's
// config cannot be used here, because its time and memory grow with the square of the number of users.
//
// It walks the nodes itself. Decoding them into a map would lose the line numbers, and compare every name with every
// other.
func (r *parser) readAuthelia(text string) {
	r.Format = "Authelia"
	var document, next yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&document); err != nil {
		r.failYAML(err)
		return
	}
	err := decoder.Decode(&next)
	switch {
	case errors.Is(err, io.EOF):
	// There is only one document.
	case err != nil:
		r.failYAML(err)
		return
	case next.Content[0].ShortTag() != "!!null":
		r.fail(next.Line, "A second YAML document begins here. Import each by itself.")
	}
	top, err := fieldsOf(document.Content[0])
	const expected = `Authelia's file has one key "users", and under it each user by name.`
	if err != nil {
		r.fail(0, expected)
		return
	}
	users := top["users"]
	if users.Kind != yaml.MappingNode {
		r.fail(users.Line, expected)
		return
	}
	for pair := range slices.Chunk(users.Content, 2) {
		if !r.addRow(pair[0].Line, func() (Row, error) { return r.autheliaRow(pair[0], pair[1]) }) {
			return
		}
	}
}

func (r *parser) failYAML(err error) {
	line := 0
	reason := strings.TrimPrefix(err.Error(), "yaml: ")
	_, scanErr := fmt.Sscanf(reason, "line %d:", &line)
	hasLine := scanErr == nil
	if hasLine {
		_, reason, _ = strings.Cut(reason, ": ")
	}
	// Drop any quoted text. The name of an unknown anchor may be a password that begins with "*".
	reason, _, _ = strings.Cut(reason, " '")
	r.fail(line, "This is not valid YAML: %s.", plaintext.Clean(reason, 200))
}

// fieldsOf decodes a mapping of at most maxFields entries, including those merged in with "<<".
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

func (r *parser) autheliaRow(name, entry *yaml.Node) (row Row, err error) {
	if name.ShortTag() == "!!merge" || name.Kind != yaml.ScalarNode {
		return row, refusal.Invalid("Write the user's name out.")
	}
	row.Name = name.Value
	fields, err := fieldsOf(entry)
	if err != nil {
		return row, err
	}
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
	row.PasswordHash = strings.TrimSpace(row.PasswordHash)
	row.Email = strings.TrimSpace(row.Email)
	row.DisplayName = strings.TrimSpace(row.DisplayName)
	return row, nil
}
