package session

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Limits on the uses of one kind that wait to be written, and on those written in one statement.
const (
	maxPendingUses = 200_000
	flushBatch     = 1000
)

// Activity gathers uses of sessions and tokens, so that no request waits for a write.
type Activity struct {
	store            *store.Store
	sessions, tokens pendingUses
}

type pendingUses struct {
	mutex sync.Mutex
	at    map[string]time.Time // by id
}

func newActivity(db *store.Store) *Activity {
	return &Activity{store: db, sessions: pendingUses{at: map[string]time.Time{}}, tokens: pendingUses{at: map[string]time.Time{}}}
}

// SessionUsed notes a use of a session.
func (a *Activity) SessionUsed(id string, at time.Time) { a.sessions.note(id, at) }

// TokenUsed notes a use of an API token.
func (a *Activity) TokenUsed(id string, at time.Time) { a.tokens.note(id, at) }

func (p *pendingUses) note(id string, at time.Time) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if len(p.at) < maxPendingUses {
		p.at[id] = at
	}
}

func (a *Activity) pendingUse(sessionID string) time.Time {
	a.sessions.mutex.Lock()
	defer a.sessions.mutex.Unlock()
	return a.sessions.at[sessionID]
}

// Flush writes one batch of uses of each kind. They stay pending until they are stored.
func (a *Activity) Flush(ctx context.Context) error {
	return errors.Join(a.sessions.flush(ctx, a.store, store.UsedSessions), a.tokens.flush(ctx, a.store, store.UsedAPITokens))
}

func (p *pendingUses) flush(ctx context.Context, db *store.Store, kind store.Used) error {
	batch := map[string]time.Time{}
	p.mutex.Lock()
	for id, at := range p.at {
		batch[id] = at
		if len(batch) == flushBatch {
			break
		}
	}
	p.mutex.Unlock()
	if len(batch) == 0 {
		return nil
	}
	busy, err := db.RecordUses(ctx, kind, batch)
	if err != nil {
		return err
	}
	for _, id := range busy {
		delete(batch, id)
	}
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for id, at := range batch {
		if p.at[id].Equal(at) {
			delete(p.at, id)
		}
	}
	return nil
}
