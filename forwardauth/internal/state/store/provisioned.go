package store

import (
	"fmt"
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
	CreatedAt, ModifiedAt          time.Time
}

var provisionedUsers = table[ProvisionedUser]{
	"postern_scim_users", "user_id, provider, name_key, external_key, email_key, body, created_at, modified_at", 1,
	func(u *ProvisionedUser) []any {
		return []any{&u.UserID, &u.Provider, &u.NameKey, &u.ExternalKey, &u.EmailKey, &u.Body, millis{&u.CreatedAt}, millis{&u.ModifiedAt}}
	},
}

// ProvisionedGroup is a group that a provider keeps over SCIM. Its members are the
// memberships of its team that have the provider's [ProvisionedSource].
type ProvisionedGroup struct {
	ID, Provider          string
	Name, ExternalID      string // as they were sent
	Team                  string
	CreatedAt, ModifiedAt time.Time
}

var provisionedGroups = table[ProvisionedGroup]{
	"postern_scim_groups", "id, provider, name, name_key, external_id, team, created_at, modified_at", 1,
	func(g *ProvisionedGroup) []any {
		nameKey := policy.Fold(g.Name)
		return []any{&g.ID, &g.Provider, &g.Name, &nameKey, &g.ExternalID, &g.Team, millis{&g.CreatedAt}, millis{&g.ModifiedAt}}
	},
}

// ProvisionedSource is the source of the memberships that a provider gives over SCIM.
// It differs from that of its logins, so that neither replaces the other's.
func ProvisionedSource(provider string) string { return "scim:" + provider }

// AwaitedSubject is that of the link which an account has from its making over SCIM to its first
// login. No provider's subject begins with a space. Being linked, the account is no prepared one.
func AwaitedSubject(userID string) string { return " awaited " + userID }

// Awaited reports that the link stands in for one that a login has yet to make.
func (i *Identity) Awaited() bool { return i.Subject == AwaitedSubject(i.UserID) }

// DeleteIdentity removes a link.
func (tx *Tx) DeleteIdentity(link *Identity) error {
	tx.Needs(OfUser(link.UserID))
	return tx.exec("DELETE FROM postern_identities WHERE provider = $1 AND subject = $2", link.Provider, link.Subject)
}

// ProvisionedQuery selects a provider's records, the oldest first. An empty field asks nothing.
type ProvisionedQuery struct {
	Provider, ID, NameKey, ExternalKey string
	EmailKey                           string // of a user
	Member                             string // of a group
	Offset, Limit                      int
}

// ProvisionedUser finds what was sent of an account, by whichever provider.
func (r *Reader) ProvisionedUser(userID string) (*ProvisionedUser, error) {
	return provisionedUsers.one(r, "WHERE user_id = $1", userID)
}

// ProvisionedUsers returns one page, and how many match in all.
func (r *Reader) ProvisionedUsers(q ProvisionedQuery) ([]*ProvisionedUser, int, error) {
	var f filter
	f.and("provider = ?", q.Provider)
	f.andText("user_id = ?", q.ID)
	f.andText("name_key = ?", q.NameKey)
	f.andText("external_key = ?", q.ExternalKey)
	f.andText("email_key = ?", q.EmailKey)
	return provisionedUsers.counted(r, f, "created_at, user_id", q)
}

// TeamIsProvisioned reports whether any provider keeps a group over SCIM.
func (r *Reader) TeamIsProvisioned(group string) (bool, error) {
	return value[bool](r, "SELECT EXISTS (SELECT 1 FROM postern_scim_groups WHERE team = $1)", group)
}

// ProvisionedGroups returns one page, and how many match in all.
func (r *Reader) ProvisionedGroups(q ProvisionedQuery) ([]*ProvisionedGroup, int, error) {
	var f filter
	f.and("provider = ?", q.Provider)
	f.andText("id = ?", q.ID)
	f.andText("name_key = ?", q.NameKey)
	f.andText("external_id = ?", q.ExternalKey)
	f.andText("team IN (SELECT name FROM postern_memberships WHERE user_id = ? AND kind = 'group' AND source = 'scim:' || $1)", q.Member)
	return provisionedGroups.counted(r, f, "created_at, id", q)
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

// SaveProvisionedUser writes one.
func (tx *Tx) SaveProvisionedUser(user *ProvisionedUser) error {
	tx.Needs(Whole)
	return provisionedUsers.put(tx, user)
}

// DeleteProvisionedUser leaves the account.
func (tx *Tx) DeleteProvisionedUser(userID string) error {
	tx.Needs(Whole)
	return tx.exec("DELETE FROM postern_scim_users WHERE user_id = $1", userID)
}

// SaveProvisionedGroup writes one.
func (tx *Tx) SaveProvisionedGroup(group *ProvisionedGroup) error {
	tx.Needs(Whole)
	return provisionedGroups.put(tx, group)
}

// DeleteProvisionedGroup leaves the team and its members.
func (tx *Tx) DeleteProvisionedGroup(id string) error {
	tx.Needs(Whole)
	return tx.exec("DELETE FROM postern_scim_groups WHERE id = $1", id)
}

// ProvisionedAmong returns those of some users whom a provider has sent.
func (r *Reader) ProvisionedAmong(provider string, userIDs []string) ([]string, error) {
	// The test of the provider is one that no index serves, so that the ids lead.
	return r.among("SELECT user_id FROM postern_scim_users WHERE provider || '' = $1 AND user_id IN (ROWS)", userIDs, provider)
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
