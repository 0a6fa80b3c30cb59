package store

import "time"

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

var events = table[Event]{"audit_events", "seq, created_at, actor, address, action, target, detail", 1, func(e *Event) []any {
	return []any{&e.Seq, millis{&e.CreatedAt}, &e.Actor, &e.Address, &e.Action, &e.Target, &e.Detail}
}}

// AddEvent appends to the audit log.
func (tx *Tx) AddEvent(event Event) error { return events.add(tx, "audit", &event) }

// EventQuery selects events. Zero fields select all.
type EventQuery struct {
	Search   string // in the actor, the address, the target or the detail
	Action   string // any part of it
	From, To time.Time
	Before   int64
	Limit    int
}

// Events lists events, newest first.
func (r *Reader) Events(q EventQuery) ([]*Event, error) {
	var f filter
	f.andContains(q.Search, "actor", "address", "target", "detail")
	f.andContains(q.Action, "action")
	if !q.From.IsZero() {
		f.and("created_at >= ?", q.From)
	}
	if !q.To.IsZero() {
		f.and("created_at < ?", q.To)
	}
	if q.Before > 0 {
		f.and("seq < ?", q.Before)
	}
	return events.all(r, f.clauses("seq DESC", q.Limit), f.args...)
}
