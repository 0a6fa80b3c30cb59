package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"io"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// maxQueued bounds the writes that wait for a read to travel with.
const maxQueued = 64

// pipeline is a PostgreSQL transaction whose writes cost no round trip: they go
// with the next read, or with COMMIT. So a write's error comes late, and stays.
type pipeline struct {
	ctx        context.Context
	connection *sql.Conn
	queued     []*pgx.QueuedQuery
	err        error
	open       bool // at the server
	ending     bool // all that follows goes with COMMIT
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
		values[i] = plain(arg)
	}
	p.queued = append(p.queued, &pgx.QueuedQuery{SQL: query, Arguments: values})
}

// plain leaves what only pgx understands, such as a list, as it is.
func plain(value any) any {
	if converted, err := driver.DefaultParameterConverter.ConvertValue(value); err == nil {
		return converted
	}
	return value
}

func (p *pipeline) write(query string, args []any) error {
	p.queue(query, args...)
	if len(p.queued) >= maxQueued && !p.ending {
		return p.flush()
	}
	return p.err
}

// send returns the rows of the last statement queued.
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

func (p *pipeline) flush() error {
	if len(p.queued) > 0 {
		if rows, err := p.send(p.ctx); err == nil {
			p.fail(rows.Close())
		}
	}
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
	p.open = p.flush() != nil
}

// close rolls back what is open. A connection that cannot is dropped, and its locks with it.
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

// batching makes connections that take a [pgx.Batch] as a query's one argument,
// since database/sql has no batches.
type batching struct{ driver.Connector }

func (b batching) Connect(ctx context.Context) (driver.Conn, error) {
	connection, err := b.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return batchConnection{Conn: connection.(*stdlib.Conn)}, nil
}

type batchConnection struct{ *stdlib.Conn }

func (c batchConnection) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if query != "" {
		return c.Conn.QueryContext(ctx, query, args)
	}
	batch := args[0].Value.(*pgx.Batch)
	last := &heldRows{}
	batch.QueuedQueries[batch.Len()-1].Query(last.fill)
	return last, c.Conn.Conn().SendBatch(ctx, batch).Close()
}

// heldRows is a result that was read whole.
type heldRows struct {
	columns []string
	rows    [][]any
}

func (h *heldRows) fill(rows pgx.Rows) (err error) {
	if err := rows.Err(); err != nil { // such rows have no fields, and pgx panics when asked
		return err
	}
	for _, field := range rows.FieldDescriptions() {
		h.columns = append(h.columns, field.Name)
	}
	h.rows, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) ([]any, error) { return row.Values() })
	return err
}

func (h *heldRows) Columns() []string { return h.columns }
func (h *heldRows) Close() error      { return nil }

func (h *heldRows) Next(into []driver.Value) error {
	if len(h.rows) == 0 {
		return io.EOF
	}
	for i, value := range h.rows[0] {
		into[i] = plain(value)
	}
	h.rows = h.rows[1:]
	return nil
}
