package store

import (
	"cmp"
	"slices"
)

// numberedInsert inserts rows that take the next sequence numbers of a counter. The counter's row stays locked until
// the commit, so the numbers have no gaps and become visible in order. A PostgreSQL sequence guarantees neither.
type numberedInsert struct {
	counter string
	count   int
	insert  string
	args    []any
}

// counterValue returns a SQL expression for the last number that a counter issued.
func counterValue(counter string) string {
	return "(SELECT value FROM postern_counters WHERE name = '" + counter + "')"
}

// insertNumbered advances a counter by count, and runs an insert that uses [counterValue]. Outside [GlobalScope], both
// statements are sent together with the commit, so that other updates do not wait for the counter during a round trip.
func (tx *Tx) insertNumbered(counter string, count int, insert string, args []any) error {
	pending := numberedInsert{counter: counter, count: count, insert: insert, args: args}
	tx.pendingInserts = append(tx.pendingInserts, pending)
	if tx.scope == GlobalScope {
		return tx.flushNumbered()
	}
	return nil
}

// flushNumbered runs the pending inserts. It locks the counters in order of name, so that two commits cannot deadlock.
func (tx *Tx) flushNumbered() error {
	const advance = `INSERT INTO postern_counters (name, value) VALUES ($1, $2)
		ON CONFLICT (name) DO UPDATE SET value = postern_counters.value + $2`
	inserts := tx.pendingInserts
	tx.pendingInserts = nil
	slices.SortStableFunc(inserts, func(a, b numberedInsert) int { return cmp.Compare(a.counter, b.counter) })
	for _, pending := range inserts {
		if err := tx.exec(advance, pending.counter, int64(pending.count)); err != nil {
			return err
		}
		if err := tx.exec(pending.insert, pending.args...); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) counter(name string) (int64, error) {
	return value[int64](r, "SELECT value FROM postern_counters WHERE name = $1", name)
}
