// Package throttle enforces rate limits across all replicas. Each limit is a [store.Bucket].
// [Limiter.Check] tests buckets without changing them, and [Limiter.Consume] also takes a token.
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

// Limiter enforces rate limits whose state is in the store.
type Limiter struct {
	env   *core.Env
	store *store.Store
}

// New returns a Limiter.
func New(env *core.Env, db *store.Store) *Limiter {
	return &Limiter{env: env, store: db}
}

// Check returns a refusal if any of the buckets is empty.
func (l *Limiter) Check(r *store.Reader, buckets ...store.Bucket) error {
	wait, err := r.Throttles().Wait(l.env.Now(), buckets...)
	if err != nil {
		return err
	}
	if wait > 0 {
		return refusal.Throttled(wait)
	}
	return nil
}

// Consume takes a token from a bucket, or returns a refusal if it is empty. The bucket must belong to the update's scope.
func (l *Limiter) Consume(tx *store.Tx, bucket store.Bucket) error {
	if err := l.Check(tx.Reader, bucket); err != nil {
		return err
	}
	return tx.Throttles().Spend(l.env.Now(), bucket)
}

// LimitSecretAttempts limits attempts to guess an app's secret from one network. The caller passes the correct secret
// if there was one, and otherwise all the secrets that were tried. Each wrong one takes a token.
//
// While the limit is exceeded, the correct secret is refused too, or the response would confirm a guess. A secret that is
// too long to guess is exempt, so that one client with an outdated secret cannot lock out others on its network.
func (l *Limiter) LimitSecretAttempts(ctx context.Context, app string, address netip.Addr, correct bool, secrets ...string) error {
	if correct && len(secrets[0]) >= config.MinSecret {
		return nil
	}
	bucket := store.Bucket{Name: "secret " + app + " " + clientaddr.Network(address).String(), Burst: 30, Refill: 10 * time.Second}
	if err := l.Check(l.store.Read(ctx), bucket); err != nil {
		return err
	}
	if correct {
		return nil
	}
	oncePerSecret := slices.Repeat([]store.Bucket{bucket}, len(secrets))
	return l.store.UpdateIn(ctx, store.TopicScope(bucket.Name), func(tx *store.Tx) error {
		return tx.Throttles().Spend(l.env.Now(), oncePerSecret...)
	})
}
