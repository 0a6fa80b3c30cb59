package store

// Team is a group or an organisation.
type Team struct {
	Kind        string // policy.Group or policy.Org
	Name        string
	Description string
	Source      string // the provider that first named it, or "" for an admin
}

var teams = table[Team]{"teams", "kind, name, description, source", 2, func(t *Team) []any {
	return []any{&t.Kind, &t.Name, &t.Description, &t.Source}
}}

// Team finds a group or an organisation.
func (r *Reader) Team(kind, name string) (*Team, error) {
	return teams.one(r, "WHERE kind = $1 AND name = $2", kind, name)
}

// Teams lists the teams of one kind by name.
func (r *Reader) Teams(kind, search string, page Page) ([]*Team, error) {
	var f filter
	f.and("kind = ?", kind)
	f.andText("name > ?", page.After)
	f.andContains(search, "name")
	return teams.all(r, f.clauses("name", page.Limit), f.args...)
}

// CountMembers counts the users who have a membership.
func (r *Reader) CountMembers(kind, name string) (int, error) {
	return value[int](r, "SELECT count(DISTINCT user_id) FROM memberships WHERE kind = $1 AND name = $2", kind, name)
}

// SaveTeam writes a team.
func (tx *Tx) SaveTeam(team *Team) error { return teams.put(tx, team) }

// DeleteTeam removes a team, its memberships and the roles bound within it.
func (tx *Tx) DeleteTeam(kind, name string) error {
	const boundWithin = "kind = 'role' AND name = replace(name, $1, '') || $1"
	if err := tx.dropMemberships("kind = $2 AND name = $3 OR "+boundWithin, "@"+kind+":"+name, kind, name); err != nil {
		return err
	}
	return tx.exec("DELETE FROM teams WHERE kind = $1 AND name = $2", kind, name)
}

// UnbindRole takes a role from everyone, wherever it is bound.
func (tx *Tx) UnbindRole(role string) error {
	return tx.dropMemberships("kind = 'role' AND (name = $1 OR substr(name, 1, length($1) + 1) = $1 || '@')", role)
}

func (tx *Tx) dropMemberships(condition string, args ...any) error {
	tx.Changed(Everything)
	affected := "id IN (SELECT user_id FROM memberships WHERE " + condition + ")"
	if err := tx.exec("UPDATE users SET version = version + 1 WHERE "+affected, args...); err != nil {
		return err
	}
	if err := tx.outdateCookies(affected, args...); err != nil {
		return err
	}
	return tx.exec("DELETE FROM memberships WHERE "+condition, args...)
}
