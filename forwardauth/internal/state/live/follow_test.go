package live

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Otherwise a group that a site was just opened to could admit someone who had left it before.
func TestNewRulesNeverMeetAnOlderUser(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path := filepath.Join(t.TempDir(), "postern.db")
	open := func() *store.Store {
		db, err := store.OpenSQLite(t.Context(), path)
		must(err)
		t.Cleanup(func() { must(db.Close()) })
		return db
	}
	view, other, meanwhile := NewView(0), open(), ""
	change := func(subject string) error {
		return other.Update(t.Context(), func(tx *store.Tx) error { tx.Changed(subject); return nil })
	}
	follower := Follow(view, open(), time.Minute, func(*store.Reader) (*registry.Snapshot, error) {
		return &registry.Snapshot{}, change(meanwhile)
	})
	must(follower.Sync(t.Context()))
	for _, meanwhile = range []string{"bob", store.Everything} {
		bob, rules := view.About(view.Stamp(), "bob", 0), view.Snapshot()
		must(change(store.Rules))
		must(follower.Sync(t.Context()))
		if view.Snapshot() == rules || view.Holds(bob) {
			t.Errorf("after %q: new rules %v, and bob holds: %v", meanwhile, view.Snapshot() != rules, view.Holds(bob))
		}
		must(follower.Sync(t.Context()))
	}
}
