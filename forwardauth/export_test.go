package forwardauth

import (
	"context"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/installation"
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

// Parts is the engine's inside, for what no route shows.
type Parts struct {
	Env          *core.Env
	Installation *installation.Installation
	Sessions     *session.Manager
	Directory    *directory.Directory
	Accounts     *federation.Accounts
}

// Parts returns a login server's.
func (e *Engine) Parts() Parts {
	s := e.services
	return Parts{s.env, s.opened, s.sessions, s.directory, e.accounts}
}
