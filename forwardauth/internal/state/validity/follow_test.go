package validity

import (
	"errors"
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
	view := NewView(0)
	other := open()
	meanwhile := ""
	change := func(subject string) error {
		return other.Update(t.Context(), func(tx *store.Tx) error { tx.MarkChanged(subject); return nil })
	}
	follower := Follow(view, open(), time.Minute, func(*store.Reader) (*registry.Snapshot, error) {
		return &registry.Snapshot{}, change(meanwhile)
	})
	must(follower.Sync(t.Context()))
	for _, meanwhile = range []string{"bob", store.Everything} {
		bob := view.WithDependencies(view.Timestamp(), "bob", 0)
		rules := view.Snapshot()
		must(change(store.Rules))
		must(follower.Sync(t.Context()))
		if view.Snapshot() == rules || view.IsCurrent(bob) {
			t.Errorf("after %q: new rules %v, and bob holds: %v", meanwhile, view.Snapshot() != rules, view.IsCurrent(bob))
		}
		must(follower.Sync(t.Context()))
	}
}

func TestAChangeOfRulesIsLoadedAtOnceOrEndsTheGrace(t *testing.T) {
	db, err := store.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "postern.db"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	view := NewView(0)
	var loadErr error
	follower := Follow(view, db, time.Hour, func(*store.Reader) (*registry.Snapshot, error) {
		return &registry.Snapshot{}, loadErr
	})
	change := func(subjects ...string) {
		t.Helper()
		err := db.Update(t.Context(), func(tx *store.Tx) error {
			for _, subject := range subjects {
				tx.MarkChanged(subject)
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	if err := follower.Sync(t.Context()); err != nil {
		t.Fatal(err)
	}

	before := view.Snapshot()
	bob := view.WithDependencies(view.Timestamp(), "bob", 0)
	change(store.Rules)
	if view.Snapshot() == before {
		t.Error("the rules were not loaded before the update returned")
	}

	// The log of an older format has both subjects for each change of rules.
	before = view.Snapshot()
	change(store.Rules, store.Everything)
	if view.Snapshot() == before || view.IsCurrent(bob) || !view.IsFresh() {
		t.Error("both subjects together should load the rules, outdate everyone and leave the view trusted")
	}

	loadErr = errors.New("the store is down")
	change(store.Rules)
	if view.IsFresh() {
		t.Error("rules that are known to be old are still trusted")
	}
}
