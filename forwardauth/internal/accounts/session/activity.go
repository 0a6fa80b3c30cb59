package session

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	// maxPendingUses limits the uses of one kind that wait to be written. Further uses are dropped.
	maxPendingUses = 200_000
	// flushBatchSize limits the uses that are written in one statement.
	flushBatchSize = 1000
)

// Activity buffers the times at which sessions and API tokens were last used, so that no request waits for a write.
type Activity struct {
	store    *store.Store
	sessions pendingUses
	tokens   pendingUses
}

// pendingUses holds the uses of one kind that have not been written yet.
type pendingUses struct {
	mutex    sync.Mutex
	lastUsed map[string]time.Time // by id
}

func newActivity(db *store.Store) *Activity {
	return &Activity{
		store:    db,
		sessions: pendingUses{lastUsed: map[string]time.Time{}},
		tokens:   pendingUses{lastUsed: map[string]time.Time{}},
	}
}

// SessionUsed records a use of a session.
func (a *Activity) SessionUsed(id string, at time.Time) {
	a.sessions.add(id, at)
}

// TokenUsed records a use of an API token.
func (a *Activity) TokenUsed(id string, at time.Time) {
	a.tokens.add(id, at)
}

// pendingUse returns the last use of a session that has not been written yet, or the zero time.
func (a *Activity) pendingUse(sessionID string) time.Time {
	a.sessions.mutex.Lock()
	defer a.sessions.mutex.Unlock()
	return a.sessions.lastUsed[sessionID]
}

// Flush writes one batch of uses of each kind, even if the other kind fails. A use stays pending until it is stored.
func (a *Activity) Flush(ctx context.Context) error {
	sessionsErr := a.sessions.flush(ctx, a.store, store.SessionLastUsed)
	tokensErr := a.tokens.flush(ctx, a.store, store.APITokenLastUsed)
	return errors.Join(sessionsErr, tokensErr)
}

func (p *pendingUses) add(id string, at time.Time) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if len(p.lastUsed) < maxPendingUses {
		p.lastUsed[id] = at
	}
}

func (p *pendingUses) flush(ctx context.Context, db *store.Store, kind store.LastUsedColumn) error {
	batch := p.nextBatch()
	if len(batch) == 0 {
		return nil
	}
	busy, err := db.RecordUses(ctx, kind, batch)
	if err != nil {
		return err
	}
	// The store skipped these records, so they stay pending for the next flush.
	for _, id := range busy {
		delete(batch, id)
	}
	p.removeWritten(batch)
	return nil
}

func (p *pendingUses) nextBatch() map[string]time.Time {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	batch := map[string]time.Time{}
	for id, at := range p.lastUsed {
		batch[id] = at
		if len(batch) == flushBatchSize {
			break
		}
	}
	return batch
}

// removeWritten removes the written uses, except where a newer use arrived during the write.
func (p *pendingUses) removeWritten(written map[string]time.Time) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for id, at := range written {
		if p.lastUsed[id].Equal(at) {
			delete(p.lastUsed, id)
		}
	}
}
