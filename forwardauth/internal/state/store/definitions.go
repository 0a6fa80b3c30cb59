package store

import (
	"encoding/json"
)

// The kinds of definition.
const (
	SiteDefinition = "site"
	RoleDefinition = "role"
	AppDefinition  = "app"
)

// Definition is a site, a role or an app that an admin made, as JSON.
type Definition struct {
	Kind string
	Name string
	Body string
}

var definitions = table[Definition]{
	name:    "postern_definitions",
	columns: "kind, name, body",
	key:     2,
	fields: func(d *Definition) []any {
		return []any{&d.Kind, &d.Name, &d.Body}
	},
}

// DefinitionReader reads stored sites, roles and apps.
type DefinitionReader struct {
	reader *Reader
}

// Definitions returns the reader of stored sites, roles and apps.
func (r *Reader) Definitions() DefinitionReader {
	return DefinitionReader{reader: r}
}

// All lists all definitions, sorted by kind and name.
func (r DefinitionReader) All() ([]*Definition, error) {
	return definitions.all(r.reader, "ORDER BY kind, name")
}

// Read decodes a definition into body.
func (r DefinitionReader) Read(kind, name string, body any) error {
	found, err := definitions.one(r.reader, "WHERE kind = $1 AND name = $2", kind, name)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(found.Body), body)
}

// Count counts the definitions of one kind.
func (r DefinitionReader) Count(kind string) (int, error) {
	return value[int](r.reader, "SELECT count(*) FROM postern_definitions WHERE kind = $1", kind)
}

// DefinitionWriter reads and changes stored sites, roles and apps.
type DefinitionWriter struct {
	DefinitionReader
	tx *Tx
}

// Definitions returns the writer of stored sites, roles and apps.
func (tx *Tx) Definitions() DefinitionWriter {
	return DefinitionWriter{DefinitionReader: tx.Reader.Definitions(), tx: tx}
}

// Save writes a definition, with body encoded as JSON.
func (w DefinitionWriter) Save(kind, name string, body any) error {
	w.tx.RequireScope(GlobalScope)
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.tx.MarkChanged(Rules)
	return definitions.put(w.tx, &Definition{Kind: kind, Name: name, Body: string(encoded)})
}

// Delete removes a definition.
func (w DefinitionWriter) Delete(kind, name string) error {
	w.tx.RequireScope(GlobalScope)
	w.tx.MarkChanged(Rules)
	return w.tx.exec("DELETE FROM postern_definitions WHERE kind = $1 AND name = $2", kind, name)
}
