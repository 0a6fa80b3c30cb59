package store

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// A subject is what an entry in the change log invalidates. It is one of these
// constants, or the id of a user, of a new grant or of an app's own access token.
const (
	// Everything is the subject of a change to keys, or to too many users to list. It implies [Rules].
	Everything = "*"
	// Rules is the subject of a change to sites, roles or apps.
	Rules = "*rules"
)

// maxSubjects is the number of subjects beyond which an update logs [Everything] instead.
const maxSubjects = 1000

// maxChangeLogRows is the length of the change log. A process that falls further behind invalidates everything.
const maxChangeLogRows = 20_000

// endMarkerPrefix begins the random subject that follows each update's entries in the change log.
// The random value makes the checksum of the log's last position unique.
const endMarkerPrefix = "#"

// Position identifies an entry in the change log or the audit log. Sequence numbers can repeat after a failover
// to an older copy of the database, so a position also has a checksum of its entry.
type Position struct {
	Seq      int64
	Checksum string
}

func positionOf(seq int64, subject string) Position {
	return Position{Seq: seq, Checksum: token.ShortHash(subject)}
}

// MarkChanged records in the change log that cached data about subject is out of date.
func (tx *Tx) MarkChanged(subject string) {
	if len(tx.changed) > maxSubjects {
		tx.changed = nil
		subject = Everything
	}
	if subject == Everything {
		tx.RequireScope(GlobalScope)
	}
	if !slices.Contains(tx.changed, subject) && !slices.Contains(tx.changed, Everything) {
		tx.changed = append(tx.changed, subject)
	}
}

// ChangedSubjects returns the subjects that the update has changed so far.
func (tx *Tx) ChangedSubjects() []string {
	return slices.Clone(tx.changed)
}

// MarkCreated logs the creation of a record on which a cache entry may later depend. No cache holds the record yet,
// but without an entry in the change log, no process would notice a failover that lost it.
func (tx *Tx) MarkCreated(id string) {
	tx.MarkChanged(id)
}

// logChanges appends the update's subjects and an end marker to the change log.
func (tx *Tx) logChanges() error {
	if len(tx.changed) == 0 {
		return nil
	}
	subjects := append(slices.Clone(tx.changed), endMarkerPrefix+token.Random())
	var tuples []string
	var values []any
	for i, subject := range subjects {
		tuples = append(tuples, fmt.Sprintf("(%s - %d, $%d)", counterValue("changes"), len(subjects)-1-i, i+1))
		values = append(values, subject)
	}
	insert := "INSERT INTO postern_changes (seq, subject) VALUES " + strings.Join(tuples, ", ")
	return tx.insertNumbered("changes", len(subjects), insert, values)
}

// changes calls each for every selected entry of the change log.
func (r *Reader) changes(clauses string, args []any, each func(seq int64, subject string)) error {
	return r.query("SELECT seq, subject FROM postern_changes "+clauses, args, func(rows *sql.Rows) error {
		var seq int64
		var subject string
		if err := rows.Scan(&seq, &subject); err != nil {
			return err
		}
		each(seq, subject)
		return nil
	})
}

// maxNamedUsers is the most users that [Tx.invalidateOwners] lists one by one in the change log.
const maxNamedUsers = 100

// invalidateOwners marks the rules as changed, and also the users who own the selected rows. If there are many, it
// marks everything. Call it before deleting the rows that depend on a team, a role or an app.
func (tx *Tx) invalidateOwners(table, condition string, args ...any) error {
	tx.RequireScope(GlobalScope)
	tx.MarkChanged(Rules)
	query := fmt.Sprintf("SELECT user_id FROM %s WHERE %s LIMIT %d", table, condition, maxNamedUsers+1)
	ids, err := column[string](tx.Reader, query, args...)
	if err != nil {
		return err
	}
	if len(ids) > maxNamedUsers {
		ids = []string{Everything}
	}
	for _, id := range ids {
		tx.MarkChanged(id)
	}
	return nil
}

// invalidateMembers makes caches and verifiers drop the users who have the selected memberships.
// Call it before changing those memberships.
func (tx *Tx) invalidateMembers(condition string, args ...any) error {
	if err := tx.invalidateOwners("postern_memberships", condition, args...); err != nil {
		return err
	}
	affected := "id IN (SELECT user_id FROM postern_memberships WHERE " + condition + ")"
	if err := tx.exec("UPDATE postern_users SET version = version + 1 WHERE "+affected, args...); err != nil {
		return err
	}
	return tx.revokeOldCookies(affected, args...)
}

// invalidateUsers makes caches and verifiers drop many users, as [UserWriter.Save] does for one.
func (tx *Tx) invalidateUsers(ids []string) error {
	tx.RequireScope(GlobalScope)
	subjects := ids
	if len(ids) > bulkRows {
		subjects = []string{Everything}
	}
	for _, subject := range subjects {
		tx.MarkChanged(subject)
	}
	return inBatches(ids, nil, oneField, func(rows string, args []any) error {
		chosen := "id IN (" + rows + ")"
		if err := tx.exec("UPDATE postern_users SET version = version + 1 WHERE "+chosen, slices.Clone(args)...); err != nil {
			return err
		}
		return tx.revokeOldCookies(chosen, args...)
	})
}

// ChangeReader reads the change log and the revocations.
type ChangeReader struct {
	reader *Reader
}

// Changes returns the reader of the change log and the revocations.
func (r *Reader) Changes() ChangeReader {
	return ChangeReader{reader: r}
}

// Head returns the last position of the change log, or the zero [Position] if the log is empty.
func (r ChangeReader) Head() (Position, error) {
	var head Position
	err := r.reader.changes("ORDER BY seq DESC LIMIT 1", nil, func(seq int64, subject string) {
		head = positionOf(seq, subject)
	})
	return head, err
}

// ContainsAll reports whether the change log contains all of the positions.
// It returns false for a position that is so old that its entry has been deleted.
func (r ChangeReader) ContainsAll(positions []Position) (bool, error) {
	missing := map[Position]bool{}
	seqs := []any{}
	for _, position := range positions {
		if position != (Position{}) {
			missing[position] = true
			seqs = append(seqs, position.Seq)
		}
	}
	if len(seqs) == 0 {
		return true, nil
	}
	clauses := "WHERE seq IN (" + placeholders(1, len(seqs)) + ")"
	err := r.reader.changes(clauses, seqs, func(seq int64, subject string) {
		delete(missing, positionOf(seq, subject))
	})
	if err != nil {
		return false, err
	}
	return len(missing) == 0, nil
}

// After returns the subjects that have changed since a position, and the new position.
// If the log has a gap or does not contain the position, the only subject is [Everything].
func (r ChangeReader) After(from Position) (subjects []string, head Position, err error) {
	complete := from == Position{}
	rowsRead := 0
	head = from
	// One statement reads both the position and what follows it, so that a failover cannot come between them.
	err = r.reader.changes("WHERE seq >= $1 ORDER BY seq LIMIT $2", []any{from.Seq, maxChangeLogRows}, func(seq int64, subject string) {
		rowsRead++
		if seq == from.Seq {
			complete = positionOf(seq, subject) == from
			return
		}
		if seq != head.Seq+1 {
			complete = false
		}
		head = positionOf(seq, subject)
		if !strings.HasPrefix(subject, endMarkerPrefix) {
			subjects = append(subjects, subject)
		}
	})
	if err != nil {
		return subjects, head, err
	}
	if complete && rowsRead < maxChangeLogRows {
		return subjects, head, nil
	}
	head, err = r.Head()
	return []string{Everything}, head, err
}
