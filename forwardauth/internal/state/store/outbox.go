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
}

var outbox = table[Message]{"postern_outbox", "seq, kind, body, expires_at", 1, func(m *Message) []any {
	return []any{&m.Seq, &m.Kind, &m.Body, millis{&m.ExpiresAt}}
}}

// Post queues a message for whichever server takes it first. If none runs
// within a day, it is dropped.
func (tx *Tx) Post(kind string, body any, now time.Time) error {
	return tx.PostAll(kind, []any{body}, now)
}

// PostAll is Post for many.
func (tx *Tx) PostAll(kind string, bodies []any, now time.Time) error {
	messages := make([]Message, len(bodies))
	for i, body := range bodies {
		encoded, err := json.Marshal(body)
		if err != nil {
			return err
		}
		messages[i] = Message{Kind: kind, Body: string(encoded), ExpiresAt: now.Add(24 * time.Hour)}
	}
	return outbox.addAll(tx, "outbox", messages)
}

// HasMessages reports whether any message waits.
func (r *Reader) HasMessages() (bool, error) {
	return value[bool](r, "SELECT EXISTS (SELECT 1 FROM postern_outbox)")
}

// Outbox is the scope in which messages are taken. Any update may post one.
var Outbox = OfTopic("outbox")

// TakeMessages removes and returns the oldest messages.
func (tx *Tx) TakeMessages(limit int) ([]*Message, error) {
	tx.Needs(Outbox)
	messages, err := outbox.all(tx.Reader, "ORDER BY seq LIMIT $1", limit)
	if err != nil || len(messages) == 0 {
		return nil, err
	}
	return messages, tx.exec("DELETE FROM postern_outbox WHERE seq <= $1", messages[len(messages)-1].Seq)
}
