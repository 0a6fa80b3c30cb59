// Package lease lets a reload replace an engine without dropping a request.
// Engines share a store freely, so the new one starts beside the old, and the
// old one closes when its last request is done.
package lease

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth"
)

// Engine is an engine that knows when it is in use.
type Engine struct {
	*forwardauth.Engine
	Routes http.Handler

	// Requests hold it for reading; Retire takes it for good.
	inUse sync.RWMutex
}

// Start makes an engine and, while there are no users, prints the link that
// makes the first admin. That is a secret, so it goes to out and not to the log.
func Start(ctx context.Context, config forwardauth.Config, log *zap.Logger, out io.Writer) (*Engine, error) {
	engine, err := forwardauth.New(config, forwardauth.WithLogger(log))
	if err != nil {
		return nil, err
	}
	link, err := engine.SetupLink(ctx)
	if err != nil {
		return nil, errors.Join(err, engine.Close())
	}
	if link != "" {
		_, _ = fmt.Fprintf(out, "\nPostern has no users yet. Open this link to create the first admin:\n\n    %s\n\n", link)
	}
	return &Engine{Engine: engine, Routes: engine.Handler()}, nil
}

// Acquire keeps the engine open until Release. It is false once the engine
// retires: use its successor.
func (e *Engine) Acquire() bool { return e.inUse.TryRLock() }

// Release undoes Acquire.
func (e *Engine) Release() { e.inUse.RUnlock() }

// Retire waits for the engine's requests, and closes it. Call it once.
func (e *Engine) Retire() error {
	e.inUse.Lock()
	return e.Close()
}
