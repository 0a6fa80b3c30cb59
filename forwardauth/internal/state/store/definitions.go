package store

import "encoding/json"

// The kinds of definition.
const (
	SiteDefinition = "site"
	RoleDefinition = "role"
	AppDefinition  = "app"
)

// Definition is a site, a role or an app that an admin made, as JSON.
type Definition struct {
	Kind, Name, Body string
}

var definitions = table[Definition]{"definitions", "kind, name, body", 2, func(d *Definition) []any {
	return []any{&d.Kind, &d.Name, &d.Body}
}}

// Definitions lists them all.
func (r *Reader) Definitions() ([]*Definition, error) {
	return definitions.all(r, "ORDER BY kind, name")
}

// Definition reads one into body.
func (r *Reader) Definition(kind, name string, body any) error {
	found, err := definitions.one(r, "WHERE kind = $1 AND name = $2", kind, name)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(found.Body), body)
}

// CountDefinitions counts those of one kind.
func (r *Reader) CountDefinitions(kind string) (int, error) {
	return value[int](r, "SELECT count(*) FROM definitions WHERE kind = $1", kind)
}

// SaveDefinition writes one.
func (tx *Tx) SaveDefinition(kind, name string, body any) error {
	tx.Needs(Whole)
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	tx.Changed(Everything)
	return definitions.put(tx, &Definition{kind, name, string(encoded)})
}

// DeleteDefinition removes one.
func (tx *Tx) DeleteDefinition(kind, name string) error {
	tx.Needs(Whole)
	tx.Changed(Everything)
	return tx.exec("DELETE FROM definitions WHERE kind = $1 AND name = $2", kind, name)
}
