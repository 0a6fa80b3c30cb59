package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Event is one line of the audit log.
type Event struct {
	Seq       int64     `json:"id"`
	CreatedAt time.Time `json:"time"`
	Actor     string    `json:"actor"`
	Address   string    `json:"address"`
	Action    string    `json:"action"`
	Target    string    `json:"target"`
	Detail    string    `json:"detail"`
}

var events = table[Event]{
	name:    "postern_audit_events",
	columns: "seq, created_at, actor, address, action, target, detail",
	key:     1,
	fields: func(e *Event) []any {
		return []any{&e.Seq, millis{Time: &e.CreatedAt}, &e.Actor, &e.Address, &e.Action, &e.Target, &e.Detail}
	},
}

// ErrDiverged means that a restore or a failover has undone the event after which the caller wants to continue.
var ErrDiverged = errors.New("the audit log no longer passes through this position")

// Position returns the event's position in the audit log.
func (e *Event) Position() Position {
	fields := []string{e.Actor, e.Address, e.Action, e.Target, e.Detail}
	content := fmt.Sprintf("%d %q", e.CreatedAt.UnixMilli(), fields)
	return Position{Seq: e.Seq, Checksum: token.ShortHash(content)}
}

// EventQuery selects events. A field with its zero value does not restrict the selection.
type EventQuery struct {
	Search string    // text in the actor, the address, the target or the detail
	Action string    // text in the action
	From   time.Time // inclusive
	To     time.Time // exclusive
	Before int64     // the sequence number of the last event on the previous page
	Limit  int
}

// EventReader reads the audit log.
type EventReader struct {
	reader *Reader
}

// Events returns the reader of the audit log.
func (r *Reader) Events() EventReader {
	return EventReader{reader: r}
}

// Search lists events, newest first. [ScanLimit] applies only if the query has text to search for.
func (r EventReader) Search(q EventQuery) (SearchResult[*Event], error) {
	// Replicas' clocks differ, so sequence numbers are not in order of time.
	// Sorting by time is the only way to find a period without reading all later events.
	order := "seq DESC"
	byTime := !q.From.IsZero() || !q.To.IsZero()
	if byTime {
		order = "created_at DESC, seq DESC"
	}
	var boundary string
	if q.Search != "" || q.Action != "" {
		period, err := r.reader.eventsBetween(q, byTime, 0)
		if err != nil {
			return SearchResult[*Event]{}, err
		}
		boundary, err = r.reader.scanBoundary("postern_audit_events", "seq", order, period)
		if err != nil {
			return SearchResult[*Event]{}, err
		}
	}
	last, _ := strconv.ParseInt(boundary, 10, 64) // 0 if there is no boundary
	f, err := r.reader.eventsBetween(q, byTime, last)
	if err != nil {
		return SearchResult[*Event]{}, err
	}
	f.andContains(q.Search, "actor", "address", "target", "detail")
	f.andContains(q.Action, "action")
	records, err := events.all(r.reader, f.clauses(order, q.Limit), f.args...)
	return searchResult(records, q.Limit, boundary), err
}

// eventsBetween returns a filter for the events of a query's period that are older than the event q.Before,
// down to and including the event last. A sequence number of 0 sets no bound.
func (r *Reader) eventsBetween(q EventQuery, byTime bool, last int64) (*filter, error) {
	f := &filter{}
	if !byTime {
		if q.Before > 0 {
			f.and("seq < ?", q.Before)
		}
		if last > 0 {
			f.and("seq >= ?", last)
		}
		return f, nil
	}

	// The bounds are merged into one in each direction, so that SQLite can use both in its index search.
	from := int64(0)
	to := int64(math.MaxInt64)
	if !q.From.IsZero() {
		from = q.From.UnixMilli()
	}
	if !q.To.IsZero() {
		to = q.To.UnixMilli() - 1
	}
	if q.Before > 0 {
		createdAt, err := r.addEventTiebreak(f, "<", q.Before)
		if err != nil {
			return nil, err
		}
		to = min(to, createdAt)
	}
	if last > 0 {
		createdAt, err := r.addEventTiebreak(f, ">=", last)
		if err != nil {
			return nil, err
		}
		from = max(from, createdAt)
	}
	f.and("created_at >= ?", from)
	f.and("created_at <= ?", to)
	return f, nil
}

// addEventTiebreak makes f compare sequence numbers among the events that have the same time as the event seq.
// It returns that time. An event that has been deleted has the time 0, which is before all remaining events.
func (r *Reader) addEventTiebreak(f *filter, operator string, seq int64) (int64, error) {
	createdAt, err := value[int64](r, "SELECT created_at FROM postern_audit_events WHERE seq = $1", seq)
	if err != nil {
		return 0, err
	}
	timeParameter := f.bind(createdAt)
	f.and("(created_at <> "+timeParameter+" OR seq "+operator+" ?)", seq)
	return createdAt, nil
}

// EventWriter reads and changes the audit log.
type EventWriter struct {
	EventReader
	tx *Tx
}

// Events returns the writer of the audit log.
func (tx *Tx) Events() EventWriter {
	return EventWriter{EventReader: tx.Reader.Events(), tx: tx}
}

// Add appends to the audit log.
func (w EventWriter) Add(event Event) error {
	return events.add(w.tx, "audit", &event)
}

// EventsAfter returns up to limit events that follow a position, oldest first. It returns [ErrDiverged] if the log
// does not contain that position. If the position has no checksum, only its sequence number is checked.
func (s *Store) EventsAfter(ctx context.Context, from Position, limit int) ([]*Event, error) {
	var found []*Event
	err := s.ReadConsistent(ctx, func(r *Reader) error {
		var err error
		found, err = events.all(r, "WHERE seq >= $1 ORDER BY seq LIMIT $2", from.Seq, limit+1)
		if err != nil {
			return err
		}
		if len(found) > 0 && found[0].Seq == from.Seq {
			if from.Checksum != "" && found[0].Position() != from {
				return ErrDiverged
			}
			found = found[1:]
			return nil
		}
		last, err := r.counter("audit")
		if err != nil {
			return err
		}
		if from.Seq > last {
			return ErrDiverged
		}
		return nil
	})
	return found[:min(len(found), limit)], err
}

// ClaimEvents returns up to limit events that no process has claimed yet, oldest first, and marks them as claimed.
// The first claim in an installation skips the events that are older than since.
func (s *Store) ClaimEvents(ctx context.Context, since time.Time, limit int) ([]*Event, error) {
	r := s.Read(ctx)
	claimed, err := r.counter("audit claimed")
	if err != nil {
		return nil, err
	}
	after := claimed
	if claimed == 0 {
		after, err = value[int64](r, "SELECT seq FROM postern_audit_events WHERE created_at < $1 ORDER BY seq DESC LIMIT 1", since)
		if err != nil {
			return nil, err
		}
	}
	found, err := events.all(r, "WHERE seq > $1 ORDER BY seq LIMIT $2", after, limit)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, nil
	}

	const compareAndSet = `INSERT INTO postern_counters (name, value) VALUES ('audit claimed', $1)
		ON CONFLICT (name) DO UPDATE SET value = $1 WHERE postern_counters.value = $2 RETURNING value`
	var advancedTo int64
	err = s.UpdateIn(ctx, TopicScope("audit claimed"), func(tx *Tx) error {
		var err error
		advancedTo, err = value[int64](tx.Reader, compareAndSet, found[len(found)-1].Seq, claimed)
		return err
	})
	if err != nil {
		return nil, err
	}
	if advancedTo == 0 {
		return nil, nil // Another process claimed the events first.
	}
	return found, nil
}
