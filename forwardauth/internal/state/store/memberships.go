package store

import (
	"cmp"
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// The kinds of membership beside policy.Group, policy.Org and policy.Role. Only deny rules see them.
const (
	// FormerRole records that the user had a role that has since been removed from the config file.
	FormerRole = "former-role"
	// Denial is a deny rule that stopped an earlier account of the same person. Its name is the rule.
	Denial = "denial"
)

// MembershipSource says who gave a membership.
type MembershipSource string

// The sources of a membership.
const (
	FromAdmin  MembershipSource = "admin"
	FromConfig MembershipSource = "config" // a provider's default_roles or domain_roles
	FromLogin  MembershipSource = "login"  // a claim in a provider's login or re-check
	FromSCIM   MembershipSource = "scim"
)

// Membership is a group, an organisation or a role that a user has.
type Membership struct {
	Kind   string
	Name   string // a role may end in "@group:NAME" or "@org:NAME"
	Source MembershipSource
	// Provider and ProviderGroup are set for FromLogin and FromSCIM. ProviderGroup is the
	// provider's own name for the group, and Name is that with the provider's group prefix.
	Provider      string
	ProviderGroup string
	// EndsAt is in whole seconds and UTC, or zero for no end. A provider's membership has none.
	EndsAt time.Time
	// Former means that only deny rules see the membership, because the provider can no longer remove it.
	Former bool
}

// Rule returns the rule that matches the membership, such as "group:staff".
func (m Membership) Rule() string {
	if m.Kind == Denial {
		return m.Name
	}
	return m.Kind + ":" + m.Name
}

// IsLocal reports whether admins decide about the membership, and no provider does.
func (m Membership) IsLocal() bool {
	return m.Source == FromAdmin || m.Source == FromConfig
}

// IsTeam reports whether the membership is of a group or an organisation.
func (m Membership) IsTeam() bool {
	return m.Kind == policy.Group || m.Kind == policy.Org
}

// key returns the membership with only the fields of its primary key set.
func (m Membership) key() Membership {
	m.EndsAt = time.Time{}
	m.Former = false
	return m
}

const membershipColumns = "user_id, kind, name, source, provider, provider_group, ends_at, deny_only"

func (m Membership) row(userID string) []any {
	return []any{userID, m.Kind, m.Name, string(m.Source), m.Provider, m.ProviderGroup, m.EndsAt, m.Former}
}

// CapExpiry returns the earlier of expires and the time at which the user's next membership ends.
// Both the argument and the result are in Unix seconds, where 0 means never.
func (u *User) CapExpiry(expires int64) int64 {
	for _, m := range u.Memberships {
		if !m.EndsAt.IsZero() && (expires == 0 || m.EndsAt.Unix() < expires) {
			expires = m.EndsAt.Unix()
		}
	}
	return expires
}

// Names lists the user's memberships of one kind, sorted.
func (u *User) Names(kind string) []string {
	return u.NamesWhere(kind, func(Membership) bool { return true })
}

// LocalNames is [User.Names] without what providers gave.
func (u *User) LocalNames(kind string) []string {
	return u.NamesWhere(kind, Membership.IsLocal)
}

// NamesWhere is [User.Names] for the memberships that match.
func (u *User) NamesWhere(kind string, matches func(Membership) bool) []string {
	names := []string{}
	for _, m := range u.Memberships {
		if m.Kind == kind && matches(m) {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// RemoveMemberships removes the memberships that match. Like the other methods that change
// memberships, it makes a new slice, so an earlier copy of the user is not affected.
func (u *User) RemoveMemberships(matches func(Membership) bool) {
	u.Memberships = slices.DeleteFunc(slices.Clone(u.Memberships), matches)
}

// AddMemberships appends memberships that the user does not have.
func (u *User) AddMemberships(added ...Membership) {
	u.Memberships = slices.Concat(u.Memberships, added)
}

// SetLocal replaces the local memberships of one kind. One that stays keeps its source and its end.
func (u *User) SetLocal(kind string, names []string) {
	wanted := slices.Compact(slices.Sorted(slices.Values(names)))
	u.RemoveMemberships(func(m Membership) bool {
		_, stays := slices.BinarySearch(wanted, m.Name)
		return m.Kind == kind && m.IsLocal() && !stays
	})
	u.AddLocal(kind, FromAdmin, wanted...)
}

// AddLocal gives memberships with no end. One that the user has locally stays as it is.
func (u *User) AddLocal(kind string, source MembershipSource, names ...string) {
	has := map[string]bool{}
	for _, name := range u.LocalNames(kind) {
		has[name] = true
	}
	var added []Membership
	for _, name := range names {
		if !has[name] {
			has[name] = true
			added = append(added, Membership{Kind: kind, Name: name, Source: source})
		}
	}
	u.AddMemberships(added...)
}

// holdsRole selects the bindings of the role $1 with the kind $2, both global ones and those within teams.
const holdsRole = "kind = $2 AND (name = $1 OR substr(name, 1, length($1) + 1) = $1 || '@')"

// MembershipReader reads memberships of groups, organisations and roles.
type MembershipReader struct {
	reader *Reader
}

// Memberships returns the reader of memberships of groups, organisations and roles.
func (r *Reader) Memberships() MembershipReader {
	return MembershipReader{reader: r}
}

// UsersWithEnded returns the ids of users who have [User.Ended] memberships, up to limit.
func (r MembershipReader) UsersWithEnded(limit int) ([]string, error) {
	return column[string](
		r.reader,
		"SELECT user_id FROM postern_memberships WHERE ends_at > 0 AND ends_at <= $1 LIMIT $2",
		r.reader.now(),
		limit,
	)
}

// UserIDs returns the ids of users who have a membership, up to limit.
func (r MembershipReader) UserIDs(kind, name string, limit int) ([]string, error) {
	const query = "SELECT DISTINCT user_id FROM postern_memberships WHERE kind = $1 AND name = $2 ORDER BY user_id LIMIT $3"
	return column[string](r.reader, query, kind, name, limit)
}

// FullAmong returns the ids in userIDs of the users who have at least the given number of memberships.
func (r MembershipReader) FullAmong(userIDs []string, memberships int) ([]string, error) {
	return r.reader.selectAmong(
		"SELECT user_id FROM postern_memberships WHERE user_id IN (ROWS) GROUP BY user_id HAVING count(*) >= $1",
		userIDs,
		memberships,
	)
}

func (r *Reader) loadMemberships(owners ...*User) error {
	ids := make([]any, len(owners))
	byID := make(map[string]*User, len(owners))
	for i, user := range owners {
		ids[i] = user.ID
		byID[user.ID] = user
	}
	query := "SELECT " + membershipColumns + " FROM postern_memberships WHERE user_id IN (" + placeholders(1, len(ids)) + ")"
	return r.query(query, ids, func(rows *sql.Rows) error {
		var id string
		var m Membership
		err := rows.Scan(&id, &m.Kind, &m.Name, &m.Source, &m.Provider, &m.ProviderGroup, millis{Time: &m.EndsAt}, &m.Former)
		if err != nil {
			return err
		}
		user := byID[id]
		if m.EndsAt.IsZero() || m.EndsAt.After(r.now()) {
			user.Memberships = append(user.Memberships, m)
		} else {
			user.Ended = append(user.Ended, m)
		}
		return nil
	})
}

// storedMemberships lists a user's rows. A membership that is given again replaces the one that has ended.
func storedMemberships(user *User) []Membership {
	var all []Membership
	seen := map[Membership]bool{}
	for _, m := range slices.Concat(user.Memberships, user.Ended) {
		if !seen[m.key()] {
			seen[m.key()] = true
			all = append(all, m)
		}
	}
	return all
}

// MembershipsNotIn returns the memberships in list that other lacks, or has with a different end or Former flag.
func MembershipsNotIn(other, list []Membership) []Membership {
	has := map[Membership]bool{}
	for _, m := range other {
		has[m] = true
	}
	return slices.DeleteFunc(slices.Clone(list), func(m Membership) bool { return has[m] })
}

// saveMemberships writes the difference between two lists of a user's memberships, and creates any missing teams.
func (tx *Tx) saveMemberships(userID string, before, after []Membership) error {
	const remove = "DELETE FROM postern_memberships WHERE user_id = $1 AND (kind, name, source, provider, provider_group) IN (VALUES ROWS)"
	err := execFor(tx, remove, []any{userID}, MembershipsNotIn(after, before), func(m Membership) []any {
		return []any{m.Kind, m.Name, string(m.Source), m.Provider, m.ProviderGroup}
	})
	if err != nil {
		return err
	}

	added := MembershipsNotIn(before, after)
	joined := slices.DeleteFunc(slices.Clone(added), func(m Membership) bool { return !m.IsTeam() })
	// Teams are inserted in a fixed order, so that two sign-ins that create the same teams cannot deadlock.
	slices.SortStableFunc(joined, func(a, b Membership) int { return cmp.Compare(a.Rule(), b.Rule()) })
	insertTeams := "INSERT INTO postern_teams (" + teams.columns + ") VALUES ROWS ON CONFLICT DO NOTHING"
	err = execFor(tx, insertTeams, nil, joined, func(m Membership) []any {
		return teams.fields(&Team{Kind: m.Kind, Name: m.Name, Provider: m.Provider})
	})
	if err != nil {
		return err
	}
	return execFor(tx, insertMemberships+"VALUES ROWS", nil, added, func(m Membership) []any {
		return m.row(userID)
	})
}

// RoleHeldByOthers reports whether an active person other than userID holds a role globally and permanently.
func (r MembershipReader) RoleHeldByOthers(role, userID string) (bool, error) {
	return value[bool](r.reader, `SELECT EXISTS (SELECT 1 FROM postern_memberships m JOIN postern_users u ON u.id = m.user_id
		WHERE m.kind = 'role' AND m.name = $1 AND m.ends_at = 0 AND u.id <> $2 AND NOT u.service AND `+userIsActive+")", role, userID)
}

func (tx *Tx) deleteMemberships(condition string, args ...any) error {
	if err := tx.invalidateMembers(condition, args...); err != nil {
		return err
	}
	return tx.exec("DELETE FROM postern_memberships WHERE "+condition, args...)
}

// Count counts the users who are in a team, or who have a role either globally or within a team.
//
// It reads postern_member_counts, which database triggers maintain, so the count is right whichever version of Postern
// writes. The triggers require that only one update at a time changes a given user's memberships.
func (r MembershipReader) Count(kind, name string) (int, error) {
	return value[int](
		r.reader,
		"SELECT CAST(coalesce(sum(members), 0) AS BIGINT) FROM postern_member_counts WHERE kind = $1 AND name = $2",
		kind,
		name,
	)
}

// CountHolders counts the users who have a role anywhere. The kind is [policy.Role] or [FormerRole].
func (r MembershipReader) CountHolders(role, kind string) (int, error) {
	return r.Count(kind, role)
}

// HeldRoles lists the roles that anyone holds.
func (r MembershipReader) HeldRoles() ([]string, error) {
	return column[string](
		r.reader,
		"SELECT name FROM postern_member_counts WHERE kind = 'role' GROUP BY name HAVING sum(members) > 0 ORDER BY name",
	)
}

// compactMemberCounts merges the rows of each team or role into one. On PostgreSQL every change inserts its own row,
// because otherwise all updates that add somebody to the same team would wait for each other.
func (s *Store) compactMemberCounts(ctx context.Context) error {
	if s.postgres == nil {
		return nil
	}
	const scattered = "SELECT kind, name FROM postern_member_counts GROUP BY kind, name HAVING count(*) > 1"
	found, err := value[bool](s.Read(ctx), "SELECT EXISTS ("+scattered+")")
	if err != nil {
		return err
	}
	if !found {
		return nil
	}
	return s.UpdateIn(ctx, TopicScope("member counts"), func(tx *Tx) error {
		return tx.exec(`WITH folded AS (DELETE FROM postern_member_counts WHERE ctid = ANY (ARRAY(
				SELECT ctid FROM postern_member_counts WHERE (kind, name) IN (` + scattered + `) FOR UPDATE SKIP LOCKED)) RETURNING *)
			INSERT INTO postern_member_counts SELECT kind, name, sum(members) FROM folded GROUP BY kind, name HAVING sum(members) <> 0`)
	})
}

// MembershipWriter reads and changes memberships of groups, organisations and roles.
type MembershipWriter struct {
	MembershipReader
	tx *Tx
}

// Memberships returns the writer of memberships of groups, organisations and roles.
func (tx *Tx) Memberships() MembershipWriter {
	return MembershipWriter{MembershipReader: tx.Reader.Memberships(), tx: tx}
}

// UnbindRole removes a role from all users. The kind is [policy.Role] or [FormerRole].
func (w MembershipWriter) UnbindRole(role, kind string) error {
	return w.tx.deleteMemberships(holdsRole, role, kind)
}

// RebindRole changes the kind of all bindings of a role, from [policy.Role] to [FormerRole] or back.
func (w MembershipWriter) RebindRole(role, from, to string) error {
	const insert = `INSERT INTO postern_memberships (user_id, kind, name, source, ends_at)
		SELECT user_id, CAST($3 AS TEXT), name, source, ends_at FROM postern_memberships WHERE ` + holdsRole + " ON CONFLICT DO NOTHING"
	if err := w.tx.exec(insert, role, from, to); err != nil {
		return err
	}
	return w.UnbindRole(role, from)
}
