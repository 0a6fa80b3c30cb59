package store

import "time"

// AccessRequest is a denied person's plea to be let in.
type AccessRequest struct {
	ID        string
	UserID    string
	Method    string
	Host      string
	Path      string
	Note      string
	Address   string
	Declined  bool // and kept for a while, to tell the person
	CreatedAt time.Time
	ExpiresAt time.Time
}

var accessRequests = table[AccessRequest]{
	name: "postern_access_requests", columns: "id, user_id, method, host, path, note, address, created_at, expires_at, declined", key: 1,
	fields: func(a *AccessRequest) []any {
		return []any{
			&a.ID,
			&a.UserID,
			&a.Method,
			&a.Host,
			&a.Path,
			&a.Note,
			&a.Address,
			millis{Time: &a.CreatedAt},
			millis{Time: &a.ExpiresAt},
			&a.Declined,
		}
	},
}

// ByID finds a request by id.
func (r AccessRequestReader) ByID(id string) (*AccessRequest, error) {
	return accessRequests.one(r.reader, "WHERE id = $1", id)
}

// List lists requests, oldest first: one user's, or with no userID everyone's that wait.
func (r AccessRequestReader) List(userID string, limit int) ([]*AccessRequest, error) {
	var f filter
	f.andText("user_id = ?", userID)
	if userID == "" {
		f.and("declined = ?", false)
	}
	return accessRequests.all(r.reader, f.clauses("created_at, id", limit), f.args...)
}

// Save writes a request.
func (w AccessRequestWriter) Save(request *AccessRequest) error {
	return accessRequests.put(w.tx, request)
}

// Delete removes a request.
func (w AccessRequestWriter) Delete(id string) error {
	return w.tx.exec("DELETE FROM postern_access_requests WHERE id = $1", id)
}
