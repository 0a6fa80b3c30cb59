package store

import (
	"slices"
	"time"
)

// Everything is the subject of a change to sites, roles, apps or keys. Any other
// subject is the id of a user or of an app's own access token.
const Everything = "*"

// keptChanges is how far a process may fall behind before it must forget everything.
const keptChanges = 10_000

// Changed records that what is known about subject is out of date.
func (tx *Tx) Changed(subject string) {
	if len(tx.changed) > 1000 {
		tx.changed, subject = nil, Everything
	}
	if !slices.Contains(tx.changed, subject) && !slices.Contains(tx.changed, Everything) {
		tx.changed = append(tx.changed, subject)
	}
}

func (tx *Tx) logChanges() error {
	for _, subject := range tx.changed {
		seq, err := tx.next("changes")
		if err == nil {
			err = tx.exec("INSERT INTO changes (seq, subject) VALUES ($1, $2)", seq, subject)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// next advances a counter. Updates are serial, so numbers have no gaps and
// become visible in order, which a PostgreSQL sequence would not promise.
func (tx *Tx) next(counter string) (int64, error) {
	return value[int64](tx.Reader, `INSERT INTO counters (name, value) VALUES ($1, 1)
		ON CONFLICT (name) DO UPDATE SET value = counters.value + 1 RETURNING value`, counter)
}

func (r *Reader) counter(name string) (int64, error) {
	return value[int64](r, "SELECT value FROM counters WHERE name = $1", name)
}

// ChangesAfter returns the subjects changed since a position in the log, and the
// new position. If any are missing, or the log went backwards, it says Everything.
func (r *Reader) ChangesAfter(position int64) (subjects []string, head int64, err error) {
	if head, err = r.counter("changes"); err != nil || head == position {
		return nil, position, err
	}
	if position < 0 || head < position || head-position > keptChanges {
		return []string{Everything}, head, nil
	}
	subjects, err = column[string](r, "SELECT subject FROM changes WHERE seq > $1 AND seq <= $2", position, head)
	if int64(len(subjects)) != head-position {
		subjects = []string{Everything}
	}
	return subjects, head, err
}

// Revocation tells verifiers of an ended session or, with no session, of a user
// whose cookies older than Version are out of date.
type Revocation struct {
	Seq       int64
	UserID    string
	SessionID string
	Version   int64
	ExpiresAt time.Time
}

var revocations = table[Revocation]{"revocations", "seq, user_id, session_id, version, expires_at", 1, func(r *Revocation) []any {
	return []any{&r.Seq, &r.UserID, &r.SessionID, &r.Version, millis{&r.ExpiresAt}}
}}

func (tx *Tx) revoke(revocation Revocation) (err error) {
	if revocation.Seq, err = tx.next("revocations"); err != nil {
		return err
	}
	return revocations.put(tx, &revocation)
}

// RevocationsAfter returns up to limit revocations, oldest first.
func (r *Reader) RevocationsAfter(position int64, limit int) ([]*Revocation, error) {
	head, err := r.counter("revocations")
	if err != nil {
		return nil, err
	}
	if position > head { // the database was rolled back
		position = 0
	}
	return revocations.all(r, "WHERE seq > $1 ORDER BY seq LIMIT $2", position, limit)
}
