// Package validity knows whether what a process remembers is still true.
//
// A [View] holds the current snapshot and a logical clock. Take a [Stamp]
// before reading a record, and keep it with the result: the result holds until
// its subject changes, or a part of the rules on which it rests. A change that lands
// during the read leaves the stamp behind, so a revocation never loses to a cache fill.
package validity

import (
	"errors"
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// ErrStale means that changes may have been missed for longer than is allowed.
var ErrStale = errors.New("the source of revocations has been unreachable for too long")

const minSlots = 1 << 16

// View is safe for concurrent use, and its readers take no lock.
type View struct {
	snapshot     atomic.Pointer[registry.Snapshot]
	trustedUntil atomic.Int64 // since started, by the monotonic clock
	halted       atomic.Pointer[store.NewerFormatError]
	started      time.Time
	seed         maphash.Seed

	writing       sync.Mutex
	clock         atomic.Uint64
	allChangedAt  atomic.Uint64
	partChangedAt [64]atomic.Uint64 // by the bits of registry.Parts
	// Subjects share slots, so memory is fixed. A collision costs one needless read.
	changedAt []atomic.Uint64
}

// NewView returns a view that is stale until Trust is called. While no more than so
// many subjects are remembered, a change to one outdates about one other.
func NewView(subjects int) *View {
	return &View{started: time.Now(), seed: maphash.MakeSeed(), changedAt: make([]atomic.Uint64, max(subjects, minSlots))}
}

// Snapshot returns the latest rules, however old.
func (v *View) Snapshot() *registry.Snapshot { return v.snapshot.Load() }

// Publish replaces the snapshot and outdates all that was read before.
func (v *View) Publish(snapshot *registry.Snapshot) {
	v.writing.Lock()
	defer v.writing.Unlock()
	v.allChangedAt.Store(v.clock.Load() + 1)
	v.replace(snapshot)
}

// Revise replaces the snapshot and outdates only what rests on the parts that differ.
func (v *View) Revise(snapshot *registry.Snapshot) {
	v.writing.Lock()
	defer v.writing.Unlock()
	for parts := uint64(snapshot.ChangedSince(v.Snapshot())); parts != 0; parts &= parts - 1 {
		v.partChangedAt[bits.TrailingZeros64(parts)].Store(v.clock.Load() + 1)
	}
	v.replace(snapshot)
}

// replace comes after the outdating, so that new rules never meet a caller made by
// the old. The clock moves last, so that no stamp which holds goes with the old rules.
func (v *View) replace(snapshot *registry.Snapshot) {
	v.snapshot.Store(snapshot)
	v.clock.Add(1)
}

// Forget outdates what was read about subjects.
func (v *View) Forget(subjects ...string) {
	v.writing.Lock()
	defer v.writing.Unlock()
	for _, subject := range subjects {
		v.changedAt[v.slot(subject)].Store(v.clock.Add(1))
	}
}

func (v *View) slot(subject string) uint32 {
	return uint32(maphash.String(v.seed, subject) % uint64(len(v.changedAt)))
}

// Trust vouches for the view until a time.
func (v *View) Trust(until time.Time) { v.trustedUntil.Store(int64(until.Sub(v.started))) }

// Distrust takes back all trust, at once.
func (v *View) Distrust() { v.Trust(time.Now()) }

// Trusted reports whether decisions may rest on the view.
func (v *View) Trusted() bool { return int64(time.Since(v.started)) < v.trustedUntil.Load() }

// Halted returns an error while the store is known to have a newer format. Unlike an outage, that has no grace,
// and it stops every route, not only those that rest on the view.
func (v *View) Halted() error {
	newer := v.halted.Load()
	if newer == nil {
		return nil
	}
	return newer
}

// WhyDistrusted gives the reason when [View.Trusted] says no.
func (v *View) WhyDistrusted() error {
	if err := v.Halted(); err != nil {
		return err
	}
	return ErrStale
}

// haltOnNewerFormat takes the result of [store.Store.CheckFormat], and returns it. The halt
// ends if the earlier format comes back, as it does when an upgrade is undone. An outage changes nothing.
func (v *View) haltOnNewerFormat(err error) error {
	newer, isNewer := errors.AsType[*store.NewerFormatError](err)
	switch {
	case isNewer:
		v.halted.Store(newer)
		v.Distrust()
	case err == nil:
		v.halted.Store(nil)
	}
	return err
}

// Stamp is a moment on the view's clock, and which changes outdate it.
type Stamp struct {
	moment uint64
	parts  registry.Parts
	slot   uint32
}

// Stamp marks the present. Take it before Snapshot and before any read.
func (v *View) Stamp() Stamp { return Stamp{moment: v.clock.Load()} }

// About ties a stamp to a subject and to parts of the rules, which may be known only after the read.
func (v *View) About(stamp Stamp, subject string, parts registry.Parts) Stamp {
	return Stamp{moment: stamp.moment, parts: parts, slot: v.slot(subject)}
}

// Holds reports that nothing which concerns the stamp has changed since.
func (v *View) Holds(stamp Stamp) bool {
	for parts := uint64(stamp.parts); parts != 0; parts &= parts - 1 {
		if v.partChangedAt[bits.TrailingZeros64(parts)].Load() > stamp.moment {
			return false
		}
	}
	return v.changedAt[stamp.slot].Load() <= stamp.moment && v.allChangedAt.Load() <= stamp.moment
}
