// Package jobs runs an engine's periodic background work. Add jobs to a [Group] with [Group.Every], and call
// [Group.Stop] when the engine closes.
package jobs

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"
)

// Group is a set of repeating jobs that stop together.
type Group struct {
	log     *zap.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// NewGroup returns an empty group.
func NewGroup(log *zap.Logger) *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{log: log, ctx: ctx, cancel: cancel}
}

// Every runs a job after each interval. It logs only when the job starts to fail and when it recovers, so that an
// outage produces two log lines instead of thousands.
func (g *Group) Every(interval time.Duration, name string, job func(context.Context) error) {
	g.running.Go(func() {
		ticker := time.NewTicker(interval)
		failing := false
		defer ticker.Stop()
		for {
			select {
			case <-g.ctx.Done():
				return
			case <-ticker.C:
			}
			err := job(g.ctx)
			if err != nil && !failing && g.ctx.Err() == nil {
				g.log.Error(name+" fails, and will be tried again", zap.Error(err))
			} else if err == nil && failing {
				g.log.Info(name + " works again")
			}
			failing = err != nil
		}
	})
}

// Stop ends the jobs and waits for them.
func (g *Group) Stop() {
	g.cancel()
	g.running.Wait()
}
