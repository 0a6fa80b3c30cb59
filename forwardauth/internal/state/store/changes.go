package store

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Everything is the subject of a change to keys, or to too many users to name. It implies [Rules]. Any
// other but [Rules] is the id of a user, a new grant or an app's own access token.
const Everything = "*"

// keptChanges is how many rows a process may fall behind before it must forget everything.
const keptChanges = 20_000

// sealPrefix begins the random row that ends each update's part of the log.
const sealPrefix = "#"

// Mark is a point in one history of the store. After a failover to an older copy
// the same numbers are given out again, but never with the same seal.
type Mark struct {
	Seq  int64
	Seal string
}

func markOf(seq int64, subject string) Mark { return Mark{Seq: seq, Seal: token.ShortHash(subject)} }

// Changed records that what is known about subject is out of date.
func (tx *Tx) Changed(subject string) {
	if len(tx.changed) > 1000 {
		tx.changed = nil
		subject = Everything
	}
	if subject == Everything {
		tx.Needs(Whole)
	}
	if !slices.Contains(tx.changed, subject) && !slices.Contains(tx.changed, Everything) {
		tx.changed = append(tx.changed, subject)
	}
}

// Subjects returns what the update has changed so far.
func (tx *Tx) Subjects() []string { return slices.Clone(tx.changed) }

// Made records a new record on which a cached caller may come to rest. That outdates
// nothing, but without a seal in the log, a failover that lost it would go unnoticed.
func (tx *Tx) Made(id string) { tx.Changed(id) }

func (tx *Tx) logChanges() error {
	if len(tx.changed) == 0 {
		return nil
	}
	subjects := append(slices.Clone(tx.changed), sealPrefix+token.Random())
	var tuples []string
	var values []any
	for i, subject := range subjects {
		tuples = append(tuples, fmt.Sprintf("(%s - %d, $%d)", counted("changes"), len(subjects)-1-i, i+1))
		values = append(values, subject)
	}
	return tx.number("changes", len(subjects), "INSERT INTO postern_changes (seq, subject) VALUES "+strings.Join(tuples, ", "), values)
}

func (r *Reader) changes(clauses string, args []any, each func(seq int64, subject string)) error {
	return r.query("SELECT seq, subject FROM postern_changes "+clauses, args, func(rows *sql.Rows) error {
		var seq int64
		var subject string
		err := rows.Scan(&seq, &subject)
		each(seq, subject)
		return err
	})
}

// Head returns the end of the log, or the zero Mark if the log is empty.
func (r ChangeReader) Head() (head Mark, err error) {
	err = r.reader.changes("ORDER BY seq DESC LIMIT 1", nil, func(seq int64, subject string) { head = markOf(seq, subject) })
	return head, err
}

// Descends reports whether the store's history passes through all of the marks.
// It says no if one is too old to tell.
func (r ChangeReader) Descends(marks []Mark) (bool, error) {
	missing := map[Mark]bool{}
	seqs := []any{}
	for _, mark := range marks {
		if mark != (Mark{}) {
			missing[mark] = true
			seqs = append(seqs, mark.Seq)
		}
	}
	if len(seqs) == 0 {
		return true, nil
	}
	err := r.reader.changes(
		"WHERE seq IN ("+placeholders(1, len(seqs))+")",
		seqs,
		func(seq int64, subject string) { delete(missing, markOf(seq, subject)) },
	)
	return err == nil && len(missing) == 0, err
}

// After returns the subjects changed since a mark, and the new mark. If
// any are missing, or the history does not pass through the mark, it says Everything.
func (r ChangeReader) After(from Mark) (subjects []string, head Mark, err error) {
	// One statement, so that the mark and what follows it are of one history.
	whole := from == Mark{}
	read := 0
	head = from
	err = r.reader.changes("WHERE seq >= $1 ORDER BY seq LIMIT $2", []any{from.Seq, keptChanges}, func(seq int64, subject string) {
		read++
		if seq == from.Seq {
			whole = markOf(seq, subject) == from
			return
		}
		whole = whole && seq == head.Seq+1
		head = markOf(seq, subject)
		if !strings.HasPrefix(subject, sealPrefix) {
			subjects = append(subjects, subject)
		}
	})
	if err == nil && (!whole || read == keptChanges) {
		subjects = []string{Everything}
		head, err = r.Head()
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

// RevocationsAfter returns up to limit revocations, oldest first.
func (r ChangeReader) RevocationsAfter(position int64, limit int) ([]*Revocation, error) {
	head, err := r.reader.counter("revocations")
	if err != nil {
		return nil, err
	}
	if position > head { // the database was rolled back, and the asker keeps no Mark
		position = 0
	}
	return revocations.all(r.reader, "WHERE seq > $1 ORDER BY seq LIMIT $2", position, limit)
}
