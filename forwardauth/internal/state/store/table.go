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
	return tx.insertNumbered(counter, 1, t.upsert(counterValue(counter)+", "+placeholders(1, len(fields))), fields)
}

// upsert returns a statement that inserts a row, or updates the row with the same primary key.
func (t table[T]) upsert(values string) string {
	columns := strings.Split(t.columns, ", ")
	var assignments []string
	for _, column := range columns[t.key:] {
		assignments = append(assignments, column+" = excluded."+column)
	}
	action := "NOTHING"
	if len(assignments) > 0 {
		action = "UPDATE SET " + strings.Join(assignments, ", ")
	}
	key := strings.Join(columns[:t.key], ", ")
	return fmt.Sprintf("INSERT INTO %s (%s) VALUES (%s) ON CONFLICT (%s) DO %s", t.name, t.columns, values, key, action)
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

// eachRow runs a query with no timeout of its own, and calls scan for each row.
func eachRow(ctx context.Context, db database, query string, args []any, scan func(*sql.Rows) error) error {
	rows, err := db.QueryContext(ctx, query, storable(args)...)
	if err != nil {
		return fmt.Errorf("store: %w", err)
	}
	var scanErr error
	for rows.Next() {
		scanErr = scan(rows)
		if scanErr != nil {
			break
		}
	}
	if err := errors.Join(scanErr, rows.Err(), rows.Close()); err != nil {
		return fmt.Errorf("store: %w", err)
	}
	return nil
}

// column returns the values of a query that selects one column.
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
func value[T any](r *Reader, query string, args ...any) (T, error) {
	var result T
	err := r.query(query, args, func(rows *sql.Rows) error {
		return rows.Scan(&result)
	})
	return result, err
}

// exec runs a write. On PostgreSQL it only queues the statement; see [pipeline].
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

// storable prepares arguments in place. It converts times, and replaces the bytes that PostgreSQL refuses in text,
// so that invalid input from a visitor results in "not found" and never looks like an outage.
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
type millis struct {
	*time.Time
}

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
	*m.Time = time.Time{}
	if number != 0 {
		*m.Time = time.UnixMilli(number).UTC()
	}
	return nil
}

// wordList stores a list as space-separated text. Its items must not contain spaces.
type wordList struct {
	list *[]string
}

func (w wordList) Value() (driver.Value, error) {
	return strings.Join(*w.list, " "), nil
}

func (w wordList) Scan(stored any) error {
	text, ok := stored.(string)
	if !ok {
		return fmt.Errorf("%T is not text", stored)
	}
	*w.list = strings.Fields(text)
	return nil
}

// filter builds a WHERE clause. Each condition refers to its argument as "?".
type filter struct {
	conditions []string
	args       []any
}

// bind adds an argument and returns its placeholder.
func (f *filter) bind(arg any) string {
	f.args = append(f.args, arg)
	return "$" + strconv.Itoa(len(f.args))
}

func (f *filter) and(condition string, arg any) {
	placeholder := f.bind(arg)
	f.conditions = append(f.conditions, strings.ReplaceAll(condition, "?", placeholder))
}

// andText adds a condition unless its text is empty.
func (f *filter) andText(condition, text string) {
	if text != "" {
		f.and(condition, text)
	}
}

// andContains adds a condition that one of the columns contains text, ignoring case.
func (f *filter) andContains(text string, columns ...string) {
	if text == "" {
		return
	}
	tests := make([]string, len(columns))
	for i, name := range columns {
		tests[i] = "lower(" + name + `) LIKE lower(?) ESCAPE '!'`
	}
	escaped := strings.NewReplacer("!", "!!", "%", "!%", "_", "!_").Replace(text)
	// The coalesce hides the tests from PostgreSQL's planner. It would estimate that few rows match,
	// and then test and sort all rows even when the first few fill the page.
	f.and("coalesce("+strings.Join(tests, " OR ")+", false)", "%"+escaped+"%")
}

func (f *filter) clauses(order string, limit int) string {
	return fmt.Sprintf("WHERE %s ORDER BY %s LIMIT %d", strings.Join(append(f.conditions, "1 = 1"), " AND "), order, limit)
}

// Page asks for up to Limit records that sort after a key.
type Page struct {
	After string
	Limit int
}
