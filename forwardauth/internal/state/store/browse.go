package store

import (
	"cmp"
	"context"
)

// browsingConnections is how many lists and searches run at once. More wait their turn.
const browsingConnections = 2

// Browse is [Store.Read] for lists and searches. They have connections of their
// own, so that no guarded request or login waits for one.
func (s *Store) Browse(ctx context.Context) *Reader {
	return &Reader{ctx: ctx, db: cmp.Or(s.browsers, s.readers)}
}
