package forwardauth

import (
	"time"

	"github.com/postern/postern/forwardauth/internal/login"
)

// WithClock lets a test move time.
func WithClock(now func() time.Time) Option { return func(o *options) { o.now = now } }

// Logins reaches the engine's inside, for what no route shows.
func (e *Engine) Logins() *login.Service { return e.logins }
