package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// table maps a record type to its columns, once for reading and writing.
type table[T any] struct {
	name    string
	columns string // those of the primary key first
	key     int    // how many columns the primary key has
	fields  func(*T) []any
}

func (t table[T]) all(r *Reader, clauses string, args ...any) ([]*T, error) {
	var records []*T
	err := r.query(fmt.Sprint("SELECT ", t.columns, " FROM ", t.name, " ", clauses), args, func(rows *sql.Rows) error {
		records = append(records, new(T))
		return rows.Scan(t.fields(records[len(records)-1])...)
	})
	return records, err
}

func (t table[T]) one(r *Reader, clauses string, args ...any) (*T, error) {
	records, err := t.all(r, clauses, args...)
	if err != nil {
		return nil, err
	}
	if len(records) == 0 {
		return nil, ErrNotFound
	}
	return records[0], nil
}

// put inserts a record, or replaces that with the same primary key.
func (t table[T]) put(tx *Tx, record *T) error {
	fields := t.fields(record)
	return tx.exec(t.upsert(placeholders(1, len(fields))), fields...)
}

// add inserts a record whose first column is the next number of a counter.
func (t table[T]) add(tx *Tx, counter string, record *T) error {
	fields := t.fields(record)[1:]
	return tx.number(counter, 1, t.upsert(counted(counter)+", "+placeholders(1, len(fields))), fields)
}

func (t table[T]) upsert(values string) string {
	columns := strings.Split(t.columns, ", ")
	action := "NOTHING"
	for i, column := range columns[t.key:] {
		if i == 0 {
			action = "UPDATE SET "
		} else {
			action += ", "
		}
		action += column + " = excluded." + column
	}
	return fmt.Sprintf(
		"INSERT INTO %s (%s) VALUES (%s) ON CONFLICT (%s) DO %s",
		t.name,
		t.columns,
		values,
		strings.Join(columns[:t.key], ", "),
		action,
	)
}

func placeholders(first, count int) string {
	marks := make([]string, count)
	for i := range marks {
		marks[i] = "$" + strconv.Itoa(first+i)
	}
	return strings.Join(marks, ", ")
}

func (r *Reader) query(query string, args []any, scan func(*sql.Rows) error) error {
	ctx, cancel := context.WithTimeout(r.ctx, queryTimeout)
	defer cancel()
	return eachRow(ctx, r.db, query, args, scan)
}

func eachRow(ctx context.Context, db database, query string, args []any, scan func(*sql.Rows) error) error {
	rows, err := db.QueryContext(ctx, query, storable(args)...)
	if err == nil {
		for err == nil && rows.Next() {
			err = scan(rows)
		}
		err = errors.Join(err, rows.Err(), rows.Close())
	}
	if err != nil {
		return fmt.Errorf("store: %w", err)
	}
	return nil
}

func column[T any](r *Reader, query string, args ...any) ([]T, error) {
	var values []T
	err := r.query(query, args, func(rows *sql.Rows) error {
		var value T
		err := rows.Scan(&value)
		values = append(values, value)
		return err
	})
	return values, err
}

// value returns the one value that a query selects, or zero if it has no row.
func value[T any](r *Reader, query string, args ...any) (result T, err error) {
	err = r.query(query, args, func(rows *sql.Rows) error { return rows.Scan(&result) })
	return result, err
}

func (tx *Tx) exec(query string, args ...any) (err error) {
	if tx.pipeline != nil {
		err = tx.pipeline.write(query, storable(args))
	} else {
		_, err = tx.db.ExecContext(tx.ctx, query, storable(args)...)
	}
	if err != nil {
		return fmt.Errorf("store: %w", err)
	}
	return nil
}

// storable converts times, and replaces the bytes that PostgreSQL refuses in
// text: a visitor's garbage must read as "not found", never as an outage.
func storable(args []any) []any {
	for i, arg := range args {
		if pointer, ok := arg.(*string); ok {
			arg = *pointer
		}
		switch value := arg.(type) {
		case string:
			args[i] = strings.ReplaceAll(strings.ToValidUTF8(value, "\ufffd"), "\x00", "\ufffd")
		case time.Time:
			args[i] = millis{Time: &value}
		}
	}
	return args
}

// millis stores a time as Unix milliseconds, and the zero time as 0.
type millis struct{ *time.Time }

func (m millis) Value() (driver.Value, error) {
	if m.IsZero() {
		return int64(0), nil
	}
	return m.UnixMilli(), nil
}

func (m millis) Scan(stored any) error {
	number, ok := stored.(int64)
	if !ok {
		return fmt.Errorf("%T is not a time", stored)
	}
	*m.Time = (time.Time{})
	if number != 0 {
		*m.Time = time.UnixMilli(number).UTC()
	}
	return nil
}

// words stores a list whose items hold no spaces.
type words struct{ list *[]string }

func (w words) Value() (driver.Value, error) { return strings.Join(*w.list, " "), nil }

func (w words) Scan(stored any) error {
	text, ok := stored.(string)
	if !ok {
		return fmt.Errorf("%T is not text", stored)
	}
	*w.list = strings.Fields(text)
	return nil
}

// filter builds a WHERE clause. Each condition calls its argument "?".
type filter struct {
	conditions []string
	args       []any
}

func (f *filter) and(condition string, arg any) {
	f.args = append(f.args, arg)
	f.conditions = append(f.conditions, strings.ReplaceAll(condition, "?", "$"+strconv.Itoa(len(f.args))))
}

// andText adds a condition unless its text is empty.
func (f *filter) andText(condition, text string) {
	if text != "" {
		f.and(condition, text)
	}
}

// andContains matches text anywhere in any of the columns, without case.
func (f *filter) andContains(text string, columns ...string) {
	if text == "" {
		return
	}
	tests := make([]string, len(columns))
	for i, name := range columns {
		tests[i] = "lower(" + name + `) LIKE lower(?) ESCAPE '!'`
	}
	// PostgreSQL would guess that few match, and test and sort all rows where the first few fill the page. It cannot see into coalesce.
	f.and("coalesce("+strings.Join(tests, " OR ")+", false)", "%"+strings.NewReplacer("!", "!!", "%", "!%", "_", "!_").Replace(text)+"%")
}

func (f *filter) clauses(order string, limit int) string {
	return fmt.Sprintf("WHERE %s ORDER BY %s LIMIT %d", strings.Join(append(f.conditions, "1 = 1"), " AND "), order, limit)
}

// Page asks for up to Limit records that sort after a key.
type Page struct {
	After string
	Limit int
}
