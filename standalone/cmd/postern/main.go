// Postern is single sign-on for anything behind nginx, Caddy or Traefik.
package main

import (
	"log/slog"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/postern/postern/standalone"
)

func main() {
	// Libraries may write to the default logger. Only their errors are of interest.
	slog.SetDefault(slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})))
	go paceCollector()
	if standalone.Command(standalone.Load).Execute() != nil {
		os.Exit(1)
	}
}

const (
	// minHeadroom is how much a busy server may allocate between collections.
	minHeadroom = 32 << 20
	// maxHeadroom caps the headroom for a large heap, unless half of the live heap is more.
	maxHeadroom = 384 << 20
	// busyBytes is the allocation in one tick from which the server counts as busy.
	busyBytes = 1 << 20
	tick      = 250 * time.Millisecond
	idleTicks = 20
)

// paceCollector raises the garbage collector's target while the server is busy, and returns memory to the system when
// it is idle. With Go's default, a heap as small as Postern's is collected 40 times a second under load, and stays
// large for minutes after a burst of password hashing. Setting GOGC or GOMEMLIMIT turns this off.
func paceCollector() {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	var allocated uint64
	percent := 100
	quiet := 0
	for range time.Tick(tick) {
		metrics.Read(samples)
		before := allocated
		wanted := percent
		allocated = samples[0].Value.Uint64()
		if allocated-before >= busyBytes {
			// Go's minimum heap target is 4 MB, scaled by the percentage.
			live := max(samples[1].Value.Uint64(), 4<<20)
			headroom := max(minHeadroom, min(live*3/2, maxHeadroom), live/2)
			wanted = int(100 * headroom / live)
			quiet = 0
		} else {
			quiet++
		}
		if quiet == idleTicks {
			wanted = 100
		}
		if wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent)
		}
		if quiet == idleTicks {
			debug.FreeOSMemory()
		}
	}
}
