package store

import (
	"database/sql"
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

var teams = table[Team]{name: "postern_teams", columns: "kind, name, description, provider", key: 2, fields: func(t *Team) []any {
	return []any{&t.Kind, &t.Name, &t.Description, &t.Provider}
}}

// ByName finds a group or an organisation.
func (r TeamReader) ByName(kind, name string) (*Team, error) {
	return teams.one(r.reader, "WHERE kind = $1 AND name = $2", kind, name)
}

// ExistingNames returns those of some users' folded names, or of some teams' names, that exist.
func (r TeamReader) ExistingNames(kind string, names []string) (found []string, err error) {
	for batch := range slices.Chunk(names, 500) {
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
		some, err := column[string](r.reader, query, args...)
		if err != nil {
			return nil, err
		}
		found = append(found, some...)
	}
	return found, nil
}

// Save writes a team.
func (w TeamWriter) Save(team *Team) error { return teams.put(w.tx, team) }

// EmptyFromProviders lists the teams that a provider named, and that have no member and no description.
func (r TeamReader) EmptyFromProviders() ([]*Team, error) {
	return teams.all(r.reader, `WHERE provider <> '' AND description = '' AND NOT EXISTS (
		SELECT 1 FROM postern_memberships m WHERE m.kind = postern_teams.kind AND m.name = postern_teams.name) ORDER BY kind, name`)
}

// OfProvider lists the teams that a provider named.
func (r TeamReader) OfProvider(provider string) ([]*Team, error) {
	return teams.all(r.reader, "WHERE provider = $1 ORDER BY kind, name", provider)
}

// NamedByProvider returns those of some groups that a provider named.
func (r TeamReader) NamedByProvider(provider string, groups []string) ([]string, error) {
	return r.reader.among("SELECT name FROM postern_teams WHERE provider = $1 AND kind = 'group' AND name IN (ROWS)", groups, provider)
}

// HasOtherMembers reports whether anyone is in a team by another's word than one provider's.
func (r TeamReader) HasOtherMembers(team *Team, provider string) (bool, error) {
	const query = "SELECT EXISTS (SELECT 1 FROM postern_memberships WHERE kind = $1 AND name = $2 AND provider <> $3)"
	return value[bool](r.reader, query, team.Kind, team.Name, provider)
}

// boundWithin selects the roles that are bound within a team, by the ending "@KIND:NAME".
const boundWithin = "kind IN ('role', 'former-role') AND name = replace(name, $1, '') || $1"

// Delete removes a team, its memberships and the roles bound within it.
func (w TeamWriter) Delete(kind, name string) error {
	if err := w.tx.dropMemberships("kind = $2 AND name = $3 OR "+boundWithin, "@"+kind+":"+name, kind, name); err != nil {
		return err
	}
	return w.DeleteEmpty(kind, name)
}

// DeleteEmpty removes a team that has no members. It is much quicker, since it does not look through everyone's roles.
func (w TeamWriter) DeleteEmpty(kind, name string) error {
	w.tx.Needs(Whole)
	return w.tx.exec("DELETE FROM postern_teams WHERE kind = $1 AND name = $2", kind, name)
}

func (tx *Tx) dropMemberships(condition string, args ...any) error {
	if err := tx.outdateMembers(condition, args...); err != nil {
		return err
	}
	return tx.exec("DELETE FROM postern_memberships WHERE "+condition, args...)
}

// outdateMembers comes before a change to the memberships selected. Caches and verifiers drop what they hold of their users.
func (tx *Tx) outdateMembers(condition string, args ...any) error {
	if err := tx.changedHolders("postern_memberships", condition, args...); err != nil {
		return err
	}
	affected := "id IN (SELECT user_id FROM postern_memberships WHERE " + condition + ")"
	if err := tx.exec("UPDATE postern_users SET version = version + 1 WHERE "+affected, args...); err != nil {
		return err
	}
	return tx.outdateCookies(affected, args...)
}

// outdateCookies tells verifiers the present version of the users selected.
func (tx *Tx) outdateCookies(condition string, args ...any) error {
	signedIn := " FROM postern_users WHERE " + condition + " AND EXISTS (SELECT 1 FROM postern_sessions s WHERE s.user_id = postern_users.id AND s.app = '')"
	var count int
	// This may take as long as the writes around it, which is longer than a read may.
	err := eachRow(tx.ctx, tx.db, "SELECT count(*)"+signedIn, args, func(rows *sql.Rows) error { return rows.Scan(&count) })
	if err != nil || count == 0 {
		return err
	}
	return tx.number("revocations", count, "INSERT INTO postern_revocations ("+revocations.columns+") SELECT "+counted("revocations")+
		" + 1 - row_number() OVER (), id, '', version, (SELECT max(expires_at) FROM postern_sessions s WHERE s.user_id = postern_users.id AND s.app = '')"+signedIn, args)
}
