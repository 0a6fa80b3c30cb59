package main

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// minHeadroom is how much a busy server may allocate between collections.
	minHeadroom = 32 << 20
	// maxHeadroom holds for a large cache, until it is half of what is live.
	maxHeadroom = 384 << 20
	// busyBytes is the allocation in one tick from which the server counts as busy.
	busyBytes = 1 << 20
	tick      = 250 * time.Millisecond
	idleTicks = 20
)

// paceCollector trades memory for speed only while there is work. With Go's
// default, a heap as small as Postern's is collected 40 times a second under
// load; and after a rush of password hashes it stays large for minutes.
// Setting GOGC or GOMEMLIMIT switches this off.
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
			live := max(samples[1].Value.Uint64(), 4<<20) // Go never aims below 4 MB, scaled by the percentage
			headroom := max(minHeadroom, min(live*3/2, maxHeadroom), live/2)
			wanted = int(100 * headroom / live)
			quiet = 0
		} else if quiet++; quiet == idleTicks {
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
