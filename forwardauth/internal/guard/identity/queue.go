package identity

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// Limits on the cache misses that wait in one queue.
const (
	maxWaiting = 10_000
	maxWait    = 4 * time.Second
)

// ErrOverloaded means that a credential was not checked, because the queue for the store was full or too slow.
var ErrOverloaded = errors.New("too many uncached credentials are waiting for the store")

// queue is a semaphore that lets a few cache misses read the store at once, in the order of their arrival.
type queue struct {
	slots      chan struct{} // a channel serves blocked senders first in, first out
	waiting    atomic.Int64
	maxWaiting int64
	maxWait    time.Duration
}

func newQueue(slots int) *queue {
	return &queue{slots: make(chan struct{}, max(slots, 1)), maxWaiting: maxWaiting, maxWait: maxWait}
}

// acquire waits for a free slot and takes it.
func (q *queue) acquire(ctx context.Context, timeout <-chan time.Time) error {
	waiting := q.waiting.Add(1)
	defer q.waiting.Add(-1)
	if waiting > q.maxWaiting {
		return ErrOverloaded
	}
	select {
	case q.slots <- struct{}{}:
		return nil
	case <-timeout:
		return ErrOverloaded
	case <-ctx.Done():
		return ctx.Err()
	}
}

// reservation holds the slots that one cache miss has taken. Call release when the miss is done.
type reservation struct {
	ctx  context.Context
	held []*queue
}

// acquire takes a slot in each queue, in order. The time limit of the first queue applies to the whole wait.
func (r *reservation) acquire(queues ...*queue) error {
	timer := time.NewTimer(queues[0].maxWait)
	defer timer.Stop()
	for _, q := range queues {
		if err := q.acquire(r.ctx, timer.C); err != nil {
			return err
		}
		r.held = append(r.held, q)
	}
	return nil
}

func (r *reservation) release() {
	for _, q := range r.held {
		<-q.slots
	}
}
