package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// hold keeps an update open after change, until release, which then expects it to commit.
func hold(t *testing.T, s *Store, scope Scope, change func(*Tx) error) (release func()) {
	t.Helper()
	held := make(chan struct{})
	released := make(chan struct{})
	done := make(chan error, 1)
	go func() {
		done <- s.UpdateIn(t.Context(), scope, func(tx *Tx) error {
			err := errors.Join(change(tx), tx.AwaitScope())
			close(held)
			<-released
			return err
		})
	}()
	<-held
	return func() { close(released); ok(t, <-done) }
}

// awaitWaiter returns once an update waits for a lock in a mode.
func awaitWaiter(t *testing.T, s *Store, mode string) {
	t.Helper()
	for range 5000 {
		waits, err := value[bool](s.Read(t.Context()), `SELECT EXISTS (SELECT 1 FROM pg_locks l JOIN pg_database d ON d.oid = l.database
			WHERE d.datname = current_database() AND NOT granted AND mode = $1)`, mode)
		ok(t, err)
		if waits {
			return
		}
		time.Sleep(2 * time.Millisecond)
	}
	t.Fatal("nobody waits")
}

// logOut writes to every counter.
func logOut(user string) func(*Tx) error {
	return func(tx *Tx) error {
		return errors.Join(tx.Sessions().Delete(&Session{ID: user, UserID: user}), tx.Outbox().Post("kind", user, noon), tx.Events().Add(Event{Target: user}))
	}
}

func TestUpdatesInOneScopeTakeTurns(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		stores := []*Store{open.must(t), open.must(t)}
		bucket := Bucket{Name: "own", Burst: 5, Refill: time.Hour}
		shared := Bucket{Name: "shared", Burst: 1, Refill: time.Second}
		var passed atomic.Int32
		var group sync.WaitGroup
		for i := range 24 {
			group.Go(func() {
				var wait time.Duration
				err := stores[i%2].UpdateIn(t.Context(), UserScope("u"), func(tx *Tx) (err error) {
					if wait, err = tx.Throttles().Wait(noon, bucket); wait > 0 || err != nil {
						return err
					}
					return tx.Throttles().Spend(noon, bucket)
				})
				if wait == 0 {
					passed.Add(1)
				}
				err = errors.Join(err, stores[i%2].UpdateIn(t.Context(), UserScope(fmt.Sprint(i)), func(tx *Tx) error { return tx.Throttles().Spend(noon, shared) }))
				if err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		wait, err := stores[0].Read(t.Context()).Throttles().Wait(noon, shared)
		ok(t, err)
		if passed.Load() != 5 || wait != 24*time.Second {
			t.Errorf("%d took one of 5 turns, and 24 turns from many scopes cost %v", passed.Load(), wait)
		}
	})
}

func TestNoFollowerSkips(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		const writers, each = 8, 15
		stores := []*Store{open.must(t), open.must(t)}
		var group sync.WaitGroup
		var finished atomic.Int32
		defer group.Wait()
		for i := range writers {
			group.Go(func() {
				defer finished.Add(1)
				for j := range each {
					user := fmt.Sprint(i, "-", j)
					if err := stores[i%2].UpdateIn(t.Context(), UserScope(user), logOut(user)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		reader := stores[0].Read(t.Context())
		var mark Position
		var changed []string
		var revoked int64
		for last := false; !last; {
			last = finished.Load() == writers
			subjects, head, err := reader.Changes().After(mark)
			told, toldErr := reader.Changes().RevocationsAfter(revoked, 1000)
			ok(t, err, toldErr)
			changed = append(changed, subjects...)
			mark = head
			for _, revocation := range told {
				revoked++
				if revocation.Seq != revoked {
					t.Fatalf("revocation %d came in place of %d", revocation.Seq, revoked)
				}
			}
		}
		events, err := reader.counter("audit")
		ok(t, err)
		if slices.Contains(changed, Everything) || len(changed) != writers*each || revoked != writers*each ||
			events != writers*each || count(t, stores[0], "audit_events") != writers*each || count(t, stores[0], "outbox") != writers*each {
			t.Errorf("%d revocations, %d events, and the changes %q", revoked, events, changed)
		}
	})
}

func TestAFrozenUpdateHoldsUpOnlyItsScope(t *testing.T) {
	open := backends["postgres"](t)
	frozen := open.must(t)
	other := open.must(t)
	release := hold(t, frozen, UserScope("ann"), logOut("ann"))
	var group sync.WaitGroup
	var ran atomic.Int32
	for _, scope := range append(slices.Repeat([]Scope{UserScope("ann")}, 30), GlobalScope) { // more than there are connections
		group.Go(func() {
			if err := other.UpdateIn(t.Context(), scope, func(tx *Tx) error {
				if tx.AwaitScope() == nil {
					ran.Add(1)
				}
				return nil
			}); err != nil {
				t.Error(err)
			}
		})
	}
	for range 3 {
		awaitWaiter(t, other, "ExclusiveLock")
		ok(t, other.UpdateIn(t.Context(), UserScope("bea"), logOut("bea")))
	}
	early := ran.Load()
	release()
	group.Wait()
	if early != 0 || ran.Load() != 31 {
		t.Errorf("%d updates ran while the scope was held, and %d in all", early, ran.Load())
	}
}

func TestAReplicaOfFormat1ShutsOutEveryScope(t *testing.T) {
	s := backends["postgres"](t).must(t)
	const released = "SELECT %s(hashtext('postern'), hashtext(current_schema()))"
	old, err := s.readers.BeginTx(t.Context(), nil)
	ok(t, err)
	defer func() { _ = old.Rollback() }()

	release := hold(t, s, UserScope("ann"), logOut("ann"))
	var got bool
	ok(t, old.QueryRow(fmt.Sprintf(released, "pg_try_advisory_xact_lock")).Scan(&got))
	release()
	if got {
		t.Error("it got its lock in the middle of an update")
	}

	_, err = old.Exec(fmt.Sprintf(released, "pg_advisory_xact_lock") + "; INSERT INTO postern_meta VALUES ('by', 'the old one')")
	ok(t, err)
	var seen string
	done := make(chan error)
	go func() {
		done <- s.UpdateIn(t.Context(), UserScope("ann"), func(tx *Tx) (err error) { seen, err = tx.Metadata().Get("by"); return err })
	}()
	awaitWaiter(t, s, "ShareLock")
	ok(t, old.Commit(), <-done)
	if seen != "the old one" {
		t.Errorf("the update read %q", seen)
	}
}

func TestAnUpdateThatLeavesItsScopeRunsAlone(t *testing.T) {
	s := backends["postgres"](t).must(t)
	for name, leave := range map[string]func(*Tx) error{
		"another's session": logOut("bea"),
		"another's record":  func(tx *Tx) error { return tx.Users().Save(nil, &User{ID: "bea", Name: "bea"}) },
		"a rule":            func(tx *Tx) error { return tx.Definitions().Save(RoleDefinition, "r", "body") },
		"a key":             func(tx *Tx) error { return tx.SigningKeys().Save(&SigningKey{ID: "k"}) },
	} {
		var scopes []Scope
		before := count(t, s, "audit_events WHERE target = 'once'")
		ok(t, s.UpdateIn(t.Context(), UserScope("ann"), func(tx *Tx) error {
			scopes = append(scopes, tx.scope)
			return errors.Join(tx.Events().Add(Event{Target: "once"}), tx.AwaitScope(), leave(tx))
		}))
		if added := count(t, s, "audit_events WHERE target = 'once'") - before; added != 1 || !slices.Equal(scopes, []Scope{UserScope("ann"), GlobalScope}) {
			t.Errorf("%s: it ran in %q, and left %d events", name, scopes, added)
		}
	}
}

func TestADeadlockIsRetried(t *testing.T) {
	s := backends["postgres"](t).must(t)
	var both, group sync.WaitGroup
	both.Add(2)
	for _, topics := range [][2]string{{"a", "b"}, {"b", "a"}} {
		meet := sync.OnceFunc(func() { both.Done(); both.Wait() })
		group.Go(func() {
			if err := s.UpdateIn(t.Context(), UserScope(topics[0]), func(tx *Tx) error {
				tx.Lock(topics[0])
				err := tx.AwaitScope()
				meet()
				tx.Lock(topics[1])
				return errors.Join(err, tx.Events().Add(Event{}))
			}); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if count(t, s, "audit_events") != 2 {
		t.Errorf("%d events", count(t, s, "audit_events"))
	}
}

func TestAWriteThatFailsLateFailsTheUpdate(t *testing.T) {
	s := backends["postgres"](t).must(t)
	for _, scope := range []Scope{GlobalScope, UserScope("nobody")} {
		for _, reads := range []bool{false, true} {
			err := s.UpdateIn(t.Context(), scope, func(tx *Tx) error {
				_ = tx.Throttles().Spend(noon, Bucket{Name: "b", Burst: 1, Refill: time.Hour})
				_ = tx.Factors().Save(&Factor{ID: "f", UserID: "nobody"})
				if reads {
					_, _ = tx.Users().Exist()
				}
				return CommitAnyway{}
			})
			if err == nil || count(t, s, "throttles") != 0 {
				t.Errorf("in %q: %v, and %d rows", scope, err, count(t, s, "throttles"))
			}
		}
	}
}

func TestWritesTravelWithTheCommit(t *testing.T) {
	s := backends["postgres"](t).must(t)
	var heard []string
	s.OnChange = func(_ context.Context, subjects []string) { heard = subjects }
	ok(t, s.UpdateIn(t.Context(), UserScope("ann"), func(tx *Tx) error {
		err := errors.Join(tx.Throttles().Spend(noon, Bucket{Name: "b", Burst: 1, Refill: time.Hour}), note.Put(tx, "secret", "ann", "text", noon), tx.Events().Add(Event{}))
		tx.MarkChanged("ann")
		if tx.pipeline.open {
			t.Error("something was sent before the commit")
		}
		return err
	}))
	if rows := count(t, s, "throttles") + count(t, s, "tickets") + count(t, s, "audit_events"); rows != 3 || !slices.Equal(heard, []string{"ann"}) {
		t.Errorf("%d rows, and the changes %q", rows, heard)
	}
}
