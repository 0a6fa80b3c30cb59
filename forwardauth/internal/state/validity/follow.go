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

// PollInterval is how often a [Follower] should sync, and so the most that a
// lost notification costs.
const PollInterval = 200 * time.Millisecond

// maxWitnessed bounds the marks kept between two syncs. Beyond it, all is forgotten.
const maxWitnessed = 1000

// Follower keeps a view in step with the store's change log.
type Follower struct {
	view  *View
	store *store.Store
	grace time.Duration
	load  func(*store.Reader) (*registry.Snapshot, error)

	syncing  sync.Mutex
	position store.Mark
	healthy  atomic.Bool

	witnessing sync.Mutex
	witnessed  map[store.Mark]bool
}

// Follow makes this process's own writes reach the view before they return;
// Sync brings in those of other processes. The view is trusted for grace after
// each sync.
func Follow(view *View, db *store.Store, grace time.Duration, load func(*store.Reader) (*registry.Snapshot, error)) *Follower {
	f := &Follower{view: view, store: db, grace: grace, load: load, witnessed: map[store.Mark]bool{}}
	db.OnChange = func(ctx context.Context, subjects []string) {
		view.Forget(subjects...)
		rulesChanged := slices.Contains(subjects, store.Rules) || slices.Contains(subjects, store.Everything)
		if rulesChanged && f.Sync(ctx) != nil {
			// The rules are known to have changed, so the old ones get no grace.
			view.Distrust()
		}
	}
	return f
}

// Sync applies the changes made since the last one.
func (f *Follower) Sync(ctx context.Context) (err error) {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	defer func() { f.healthy.Store(err == nil) }()
	if err := f.view.haltOnNewerFormat(f.store.CheckFormat(ctx)); err != nil {
		return err
	}
	began := time.Now()
	reader := f.store.Read(ctx)
	witnessed := f.takeWitnessed()
	subjects, position, err := reader.Changes().After(f.position)
	if err != nil {
		return err
	}
	f.view.Forget(subjects...)
	// A sync that failed has lost its witnesses.
	holds := f.healthy.Load() && len(witnessed) < maxWitnessed && !slices.Contains(subjects, store.Everything)
	if holds {
		// Those at either end of what was just read need no second look.
		witnessed = slices.DeleteFunc(witnessed, func(mark store.Mark) bool { return mark == f.position || mark == position })
		if holds, err = reader.Changes().Descends(witnessed); err != nil {
			return err
		}
	}
	if !holds || slices.Contains(subjects, store.Rules) {
		if err := f.reload(reader, position, holds); err != nil {
			return err
		}
	}
	f.position = position
	f.view.Trust(began.Add(f.grace))
	return nil
}

// reload brings in the rules. Holds says that what is remembered of users was true up to position.
func (f *Follower) reload(reader *store.Reader, position store.Mark, holds bool) error {
	snapshot, err := f.load(reader)
	if err == nil {
		err = f.Witness(reader)
	}
	if err != nil {
		return err
	}
	if holds {
		// The rules may be newer than position, and must not meet a user as they were before.
		since, _, err := reader.Changes().After(position)
		if err != nil {
			return err
		}
		f.view.Forget(since...)
		if !slices.Contains(since, store.Everything) {
			f.view.Revise(snapshot)
			return nil
		}
	}
	f.view.Publish(snapshot)
	return nil
}

// Witness must follow a read whose result is kept. That read may have seen writes
// that no sync has, and a failover that loses just those would go unnoticed.
func (f *Follower) Witness(reader *store.Reader) error {
	head, err := reader.Changes().Head()
	if err != nil {
		return err
	}
	f.witnessing.Lock()
	defer f.witnessing.Unlock()
	if len(f.witnessed) < maxWitnessed {
		f.witnessed[head] = true
	}
	return nil
}

func (f *Follower) takeWitnessed() []store.Mark {
	f.witnessing.Lock()
	defer f.witnessing.Unlock()
	marks := slices.Collect(maps.Keys(f.witnessed))
	clear(f.witnessed)
	return marks
}

// Healthy reports whether the last sync worked.
func (f *Follower) Healthy() bool { return f.healthy.Load() }
