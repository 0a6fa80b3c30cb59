package identity

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// Limits on the misses that wait in a queue.
const (
	maxWaiting = 10_000
	maxWait    = 4 * time.Second
)

// ErrRush means that a credential found no turn at the store.
var ErrRush = errors.New("too many uncached credentials are waiting for the store")

// queue lets a few misses read the store at once, in the order that they came.
type queue struct {
	turns    chan struct{} // a channel serves those who wait for it in order
	waiting  atomic.Int64
	room     int64
	patience time.Duration
}

func newQueue(turns int) *queue {
	return &queue{turns: make(chan struct{}, max(turns, 1)), room: maxWaiting, patience: maxWait}
}

// place is one miss's way through queues. Call leave when it is done.
type place struct {
	ctx  context.Context
	held []*queue
}

// await takes a turn in each queue, one after the other.
func (p *place) await(queues ...*queue) error {
	late := time.NewTimer(queues[0].patience)
	defer late.Stop()
	for _, q := range queues {
		if err := q.enter(p.ctx, late.C); err != nil {
			return err
		}
		p.held = append(p.held, q)
	}
	return nil
}

func (q *queue) enter(ctx context.Context, late <-chan time.Time) error {
	defer q.waiting.Add(-1)
	if q.waiting.Add(1) > q.room {
		return ErrRush
	}
	select {
	case q.turns <- struct{}{}:
		return nil
	case <-late:
		return ErrRush
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *place) leave() {
	for _, q := range p.held {
		<-q.turns
	}
}
