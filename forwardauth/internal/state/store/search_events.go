package store

import (
	"math"
	"strconv"
	"time"
)

// EventQuery selects events. Zero fields select all.
type EventQuery struct {
	Search   string // in the actor, the address, the target or the detail
	Action   string // any part of it
	From, To time.Time
	Before   int64
	Limit    int
}

// Search lists events, newest first. Without text to look for it never stops early.
func (r EventReader) Search(q EventQuery) (page Found[*Event], err error) {
	// Replicas' clocks differ, so only the order of time finds a period without reading all that followed.
	order := "seq DESC"
	byTime := !q.From.IsZero() || !q.To.IsZero()
	if byTime {
		order = "created_at DESC, seq DESC"
	}
	var edge string
	if q.Search != "" || q.Action != "" {
		f, err := r.reader.eventsBetween(q, byTime, 0)
		if err == nil {
			edge, err = r.reader.edge("postern_audit_events", "seq", order, f)
		}
		if err != nil {
			return page, err
		}
	}
	last, _ := strconv.ParseInt(edge, 10, 64)
	f, err := r.reader.eventsBetween(q, byTime, last)
	if err != nil {
		return page, err
	}
	f.andContains(q.Search, "actor", "address", "target", "detail")
	f.andContains(q.Action, "action")
	records, err := events.all(r.reader, f.clauses(order, q.Limit), f.args...)
	return found(records, q.Limit, edge), err
}

// eventsBetween selects a query's period, from after q.Before to the event last. Either may be 0.
func (r *Reader) eventsBetween(q EventQuery, byTime bool, last int64) (*filter, error) {
	f := &filter{}
	from := int64(0)
	to := int64(math.MaxInt64) // one bound each way, which SQLite gives to the index
	if !q.From.IsZero() {
		from = q.From.UnixMilli()
	}
	if !q.To.IsZero() {
		to = q.To.UnixMilli() - 1
	}
	for _, bound := range []struct {
		seq  int64
		test string
	}{{seq: q.Before, test: "<"}, {seq: last, test: ">="}} {
		if bound.seq <= 0 {
			continue
		}
		if !byTime {
			f.and("seq "+bound.test+" ?", bound.seq)
			continue
		}
		// One that was swept has the time 0, before all that is left.
		at, err := value[int64](r, "SELECT created_at FROM postern_audit_events WHERE seq = $1", bound.seq)
		if err != nil {
			return nil, err
		}
		if bound.test == "<" {
			to = min(to, at)
		} else {
			from = max(from, at)
		}
		f.args = append(f.args, at)
		f.and("(created_at <> "+placeholders(len(f.args), 1)+" OR seq "+bound.test+" ?)", bound.seq)
	}
	if byTime {
		f.and("created_at >= ?", from)
		f.and("created_at <= ?", to)
	}
	return f, nil
}
