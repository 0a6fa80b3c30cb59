package audit

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// LoggerName ends the name of the logger that gets the events.
const LoggerName = "audit"

const streamBatch = 1000

// Stream returns a job that copies events to the log. It reads them from the
// store, so it shows only what was committed, and what the command line did too.
// Each event is logged by one engine, whichever comes first.
func Stream(env *core.Env, db *store.Store) func(context.Context) error {
	log := env.Log.Named(LoggerName)
	started := env.Now()
	return func(ctx context.Context) error {
		// What this log would drop is left for an engine that keeps it.
		for log.Check(zap.InfoLevel, "audit") != nil {
			events, err := db.ClaimEvents(ctx, started, streamBatch)
			for _, event := range events {
				log.Info("audit", zap.Int64("event", event.Seq), zap.String("time", event.CreatedAt.Format(time.RFC3339Nano)),
					zap.String("actor", event.Actor), zap.String("address", event.Address), zap.String("action", event.Action),
					zap.String("target", event.Target), zap.String("detail", event.Detail))
			}
			if len(events) < streamBatch {
				return err
			}
		}
		return nil
	}
}
