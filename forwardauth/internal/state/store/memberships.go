package store

import (
	"cmp"
	"database/sql"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// The kinds of membership beside policy.Group, policy.Org and policy.Role. Only deny rules see them.
const (
	// FormerRole is what is left of a role that has left the config file.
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
	// DenyOnly means that the provider can no longer take the membership away, so it admits nobody.
	DenyOnly bool
}

// Rule is how a rule names the membership.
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

// key leaves only the fields of the primary key.
func (m Membership) key() Membership {
	m.EndsAt = time.Time{}
	m.DenyOnly = false
	return m
}

const membershipColumns = "user_id, kind, name, source, provider, provider_group, ends_at, deny_only"

func (m Membership) row(userID string) []any {
	return []any{userID, m.Kind, m.Name, string(m.Source), m.Provider, m.ProviderGroup, m.EndsAt, m.DenyOnly}
}

// Capped returns a time in Unix seconds, in which 0 is never, or the user's next end if that comes first.
func (u *User) Capped(expires int64) int64 {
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

// RemoveMemberships takes away those that match. Like the other changes to
// memberships, it leaves the old list alone, so a copy of the user still shows it.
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

// UsersWithEnded lists the ids of some users who have [User.Ended] memberships.
func (r MembershipReader) UsersWithEnded(limit int) ([]string, error) {
	return column[string](
		r.reader,
		"SELECT user_id FROM postern_memberships WHERE ends_at > 0 AND ends_at <= $1 LIMIT $2",
		r.reader.now(),
		limit,
	)
}

// UserIDs returns the ids of some users who have a membership.
func (r MembershipReader) UserIDs(kind, name string, limit int) ([]string, error) {
	const query = "SELECT DISTINCT user_id FROM postern_memberships WHERE kind = $1 AND name = $2 ORDER BY user_id LIMIT $3"
	return column[string](r.reader, query, kind, name, limit)
}

// FullAmong returns those of some users who have at least so many memberships.
func (r MembershipReader) FullAmong(userIDs []string, memberships int) ([]string, error) {
	return r.reader.among(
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
		err := rows.Scan(&id, &m.Kind, &m.Name, &m.Source, &m.Provider, &m.ProviderGroup, millis{Time: &m.EndsAt}, &m.DenyOnly)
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

// MembershipsNotIn returns the memberships of a list that another list lacks, or has with another end.
func MembershipsNotIn(other, list []Membership) []Membership {
	has := map[Membership]bool{}
	for _, m := range other {
		has[m] = true
	}
	return slices.DeleteFunc(slices.Clone(list), func(m Membership) bool { return has[m] })
}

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
	// In one order, so that two logins that bring the same new teams cannot wait for each other.
	slices.SortStableFunc(joined, func(a, b Membership) int { return cmp.Compare(a.Rule(), b.Rule()) })
	err = execFor(
		tx,
		"INSERT INTO postern_teams ("+teams.columns+") VALUES ROWS ON CONFLICT DO NOTHING",
		nil,
		joined,
		func(m Membership) []any {
			return teams.fields(&Team{Kind: m.Kind, Name: m.Name, Provider: m.Provider})
		},
	)
	if err != nil {
		return err
	}
	return execFor(tx, "INSERT INTO postern_memberships ("+membershipColumns+") VALUES ROWS", nil, added, func(m Membership) []any {
		return m.row(userID)
	})
}

// holdsRole selects a role's bindings, everywhere and within teams, by the role and the kind.
const holdsRole = "kind = $2 AND (name = $1 OR substr(name, 1, length($1) + 1) = $1 || '@')"

// UnbindRole takes a role, as one kind, from everyone.
func (w MembershipWriter) UnbindRole(role, kind string) error {
	return w.tx.dropMemberships(holdsRole, role, kind)
}

// RebindRole turns a role's holders into former holders, or back.
func (w MembershipWriter) RebindRole(role, from, to string) error {
	err := w.tx.exec(`INSERT INTO postern_memberships (user_id, kind, name, source, ends_at)
		SELECT user_id, CAST($3 AS TEXT), name, source, ends_at FROM postern_memberships WHERE `+holdsRole+" ON CONFLICT DO NOTHING", role, from, to)
	if err != nil {
		return err
	}
	return w.UnbindRole(role, from)
}
