// Package reload lets a server replace its engine without dropping a request. Engines can share a store, so the new
// one starts ([Start]) while the old one is running, and the old one closes when its last request ends
// ([Engine.Retire]).
package reload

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

// Engine is an engine that tracks the requests that are using it.
type Engine struct {
	*forwardauth.Engine
	Routes http.Handler

	// Each request holds a read lock. Retire takes the write lock and never releases it.
	inUse sync.RWMutex
}

// Start creates an engine. If there are no users yet, it prints the link that creates the first admin. The link is a
// secret, so it is written to out and not to the log.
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

// Acquire keeps the engine open until Release. It returns false once Retire has been called, and the caller should
// then use the engine that replaced this one.
func (e *Engine) Acquire() bool { return e.inUse.TryRLock() }

// Release undoes Acquire.
func (e *Engine) Release() { e.inUse.RUnlock() }

// Retire waits for the engine's requests, and closes it. Call it once.
func (e *Engine) Retire() error {
	e.inUse.Lock()
	return e.Close()
}
