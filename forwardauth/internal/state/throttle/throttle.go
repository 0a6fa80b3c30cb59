// Package throttle limits how often something happens, across all replicas.
package throttle

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Limiter keeps its counts in the store.
type Limiter struct {
	env   *core.Env
	store *store.Store
}

// New returns a Limiter.
func New(env *core.Env, db *store.Store) *Limiter { return &Limiter{env: env, store: db} }

// Check refuses while any of the buckets is empty.
func (l *Limiter) Check(r *store.Reader, buckets ...store.Bucket) error {
	wait, err := r.Throttles().Wait(l.env.Now(), buckets...)
	if err == nil && wait > 0 {
		return refusal.Throttled(wait)
	}
	return err
}

// Ration takes a turn from a bucket, or refuses. The bucket must belong to the update's scope.
func (l *Limiter) Ration(tx *store.Tx, bucket store.Bucket) error {
	if err := l.Check(tx.Reader, bucket); err != nil {
		return err
	}
	return tx.Throttles().Spend(l.env.Now(), bucket)
}

// GuardSecret throttles guesses at an app's secret from one address. While it
// does, it refuses the right secret too, or the guesser would learn by it;
// unless that is too long to guess, so one stale app cannot stop its neighbours.
// Give it the secret that was right, or all that were tried: each costs a turn.
func (l *Limiter) GuardSecret(ctx context.Context, app string, address netip.Addr, right bool, secrets ...string) error {
	if right && len(secrets[0]) >= config.MinSecret {
		return nil
	}
	bucket := store.Bucket{Name: "secret " + app + " " + clientaddr.Network(address).String(), Burst: 30, Refill: 10 * time.Second}
	if err := l.Check(l.store.Read(ctx), bucket); err != nil || right {
		return err
	}
	return l.store.UpdateIn(ctx, store.OfTopic(bucket.Name), func(tx *store.Tx) error {
		return tx.Throttles().Spend(l.env.Now(), slices.Repeat([]store.Bucket{bucket}, len(secrets))...)
	})
}
