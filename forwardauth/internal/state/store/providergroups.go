package store

import (
	"database/sql"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// ProviderGroup is one name by which a provider knows a group or an organisation.
type ProviderGroup struct {
	Provider string
	Kind     string
	Name     string // the provider's own name
	Team     string // the local name
}

// inProviderGroup selects memberships by provider ($1), kind ($2) and the provider's own name for the group ($3).
// Its first condition lets the database use the partial index.
const inProviderGroup = "provider <> '' AND provider = $1 AND kind || '' = $2 AND provider_group = $3"

func (g ProviderGroup) args() []any {
	return []any{g.Provider, g.Kind, g.Name}
}

const scimMembers = "SELECT DISTINCT user_id FROM postern_memberships WHERE " + inProviderGroup + " AND source = 'scim' AND NOT deny_only"

const (
	insertMemberships       = "INSERT INTO postern_memberships (" + membershipColumns + ") "
	onConflictClearDenyOnly = " ON CONFLICT (user_id, kind, name, source, provider, provider_group) DO UPDATE SET deny_only = FALSE"
)

// ProviderGroupReader reads the members of providers' groups.
type ProviderGroupReader struct {
	reader *Reader
}

// ProviderGroups returns the reader of the members of providers' groups.
func (r *Reader) ProviderGroups() ProviderGroupReader {
	return ProviderGroupReader{reader: r}
}

// List lists the groups and organisations in which a provider has put anyone.
func (r ProviderGroupReader) List(provider string) ([]ProviderGroup, error) {
	const query = "SELECT DISTINCT kind, provider_group, name FROM postern_memberships WHERE provider <> '' AND provider = $1 ORDER BY 1, 2, 3"
	var groups []ProviderGroup
	// This query can take long, so it does not use the timeout of a read.
	err := eachRow(r.reader.ctx, r.reader.db, query, []any{provider}, func(rows *sql.Rows) error {
		group := ProviderGroup{Provider: provider}
		if err := rows.Scan(&group.Kind, &group.Name, &group.Team); err != nil {
			return err
		}
		groups = append(groups, group)
		return nil
	})
	return groups, err
}

// Members lists the ids of all whom the provider has put in a group, by a login or by SCIM.
func (r ProviderGroupReader) Members(group ProviderGroup) ([]string, error) {
	return column[string](r.reader, "SELECT DISTINCT user_id FROM postern_memberships WHERE "+inProviderGroup, group.args()...)
}

// MembersAmong is [ProviderGroupReader.Members] for some users.
func (r ProviderGroupReader) MembersAmong(group ProviderGroup, userIDs []string) ([]string, error) {
	return r.reader.selectAmong(
		"SELECT DISTINCT user_id FROM postern_memberships WHERE "+inProviderGroup+" AND user_id IN (ROWS)",
		userIDs,
		group.args()...)
}

// SCIMMembers lists the ids of those whom SCIM has put in a group.
func (r ProviderGroupReader) SCIMMembers(group ProviderGroup) ([]string, error) {
	return column[string](r.reader, scimMembers+" ORDER BY user_id", group.args()...)
}

// SCIMMembersAmong is [ProviderGroupReader.SCIMMembers] for some users.
func (r ProviderGroupReader) SCIMMembersAmong(group ProviderGroup, userIDs []string) ([]string, error) {
	return r.reader.selectAmong(scimMembers+" AND user_id IN (ROWS)", userIDs, group.args()...)
}

// ProviderGroupWriter changes the members of a provider's group for many users at once, without reading the users.
// It finds memberships by the provider's own name for the group, whether they came from a sign-in or from SCIM.
type ProviderGroupWriter struct {
	ProviderGroupReader
	tx *Tx
}

// ProviderGroups returns the writer of the members of providers' groups.
func (tx *Tx) ProviderGroups() ProviderGroupWriter {
	return ProviderGroupWriter{ProviderGroupReader: tx.Reader.ProviderGroups(), tx: tx}
}

// AddSCIMMembers puts users in a group.
func (w ProviderGroupWriter) AddSCIMMembers(group ProviderGroup, userIDs []string) error {
	membership := Membership{Kind: group.Kind, Name: group.Team, Source: FromSCIM, Provider: group.Provider, ProviderGroup: group.Name}
	if err := execFor(w.tx, insertMemberships+"VALUES ROWS"+onConflictClearDenyOnly, nil, userIDs, membership.row); err != nil {
		return err
	}
	return w.tx.invalidateUsers(userIDs)
}

// CopyMembers gives the members of the group from a second membership, under the names of the group to.
func (w ProviderGroupWriter) CopyMembers(from, to ProviderGroup) error {
	const missing = " FROM postern_memberships m WHERE " + inProviderGroup + ` AND name = $4 AND NOT EXISTS (
		SELECT 1 FROM postern_memberships o WHERE o.user_id = m.user_id AND o.kind = m.kind AND o.name = $5
			AND o.source = m.source AND o.provider = m.provider AND o.provider_group = $6)`
	args := append(from.args(), from.Team, to.Team, to.Name)
	userIDs, err := column[string](w.tx.Reader, "SELECT DISTINCT user_id"+missing, args...)
	if err != nil {
		return err
	}
	if len(userIDs) == 0 {
		return nil
	}
	const copied = "SELECT user_id, kind, CAST($5 AS TEXT), source, provider, CAST($6 AS TEXT), ends_at, deny_only"
	if err := w.tx.exec(insertMemberships+copied+missing, args...); err != nil {
		return err
	}
	return w.tx.invalidateUsers(userIDs)
}

// RemoveMembers takes users out of a provider's group. Whoever has then left the team loses the roles bound within it.
func (w ProviderGroupWriter) RemoveMembers(group ProviderGroup, userIDs []string) error {
	const remove = "DELETE FROM postern_memberships WHERE " + inProviderGroup + " AND user_id IN (ROWS)"
	if err := execFor(w.tx, remove, group.args(), userIDs, oneField); err != nil {
		return err
	}
	return w.tx.removeBoundRoles(group, userIDs)
}

// MoveMembers gives a provider's group another local name.
func (w ProviderGroupWriter) MoveMembers(group ProviderGroup, team string) error {
	renamed := group
	renamed.Team = team
	if err := w.CopyMembers(group, renamed); err != nil {
		return err
	}
	userIDs, err := w.Members(group)
	if err != nil {
		return err
	}
	const remove = "DELETE FROM postern_memberships WHERE " + inProviderGroup + " AND name = $4"
	if err := w.tx.exec(remove, append(group.args(), group.Team)...); err != nil {
		return err
	}
	return w.tx.removeBoundRoles(group, userIDs)
}

// removeBoundRoles removes the roles bound within a team from the users who are no longer in it, and invalidates all the users.
func (tx *Tx) removeBoundRoles(group ProviderGroup, userIDs []string) error {
	const removeBoundRoles = `DELETE FROM postern_memberships WHERE user_id IN (ROWS) AND ` + boundWithin + ` AND NOT EXISTS (
		SELECT 1 FROM postern_memberships m WHERE m.user_id = postern_memberships.user_id AND m.kind = $2 AND m.name = $3)`
	args := []any{policy.JoinWithin("", group.Kind+":"+group.Team), group.Kind, group.Team}
	if err := execFor(tx, removeBoundRoles, args, userIDs, oneField); err != nil {
		return err
	}
	return tx.invalidateUsers(userIDs)
}

// DenyMembers gives the members of a provider's group a [Denial].
func (w ProviderGroupWriter) DenyMembers(group ProviderGroup, rule string) error {
	const insert = `INSERT INTO postern_memberships (user_id, kind, name, source) SELECT DISTINCT user_id, 'denial', CAST($4 AS TEXT), 'admin'
		FROM postern_memberships WHERE ` + inProviderGroup + " ON CONFLICT DO NOTHING"
	if err := w.tx.invalidateMembers(inProviderGroup, group.args()...); err != nil {
		return err
	}
	return w.tx.exec(insert, append(group.args(), rule)...)
}

// LimitToDeny makes the memberships that one source gave in a group count for deny rules only.
func (w ProviderGroupWriter) LimitToDeny(group ProviderGroup, source MembershipSource) error {
	return w.tx.limitToDeny(inProviderGroup+" AND source = $4", append(group.args(), string(source))...)
}

// LimitAllToDeny makes all the memberships that a provider gave count for deny rules only.
func (w ProviderGroupWriter) LimitAllToDeny(provider string) error {
	return w.tx.limitToDeny("provider <> '' AND provider = $1", provider)
}

func (tx *Tx) limitToDeny(condition string, args ...any) error {
	condition += " AND NOT deny_only"
	if err := tx.invalidateMembers(condition, args...); err != nil {
		return err
	}
	return tx.exec("UPDATE postern_memberships SET deny_only = TRUE WHERE "+condition, args...)
}

// DeriveNames completes the memberships of an earlier format, which stored only the local name.
func (w ProviderGroupWriter) DeriveNames(provider, prefix string) error {
	w.tx.MarkChanged(Everything)
	return w.tx.exec(`UPDATE postern_memberships SET provider_group =
		CASE WHEN substr(name, 1, length($2)) = $2 AND name <> $2 THEN substr(name, length($2) + 1) ELSE name END
		WHERE provider <> '' AND provider = $1 AND provider_group = ''`, provider, prefix)
}
