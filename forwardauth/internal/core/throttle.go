package core

import (
	"context"
	"net/netip"
	"time"

	"github.com/postern/postern/forwardauth/internal/clientaddr"
	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/store"
)

// Throttle refuses while any of the buckets is empty.
func (c *Core) Throttle(r *store.Reader, buckets ...store.Bucket) error {
	wait, err := r.Wait(c.Now(), buckets...)
	if err == nil && wait > 0 {
		return refusal.Throttled(wait)
	}
	return err
}

// Ration takes a turn from a bucket, or refuses.
func (c *Core) Ration(tx *store.Tx, bucket store.Bucket) error {
	if err := c.Throttle(tx.Reader, bucket); err != nil {
		return err
	}
	return tx.Spend(c.Now(), bucket)
}

// GuardSecret throttles guesses at an app's secret from one address. While it
// does, it refuses the right secret too, or the guesser would learn by it;
// unless that is too long to guess, so one stale app cannot stop its neighbours.
func (c *Core) GuardSecret(ctx context.Context, app string, address netip.Addr, secret string, right bool) error {
	if right && len(secret) >= config.MinSecret {
		return nil
	}
	bucket := store.Bucket{Name: "secret " + app + " " + clientaddr.Network(address).String(), Burst: 30, Refill: 10 * time.Second}
	if err := c.Throttle(c.Store.Read(ctx), bucket); err != nil || right {
		return err
	}
	return c.Update(ctx, func(tx *store.Tx) error { return tx.Spend(c.Now(), bucket) })
}
