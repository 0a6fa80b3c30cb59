// Package validity decides whether a process's cached data is still current.
//
// A [View] holds the current rules and a logical clock, and a [Follower] updates it from the store's change log.
// A cache uses the view in three steps:
//
//  1. Before reading a record, take a timestamp with [View.Timestamp].
//  2. After the read, name what the result depends on with [View.WithDependencies], and store that with the result.
//  3. Before using the result, check it with [View.IsCurrent].
//
// A change that commits during the read is later than the timestamp, so filling a cache can never hide a revocation.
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

// View tracks the current rules and when each subject last changed.
// It is safe for concurrent use, and reading it takes no lock.
type View struct {
	snapshot   atomic.Pointer[registry.Snapshot]
	freshUntil atomic.Int64 // nanoseconds after started, on the monotonic clock
	halted     atomic.Pointer[store.NewerFormatError]
	started    time.Time
	seed       maphash.Seed

	writing             sync.Mutex
	clock               atomic.Uint64
	allChangedAt        atomic.Uint64
	dependencyChangedAt [64]atomic.Uint64 // indexed by the bits of registry.Dependencies
	// Subjects are hashed to a fixed number of slots. A collision causes one unnecessary read.
	changedAt []atomic.Uint64
}

// NewView returns a view that is stale until [View.MarkFresh] is called. The argument is the expected number of cached
// subjects. Up to that number, a change to one subject also invalidates about one other.
func NewView(subjects int) *View {
	return &View{started: time.Now(), seed: maphash.MakeSeed(), changedAt: make([]atomic.Uint64, max(subjects, minSlots))}
}

// Snapshot returns the latest rules that were loaded, even if the view is stale.
func (v *View) Snapshot() *registry.Snapshot {
	return v.snapshot.Load()
}

// Publish replaces the snapshot and invalidates everything that was read before.
func (v *View) Publish(snapshot *registry.Snapshot) {
	v.writing.Lock()
	defer v.writing.Unlock()
	v.allChangedAt.Store(v.clock.Load() + 1)
	v.replace(snapshot)
}

// PublishChanges replaces the snapshot and invalidates only what depends on the parts that have changed.
func (v *View) PublishChanges(snapshot *registry.Snapshot) {
	v.writing.Lock()
	defer v.writing.Unlock()
	changed := snapshot.ChangedSince(v.Snapshot())
	// Each iteration handles the lowest set bit, and then clears it.
	for remaining := uint64(changed); remaining != 0; remaining &= remaining - 1 {
		v.dependencyChangedAt[bits.TrailingZeros64(remaining)].Store(v.clock.Load() + 1)
	}
	v.replace(snapshot)
}

// replace installs a snapshot. Call it after invalidating, so that the new rules are never applied to a caller that was
// built from the old ones. The clock advances last, so that a current timestamp is never paired with the old rules.
func (v *View) replace(snapshot *registry.Snapshot) {
	v.snapshot.Store(snapshot)
	v.clock.Add(1)
}

// Invalidate marks everything that was read about the subjects as out of date.
func (v *View) Invalidate(subjects ...string) {
	v.writing.Lock()
	defer v.writing.Unlock()
	for _, subject := range subjects {
		v.changedAt[v.slot(subject)].Store(v.clock.Add(1))
	}
}

func (v *View) slot(subject string) uint32 {
	return uint32(maphash.String(v.seed, subject) % uint64(len(v.changedAt)))
}

// MarkFresh allows decisions to use the view until the given time.
func (v *View) MarkFresh(until time.Time) {
	v.freshUntil.Store(int64(until.Sub(v.started)))
}

// MarkStale stops decisions from using the view, with immediate effect.
func (v *View) MarkStale() {
	v.MarkFresh(time.Now())
}

// IsFresh reports whether the view was updated recently enough for decisions to use it.
func (v *View) IsFresh() bool {
	return int64(time.Since(v.started)) < v.freshUntil.Load()
}

// Halted returns an error while the store is known to have a newer format. Unlike an outage,
// that has no grace period, and it stops every route, not only those that use the view.
func (v *View) Halted() error {
	newer := v.halted.Load()
	if newer == nil {
		return nil
	}
	return newer
}

// StaleError returns the reason why [View.IsFresh] is false.
func (v *View) StaleError() error {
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
		v.MarkStale()
	case err == nil:
		v.halted.Store(nil)
	}
	return err
}

// Timestamp is a time on the view's logical clock, together with the changes that invalidate it.
type Timestamp struct {
	tick         uint64
	dependencies registry.Dependencies
	slot         uint32
}

// Timestamp returns the current time. Call it before [View.Snapshot] and before reading the store.
func (v *View) Timestamp() Timestamp {
	return Timestamp{tick: v.clock.Load()}
}

// WithDependencies returns a timestamp that a change to the subject or to these parts of the rules invalidates.
// It is a separate step because the dependencies may be known only after the read.
func (v *View) WithDependencies(stamp Timestamp, subject string, dependencies registry.Dependencies) Timestamp {
	return Timestamp{tick: stamp.tick, dependencies: dependencies, slot: v.slot(subject)}
}

// IsCurrent reports whether nothing that a timestamp depends on has changed since it was taken.
func (v *View) IsCurrent(stamp Timestamp) bool {
	// Each iteration checks the lowest set bit, and then clears it.
	for remaining := uint64(stamp.dependencies); remaining != 0; remaining &= remaining - 1 {
		if v.dependencyChangedAt[bits.TrailingZeros64(remaining)].Load() > stamp.tick {
			return false
		}
	}
	return v.changedAt[stamp.slot].Load() <= stamp.tick && v.allChangedAt.Load() <= stamp.tick
}
