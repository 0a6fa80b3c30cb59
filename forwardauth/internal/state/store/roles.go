package store

import (
	"slices"
	"strings"
)

// FormerRole is the kind of membership that is left of a role which has left
// the config file. It gives nothing, and deny rules still see it.
const FormerRole = "former-role"

// holdsRole selects a role's bindings, everywhere and within teams, by the role and the kind.
const holdsRole = "kind = $2 AND (name = $1 OR substr(name, 1, length($1) + 1) = $1 || '@')"

// HeldRoles lists the roles that anyone holds.
func (r *Reader) HeldRoles() ([]string, error) {
	bindings, err := column[string](r, "SELECT DISTINCT name FROM memberships WHERE kind = 'role'")
	for i, binding := range bindings {
		bindings[i], _, _ = strings.Cut(binding, "@")
	}
	return slices.Compact(slices.Sorted(slices.Values(bindings))), err
}

// CountHolders counts those who have a role anywhere, as policy.Role or as FormerRole.
func (r *Reader) CountHolders(role, kind string) (int, error) {
	return value[int](r, "SELECT count(DISTINCT user_id) FROM memberships WHERE "+holdsRole, role, kind)
}

// UnbindRole takes a role, as one kind, from everyone.
func (tx *Tx) UnbindRole(role, kind string) error { return tx.dropMemberships(holdsRole, role, kind) }

// RebindRole turns a role's holders into former holders, or back.
func (tx *Tx) RebindRole(role, from, to string) error {
	err := tx.exec(`INSERT INTO memberships (user_id, kind, name, source)
		SELECT user_id, CAST($3 AS TEXT), name, source FROM memberships WHERE `+holdsRole+" ON CONFLICT DO NOTHING", role, from, to)
	if err != nil {
		return err
	}
	return tx.UnbindRole(role, from)
}
