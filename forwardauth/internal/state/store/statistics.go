package store

import (
	"time"
)

// Statistic counts occurrences of something for the admins' overview. No access decision depends on it.
type Tally struct {
	Kind      string
	Name      string
	Who       string // who caused the last occurrence
	Times     int64
	Untold    bool // whether the admins have yet to be notified
	ExpiresAt time.Time
}

var statistics = table[Tally]{
	name:    "postern_tallies",
	columns: "kind, name, who, times, untold, expires_at",
	key:     2,
	fields: func(t *Tally) []any {
		return []any{&t.Kind, &t.Name, &t.Who, &t.Times, &t.Untold, millis{Time: &t.ExpiresAt}}
	},
}

// StatisticReader reads the counts of the admins' overview.
type TallyReader struct {
	reader *Reader
}

// Statistics returns the reader of the counts of the admins' overview.
func (r *Reader) Tallies() TallyReader {
	return TallyReader{reader: r}
}

// All lists the unexpired statistics, the most recently updated first.
func (r TallyReader) All() ([]*Tally, error) {
	return statistics.all(r.reader, "WHERE expires_at > $1 ORDER BY expires_at DESC, kind, name", r.reader.now())
}

// StatisticWriter reads and changes the counts of the admins' overview.
type TallyWriter struct {
	TallyReader
	tx *Tx
}

// Statistics returns the writer of the counts of the admins' overview.
func (tx *Tx) Tallies() TallyWriter {
	return TallyWriter{TallyReader: tx.Reader.Tallies(), tx: tx}
}

// Save writes a statistic.
func (w TallyWriter) Save(tally *Tally) error {
	return statistics.put(w.tx, tally)
}
