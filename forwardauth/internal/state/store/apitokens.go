package store

import (
	"time"
)

// APIToken is a program's long-lived credential.
type APIToken struct {
	ID        string
	UserID    string
	Name      string
	Hash      string
	Hosts     []string // empty if the token is valid for every host
	CreatedAt time.Time
	UsedAt    time.Time
	ExpiresAt time.Time // zero if the token never expires
}

var apiTokens = table[APIToken]{
	name:    "postern_api_tokens",
	columns: "id, user_id, name, hash, hosts, created_at, used_at, expires_at",
	key:     1,
	fields: func(t *APIToken) []any {
		return []any{
			&t.ID,
			&t.UserID,
			&t.Name,
			&t.Hash,
			wordList{list: &t.Hosts},
			millis{Time: &t.CreatedAt},
			millis{Time: &t.UsedAt},
			millis{Time: &t.ExpiresAt},
		}
	},
}

// APITokenReader reads API tokens.
type APITokenReader struct {
	reader *Reader
}

// APITokens returns the reader of API tokens.
func (r *Reader) APITokens() APITokenReader {
	return APITokenReader{reader: r}
}

// ByID finds a token by id.
func (r APITokenReader) ByID(id string) (*APIToken, error) {
	return apiTokens.one(r.reader, "WHERE id = $1", id)
}

// ByHash finds a token by the hash of its secret.
func (r APITokenReader) ByHash(hash string) (*APIToken, error) {
	return apiTokens.one(r.reader, "WHERE hash = $1", hash)
}

// OfUser lists a user's tokens, sorted by name.
func (r APITokenReader) OfUser(userID string) ([]*APIToken, error) {
	return apiTokens.all(r.reader, "WHERE user_id = $1 ORDER BY name", userID)
}

// List returns a page of a user's tokens, sorted by id. An empty userID selects all users.
func (r APITokenReader) List(userID string, page Page) ([]*APIToken, error) {
	var f filter
	f.andText("user_id = ?", userID)
	f.andText("id > ?", page.After)
	return apiTokens.all(r.reader, f.clauses("id", page.Limit), f.args...)
}

// APITokenWriter reads and changes API tokens.
type APITokenWriter struct {
	APITokenReader
	tx *Tx
}

// APITokens returns the writer of API tokens.
func (tx *Tx) APITokens() APITokenWriter {
	return APITokenWriter{APITokenReader: tx.Reader.APITokens(), tx: tx}
}

// Save writes a token.
func (w APITokenWriter) Save(token *APIToken) error {
	w.tx.RequireScope(UserScope(token.UserID))
	w.tx.MarkChanged(token.UserID)
	return apiTokens.put(w.tx, token)
}

// DeleteOfUser removes all of a user's tokens.
func (w APITokenWriter) DeleteOfUser(userID string) error {
	w.tx.RequireScope(UserScope(userID))
	w.tx.MarkChanged(userID)
	return w.tx.exec("DELETE FROM postern_api_tokens WHERE user_id = $1", userID)
}

// Delete removes a token.
func (w APITokenWriter) Delete(token *APIToken) error {
	w.tx.RequireScope(UserScope(token.UserID))
	w.tx.MarkChanged(token.UserID)
	return w.tx.exec("DELETE FROM postern_api_tokens WHERE id = $1", token.ID)
}
