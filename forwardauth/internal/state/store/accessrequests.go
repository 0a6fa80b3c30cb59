package store

import (
	"time"
)

// AccessRequest is a request for access by a person who was denied.
type AccessRequest struct {
	ID        string
	UserID    string
	Method    string
	Host      string
	Path      string
	Note      string
	Address   string
	Declined  bool // a declined request is kept for a while, so that the person can see the answer
	CreatedAt time.Time
	ExpiresAt time.Time
}

var accessRequests = table[AccessRequest]{
	name:    "postern_access_requests",
	columns: "id, user_id, method, host, path, note, address, created_at, expires_at, declined",
	key:     1,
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

// AccessRequestReader reads requests for access.
type AccessRequestReader struct {
	reader *Reader
}

// AccessRequests returns the reader of requests for access.
func (r *Reader) AccessRequests() AccessRequestReader {
	return AccessRequestReader{reader: r}
}

// ByID finds a request by id.
func (r AccessRequestReader) ByID(id string) (*AccessRequest, error) {
	return accessRequests.one(r.reader, "WHERE id = $1", id)
}

// List lists a user's requests, oldest first. An empty userID selects the pending requests of all users.
func (r AccessRequestReader) List(userID string, limit int) ([]*AccessRequest, error) {
	var f filter
	f.andText("user_id = ?", userID)
	if userID == "" {
		f.and("declined = ?", false)
	}
	return accessRequests.all(r.reader, f.clauses("created_at, id", limit), f.args...)
}

// AccessRequestWriter reads and changes requests for access.
type AccessRequestWriter struct {
	AccessRequestReader
	tx *Tx
}

// AccessRequests returns the writer of requests for access.
func (tx *Tx) AccessRequests() AccessRequestWriter {
	return AccessRequestWriter{AccessRequestReader: tx.Reader.AccessRequests(), tx: tx}
}

// Save writes a request.
func (w AccessRequestWriter) Save(request *AccessRequest) error {
	return accessRequests.put(w.tx, request)
}

// Delete removes a request.
func (w AccessRequestWriter) Delete(id string) error {
	return w.tx.exec("DELETE FROM postern_access_requests WHERE id = $1", id)
}
