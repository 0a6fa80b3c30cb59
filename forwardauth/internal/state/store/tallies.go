package store

import "time"

// Tally counts something for the admins' overview. No decision rests on it.
type Tally struct {
	Kind, Name string
	Who        string // the last to add to it
	Times      int64
	Untold     bool // the admins have yet to hear of it
	ExpiresAt  time.Time
}

var tallies = table[Tally]{
	name:    "postern_tallies",
	columns: "kind, name, who, times, untold, expires_at",
	key:     2,
	fields: func(t *Tally) []any {
		return []any{&t.Kind, &t.Name, &t.Who, &t.Times, &t.Untold, millis{Time: &t.ExpiresAt}}
	},
}

// All lists all that have not expired, the most recently added to first.
func (r TallyReader) All() ([]*Tally, error) {
	return tallies.all(r.reader, "WHERE expires_at > $1 ORDER BY expires_at DESC, kind, name", r.reader.now())
}

// Save writes a tally.
func (w TallyWriter) Save(tally *Tally) error { return tallies.put(w.tx, tally) }
