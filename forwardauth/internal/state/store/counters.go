package store

import (
	"cmp"
	"slices"
)

// numbered is rows that take the next numbers of a counter. The counter's row
// stays locked until the commit, so numbers have no gaps and become visible in
// order, which a PostgreSQL sequence would not promise.
type numbered struct {
	counter string
	count   int
	insert  string
	args    []any
}

// counted is SQL for the last number that a counter gave.
func counted(counter string) string {
	return "(SELECT value FROM postern_counters WHERE name = '" + counter + "')"
}

// number moves a counter on, and runs an insert that uses [counted]. Where other
// updates run too, both wait to go with the commit, so that nobody holds a counter
// across a round trip.
func (tx *Tx) number(counter string, count int, insert string, args []any) error {
	tx.numbered = append(tx.numbered, numbered{counter: counter, count: count, insert: insert, args: args})
	if tx.scope == Whole {
		return tx.writeNumbered()
	}
	return nil
}

// writeNumbered takes the counters in one order, or two commits could deadlock.
func (tx *Tx) writeNumbered() (err error) {
	all := tx.numbered
	tx.numbered = nil
	slices.SortStableFunc(all, func(a, b numbered) int { return cmp.Compare(a.counter, b.counter) })
	for i := 0; err == nil && i < len(all); i++ {
		err = tx.exec(`INSERT INTO postern_counters (name, value) VALUES ($1, $2)
			ON CONFLICT (name) DO UPDATE SET value = postern_counters.value + $2`, all[i].counter, int64(all[i].count))
		if err == nil {
			err = tx.exec(all[i].insert, all[i].args...)
		}
	}
	return err
}

func (r *Reader) counter(name string) (int64, error) {
	return value[int64](r, "SELECT value FROM postern_counters WHERE name = $1", name)
}
