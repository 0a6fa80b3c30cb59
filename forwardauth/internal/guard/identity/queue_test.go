package identity

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/registry"
)

func TestQueueIsFairAndBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := newQueue(1)
		first := &reservation{ctx: t.Context()}
		q.maxWaiting = 3
		if err := first.acquire(q); err != nil {
			t.Fatal(err)
		}
		began := time.Now()
		if err := (&reservation{ctx: t.Context()}).acquire(q); !errors.Is(err, ErrOverloaded) || time.Since(began) != maxWait {
			t.Errorf("behind a read that hangs: %v after %v", err, time.Since(began))
		}
		var served, refused []int
		for i := range 5 {
			go func() {
				p := &reservation{ctx: t.Context()}
				defer p.release()
				if errors.Is(p.acquire(q), ErrOverloaded) {
					refused = append(refused, i)
				} else {
					served = append(served, i)
				}
			}()
			synctest.Wait()
		}
		first.release()
		synctest.Wait()
		if !slices.Equal(served, []int{0, 1, 2}) || !slices.Equal(refused, []int{3, 4}) || len(q.slots) > 0 {
			t.Errorf("served %v, refused %v, and %d slots are still taken", served, refused, len(q.slots))
		}
	})
}

// heldLoader is an echoLoader whose first load waits to be told its end. Later ones find the credential revoked.
type heldLoader struct {
	echoLoader
	end   chan error
	calls atomic.Int64
}

func (l *heldLoader) Load(ctx context.Context, snapshot *registry.Snapshot, channel Channel, value string) (*Caller, string, error) {
	if l.calls.Add(1) > 1 {
		return nil, "", Refused{Why: ErrRevoked}
	}
	if err := <-l.end; err != nil {
		return nil, "", err
	}
	return l.echoLoader.Load(ctx, snapshot, channel, value)
}

func TestRequestsWithOneCredentialShareALoad(t *testing.T) {
	for name, c := range map[string]struct {
		revoked, hangsUp bool
		end, want        error
		loads            int64
	}{
		"it is good":           {loads: 1},
		"the store is away":    {end: ErrOverloaded, want: ErrOverloaded, loads: 1},
		"revoked meanwhile":    {revoked: true, want: ErrRevoked, loads: 4},
		"the first one leaves": {hangsUp: true, end: context.Canceled, want: ErrRevoked, loads: 4},
	} {
		cache, _ := newTestCache()
		synctest.Test(t, func(t *testing.T) {
			loader := &heldLoader{end: make(chan error)}
			results := make(chan error)
			cache.loader = loader
			ctx, hangUp := context.WithCancel(t.Context())
			defer hangUp()
			go func() { _, _ = cache.Resolve(ctx, InCookie, "staff", time.Now()) }()
			synctest.Wait()
			if c.revoked {
				cache.env.View.Invalidate("owner")
			}
			for range 3 {
				go func() {
					_, err := cache.Resolve(t.Context(), InCookie, "staff", time.Now())
					results <- err
				}()
			}
			synctest.Wait()
			if c.hangsUp {
				hangUp()
			}
			loader.end <- c.end
			for range 3 {
				if err := <-results; !errors.Is(err, c.want) {
					t.Errorf("%s: %v", name, err)
				}
			}
			if loader.calls.Load() != c.loads {
				t.Errorf("%s: %d loads", name, loader.calls.Load())
			}
		})
	}
}
