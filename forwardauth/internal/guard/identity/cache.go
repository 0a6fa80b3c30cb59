package identity

import (
	"context"
	"crypto/sha256"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// entryOverhead is the memory, in bytes, that a cache entry takes in addition to its strings.
const entryOverhead = 224

// Loader does the slow work of a cache miss.
type Loader interface {
	// Load verifies a credential. It returns a [Refused] for an invalid credential, and any other error if it could not
	// check. The owner identifies the user or the record whose changes must invalidate the cached caller.
	Load(ctx context.Context, snapshot *registry.Snapshot, channel Channel, value string) (caller *Caller, owner string, err error)
	// Touch records a use of the caller's credential, and sets on the caller when the next use should be recorded.
	Touch(caller *Caller, now time.Time)
}

// cacheKey is the hash of a credential and its channel, so that the cache holds no secret.
type cacheKey = [sha256.Size]byte

// Cache maps credentials to callers. It stores only valid credentials, so a flood of invalid ones evicts nothing.
// It is safe for concurrent use.
type Cache struct {
	env     *core.Env
	loader  Loader
	entries *otter.Cache[cacheKey, entry]
	bytes   atomic.Int64 // the total size of the entries
	limit   int64        // the size above which entries are evicted
	// evicting is held by the one request that evicts. Scanning a large cache is slow, so other requests do not wait.
	evicting sync.Mutex

	pendingLoads sync.Map // from cacheKey to *pendingLoad
	lastLoadID   atomic.Uint64
	siteHeaders  *siteHeaderCache
}

// NewCache returns an empty cache.
func NewCache(env *core.Env, loader Loader) *Cache {
	limit := int64(env.Settings.CacheSize)
	c := &Cache{env: env, loader: loader, limit: limit, siteHeaders: newSiteHeaderCache(limit)}
	// The library's own size limit is not used, because it makes every hit update an eviction policy.
	c.entries = otter.Must(&otter.Options[cacheKey, entry]{
		OnAtomicDeletion: func(deleted otter.DeletionEvent[cacheKey, entry]) {
			c.bytes.Add(-deleted.Value.size())
		},
	})
	env.Metrics.Gauge("postern_cache_entries", "Credentials in the cache.", func() float64 {
		return float64(c.entries.EstimatedSize())
	})
	return c
}

// Resolve returns the caller that a credential stands for. Each call returns a caller of its own, whose fields may be
// changed. Resolve does not say whether the credential is accepted at a given site; [Caller.CheckSite] does.
func (c *Cache) Resolve(ctx context.Context, channel Channel, value string, now time.Time) (*Caller, error) {
	if len(value) > token.MaxJWT {
		return nil, Refused{Why: ErrUnrecognized}
	}
	var buffer [640]byte // hashing a credential of ordinary length allocates nothing
	input := append(buffer[:0], byte(channel))
	input = append(input, value...)
	key := sha256.Sum256(input)
	if caller := c.lookup(key, now); caller != nil {
		return caller, nil
	}
	return c.loadOnce(ctx, key, channel, value, now)
}

// lookup returns the cached caller, or nil if there is none that is current.
func (c *Cache) lookup(key cacheKey, now time.Time) *Caller {
	cached, found := c.entries.GetIfPresent(key)
	if !found {
		return nil
	}
	if !c.isCurrent(&cached, now) {
		c.entries.Invalidate(key)
		return nil
	}
	caller := cached.unpack()
	if caller.needsTouch(now) {
		c.touchAndStore(key, caller, cached.stamp, now)
	}
	return caller
}

// isCurrent reports whether an entry has not expired, and nothing that it depends on has changed.
func (c *Cache) isCurrent(e *entry, now time.Time) bool {
	return c.env.View.IsCurrent(e.stamp) && e.isActive(now)
}

// pendingLoad is a load in progress, for which other requests with the same credential wait.
type pendingLoad struct {
	done chan struct{}
	err  error // why the credential could not be checked; nil if it was loaded or refused, or if the request was cancelled
}

// loadOnce makes concurrent requests with one credential share a load, so that the many requests of one page take a
// single place in the queue for the store.
//
// The waiting requests do not take the first request's caller, because its read may be older than a revocation that
// happened before they arrived. They look in the cache again, where the entry's stamp shows whether it is current.
func (c *Cache) loadOnce(ctx context.Context, key cacheKey, channel Channel, value string, now time.Time) (*Caller, error) {
	own := &pendingLoad{done: make(chan struct{})}
	existing, alreadyLoading := c.pendingLoads.LoadOrStore(key, own)
	if !alreadyLoading {
		defer close(own.done)
		defer c.pendingLoads.Delete(key)
		caller, err := c.load(ctx, key, channel, value, now)
		if !IsRefused(err) && ctx.Err() == nil {
			own.err = err
		}
		return caller, err
	}

	first := existing.(*pendingLoad)
	select {
	case <-first.done:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if first.err != nil {
		return nil, first.err
	}
	if caller := c.lookup(key, now); caller != nil {
		return caller, nil
	}
	return c.load(ctx, key, channel, value, now)
}

// load calls the loader, completes the caller and caches it.
func (c *Cache) load(ctx context.Context, key cacheKey, channel Channel, value string, now time.Time) (*Caller, error) {
	c.env.Metrics.CacheMisses.Inc()
	// The stamp is taken before the read, so a change during the read leaves the new entry out of date.
	stamp := c.env.View.Timestamp()
	snapshot := c.env.Snapshot()
	caller, owner, err := c.loader.Load(ctx, snapshot, channel, value)
	if err != nil {
		return nil, err
	}
	if !caller.Kind.arrivesBy(channel) {
		return nil, Refused{Why: ErrUnrecognized}
	}
	if !caller.isActive(now) {
		return nil, Refused{Why: token.ErrExpired}
	}
	caller.loadID = c.lastLoadID.Add(1)
	caller.NeedsSecondFactor = c.env.Settings.NeedsSecondFactor(&caller.Subject)

	// The entry must also become out of date when a part of the snapshot that was used here changes.
	dependencies := registry.SubjectDependencies(&caller.Subject)
	if caller.Kind.IssuedToApp() {
		dependencies |= registry.AppDependency(caller.Audience)
	}
	dropped := caller.completeHeaders(snapshot)
	if dropped > 0 {
		dependencies |= registry.GroupOrder
		c.env.Log.Warn("some groups or roles do not fit in the headers; rules still see them all",
			zap.String("user", caller.Name), zap.Int("left_out", dropped))
	}
	c.touchAndStore(key, caller, c.env.View.WithDependencies(stamp, owner, dependencies), now)
	return caller, nil
}

// touchAndStore records a use of the caller if one is due, and caches the caller. It is safe to store a caller that has
// just become out of date, because the next lookup sees that from the stamp.
func (c *Cache) touchAndStore(key cacheKey, caller *Caller, stamp validity.Timestamp, now time.Time) {
	if caller.needsTouch(now) {
		c.loader.Touch(caller, now)
	}
	packed, ok := pack(caller, stamp)
	if !ok {
		return
	}
	c.entries.Set(key, packed)
	if c.bytes.Add(packed.size()) > c.limit {
		c.evict(evictionTarget(c.limit))
	}
}

// evictionTarget returns the size to which a full cache shrinks. The spare tenth keeps evictions rare.
func evictionTarget(limit int64) int64 {
	return limit * 9 / 10
}

// Sweep removes the callers and the assertions that have expired or are out of date.
func (c *Cache) Sweep(context.Context) error {
	c.evict(c.limit)
	c.siteHeaders.evict(c.siteHeaders.limit, c.env.Now())
	return nil
}

// evict removes the entries that are no longer current. It then removes others, in the hash table's random order,
// until the cache is no larger than target.
func (c *Cache) evict(target int64) {
	if !c.evicting.TryLock() {
		return
	}
	defer c.evicting.Unlock()
	now := c.env.Now()
	for key, cached := range c.entries.All() {
		if !c.isCurrent(&cached, now) {
			c.entries.Invalidate(key)
		}
	}
	for key := range c.entries.Keys() {
		if c.bytes.Load() <= target {
			return
		}
		c.entries.Invalidate(key)
	}
}
