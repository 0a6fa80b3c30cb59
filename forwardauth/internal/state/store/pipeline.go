package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"io"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// maxQueued is the number of queued statements at which a pipeline sends them without waiting for a read.
const maxQueued = 64

// pipeline is a PostgreSQL transaction that saves round trips by sending its writes together with the next read or
// with COMMIT. The error of a write is therefore reported by a later call, and by every call after that.
type pipeline struct {
	ctx        context.Context
	connection *sql.Conn
	queued     []*pgx.QueuedQuery
	err        error
	open       bool // whether the server has an open transaction
	ending     bool // whether all further statements are held back until COMMIT
}

func (p *pipeline) fail(err error) {
	if p.err == nil {
		p.err = err
	}
}

func (p *pipeline) queue(query string, args ...any) {
	// Arguments point into records, which may change before they are sent.
	values := make([]any, len(args))
	for i, arg := range args {
		values[i] = driverValue(arg)
	}
	p.queued = append(p.queued, &pgx.QueuedQuery{SQL: query, Arguments: values})
}

// driverValue converts a value to a [driver.Value]. It leaves a value that only pgx understands, such as a slice, unchanged.
func driverValue(value any) any {
	converted, err := driver.DefaultParameterConverter.ConvertValue(value)
	if err != nil {
		return value
	}
	return converted
}

func (p *pipeline) write(query string, args []any) error {
	p.queue(query, args...)
	if len(p.queued) >= maxQueued && !p.ending {
		return p.flush()
	}
	return p.err
}

// send sends the queued statements, and returns the rows of the last one.
func (p *pipeline) send(ctx context.Context) (*sql.Rows, error) {
	batch := &pgx.Batch{QueuedQueries: p.queued}
	p.queued = nil
	if p.err != nil {
		return nil, p.err
	}
	p.open = true
	rows, err := p.connection.QueryContext(ctx, "", batch)
	p.fail(err)
	return rows, err
}

// flush sends the queued statements, and returns the pipeline's first error.
func (p *pipeline) flush() error {
	if len(p.queued) == 0 {
		return p.err
	}
	rows, err := p.send(p.ctx)
	if err != nil {
		return err
	}
	p.fail(rows.Close())
	return p.err
}

// QueryContext implements database.
func (p *pipeline) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	if len(p.queued) > 0 {
		ctx = p.ctx // writes and locks may take longer than a read
	}
	p.queue(query, args...)
	return p.send(ctx)
}

// ExecContext implements database, for a write whose result is needed.
func (p *pipeline) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	if err := p.flush(); err != nil {
		return nil, err
	}
	result, err := p.connection.ExecContext(ctx, query, args...)
	p.fail(err)
	return result, err
}

func (p *pipeline) commit() {
	p.queue("COMMIT")
	err := p.flush()
	p.open = err != nil
}

// close rolls back an open transaction. If that fails, it discards the connection, which releases the locks.
func (p *pipeline) close() {
	if p.open {
		ctx, cancel := context.WithTimeout(p.ctx, queryTimeout)
		defer cancel()
		if _, err := p.connection.ExecContext(ctx, "ROLLBACK"); err != nil {
			_ = p.connection.Raw(func(any) error { return driver.ErrBadConn })
		}
	}
	_ = p.connection.Close()
}

// batchConnector makes connections that accept an empty query with a [pgx.Batch] as its only argument,
// because database/sql does not support batches.
type batchConnector struct {
	driver.Connector
}

func (b batchConnector) Connect(ctx context.Context) (driver.Conn, error) {
	connection, err := b.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return batchConnection{Conn: connection.(*stdlib.Conn)}, nil
}

type batchConnection struct {
	*stdlib.Conn
}

func (c batchConnection) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if query != "" {
		return c.Conn.QueryContext(ctx, query, args)
	}
	batch := args[0].Value.(*pgx.Batch)
	last := &bufferedRows{}
	batch.QueuedQueries[batch.Len()-1].Query(last.fill)
	return last, c.Conn.Conn().SendBatch(ctx, batch).Close()
}

// bufferedRows is a result that has been read into memory. It implements [driver.Rows].
type bufferedRows struct {
	columns []string
	rows    [][]any
}

func (h *bufferedRows) fill(rows pgx.Rows) (err error) {
	if err := rows.Err(); err != nil { // Failed rows have no field descriptions, and pgx panics if asked for them.
		return err
	}
	for _, field := range rows.FieldDescriptions() {
		h.columns = append(h.columns, field.Name)
	}
	h.rows, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) ([]any, error) { return row.Values() })
	return err
}

func (h *bufferedRows) Columns() []string {
	return h.columns
}

func (h *bufferedRows) Close() error {
	return nil
}

func (h *bufferedRows) Next(into []driver.Value) error {
	if len(h.rows) == 0 {
		return io.EOF
	}
	for i, value := range h.rows[0] {
		into[i] = driverValue(value)
	}
	h.rows = h.rows[1:]
	return nil
}
