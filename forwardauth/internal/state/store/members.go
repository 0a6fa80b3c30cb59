package store

import "slices"

// Membership of a group changes here for many users at once, with no user read.

// MembersFrom lists the ids of a group's members from one source.
func (r *Reader) MembersFrom(group, source string) ([]string, error) {
	return column[string](r, "SELECT user_id FROM postern_memberships WHERE kind = 'group' AND name = $1 AND source = $2 ORDER BY user_id", group, source)
}

// MembersAmong returns those of some users who are in a group from one source.
func (r *Reader) MembersAmong(group, source string, userIDs []string) ([]string, error) {
	return r.among("SELECT user_id FROM postern_memberships WHERE kind = 'group' AND name = $1 AND source = $2 AND user_id IN (ROWS)", userIDs, group, source)
}

// FullAmong returns those of some users who have at least so many memberships.
func (r *Reader) FullAmong(userIDs []string, memberships int) ([]string, error) {
	return r.among("SELECT user_id FROM postern_memberships WHERE user_id IN (ROWS) GROUP BY user_id HAVING count(*) >= $1", userIDs, memberships)
}

// JoinGroup puts users in a group, in which they are not yet from that source.
func (tx *Tx) JoinGroup(group, source string, userIDs []string) error {
	err := execFor(tx, "INSERT INTO postern_memberships (user_id, kind, name, source) VALUES ROWS", nil, userIDs,
		func(id string) []any { return []any{id, "group", group, source} })
	if err != nil {
		return err
	}
	return tx.outdateUsers(userIDs)
}

// LeaveGroup takes away users' memberships of a group from some sources. Whoever
// has then left it loses the roles bound within it.
func (tx *Tx) LeaveGroup(group string, userIDs []string, sources ...string) error {
	for _, source := range sources {
		err := execFor(tx, "DELETE FROM postern_memberships WHERE kind = 'group' AND name = $1 AND source = $2 AND user_id IN (ROWS)", []any{group, source}, userIDs, oneField)
		if err != nil {
			return err
		}
	}
	err := execFor(tx, `DELETE FROM postern_memberships WHERE user_id IN (ROWS) AND kind IN ('role', 'former-role') AND name = replace(name, $1, '') || $1
		AND NOT EXISTS (SELECT 1 FROM postern_memberships m WHERE m.user_id = postern_memberships.user_id AND m.kind = 'group' AND m.name = $2)`,
		[]any{"@group:" + group, group}, userIDs, oneField)
	if err != nil {
		return err
	}
	return tx.outdateUsers(userIDs)
}

// outdateUsers does for many what SaveUser does for one: caches and verifiers drop what they hold.
func (tx *Tx) outdateUsers(ids []string) error {
	tx.Needs(Whole)
	subjects := ids
	if len(ids) > bulkRows {
		subjects = []string{Everything}
	}
	for _, subject := range subjects {
		tx.Changed(subject)
	}
	return inBatches(ids, nil, oneField, func(rows string, args []any) error {
		chosen := "id IN (" + rows + ")"
		if err := tx.exec("UPDATE postern_users SET version = version + 1 WHERE "+chosen, slices.Clone(args)...); err != nil {
			return err
		}
		return tx.outdateCookies(chosen, args...)
	})
}
