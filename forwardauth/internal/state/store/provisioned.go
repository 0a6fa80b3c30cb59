package store

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// ProvisionedUser is what a provider has sent of one of its accounts over SCIM.
type ProvisionedUser struct {
	UserID, Provider string
	// The keys are what it is looked for by, in the form that is compared.
	NameKey, ExternalKey, EmailKey string
	Body                           string // JSON
	// AwaitsLogin holds from the account's creation over SCIM until its first login.
	AwaitsLogin bool
	// Deleted means that the provider has deleted the user and the account has stayed. Only
	// [SCIMReader.User] finds such a record, which tells that person from their successor.
	Deleted               bool
	CreatedAt, ModifiedAt time.Time
}

var provisionedUsers = table[ProvisionedUser]{
	name:    "postern_scim_users",
	columns: "user_id, provider, name_key, external_key, email_key, body, awaits_login, deleted, created_at, modified_at",
	key:     1,
	fields: func(u *ProvisionedUser) []any {
		return []any{
			&u.UserID,
			&u.Provider,
			&u.NameKey,
			&u.ExternalKey,
			&u.EmailKey,
			&u.Body,
			&u.AwaitsLogin,
			&u.Deleted,
			millis{Time: &u.CreatedAt},
			millis{Time: &u.ModifiedAt},
		}
	},
}

// ProvisionedGroup is a group that a provider keeps over SCIM. A login may name it by its name or
// by its external id, so its members are those of the [ProviderGroup] with either.
type ProvisionedGroup struct {
	ID, Provider          string
	Name, ExternalID      string // as they were sent
	CreatedAt, ModifiedAt time.Time
}

var provisionedGroups = table[ProvisionedGroup]{
	name: "postern_scim_groups", columns: "id, provider, name, name_key, external_id, created_at, modified_at", key: 1,
	fields: func(g *ProvisionedGroup) []any {
		nameKey := policy.Fold(g.Name)
		return []any{&g.ID, &g.Provider, &g.Name, &nameKey, &g.ExternalID, millis{Time: &g.CreatedAt}, millis{Time: &g.ModifiedAt}}
	},
}

// ProvisionedQuery selects a provider's records, the oldest first. An empty field asks nothing.
type ProvisionedQuery struct {
	Provider, ID, NameKey, ExternalKey string
	EmailKey                           string // of a user
	Member                             string // of a group
	Offset, Limit                      int
}

// User finds what was sent of an account, by whichever provider.
func (r SCIMReader) User(userID string) (*ProvisionedUser, error) {
	return provisionedUsers.one(r.reader, "WHERE user_id = $1", userID)
}

// Users returns one page, and how many match in all.
func (r SCIMReader) Users(q ProvisionedQuery) ([]*ProvisionedUser, int, error) {
	var f filter
	f.and("NOT deleted AND provider = ?", q.Provider)
	f.andText("user_id = ?", q.ID)
	f.andText("name_key = ?", q.NameKey)
	f.andText("external_key = ?", q.ExternalKey)
	f.andText("email_key = ?", q.EmailKey)
	return provisionedUsers.counted(r.reader, f, "created_at, user_id", q)
}

// GroupsCalled returns a provider's groups whose name or external id is among some texts.
func (r SCIMReader) GroupsCalled(provider string, texts []string) ([]*ProvisionedGroup, error) {
	byName, err := r.reader.provisionedGroupsBy("name_key", provider, texts, func(text string) []any { return []any{policy.Fold(text)} })
	if err != nil {
		return nil, err
	}
	byName = slices.DeleteFunc(byName, func(group *ProvisionedGroup) bool { return !slices.Contains(texts, group.Name) })
	byID, err := r.reader.provisionedGroupsBy("external_id", provider, texts, oneField)
	return append(byName, byID...), err
}

// AllGroups lists a provider's groups, the oldest first.
func (r SCIMReader) AllGroups(provider string) ([]*ProvisionedGroup, error) {
	return provisionedGroups.all(r.reader, "WHERE provider = $1 ORDER BY created_at, id", provider)
}

func (r *Reader) provisionedGroupsBy(column, provider string, texts []string, key func(string) []any) ([]*ProvisionedGroup, error) {
	var found []*ProvisionedGroup
	err := inBatches(texts, []any{provider}, key, func(rows string, args []any) error {
		some, err := provisionedGroups.all(r, "WHERE provider = $1 AND "+column+" IN ("+rows+")", args...)
		found = append(found, some...)
		return err
	})
	return found, err
}

// Groups returns one page, and how many match in all.
func (r SCIMReader) Groups(q ProvisionedQuery) ([]*ProvisionedGroup, int, error) {
	var f filter
	f.and("provider = ?", q.Provider)
	f.andText("id = ?", q.ID)
	f.andText("name_key = ?", q.NameKey)
	f.andText("external_id = ?", q.ExternalKey)
	f.andText(`name IN (SELECT provider_group FROM postern_memberships m
		WHERE m.user_id = ? AND m.source = 'scim' AND m.provider = $1 AND NOT m.deny_only)`, q.Member)
	return provisionedGroups.counted(r.reader, f, "created_at, id", q)
}

func (t table[T]) counted(r *Reader, f filter, order string, q ProvisionedQuery) ([]*T, int, error) {
	total, err := value[int](r, "SELECT count(*) FROM "+t.name+" WHERE "+strings.Join(f.conditions, " AND "), f.args...)
	if err != nil || total <= q.Offset || q.Limit == 0 {
		return nil, total, err
	}
	if len(f.conditions) > 1 { // few match, and SQLite would walk the index of the order in place of the key's
		order = "0 + " + order
	}
	records, err := t.all(r, fmt.Sprint(f.clauses(order, q.Limit), " OFFSET ", q.Offset), f.args...)
	return records, total, err
}

// SaveUser writes one.
func (w SCIMWriter) SaveUser(user *ProvisionedUser) error {
	w.tx.Needs(Whole)
	return provisionedUsers.put(w.tx, user)
}

// SaveGroup writes one.
func (w SCIMWriter) SaveGroup(group *ProvisionedGroup) error {
	w.tx.Needs(Whole)
	return provisionedGroups.put(w.tx, group)
}

// DeleteGroup leaves the team and its members.
func (w SCIMWriter) DeleteGroup(id string) error {
	w.tx.Needs(Whole)
	return w.tx.exec("DELETE FROM postern_scim_groups WHERE id = $1", id)
}

// UsersAmong returns those of some users whom a provider has sent.
func (r SCIMReader) UsersAmong(provider string, userIDs []string) ([]string, error) {
	// The test of the provider is one that no index serves, so that the ids lead.
	return r.reader.among(
		"SELECT user_id FROM postern_scim_users WHERE NOT deleted AND provider || '' = $1 AND user_id IN (ROWS)",
		userIDs,
		provider,
	)
}

// among runs a query of one column for many ids. It has ROWS where they go.
func (r *Reader) among(query string, ids []string, shared ...any) (found []string, err error) {
	err = inBatches(ids, shared, oneField, func(rows string, args []any) error {
		some, err := column[string](r, strings.Replace(query, "ROWS", rows, 1), args...)
		found = append(found, some...)
		return err
	})
	return found, err
}

func oneField(id string) []any { return []any{id} }
