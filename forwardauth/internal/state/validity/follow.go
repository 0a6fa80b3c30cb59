package validity

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// PollInterval is how often [Follower.Sync] should be called. It is also the longest delay that a lost notification causes.
const PollInterval = 200 * time.Millisecond

// maxRecordedReads limits the positions that are kept between two syncs. If it is reached, the next sync invalidates everything.
const maxRecordedReads = 1000

// Follower keeps a view up to date with the store's change log.
type Follower struct {
	view  *View
	store *store.Store
	grace time.Duration
	load  func(*store.Reader) (*registry.Snapshot, error)

	syncing  sync.Mutex
	position store.Position
	healthy  atomic.Bool

	readsMutex    sync.Mutex
	readPositions map[store.Position]bool
}

// Follow returns a Follower, and makes this process's own updates reach the view before they return.
// [Follower.Sync] applies the updates of other processes. The view stays fresh for grace after each sync.
func Follow(view *View, db *store.Store, grace time.Duration, load func(*store.Reader) (*registry.Snapshot, error)) *Follower {
	f := &Follower{view: view, store: db, grace: grace, load: load, readPositions: map[store.Position]bool{}}
	db.OnChange = f.onChange
	return f
}

func (f *Follower) onChange(ctx context.Context, subjects []string) {
	f.view.Invalidate(subjects...)
	rulesChanged := slices.Contains(subjects, store.Rules) || slices.Contains(subjects, store.Everything)
	if !rulesChanged {
		return
	}
	if err := f.Sync(ctx); err != nil {
		// The rules are known to have changed, so the old ones get no grace period.
		f.view.MarkStale()
	}
}

// Sync applies the changes that have been made since the last sync.
func (f *Follower) Sync(ctx context.Context) error {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	err := f.applyChanges(ctx)
	f.healthy.Store(err == nil)
	return err
}

func (f *Follower) applyChanges(ctx context.Context) error {
	if err := f.view.haltOnNewerFormat(f.store.CheckFormat(ctx)); err != nil {
		return err
	}
	began := time.Now()
	reader := f.store.Read(ctx)
	readPositions := f.takeReadPositions()
	subjects, position, err := reader.Changes().After(f.position)
	if err != nil {
		return err
	}
	f.view.Invalidate(subjects...)

	// A failed sync may have discarded read positions without checking them, so no cache is valid after one.
	cachesValid := f.healthy.Load() && len(readPositions) < maxRecordedReads && !slices.Contains(subjects, store.Everything)
	if cachesValid {
		// The query above has already confirmed the positions at both ends of what it read.
		unconfirmed := slices.DeleteFunc(readPositions, func(read store.Position) bool {
			return read == f.position || read == position
		})
		cachesValid, err = reader.Changes().ContainsAll(unconfirmed)
		if err != nil {
			return err
		}
	}
	if !cachesValid || slices.Contains(subjects, store.Rules) {
		if err := f.reload(reader, position, cachesValid); err != nil {
			return err
		}
	}
	f.position = position
	f.view.MarkFresh(began.Add(f.grace))
	return nil
}

// reload loads and publishes the rules. It invalidates everything unless
// cachesValid is set, which means that the cached users were correct up to position.
func (f *Follower) reload(reader *store.Reader, position store.Position, cachesValid bool) error {
	snapshot, err := f.load(reader)
	if err != nil {
		return err
	}
	if err := f.RecordRead(reader); err != nil {
		return err
	}
	if !cachesValid {
		f.view.Publish(snapshot)
		return nil
	}
	// The rules may be newer than position. They must not be applied to a cached user who has changed since then.
	changedSince, _, err := reader.Changes().After(position)
	if err != nil {
		return err
	}
	f.view.Invalidate(changedSince...)
	if slices.Contains(changedSince, store.Everything) {
		f.view.Publish(snapshot)
	} else {
		f.view.PublishChanges(snapshot)
	}
	return nil
}

// RecordRead must be called after every read whose result is cached. It records the position of the change log, so that
// the next sync can check that the log still contains it. The read may have seen writes that no sync has seen yet,
// and a failover that lost only those writes would otherwise go unnoticed.
func (f *Follower) RecordRead(reader *store.Reader) error {
	head, err := reader.Changes().Head()
	if err != nil {
		return err
	}
	f.readsMutex.Lock()
	defer f.readsMutex.Unlock()
	if len(f.readPositions) < maxRecordedReads {
		f.readPositions[head] = true
	}
	return nil
}

func (f *Follower) takeReadPositions() []store.Position {
	f.readsMutex.Lock()
	defer f.readsMutex.Unlock()
	marks := slices.Collect(maps.Keys(f.readPositions))
	clear(f.readPositions)
	return marks
}

// Healthy reports whether the last sync worked.
func (f *Follower) Healthy() bool {
	return f.healthy.Load()
}
