package store

import (
	"database/sql"
	"time"
)

// Revocation tells verifiers that a session has ended. Without a SessionID,
// it tells them that the user's cookies from before Version are out of date.
type Revocation struct {
	Seq       int64
	UserID    string
	SessionID string
	Version   int64
	ExpiresAt time.Time
}

var revocations = table[Revocation]{
	name:    "postern_revocations",
	columns: "seq, user_id, session_id, version, expires_at",
	key:     1,
	fields: func(r *Revocation) []any {
		return []any{&r.Seq, &r.UserID, &r.SessionID, &r.Version, millis{Time: &r.ExpiresAt}}
	},
}

func (tx *Tx) revoke(revocation Revocation) error {
	return revocations.add(tx, "revocations", &revocation)
}

// revokeOldCookies adds a [Revocation] with the current version of each selected user who has a session.
func (tx *Tx) revokeOldCookies(condition string, args ...any) error {
	const loginSessions = "FROM postern_sessions s WHERE s.user_id = postern_users.id AND s.app = ''"
	signedIn := " FROM postern_users WHERE " + condition + " AND EXISTS (SELECT 1 " + loginSessions + ")"
	var count int
	// This query can take as long as the writes around it, so it does not use the timeout of a read.
	err := eachRow(tx.ctx, tx.db, "SELECT count(*)"+signedIn, args, func(rows *sql.Rows) error {
		return rows.Scan(&count)
	})
	if err != nil {
		return err
	}
	if count == 0 {
		return nil
	}
	insert := "INSERT INTO postern_revocations (" + revocations.columns + ") SELECT " + counterValue("revocations") +
		" + 1 - row_number() OVER (), id, '', version, (SELECT max(expires_at) " + loginSessions + ")" + signedIn
	return tx.insertNumbered("revocations", count, insert, args)
}

// RevocationsAfter returns up to limit revocations that follow a sequence number, oldest first.
func (r ChangeReader) RevocationsAfter(position int64, limit int) ([]*Revocation, error) {
	head, err := r.reader.counter("revocations")
	if err != nil {
		return nil, err
	}
	if position > head { // The database was rolled back, and the caller has no checksum to notice that.
		position = 0
	}
	return revocations.all(r.reader, "WHERE seq > $1 ORDER BY seq LIMIT $2", position, limit)
}
