package store

import "time"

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
	LastStep  int64  // of the last one-time code accepted
	CreatedAt time.Time
	UsedAt    time.Time
}

var factors = table[Factor]{"postern_factors", "id, user_id, kind, name, data, last_step, created_at, used_at", 1, func(f *Factor) []any {
	return []any{&f.ID, &f.UserID, &f.Kind, &f.Name, &f.Data, &f.LastStep, millis{&f.CreatedAt}, millis{&f.UsedAt}}
}}

// Factors is all of one user's factors, oldest first.
type Factors []*Factor

// Of returns those of one kind.
func (all Factors) Of(kind string) Factors {
	var some Factors
	for _, factor := range all {
		if factor.Kind == kind {
			some = append(some, factor)
		}
	}
	return some
}

// Factors lists a user's factors.
func (r *Reader) Factors(userID string) (Factors, error) {
	return factors.all(r, "WHERE user_id = $1 ORDER BY created_at, id", userID)
}

// WithFactor returns those of some users who have a factor of a kind.
func (r *Reader) WithFactor(kind string, userIDs []string) ([]string, error) {
	return r.among("SELECT DISTINCT user_id FROM postern_factors WHERE kind = $1 AND user_id IN (ROWS)", userIDs, kind)
}

// Factor finds a factor by id.
func (r *Reader) Factor(id string) (*Factor, error) { return factors.one(r, "WHERE id = $1", id) }

// SaveFactor writes a factor.
func (tx *Tx) SaveFactor(factor *Factor) error {
	tx.Needs(OfUser(factor.UserID))
	return factors.put(tx, factor)
}

// DeleteFactors removes factors.
func (tx *Tx) DeleteFactors(some ...*Factor) error {
	for _, factor := range some {
		tx.Needs(OfUser(factor.UserID))
		if err := tx.exec("DELETE FROM postern_factors WHERE id = $1", factor.ID); err != nil {
			return err
		}
	}
	return nil
}
