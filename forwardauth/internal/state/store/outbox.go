package store

import (
	"encoding/json"
	"time"
)

// Message is something to send once the update that caused it has committed.
type Message struct {
	Seq       int64
	Kind      string
	Body      string // JSON
	ExpiresAt time.Time
	App       string // the app that it is for, if any
}

var outbox = table[Message]{
	name:    "postern_outbox",
	columns: "seq, kind, body, expires_at, app",
	key:     1,
	fields: func(m *Message) []any {
		return []any{&m.Seq, &m.Kind, &m.Body, millis{Time: &m.ExpiresAt}, &m.App}
	},
}

// Outgoing is a message to post.
type Outgoing struct {
	App  string // if set, the message is dropped when that app is removed
	Body any
}

// OutboxScope is the scope for taking messages. An update in any scope may post them.
var OutboxScope = TopicScope("outbox")

// OutboxReader reads messages that wait to be sent.
type OutboxReader struct {
	reader *Reader
}

// Outbox returns the reader of messages that wait to be sent.
func (r *Reader) Outbox() OutboxReader {
	return OutboxReader{reader: r}
}

// HasMessages reports whether any message waits.
func (r OutboxReader) HasMessages() (bool, error) {
	return value[bool](r.reader, "SELECT EXISTS (SELECT 1 FROM postern_outbox)")
}

// OutboxWriter reads and changes messages that wait to be sent.
type OutboxWriter struct {
	OutboxReader
	tx *Tx
}

// Outbox returns the writer of messages that wait to be sent.
func (tx *Tx) Outbox() OutboxWriter {
	return OutboxWriter{OutboxReader: tx.Reader.Outbox(), tx: tx}
}

// Post queues a message for whichever server takes it first. If none runs
// within a day, it is dropped.
func (w OutboxWriter) Post(kind string, body any, now time.Time) error {
	return w.PostAll(kind, []Outgoing{{Body: body}}, now)
}

// PostAll is like [OutboxWriter.Post] for many messages.
func (w OutboxWriter) PostAll(kind string, outgoing []Outgoing, now time.Time) error {
	messages := make([]Message, len(outgoing))
	for i, message := range outgoing {
		encoded, err := json.Marshal(message.Body)
		if err != nil {
			return err
		}
		messages[i] = Message{Kind: kind, App: message.App, Body: string(encoded), ExpiresAt: now.Add(24 * time.Hour)}
	}
	return outbox.addAll(w.tx, "outbox", messages)
}

// Take removes and returns the oldest messages.
func (w OutboxWriter) Take(limit int) ([]*Message, error) {
	w.tx.RequireScope(OutboxScope)
	messages, err := outbox.all(w.tx.Reader, "ORDER BY seq LIMIT $1", limit)
	if err != nil {
		return nil, err
	}
	if len(messages) == 0 {
		return nil, nil
	}
	return messages, w.tx.exec("DELETE FROM postern_outbox WHERE seq <= $1", messages[len(messages)-1].Seq)
}
