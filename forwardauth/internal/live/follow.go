package live

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/registry"
	"github.com/postern/postern/forwardauth/internal/store"
)

// PollInterval is how often a [Follower] should sync, and so the most that a
// lost notification costs.
const PollInterval = 200 * time.Millisecond

// Follower keeps a view in step with the store's change log.
type Follower struct {
	view  *View
	store *store.Store
	grace time.Duration
	load  func(*store.Reader) (*registry.Snapshot, error)

	syncing  sync.Mutex
	position int64
	healthy  atomic.Bool
}

// Follow makes this process's own writes reach the view before they return;
// Sync brings in those of other processes. The view is trusted for grace after
// each sync.
func Follow(view *View, db *store.Store, grace time.Duration, load func(*store.Reader) (*registry.Snapshot, error)) *Follower {
	f := &Follower{view: view, store: db, grace: grace, load: load, position: -1}
	db.OnChange = func(ctx context.Context, subjects []string) {
		view.Forget(subjects...)
		if slices.Contains(subjects, store.Everything) && f.Sync(ctx) != nil {
			// The rules are known to have changed, so the old ones get no grace.
			view.Trust(time.Now())
		}
	}
	return f
}

// Sync applies the changes made since the last one.
func (f *Follower) Sync(ctx context.Context) (err error) {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	defer func() { f.healthy.Store(err == nil) }()
	began, reader := time.Now(), f.store.Read(ctx)
	subjects, position, err := reader.ChangesAfter(f.position)
	if err != nil {
		return err
	}
	f.view.Forget(subjects...)
	// After an outage this may be another server, whose log went another way.
	if slices.Contains(subjects, store.Everything) || !f.healthy.Load() {
		snapshot, err := f.load(reader)
		if err != nil {
			return err
		}
		f.view.Publish(snapshot)
	}
	f.position = position
	f.view.Trust(began.Add(f.grace))
	return nil
}

// Healthy reports whether the last sync worked.
func (f *Follower) Healthy() bool { return f.healthy.Load() }
