package session

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Limits on uses that wait to be written, and on those written in one update.
const (
	maxPendingUses = 200_000
	flushBatch     = 1000
)

// Activity gathers uses of sessions and tokens, so that no request waits for a write.
type Activity struct {
	store   *store.Store
	mutex   sync.Mutex
	pending map[use]time.Time
}

type use struct {
	id      string
	isToken bool
}

func newActivity(db *store.Store) *Activity {
	return &Activity{store: db, pending: map[use]time.Time{}}
}

// SessionUsed notes a use of a session.
func (a *Activity) SessionUsed(id string, at time.Time) { a.note(use{id: id}, at) }

// TokenUsed notes a use of an API token.
func (a *Activity) TokenUsed(id string, at time.Time) { a.note(use{id, true}, at) }

func (a *Activity) note(u use, at time.Time) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	if len(a.pending) < maxPendingUses {
		a.pending[u] = at
	}
}

func (a *Activity) pendingUse(sessionID string) time.Time {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	return a.pending[use{id: sessionID}]
}

// Flush writes one batch of uses. They stay pending until they are stored.
func (a *Activity) Flush(ctx context.Context) error {
	batch := map[use]time.Time{}
	a.mutex.Lock()
	for u, at := range a.pending {
		if batch[u] = at; len(batch) == flushBatch {
			break
		}
	}
	a.mutex.Unlock()
	if len(batch) == 0 {
		return nil
	}
	err := a.store.Update(ctx, func(tx *store.Tx) error {
		for u, at := range batch {
			touch := tx.TouchSession
			if u.isToken {
				touch = tx.TouchAPIToken
			}
			if err := touch(u.id, at); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		a.mutex.Lock()
		defer a.mutex.Unlock()
		maps.DeleteFunc(a.pending, func(u use, at time.Time) bool { return batch[u].Equal(at) })
	}
	return err
}
