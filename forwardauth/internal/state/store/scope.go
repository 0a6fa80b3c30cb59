package store

import (
	"context"
	"errors"
	"hash/fnv"
	"sync"
)

// Scope names the records to which an update has exclusive access.
// On PostgreSQL, updates in different scopes run concurrently.
type Scope string

// GlobalScope excludes every other update.
const GlobalScope Scope = ""

// UserScope covers a user's record and everything that belongs to the user: memberships,
// links, factors, sessions, grants, tokens, tickets and the rate limits named after them.
func UserScope(id string) Scope {
	return Scope("user " + id)
}

// TopicScope is a named lock. It covers whatever its callers agree on, but never a user's records.
func TopicScope(name string) Scope {
	return Scope("topic " + name)
}

// key returns the key of the scope's advisory lock. A collision only makes two scopes wait for each other.
func (s Scope) key() int64 {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(s))
	return int64(hash.Sum64())
}

var errOutOfScope = errors.New("the update reaches beyond its scope")

// RequireScope declares that the update depends on a scope. If the update runs in a different scope, none of its
// further statements reach the database, and it is run again in [GlobalScope].
func (tx *Tx) RequireScope(scope Scope) {
	if tx.scope != GlobalScope && tx.scope != scope {
		tx.pipeline.fail(errOutOfScope)
	}
}

// Lock additionally locks a [TopicScope]. The lock is taken before the next read.
func (tx *Tx) Lock(topic string) {
	if tx.scope != GlobalScope {
		tx.pipeline.queue(lockScope, TopicScope(topic).key())
	}
}

// AwaitScope returns once the update has locked its scope. Otherwise the lock is taken with the first read.
func (tx *Tx) AwaitScope() error {
	if tx.scope == GlobalScope {
		return nil
	}
	return tx.pipeline.flush()
}

// scopeQueues makes a process's updates in the same scope wait for each other before they take a connection,
// so that the updates of one busy or stuck user cannot use up the pool.
type scopeQueues struct {
	mutex   sync.Mutex
	byScope map[Scope]*scopeQueue
}

type scopeQueue struct {
	running chan struct{} // holds a value while an update runs
	length  int           // the updates that are running or waiting
}

// join waits until no other update of this process runs in a scope. The caller must call leave when it has finished.
func (q *scopeQueues) join(ctx context.Context, scope Scope) (leave func(), err error) {
	queue := q.addWaiters(scope, 1)
	select {
	case queue.running <- struct{}{}:
		leave = func() {
			<-queue.running
			q.addWaiters(scope, -1)
		}
		return leave, nil
	case <-ctx.Done():
		q.addWaiters(scope, -1)
		return nil, ctx.Err()
	}
}

// addWaiters changes the length of a scope's queue. It creates the queue if necessary, and removes it when it is empty.
func (q *scopeQueues) addWaiters(scope Scope, count int) *scopeQueue {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	if q.byScope == nil {
		q.byScope = map[Scope]*scopeQueue{}
	}
	if q.byScope[scope] == nil {
		q.byScope[scope] = &scopeQueue{running: make(chan struct{}, 1)}
	}
	queue := q.byScope[scope]
	queue.length += count
	if queue.length == 0 {
		delete(q.byScope, scope)
	}
	return queue
}
