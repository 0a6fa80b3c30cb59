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

// entryOverhead is what an entry takes beside its text.
const entryOverhead = 224

// Loader does the slow work of a cache miss.
type Loader interface {
	// Load verifies a credential. Its error is [Refused], or else it cannot tell.
	// The owner is the subject whose changes outdate the caller.
	Load(ctx context.Context, snapshot *registry.Snapshot, channel Channel, value string) (caller *Caller, owner string, err error)
	// Touch records a use of a caller whose time for that has come.
	Touch(caller *Caller, now time.Time)
}

type key = [sha256.Size]byte

// Cache remembers good credentials only, so no flood of bad ones can evict them.
type Cache struct {
	env     *core.Env
	loader  Loader
	entries *otter.Cache[key, entry]
	bytes   atomic.Int64
	limit   int64
	// Going through a large cache takes a while, so one request does it and the others go on.
	evicting sync.Mutex

	flights  sync.Map // of *flight, by key
	loads    atomic.Uint64
	fittings *fittings
}

// NewCache returns an empty cache.
func NewCache(env *core.Env, loader Loader) *Cache {
	limit := int64(env.Settings.CacheSize)
	c := &Cache{env: env, loader: loader, limit: limit, fittings: newFittings(limit)}
	// Not the library's own bound, which makes every hit feed an eviction policy.
	c.entries = otter.Must(&otter.Options[key, entry]{
		OnAtomicDeletion: func(gone otter.DeletionEvent[key, entry]) { c.bytes.Add(-gone.Value.size()) },
	})
	env.Metrics.Gauge("postern_cache_entries", "Credentials in the cache.", func() float64 { return float64(c.entries.EstimatedSize()) })
	return c
}

func (e *entry) size() int64 { return int64(entryOverhead + len(e.text)) }

// Resolve returns who a credential stands for. Whether it is good at a given
// site is a question for [Caller.GoodFor].
func (c *Cache) Resolve(ctx context.Context, channel Channel, value string, now time.Time) (*Caller, error) {
	if len(value) > token.MaxJWT {
		return nil, Refused{Why: ErrNotOurs}
	}
	var buffer [640]byte // keeps an ordinary credential off the heap
	hash := sha256.Sum256(append(append(buffer[:0], byte(channel)), value...))
	if caller := c.known(hash, now); caller != nil {
		return caller, nil
	}
	return c.loadOnce(ctx, hash, channel, value, now)
}

func (c *Cache) known(hash key, now time.Time) *Caller {
	known, found := c.entries.GetIfPresent(hash)
	if !found {
		return nil
	}
	if !c.holds(&known, now) {
		c.entries.Invalidate(hash)
		return nil
	}
	caller := known.unpack()
	if caller.isDue(now) {
		c.keep(hash, caller, known.stamp, now)
	}
	return caller
}

// flight is a load under way.
type flight struct {
	done    chan struct{}
	failure error // why it could not tell
}

// loadOnce has the many requests of one page take one place in a rush. Those that
// wait take no caller from the first, whose read may be older than a revocation that
// came before them: they look in the cache again, where a stamp tells.
func (c *Cache) loadOnce(ctx context.Context, hash key, channel Channel, value string, now time.Time) (*Caller, error) {
	own := &flight{done: make(chan struct{})}
	under, waits := c.flights.LoadOrStore(hash, own)
	if !waits {
		defer close(own.done)
		defer c.flights.Delete(hash)
		caller, err := c.load(ctx, hash, channel, value, now)
		if !IsRefused(err) && ctx.Err() == nil {
			own.failure = err
		}
		return caller, err
	}
	first := under.(*flight)
	select {
	case <-first.done:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if first.failure != nil {
		return nil, first.failure
	}
	if caller := c.known(hash, now); caller != nil {
		return caller, nil
	}
	return c.load(ctx, hash, channel, value, now)
}

func (c *Cache) load(ctx context.Context, hash key, channel Channel, value string, now time.Time) (*Caller, error) {
	c.env.Metrics.CacheMisses.Inc()
	stamp := c.env.View.Stamp()
	snapshot := c.env.Snapshot()
	caller, owner, err := c.loader.Load(ctx, snapshot, channel, value)
	if err != nil {
		return nil, err
	}
	if !caller.Kind.arrivesBy(channel) {
		return nil, Refused{Why: ErrNotOurs}
	}
	if !caller.isLive(now) {
		return nil, Refused{Why: token.ErrExpired}
	}
	caller.load = c.loads.Add(1)
	caller.NeedsSecondFactor = c.env.Settings.NeedsSecondFactor(&caller.Subject)
	parts := registry.PartsBehind(&caller.Subject)
	if caller.Kind.IssuedToApp() {
		parts |= registry.AppPart(caller.Audience)
	}
	if dropped := caller.finishHeaders(snapshot); dropped > 0 {
		parts |= registry.GroupOrder
		c.env.Log.Warn("some groups or roles do not fit in the headers; rules still see them all",
			zap.String("user", caller.Name), zap.Int("left_out", dropped))
	}
	c.keep(hash, caller, c.env.View.About(stamp, owner, parts), now)
	return caller, nil
}

func (c *Cache) holds(e *entry, now time.Time) bool {
	return c.env.View.Holds(e.stamp) && e.isLive(now)
}

// keep stores a caller that has just been used. If it is out of date by now, its stamp says so.
func (c *Cache) keep(hash key, caller *Caller, stamp validity.Stamp, now time.Time) {
	if caller.isDue(now) {
		c.loader.Touch(caller, now)
	}
	if packed, ok := pack(caller, stamp); ok {
		c.entries.Set(hash, packed)
		if c.bytes.Add(packed.size()) > c.limit {
			c.evict(c.limit * 9 / 10)
		}
	}
}

// Sweep forgets callers and assertions that have expired or are out of date.
func (c *Cache) Sweep(context.Context) error {
	c.evict(c.limit)
	c.fittings.evict(c.fittings.limit, c.env.Now())
	return nil
}

// evict drops what is no longer of use and then, in the table's random order,
// as much more as it takes to fit.
func (c *Cache) evict(fit int64) {
	if !c.evicting.TryLock() {
		return
	}
	defer c.evicting.Unlock()
	now := c.env.Now()
	for hash, known := range c.entries.All() {
		if !c.holds(&known, now) {
			c.entries.Invalidate(hash)
		}
	}
	for hash := range c.entries.Keys() {
		if c.bytes.Load() <= fit {
			return
		}
		c.entries.Invalidate(hash)
	}
}
