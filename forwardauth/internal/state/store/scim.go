package store

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// ProvisionedUser is a user as a provider has sent it over SCIM.
type ProvisionedUser struct {
	UserID   string
	Provider string
	// The keys are the normalised values by which the user is searched for.
	NameKey     string
	ExternalKey string
	EmailKey    string
	Body        string // JSON
	// AwaitsLogin is true from the account's creation over SCIM until its first login.
	AwaitsLogin bool
	// Deleted means that the provider has deleted the user and the account has stayed. Only
	// [SCIMReader.User] finds such a record, which distinguishes that person from a later one with the same name.
	Deleted    bool
	CreatedAt  time.Time
	ModifiedAt time.Time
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
	ID         string
	Provider   string
	Name       string // as they were sent
	ExternalID string // as they were sent
	CreatedAt  time.Time
	ModifiedAt time.Time
}

var provisionedGroups = table[ProvisionedGroup]{
	name:    "postern_scim_groups",
	columns: "id, provider, name, name_key, external_id, created_at, modified_at",
	key:     1,
	fields: func(g *ProvisionedGroup) []any {
		nameKey := policy.Fold(g.Name)
		return []any{&g.ID, &g.Provider, &g.Name, &nameKey, &g.ExternalID, millis{Time: &g.CreatedAt}, millis{Time: &g.ModifiedAt}}
	},
}

// ProvisionedQuery selects a provider's records, the oldest first. An empty field does not restrict the selection.
type ProvisionedQuery struct {
	Provider    string
	ID          string
	NameKey     string
	ExternalKey string
	EmailKey    string // only for users
	Member      string // only for groups: the id of a member
	Offset      int
	Limit       int
}

// SCIMReader reads what providers have sent over SCIM.
type SCIMReader struct {
	reader *Reader
}

// SCIM returns the reader of what providers have sent over SCIM.
func (r *Reader) SCIM() SCIMReader {
	return SCIMReader{reader: r}
}

// User finds the SCIM record of an account, whichever provider sent it.
func (r SCIMReader) User(userID string) (*ProvisionedUser, error) {
	return provisionedUsers.one(r.reader, "WHERE user_id = $1", userID)
}

// Users returns one page of users, and the total number that match.
func (r SCIMReader) Users(q ProvisionedQuery) ([]*ProvisionedUser, int, error) {
	var f filter
	f.and("NOT deleted AND provider = ?", q.Provider)
	f.andText("user_id = ?", q.ID)
	f.andText("name_key = ?", q.NameKey)
	f.andText("external_key = ?", q.ExternalKey)
	f.andText("email_key = ?", q.EmailKey)
	return provisionedUsers.pageWithTotal(r.reader, f, "created_at, user_id", q)
}

// GroupsByNameOrExternalID returns a provider's groups whose name or external id is one of texts.
func (r SCIMReader) GroupsByNameOrExternalID(provider string, texts []string) ([]*ProvisionedGroup, error) {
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

// Groups returns one page of groups, and the total number that match.
func (r SCIMReader) Groups(q ProvisionedQuery) ([]*ProvisionedGroup, int, error) {
	var f filter
	f.and("provider = ?", q.Provider)
	f.andText("id = ?", q.ID)
	f.andText("name_key = ?", q.NameKey)
	f.andText("external_id = ?", q.ExternalKey)
	f.andText(`name IN (SELECT provider_group FROM postern_memberships m
		WHERE m.user_id = ? AND m.source = 'scim' AND m.provider = $1 AND NOT m.deny_only)`, q.Member)
	return provisionedGroups.pageWithTotal(r.reader, f, "created_at, id", q)
}

// pageWithTotal returns the page of matching records that q asks for, and the total number that match.
func (t table[T]) pageWithTotal(r *Reader, f filter, order string, q ProvisionedQuery) ([]*T, int, error) {
	total, err := value[int](r, "SELECT count(*) FROM "+t.name+" WHERE "+strings.Join(f.conditions, " AND "), f.args...)
	if err != nil {
		return nil, 0, err
	}
	if total <= q.Offset || q.Limit == 0 {
		return nil, total, nil
	}
	if len(f.conditions) > 1 {
		// Few records match a key. Sorting by an expression makes SQLite use the key's index, not that of the order.
		order = "0 + " + order
	}
	records, err := t.all(r, fmt.Sprint(f.clauses(order, q.Limit), " OFFSET ", q.Offset), f.args...)
	return records, total, err
}

// UsersAmong returns the ids in userIDs of the users whom a provider has provisioned and not deleted.
func (r SCIMReader) UsersAmong(provider string, userIDs []string) ([]string, error) {
	// The provider is compared as an expression, so that the database uses the index on the ids.
	return r.reader.selectAmong(
		"SELECT user_id FROM postern_scim_users WHERE NOT deleted AND provider || '' = $1 AND user_id IN (ROWS)",
		userIDs,
		provider,
	)
}

// SCIMWriter reads and changes what providers have sent over SCIM.
type SCIMWriter struct {
	SCIMReader
	tx *Tx
}

// SCIM returns the writer of what providers have sent over SCIM.
func (tx *Tx) SCIM() SCIMWriter {
	return SCIMWriter{SCIMReader: tx.Reader.SCIM(), tx: tx}
}

// SaveUser writes the SCIM record of a user.
func (w SCIMWriter) SaveUser(user *ProvisionedUser) error {
	w.tx.RequireScope(GlobalScope)
	return provisionedUsers.put(w.tx, user)
}

// SaveGroup writes the SCIM record of a group.
func (w SCIMWriter) SaveGroup(group *ProvisionedGroup) error {
	w.tx.RequireScope(GlobalScope)
	return provisionedGroups.put(w.tx, group)
}

// DeleteGroup removes the SCIM record of a group. It does not remove the team or its members.
func (w SCIMWriter) DeleteGroup(id string) error {
	w.tx.RequireScope(GlobalScope)
	return w.tx.exec("DELETE FROM postern_scim_groups WHERE id = $1", id)
}
