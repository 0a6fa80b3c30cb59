package store

import (
	"cmp"
	"database/sql"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// Membership is a group, an organisation or a role that a user has.
type Membership struct {
	Kind   string // policy.Group, policy.Org, policy.Role or FormerRole
	Name   string // a role may end in "@group:NAME" or "@org:NAME"
	Source string // the provider that gave it, or "" for an admin
	Until  int64  // Unix seconds, or 0 for no end. Only one from an admin has an end.
}

// An end is stored as the source. Format 1 takes that for a provider which is gone,
// so it shows the membership to deny rules alone, and never honours it for good.
const untilPrefix = "until:"

func (m Membership) storedSource() string {
	if m.Until == 0 {
		return m.Source
	}
	return untilPrefix + strconv.FormatInt(m.Until, 10)
}

// Rule is how a rule names the membership.
func (m Membership) Rule() string { return m.Kind + ":" + m.Name }

// Capped returns a time in Unix seconds, in which 0 is never, or the user's next end if that comes first.
func (u *User) Capped(expires int64) int64 {
	for _, m := range u.Memberships {
		if m.Until != 0 && (expires == 0 || m.Until < expires) {
			expires = m.Until
		}
	}
	return expires
}

// UsersWithEnded lists the ids of some users who have [User.Ended] memberships.
func (r *Reader) UsersWithEnded(limit int) ([]string, error) {
	return column[string](r, "SELECT user_id FROM postern_memberships WHERE source LIKE 'until:%' AND source <= $1 LIMIT $2", Membership{Until: r.now().Unix()}.storedSource(), limit)
}

// Names lists the user's memberships of one kind, sorted.
func (u *User) Names(kind string) []string {
	names := []string{}
	for _, membership := range u.Memberships {
		if membership.Kind == kind {
			names = append(names, membership.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// NamesFrom is Names for one source.
func (u *User) NamesFrom(kind, source string) []string {
	from := User{Memberships: slices.DeleteFunc(slices.Clone(u.Memberships), func(m Membership) bool { return m.Source != source })}
	return from.Names(kind)
}

// Set replaces the memberships of one kind that came from source. One that stays keeps its end.
func (u *User) Set(kind, source string, names []string) {
	ends := map[string]int64{}
	u.Memberships = slices.DeleteFunc(slices.Clone(u.Memberships), func(m Membership) bool {
		replaced := m.Kind == kind && m.Source == source
		if replaced {
			ends[m.Name] = m.Until
		}
		return replaced
	})
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		u.Memberships = append(u.Memberships, Membership{kind, name, source, ends[name]})
	}
}

// Add gives a membership as an admin does.
func (u *User) Add(kind, name string) { u.Set(kind, "", append(u.NamesFrom(kind, ""), name)) }

func (r *Reader) loadMemberships(owners ...*User) error {
	ids, byID := make([]any, len(owners)), make(map[string]*User, len(owners))
	for i, user := range owners {
		ids[i], byID[user.ID] = user.ID, user
	}
	return r.query("SELECT user_id, kind, name, source FROM postern_memberships WHERE user_id IN ("+placeholders(1, len(ids))+")", ids, func(rows *sql.Rows) error {
		var id string
		var m Membership
		if err := rows.Scan(&id, &m.Kind, &m.Name, &m.Source); err != nil {
			return err
		}
		list := &byID[id].Memberships
		if end, timed := strings.CutPrefix(m.Source, untilPrefix); timed {
			m.Source = ""
			if m.Until, _ = strconv.ParseInt(end, 10, 64); m.Until <= r.now().Unix() {
				list = &byID[id].Ended
			}
		}
		*list = append(*list, m)
		return nil
	})
}

func (tx *Tx) saveMemberships(userID string, before, after []Membership) error {
	gone := map[Membership]bool{}
	for _, m := range before {
		gone[m] = true
	}
	var added, joined []Membership
	for _, m := range after {
		if gone[m] {
			delete(gone, m)
		} else if added = append(added, m); m.Kind == policy.Group || m.Kind == policy.Org {
			joined = append(joined, m)
		}
	}
	// In one order, so that two logins that bring the same new teams cannot wait for each other.
	slices.SortStableFunc(joined, func(a, b Membership) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name)) })
	err := execFor(tx, "INSERT INTO postern_teams (kind, name, description, source) VALUES ROWS ON CONFLICT DO NOTHING", nil, joined,
		func(m Membership) []any { return []any{m.Kind, m.Name, "", m.Source} })
	if err == nil {
		err = execFor(tx, "INSERT INTO postern_memberships (user_id, kind, name, source) VALUES ROWS", nil, added,
			func(m Membership) []any { return []any{userID, m.Kind, m.Name, m.storedSource()} })
	}
	if err != nil {
		return err
	}
	return execFor(tx, "DELETE FROM postern_memberships WHERE user_id = $1 AND (kind, name, source) IN (VALUES ROWS)", []any{userID}, slices.Collect(maps.Keys(gone)),
		func(m Membership) []any { return []any{m.Kind, m.Name, m.storedSource()} })
}
