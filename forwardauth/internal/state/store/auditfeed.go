package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// ErrDiverged means that a restore or a failover has undone the event from which a reader would go on.
var ErrDiverged = errors.New("the audit log no longer passes through this position")

// Mark is the event's place in one history of the store.
func (e *Event) Mark() Mark {
	return Mark{
		Seq:  e.Seq,
		Seal: token.ShortHash(fmt.Sprintf("%d %q", e.CreatedAt.UnixMilli(), []string{e.Actor, e.Address, e.Action, e.Target, e.Detail})),
	}
}

// EventsAfter returns up to limit events that follow a mark, oldest first. A mark with no seal is taken on trust.
func (s *Store) EventsAfter(ctx context.Context, from Mark, limit int) (found []*Event, err error) {
	err = s.ReadInstant(ctx, func(r *Reader) error {
		if found, err = events.all(r, "WHERE seq >= $1 ORDER BY seq LIMIT $2", from.Seq, limit+1); err != nil {
			return err
		}
		if len(found) > 0 && found[0].Seq == from.Seq {
			if from.Seal != "" && found[0].Mark() != from {
				return ErrDiverged
			}
			found = found[1:]
			return nil
		}
		last, err := r.counter("audit")
		if err == nil && from.Seq > last {
			return ErrDiverged
		}
		return err
	})
	return found[:min(len(found), limit)], err
}

// ClaimEvents returns up to limit events, oldest first, that no process has
// claimed. The first claim ever passes over what is older than since.
func (s *Store) ClaimEvents(ctx context.Context, since time.Time, limit int) ([]*Event, error) {
	r := s.Read(ctx)
	claimed, err := r.counter("audit claimed")
	after := claimed
	if claimed == 0 && err == nil {
		after, err = value[int64](r, "SELECT seq FROM postern_audit_events WHERE created_at < $1 ORDER BY seq DESC LIMIT 1", since)
	}
	if err != nil {
		return nil, err
	}
	found, err := events.all(r, "WHERE seq > $1 ORDER BY seq LIMIT $2", after, limit)
	if err != nil || len(found) == 0 {
		return nil, err
	}
	var moved int64
	err = s.UpdateIn(ctx, OfTopic("audit claimed"), func(tx *Tx) (err error) {
		moved, err = value[int64](tx.Reader, `INSERT INTO postern_counters (name, value) VALUES ('audit claimed', $1)
			ON CONFLICT (name) DO UPDATE SET value = $1 WHERE postern_counters.value = $2 RETURNING value`, found[len(found)-1].Seq, claimed)
		return err
	})
	if err != nil || moved == 0 {
		return nil, err
	}
	return found, nil
}
