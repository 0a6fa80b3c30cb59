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
	Source      string // the provider that first named it, or "" for an admin
}

var teams = table[Team]{"postern_teams", "kind, name, description, source", 2, func(t *Team) []any {
	return []any{&t.Kind, &t.Name, &t.Description, &t.Source}
}}

// Team finds a group or an organisation.
func (r *Reader) Team(kind, name string) (*Team, error) {
	return teams.one(r, "WHERE kind = $1 AND name = $2", kind, name)
}

// ExistingNames returns those of some users' folded names, or of some teams' names, that exist.
func (r *Reader) ExistingNames(kind string, names []string) (found []string, err error) {
	for batch := range slices.Chunk(names, 500) {
		query, args := "SELECT name_key FROM postern_users WHERE name_key", []any{}
		if kind != policy.User {
			query, args = "SELECT name FROM postern_teams WHERE kind = $1 AND name", []any{kind}
		}
		query += " IN (" + placeholders(len(args)+1, len(batch)) + ")"
		for _, name := range batch {
			args = append(args, name)
		}
		some, err := column[string](r, query, args...)
		if err != nil {
			return nil, err
		}
		found = append(found, some...)
	}
	return found, nil
}

// SaveTeam writes a team.
func (tx *Tx) SaveTeam(team *Team) error { return teams.put(tx, team) }

// DeleteTeam removes a team, its memberships and the roles bound within it.
func (tx *Tx) DeleteTeam(kind, name string) error {
	const boundWithin = "kind IN ('role', 'former-role') AND name = replace(name, $1, '') || $1"
	if err := tx.dropMemberships("kind = $2 AND name = $3 OR "+boundWithin, "@"+kind+":"+name, kind, name); err != nil {
		return err
	}
	return tx.exec("DELETE FROM postern_teams WHERE kind = $1 AND name = $2", kind, name)
}

func (tx *Tx) dropMemberships(condition string, args ...any) error {
	if err := tx.changedHolders("postern_memberships", condition, args...); err != nil {
		return err
	}
	affected := "id IN (SELECT user_id FROM postern_memberships WHERE " + condition + ")"
	if err := tx.exec("UPDATE postern_users SET version = version + 1 WHERE "+affected, args...); err != nil {
		return err
	}
	if err := tx.outdateCookies(affected, args...); err != nil {
		return err
	}
	return tx.exec("DELETE FROM postern_memberships WHERE "+condition, args...)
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
