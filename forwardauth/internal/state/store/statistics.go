package store

import (
	"time"
)

// Statistic counts occurrences of something for the admins' overview. No access decision depends on it.
type Statistic struct {
	Kind       string
	Name       string
	Who        string // who caused the last occurrence
	Times      int64
	Unreported bool // whether the admins have yet to be notified
	ExpiresAt  time.Time
}

var statistics = table[Statistic]{
	name:    "postern_tallies",
	columns: "kind, name, who, times, untold, expires_at",
	key:     2,
	fields: func(t *Statistic) []any {
		return []any{&t.Kind, &t.Name, &t.Who, &t.Times, &t.Unreported, millis{Time: &t.ExpiresAt}}
	},
}

// StatisticReader reads the counts of the admins' overview.
type StatisticReader struct {
	reader *Reader
}

// Statistics returns the reader of the counts of the admins' overview.
func (r *Reader) Statistics() StatisticReader {
	return StatisticReader{reader: r}
}

// All lists the unexpired statistics, the most recently updated first.
func (r StatisticReader) All() ([]*Statistic, error) {
	return statistics.all(r.reader, "WHERE expires_at > $1 ORDER BY expires_at DESC, kind, name", r.reader.now())
}

// StatisticWriter reads and changes the counts of the admins' overview.
type StatisticWriter struct {
	StatisticReader
	tx *Tx
}

// Statistics returns the writer of the counts of the admins' overview.
func (tx *Tx) Statistics() StatisticWriter {
	return StatisticWriter{StatisticReader: tx.Reader.Statistics(), tx: tx}
}

// Save writes a statistic.
func (w StatisticWriter) Save(tally *Statistic) error {
	return statistics.put(w.tx, tally)
}
