package store

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Ticket is a kind of short-lived record, with a body of type T, that is found
// by a secret. Only the secret's hash is stored.
type Ticket[T any] string

type ticketRow struct {
	kind      string
	hash      string
	userID    string
	body      string
	expiresAt time.Time
	app       string // what the ticket depends on, if anything
	mcpSite   string // what the ticket depends on, if anything
}

var tickets = table[ticketRow]{
	name:    "postern_tickets",
	columns: "kind, hash, user_id, body, expires_at, app, mcp_site",
	key:     2,
	fields: func(t *ticketRow) []any {
		return []any{&t.kind, &t.hash, &t.userID, &t.body, millis{Time: &t.expiresAt}, &t.app, &t.mcpSite}
	},
}

// Put writes a ticket that depends on no app. If it has a userID, [Tx.DeleteTicketsOf] removes it.
func (kind Ticket[T]) Put(tx *Tx, secret, userID string, body T, expiresAt time.Time) error {
	return kind.PutFor(tx, Client{}, secret, userID, body, expiresAt)
}

// PutFor writes a ticket that is also removed with the client's app or MCP site.
func (kind Ticket[T]) PutFor(tx *Tx, client Client, secret, userID string, body T, expiresAt time.Time) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	if userID != "" {
		tx.RequireScope(UserScope(userID))
	}
	return tickets.put(tx, &ticketRow{
		kind:      string(kind),
		hash:      token.Hash(secret),
		userID:    userID,
		body:      string(encoded),
		expiresAt: expiresAt,
		app:       client.App,
		mcpSite:   client.MCP.Site,
	})
}

// Get reads a ticket that has not expired.
func (kind Ticket[T]) Get(r *Reader, secret string, now time.Time) (T, error) {
	var body T
	row, err := kind.row(r, secret, now)
	if err != nil {
		return body, err
	}
	err = json.Unmarshal([]byte(row.body), &body)
	return body, err
}

// Scope returns the scope of the user to whom an unexpired ticket belongs.
func (kind Ticket[T]) Scope(r *Reader, secret string, now time.Time) (Scope, error) {
	row, err := kind.row(r, secret, now)
	if err != nil {
		return GlobalScope, err
	}
	return UserScope(row.userID), nil
}

func (kind Ticket[T]) row(r *Reader, secret string, now time.Time) (*ticketRow, error) {
	return tickets.one(r, "WHERE kind = $1 AND hash = $2 AND expires_at > $3", string(kind), token.Hash(secret), now)
}

// Exists reports whether Get would find a ticket.
func (kind Ticket[T]) Exists(r *Reader, secret string, now time.Time) (bool, error) {
	_, err := kind.Get(r, secret, now)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return true, nil
}

// Take reads a ticket and removes it, so that it can be used only once.
func (kind Ticket[T]) Take(tx *Tx, secret string, now time.Time) (T, error) {
	tx.Lock(string(kind) + " " + secret)
	body, err := kind.Get(tx.Reader, secret, now)
	if err != nil {
		return body, err
	}
	return body, tx.exec("DELETE FROM postern_tickets WHERE kind = $1 AND hash = $2", string(kind), token.Hash(secret))
}

// DeleteOf removes a user's tickets of this kind.
func (kind Ticket[T]) DeleteOf(tx *Tx, userID string) error {
	tx.RequireScope(UserScope(userID))
	return tx.exec("DELETE FROM postern_tickets WHERE kind = $1 AND user_id = $2", string(kind), userID)
}

// DeleteTicketsOf removes a user's half-finished logins and codes.
func (tx *Tx) DeleteTicketsOf(userID string) error {
	tx.RequireScope(UserScope(userID))
	return tx.exec("DELETE FROM postern_tickets WHERE user_id = $1", userID)
}

// DeleteAll removes every ticket of this kind.
func (kind Ticket[T]) DeleteAll(tx *Tx) error {
	tx.RequireScope(GlobalScope)
	return tx.exec("DELETE FROM postern_tickets WHERE kind = $1", string(kind))
}
