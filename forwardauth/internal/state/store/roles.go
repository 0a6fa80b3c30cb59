package store

// FormerRole is the kind of membership that is left of a role which has left
// the config file. It gives nothing, and deny rules still see it.
const FormerRole = "former-role"

// holdsRole selects a role's bindings, everywhere and within teams, by the role and the kind.
const holdsRole = "kind = $2 AND (name = $1 OR substr(name, 1, length($1) + 1) = $1 || '@')"

// UnbindRole takes a role, as one kind, from everyone.
func (tx *Tx) UnbindRole(role, kind string) error { return tx.dropMemberships(holdsRole, role, kind) }

// RebindRole turns a role's holders into former holders, or back.
func (tx *Tx) RebindRole(role, from, to string) error {
	err := tx.exec(`INSERT INTO postern_memberships (user_id, kind, name, source)
		SELECT user_id, CAST($3 AS TEXT), name, source FROM postern_memberships WHERE `+holdsRole+" ON CONFLICT DO NOTHING", role, from, to)
	if err != nil {
		return err
	}
	return tx.UnbindRole(role, from)
}
