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

var events = table[Event]{
	name:    "postern_audit_events",
	columns: "seq, created_at, actor, address, action, target, detail",
	key:     1,
	fields: func(e *Event) []any {
		return []any{&e.Seq, millis{Time: &e.CreatedAt}, &e.Actor, &e.Address, &e.Action, &e.Target, &e.Detail}
	},
}

// Add appends to the audit log.
func (w EventWriter) Add(event Event) error { return events.add(w.tx, "audit", &event) }
