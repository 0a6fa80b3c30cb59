package forwardauth

import (
	"context"
	"time"

	"github.com/postern/postern/forwardauth/internal/login"
)

// WithClock lets a test move time.
func WithClock(now func() time.Time) Option { return func(o *options) { o.now = now } }

// Sync does at once what the next poll would: of the store, or of a verifier's login server.
func (e *Engine) Sync(ctx context.Context) error {
	if e.sync == nil {
		return nil
	}
	return e.sync(ctx)
}

// Logins reaches the engine's inside, for what no route shows.
func (e *Engine) Logins() *login.Service { return e.logins }
