package integration

import (
	"sync"
	"sync/atomic"
	"time"
)

// Every load is bounded, whatever its test does.
const (
	maxLoadTime     = 2 * time.Minute
	maxLoadRequests = 200_000
)

// load repeats each worker's step until stop is called, which returns how many steps ran.
func (s *setup) load(workers ...func()) (stop func() int64) {
	var stopped atomic.Bool
	var steps atomic.Int64
	var group sync.WaitGroup
	deadline := time.Now().Add(maxLoadTime)
	for _, step := range workers {
		group.Go(func() {
			for !stopped.Load() && time.Now().Before(deadline) && steps.Add(1) < maxLoadRequests {
				step()
				time.Sleep(2 * time.Millisecond) // leave the two cores to the servers
			}
		})
	}
	stop = func() int64 {
		stopped.Store(true)
		group.Wait()
		return steps.Load()
	}
	s.Cleanup(func() { stop() })
	return stop
}
