package store

import (
	"encoding/json"
	"fmt"
)

// The kinds of definition.
const (
	SiteDefinition = "site"
	RoleDefinition = "role"
	AppDefinition  = "app"
)

// Rules is the subject of a change to sites, roles or apps.
const Rules = "*rules"

// maxNamedUsers is how many users the end of one name may outdate singly.
const maxNamedUsers = 100

// changedHolders comes before the end of a team, a role or an app. It outdates the
// users of the rows that will go or, if they are many, everyone.
func (tx *Tx) changedHolders(table, condition string, args ...any) error {
	tx.Needs(Whole)
	tx.Changed(Rules)
	ids, err := column[string](tx.Reader, fmt.Sprintf("SELECT user_id FROM %s WHERE %s LIMIT %d", table, condition, maxNamedUsers+1), args...)
	if len(ids) > maxNamedUsers {
		ids = []string{Everything}
	}
	for _, id := range ids {
		tx.Changed(id)
	}
	return err
}

// Definition is a site, a role or an app that an admin made, as JSON.
type Definition struct {
	Kind, Name, Body string
}

var definitions = table[Definition]{name: "postern_definitions", columns: "kind, name, body", key: 2, fields: func(d *Definition) []any {
	return []any{&d.Kind, &d.Name, &d.Body}
}}

// All lists them all.
func (r DefinitionReader) All() ([]*Definition, error) {
	return definitions.all(r.reader, "ORDER BY kind, name")
}

// Read reads one into body.
func (r DefinitionReader) Read(kind, name string, body any) error {
	found, err := definitions.one(r.reader, "WHERE kind = $1 AND name = $2", kind, name)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(found.Body), body)
}

// Count counts those of one kind.
func (r DefinitionReader) Count(kind string) (int, error) {
	return value[int](r.reader, "SELECT count(*) FROM postern_definitions WHERE kind = $1", kind)
}

// Save writes one.
func (w DefinitionWriter) Save(kind, name string, body any) error {
	w.tx.Needs(Whole)
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.tx.Changed(Rules)
	return definitions.put(w.tx, &Definition{Kind: kind, Name: name, Body: string(encoded)})
}

// Delete removes one.
func (w DefinitionWriter) Delete(kind, name string) error {
	w.tx.Needs(Whole)
	w.tx.Changed(Rules)
	return w.tx.exec("DELETE FROM postern_definitions WHERE kind = $1 AND name = $2", kind, name)
}
