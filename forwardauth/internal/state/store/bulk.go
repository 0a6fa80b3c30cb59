package store

import (
	"fmt"
	"slices"
	"strings"
)

// bulkRows is how many rows one statement names, well within both databases' limits on parameters.
const bulkRows = 500

// inBatches calls run for each batch of items, with a row of placeholders for each item, as
// "($2, $3), ($4, $5)", and their arguments. Those begin with shared.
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

// execFor runs a statement for many items. It has ROWS where their rows go.
func execFor[T any](tx *Tx, statement string, shared []any, items []T, fields func(T) []any) error {
	return inBatches(items, shared, fields, func(rows string, args []any) error {
		return tx.exec(strings.Replace(statement, "ROWS", rows, 1), args...)
	})
}

// addAll is add for many records.
func (t table[T]) addAll(tx *Tx, counter string, records []T) error {
	for batch := range slices.Chunk(records, bulkRows) {
		var rows []string
		var args []any
		for i := range batch {
			fields := t.fields(&batch[i])[1:]
			rows = append(rows, fmt.Sprintf("(%s - %d, %s)", counted(counter), len(batch)-1-i, placeholders(len(args)+1, len(fields))))
			args = append(args, fields...)
		}
		if err := tx.number(counter, len(batch), "INSERT INTO "+t.name+" ("+t.columns+") VALUES "+strings.Join(rows, ", "), args); err != nil {
			return err
		}
	}
	return nil
}
