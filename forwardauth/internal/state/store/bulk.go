package store

import (
	"fmt"
	"slices"
	"strings"
)

// bulkRows is the most rows in one statement. It is well within both databases' limits on parameters.
const bulkRows = 500

// inBatches splits items into batches and calls run for each. It passes one tuple of placeholders for each item,
// such as "($2, $3), ($4, $5)", and the arguments: first those in shared, then the fields of each item.
func inBatches[T any](items []T, shared []any, fields func(T) []any, run func(rows string, args []any) error) error {
	for batch := range slices.Chunk(items, bulkRows) {
		rows := make([]string, len(batch))
		args := slices.Clone(shared)
		for i, item := range batch {
			row := fields(item)
			rows[i] = "(" + placeholders(len(args)+1, len(row)) + ")"
			args = append(args, row...)
		}
		if err := run(strings.Join(rows, ", "), args); err != nil {
			return err
		}
	}
	return nil
}

// execFor runs a statement for many items, in batches. The word ROWS in the statement is replaced by their tuples.
func execFor[T any](tx *Tx, statement string, shared []any, items []T, fields func(T) []any) error {
	return inBatches(items, shared, fields, func(rows string, args []any) error {
		return tx.exec(strings.Replace(statement, "ROWS", rows, 1), args...)
	})
}

// addAll is like [table.add] for many records.
func (t table[T]) addAll(tx *Tx, counter string, records []T) error {
	for batch := range slices.Chunk(records, bulkRows) {
		var rows []string
		var args []any
		for i := range batch {
			fields := t.fields(&batch[i])[1:]
			parameters := placeholders(len(args)+1, len(fields))
			rows = append(rows, fmt.Sprintf("(%s - %d, %s)", counterValue(counter), len(batch)-1-i, parameters))
			args = append(args, fields...)
		}
		insert := "INSERT INTO " + t.name + " (" + t.columns + ") VALUES " + strings.Join(rows, ", ")
		if err := tx.insertNumbered(counter, len(batch), insert, args); err != nil {
			return err
		}
	}
	return nil
}

// selectAmong runs a one-column query for many ids, in batches. The word ROWS in the query is replaced by the ids.
func (r *Reader) selectAmong(query string, ids []string, shared ...any) ([]string, error) {
	var found []string
	err := inBatches(ids, shared, oneField, func(rows string, args []any) error {
		batch, err := column[string](r, strings.Replace(query, "ROWS", rows, 1), args...)
		found = append(found, batch...)
		return err
	})
	return found, err
}

func oneField(id string) []any {
	return []any{id}
}
