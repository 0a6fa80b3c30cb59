package store

import (
	"time"
)

// The kinds of second factor.
const (
	TOTP     = "totp"
	Passkey  = "passkey"
	Recovery = "recovery"
)

// Factor is an authenticator app, a passkey or one recovery code.
type Factor struct {
	ID        string
	UserID    string
	Kind      string
	Name      string
	Data      string // a sealed secret, a public credential or a hash
	LastStep  int64  // the time step of the last one-time code that was accepted
	CreatedAt time.Time
	UsedAt    time.Time
}

var factors = table[Factor]{
	name:    "postern_factors",
	columns: "id, user_id, kind, name, data, last_step, created_at, used_at",
	key:     1,
	fields: func(f *Factor) []any {
		return []any{&f.ID, &f.UserID, &f.Kind, &f.Name, &f.Data, &f.LastStep, millis{Time: &f.CreatedAt}, millis{Time: &f.UsedAt}}
	},
}

// Factors is all of one user's factors, oldest first.
type Factors []*Factor

// Of returns the factors of one kind.
func (all Factors) Of(kind string) Factors {
	var some Factors
	for _, factor := range all {
		if factor.Kind == kind {
			some = append(some, factor)
		}
	}
	return some
}

// FactorReader reads second factors.
type FactorReader struct {
	reader *Reader
}

// Factors returns the reader of second factors.
func (r *Reader) Factors() FactorReader {
	return FactorReader{reader: r}
}

// OfUser lists a user's factors.
func (r FactorReader) OfUser(userID string) (Factors, error) {
	return factors.all(r.reader, "WHERE user_id = $1 ORDER BY created_at, id", userID)
}

// HoldersAmong returns the ids in userIDs of the users who have a factor of this kind.
func (r FactorReader) HoldersAmong(kind string, userIDs []string) ([]string, error) {
	return r.reader.selectAmong("SELECT DISTINCT user_id FROM postern_factors WHERE kind = $1 AND user_id IN (ROWS)", userIDs, kind)
}

// ByID finds a factor by id.
func (r FactorReader) ByID(id string) (*Factor, error) {
	return factors.one(r.reader, "WHERE id = $1", id)
}

// FactorWriter reads and changes second factors.
type FactorWriter struct {
	FactorReader
	tx *Tx
}

// Factors returns the writer of second factors.
func (tx *Tx) Factors() FactorWriter {
	return FactorWriter{FactorReader: tx.Reader.Factors(), tx: tx}
}

// Save writes a factor.
func (w FactorWriter) Save(factor *Factor) error {
	w.tx.RequireScope(UserScope(factor.UserID))
	return factors.put(w.tx, factor)
}

// Delete removes factors.
func (w FactorWriter) Delete(some ...*Factor) error {
	for _, factor := range some {
		w.tx.RequireScope(UserScope(factor.UserID))
		if err := w.tx.exec("DELETE FROM postern_factors WHERE id = $1", factor.ID); err != nil {
			return err
		}
	}
	return nil
}
