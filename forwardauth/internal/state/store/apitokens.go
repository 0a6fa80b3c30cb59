package store

import "time"

// APIToken is a program's long-lived credential.
type APIToken struct {
	ID        string
	UserID    string
	Name      string
	Hash      string
	Hosts     []string // empty for anywhere
	CreatedAt time.Time
	UsedAt    time.Time
	ExpiresAt time.Time // zero for never
}

var apiTokens = table[APIToken]{"postern_api_tokens", "id, user_id, name, hash, hosts, created_at, used_at, expires_at", 1, func(t *APIToken) []any {
	return []any{&t.ID, &t.UserID, &t.Name, &t.Hash, words{&t.Hosts}, millis{&t.CreatedAt}, millis{&t.UsedAt}, millis{&t.ExpiresAt}}
}}

// APIToken finds a token by id.
func (r *Reader) APIToken(id string) (*APIToken, error) { return apiTokens.one(r, "WHERE id = $1", id) }

// APITokenWithHash finds a token by the hash of its secret.
func (r *Reader) APITokenWithHash(hash string) (*APIToken, error) {
	return apiTokens.one(r, "WHERE hash = $1", hash)
}

// APITokensOf lists a user's tokens by name.
func (r *Reader) APITokensOf(userID string) ([]*APIToken, error) {
	return apiTokens.all(r, "WHERE user_id = $1 ORDER BY name", userID)
}

// APITokens lists tokens by id: one user's, or with no userID everyone's.
func (r *Reader) APITokens(userID string, page Page) ([]*APIToken, error) {
	var f filter
	f.andText("user_id = ?", userID)
	f.andText("id > ?", page.After)
	return apiTokens.all(r, f.clauses("id", page.Limit), f.args...)
}

// SaveAPIToken writes a token.
func (tx *Tx) SaveAPIToken(token *APIToken) error {
	tx.Needs(OfUser(token.UserID))
	tx.Changed(token.UserID)
	return apiTokens.put(tx, token)
}

// DeleteAPITokensOf removes all of a user's tokens.
func (tx *Tx) DeleteAPITokensOf(userID string) error {
	tx.Needs(OfUser(userID))
	tx.Changed(userID)
	return tx.exec("DELETE FROM postern_api_tokens WHERE user_id = $1", userID)
}

// DeleteAPIToken removes a token.
func (tx *Tx) DeleteAPIToken(token *APIToken) error {
	tx.Needs(OfUser(token.UserID))
	tx.Changed(token.UserID)
	return tx.exec("DELETE FROM postern_api_tokens WHERE id = $1", token.ID)
}
