package store

import (
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// IDsOfNames returns the ids of the users who have any of some folded names.
func (r *Reader) IDsOfNames(names []string) ([]string, error) {
	return r.among("SELECT id FROM postern_users WHERE name_key IN (ROWS)", names)
}

// MemberIDs returns the ids of some users who have a membership.
func (r *Reader) MemberIDs(kind, name string, limit int) ([]string, error) {
	return column[string](r, "SELECT DISTINCT user_id FROM postern_memberships WHERE kind = $1 AND name = $2 ORDER BY user_id LIMIT $3", kind, name, limit)
}

// UsersWithIDs returns those of the users that exist, by name.
func (r *Reader) UsersWithIDs(ids []string) (found []*User, err error) {
	err = inBatches(ids, nil, oneField, func(rows string, args []any) error {
		some, err := r.users("WHERE id IN ("+rows+")", args...)
		found = append(found, some...)
		return err
	})
	slices.SortFunc(found, func(a, b *User) int { return strings.Compare(policy.Fold(a.Name), policy.Fold(b.Name)) })
	return found, err
}
