package store

import (
	"context"
	"errors"
	"hash/fnv"
	"sync"
)

// Scope is what an update has to itself. On PostgreSQL, updates in different
// scopes run at once.
type Scope string

// Whole is the scope that shuts out every other update.
const Whole Scope = ""

// OfUser covers a user's record and all that is theirs: memberships, links,
// factors, sessions, grants, tokens, tickets and the buckets named after them.
func OfUser(id string) Scope { return Scope("user " + id) }

// OfTopic covers whatever its callers agree on, and no user's records.
func OfTopic(name string) Scope { return Scope("topic " + name) }

// key names the scope's advisory lock. Two that collide merely take turns.
func (s Scope) key() int64 {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(s))
	return int64(hash.Sum64())
}

var errOutOfScope = errors.New("the update reaches beyond its scope")

// Needs says that the update rests on a scope. If it was given another, nothing
// more of it reaches the database, and it starts over in [Whole].
func (tx *Tx) Needs(scope Scope) {
	if tx.scope != Whole && tx.scope != scope {
		tx.pipeline.fail(errOutOfScope)
	}
}

// Lock takes a topic as well, before the next read.
func (tx *Tx) Lock(topic string) {
	if tx.scope != Whole {
		tx.pipeline.queue(lockScope, OfTopic(topic).key())
	}
}

// Await returns once the update holds its scope, which it otherwise takes with its first read.
func (tx *Tx) Await() error {
	if tx.scope == Whole {
		return nil
	}
	return tx.pipeline.flush()
}

// lines has a process's updates in one scope wait for each other without a
// connection, so that one busy or stuck user cannot take them all.
type lines struct {
	mutex sync.Mutex
	open  map[Scope]*line
}

type line struct {
	front  chan struct{}
	length int
}

func (l *lines) join(ctx context.Context, scope Scope) (leave func(), err error) {
	joined := l.grow(scope, 1)
	select {
	case joined.front <- struct{}{}:
		return func() { <-joined.front; l.grow(scope, -1) }, nil
	case <-ctx.Done():
		l.grow(scope, -1)
		return nil, ctx.Err()
	}
}

func (l *lines) grow(scope Scope, by int) *line {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.open == nil {
		l.open = map[Scope]*line{}
	}
	if l.open[scope] == nil {
		l.open[scope] = &line{front: make(chan struct{}, 1)}
	}
	grown := l.open[scope]
	grown.length += by
	if grown.length == 0 {
		delete(l.open, scope)
	}
	return grown
}
