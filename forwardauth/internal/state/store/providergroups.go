package store

import (
	"database/sql"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// The members of a provider's group change here for many users at once, with no user read.
// A membership is found by the provider's own name for the group, whether a login or SCIM gave it.

// ProviderGroup is one name by which a provider knows a group or an organisation.
type ProviderGroup struct {
	Provider string
	Kind     string
	Name     string // the provider's own
	Team     string // the local name
}

// inProviderGroup selects memberships by the provider, the kind and the provider's own name. The first test lets the index serve.
const inProviderGroup = "provider <> '' AND provider = $1 AND kind || '' = $2 AND provider_group = $3"

func (g ProviderGroup) args() []any {
	return []any{g.Provider, g.Kind, g.Name}
}

// List lists the groups and organisations in which a provider has put anyone.
func (r ProviderGroupReader) List(provider string) ([]ProviderGroup, error) {
	const query = "SELECT DISTINCT kind, provider_group, name FROM postern_memberships WHERE provider <> '' AND provider = $1 ORDER BY 1, 2, 3"
	var groups []ProviderGroup
	// This may take longer than a request's read may.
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
	return r.reader.among(
		"SELECT DISTINCT user_id FROM postern_memberships WHERE "+inProviderGroup+" AND user_id IN (ROWS)",
		userIDs,
		group.args()...)
}

const scimMembers = "SELECT DISTINCT user_id FROM postern_memberships WHERE " + inProviderGroup + " AND source = 'scim' AND NOT deny_only"

// SCIMMembers lists the ids of those whom SCIM has put in a group.
func (r ProviderGroupReader) SCIMMembers(group ProviderGroup) ([]string, error) {
	return column[string](r.reader, scimMembers+" ORDER BY user_id", group.args()...)
}

// SCIMMembersAmong is [ProviderGroupReader.SCIMMembers] for some users.
func (r ProviderGroupReader) SCIMMembersAmong(group ProviderGroup, userIDs []string) ([]string, error) {
	return r.reader.among(scimMembers+" AND user_id IN (ROWS)", userIDs, group.args()...)
}

const (
	insertMemberships = "INSERT INTO postern_memberships (" + membershipColumns + ") "
	orCountAgain      = " ON CONFLICT (user_id, kind, name, source, provider, provider_group) DO UPDATE SET deny_only = FALSE"
)

// AddSCIMMembers puts users in a group.
func (w ProviderGroupWriter) AddSCIMMembers(group ProviderGroup, userIDs []string) error {
	membership := Membership{Kind: group.Kind, Name: group.Team, Source: FromSCIM, Provider: group.Provider, ProviderGroup: group.Name}
	if err := execFor(w.tx, insertMemberships+"VALUES ROWS"+orCountAgain, nil, userIDs, membership.row); err != nil {
		return err
	}
	return w.tx.outdateUsers(userIDs)
}

// CopyMembers gives the members that a group has under one name another name of that group too.
func (w ProviderGroupWriter) CopyMembers(from, to ProviderGroup) error {
	const missing = " FROM postern_memberships m WHERE " + inProviderGroup + ` AND name = $4 AND NOT EXISTS (
		SELECT 1 FROM postern_memberships o WHERE o.user_id = m.user_id AND o.kind = m.kind AND o.name = $5
			AND o.source = m.source AND o.provider = m.provider AND o.provider_group = $6)`
	args := append(from.args(), from.Team, to.Team, to.Name)
	userIDs, err := column[string](w.tx.Reader, "SELECT DISTINCT user_id"+missing, args...)
	if err != nil || len(userIDs) == 0 {
		return err
	}
	const copied = "SELECT user_id, kind, CAST($5 AS TEXT), source, provider, CAST($6 AS TEXT), ends_at, deny_only"
	if err := w.tx.exec(insertMemberships+copied+missing, args...); err != nil {
		return err
	}
	return w.tx.outdateUsers(userIDs)
}

// RemoveMembers takes users out of a provider's group. Whoever has then left the team loses the roles bound within it.
func (w ProviderGroupWriter) RemoveMembers(group ProviderGroup, userIDs []string) error {
	const remove = "DELETE FROM postern_memberships WHERE " + inProviderGroup + " AND user_id IN (ROWS)"
	if err := execFor(w.tx, remove, group.args(), userIDs, oneField); err != nil {
		return err
	}
	return w.tx.afterLeaving(group, userIDs)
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
	if err := w.tx.exec(
		"DELETE FROM postern_memberships WHERE "+inProviderGroup+" AND name = $4",
		append(group.args(), group.Team)...); err != nil {
		return err
	}
	return w.tx.afterLeaving(group, userIDs)
}

func (tx *Tx) afterLeaving(group ProviderGroup, userIDs []string) error {
	const removeBoundRoles = `DELETE FROM postern_memberships WHERE user_id IN (ROWS) AND ` + boundWithin + ` AND NOT EXISTS (
		SELECT 1 FROM postern_memberships m WHERE m.user_id = postern_memberships.user_id AND m.kind = $2 AND m.name = $3)`
	args := []any{policy.JoinWithin("", group.Kind+":"+group.Team), group.Kind, group.Team}
	if err := execFor(tx, removeBoundRoles, args, userIDs, oneField); err != nil {
		return err
	}
	return tx.outdateUsers(userIDs)
}

// DenyMembers gives the members of a provider's group a [Denial].
func (w ProviderGroupWriter) DenyMembers(group ProviderGroup, rule string) error {
	const insert = `INSERT INTO postern_memberships (user_id, kind, name, source) SELECT DISTINCT user_id, 'denial', CAST($4 AS TEXT), 'admin'
		FROM postern_memberships WHERE ` + inProviderGroup + " ON CONFLICT DO NOTHING"
	if err := w.tx.outdateMembers(inProviderGroup, group.args()...); err != nil {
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
	if err := tx.outdateMembers(condition, args...); err != nil {
		return err
	}
	return tx.exec("UPDATE postern_memberships SET deny_only = TRUE WHERE "+condition, args...)
}

// DeriveNames completes the memberships of an earlier format, which stored only the local name.
func (w ProviderGroupWriter) DeriveNames(provider, prefix string) error {
	w.tx.Changed(Everything)
	return w.tx.exec(`UPDATE postern_memberships SET provider_group =
		CASE WHEN substr(name, 1, length($2)) = $2 AND name <> $2 THEN substr(name, length($2) + 1) ELSE name END
		WHERE provider <> '' AND provider = $1 AND provider_group = ''`, provider, prefix)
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
