package store

import "context"

// The database's own triggers keep member_counts, so it stays right whichever version
// of Postern writes. They rely on one user's memberships changing in one update at a time.

// Count counts the users who are in a team or who have a role, everywhere or within teams.
func (r MembershipReader) Count(kind, name string) (int, error) {
	return value[int](
		r.reader,
		"SELECT CAST(coalesce(sum(members), 0) AS BIGINT) FROM postern_member_counts WHERE kind = $1 AND name = $2",
		kind,
		name,
	)
}

// CountHolders counts those who have a role anywhere, as policy.Role or as FormerRole.
func (r MembershipReader) CountHolders(role, kind string) (int, error) { return r.Count(kind, role) }

// HeldRoles lists the roles that anyone holds.
func (r MembershipReader) HeldRoles() ([]string, error) {
	return column[string](
		r.reader,
		"SELECT name FROM postern_member_counts WHERE kind = 'role' GROUP BY name HAVING sum(members) > 0 ORDER BY name",
	)
}

// foldCounts makes one row of each name's. On PostgreSQL every change adds a row of
// its own, or all who join a team would wait for each other.
func (s *Store) foldCounts(ctx context.Context) error {
	if s.postgres == nil {
		return nil
	}
	const scattered = "SELECT kind, name FROM postern_member_counts GROUP BY kind, name HAVING count(*) > 1"
	if found, err := value[bool](s.Read(ctx), "SELECT EXISTS ("+scattered+")"); !found {
		return err
	}
	return s.UpdateIn(ctx, OfTopic("member counts"), func(tx *Tx) error {
		return tx.exec(`WITH folded AS (DELETE FROM postern_member_counts WHERE ctid = ANY (ARRAY(
				SELECT ctid FROM postern_member_counts WHERE (kind, name) IN (` + scattered + `) FOR UPDATE SKIP LOCKED)) RETURNING *)
			INSERT INTO postern_member_counts SELECT kind, name, sum(members) FROM folded GROUP BY kind, name HAVING sum(members) <> 0`)
	})
}
