package store

import (
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// Team is a group or an organisation.
type Team struct {
	Kind        string // policy.Group or policy.Org
	Name        string
	Description string
	Provider    string // the provider that first named it, or "" for an admin
}

var teams = table[Team]{
	name:    "postern_teams",
	columns: "kind, name, description, provider",
	key:     2,
	fields: func(t *Team) []any {
		return []any{&t.Kind, &t.Name, &t.Description, &t.Provider}
	},
}

// boundWithin selects the roles that are bound within a team. Their names end in $1, which is "@KIND:NAME".
const boundWithin = "kind IN ('role', 'former-role') AND name = replace(name, $1, '') || $1"

// TeamReader reads groups and organisations.
type TeamReader struct {
	reader *Reader
}

// Teams returns the reader of groups and organisations.
func (r *Reader) Teams() TeamReader {
	return TeamReader{reader: r}
}

// ByName finds a group or an organisation.
func (r TeamReader) ByName(kind, name string) (*Team, error) {
	return teams.one(r.reader, "WHERE kind = $1 AND name = $2", kind, name)
}

// ExistingNames returns the names that exist for a kind of team. For the kind [policy.User], it looks up folded user names.
func (r TeamReader) ExistingNames(kind string, names []string) ([]string, error) {
	var found []string
	for batch := range slices.Chunk(names, bulkRows) {
		query := "SELECT name_key FROM postern_users WHERE name_key"
		args := []any{}
		if kind != policy.User {
			query = "SELECT name FROM postern_teams WHERE kind = $1 AND name"
			args = []any{kind}
		}
		query += " IN (" + placeholders(len(args)+1, len(batch)) + ")"
		for _, name := range batch {
			args = append(args, name)
		}
		existing, err := column[string](r.reader, query, args...)
		if err != nil {
			return nil, err
		}
		found = append(found, existing...)
	}
	return found, nil
}

// EmptyFromProviders lists the teams that a provider named, and that have no member and no description.
func (r TeamReader) EmptyFromProviders() ([]*Team, error) {
	return teams.all(r.reader, `WHERE provider <> '' AND description = '' AND NOT EXISTS (
		SELECT 1 FROM postern_memberships m WHERE m.kind = postern_teams.kind AND m.name = postern_teams.name) ORDER BY kind, name`)
}

// OfProvider lists the teams that a provider named.
func (r TeamReader) OfProvider(provider string) ([]*Team, error) {
	return teams.all(r.reader, "WHERE provider = $1 ORDER BY kind, name", provider)
}

// NamedByProvider returns the names in groups of the groups that a provider created.
func (r TeamReader) NamedByProvider(provider string, groups []string) ([]string, error) {
	return r.reader.selectAmong("SELECT name FROM postern_teams WHERE provider = $1 AND kind = 'group' AND name IN (ROWS)", groups, provider)
}

// HasOtherMembers reports whether a team has any membership that did not come from this provider.
func (r TeamReader) HasOtherMembers(team *Team, provider string) (bool, error) {
	const query = "SELECT EXISTS (SELECT 1 FROM postern_memberships WHERE kind = $1 AND name = $2 AND provider <> $3)"
	return value[bool](r.reader, query, team.Kind, team.Name, provider)
}

// TeamWriter reads and changes groups and organisations.
type TeamWriter struct {
	TeamReader
	tx *Tx
}

// Teams returns the writer of groups and organisations.
func (tx *Tx) Teams() TeamWriter {
	return TeamWriter{TeamReader: tx.Reader.Teams(), tx: tx}
}

// Save writes a team.
func (w TeamWriter) Save(team *Team) error {
	return teams.put(w.tx, team)
}

// Delete removes a team, its memberships and the roles bound within it.
func (w TeamWriter) Delete(kind, name string) error {
	if err := w.tx.deleteMemberships("kind = $2 AND name = $3 OR "+boundWithin, "@"+kind+":"+name, kind, name); err != nil {
		return err
	}
	return w.DeleteEmpty(kind, name)
}

// DeleteEmpty removes a team that has no members. It is much quicker, since it does not look through everyone's roles.
func (w TeamWriter) DeleteEmpty(kind, name string) error {
	w.tx.RequireScope(GlobalScope)
	return w.tx.exec("DELETE FROM postern_teams WHERE kind = $1 AND name = $2", kind, name)
}
