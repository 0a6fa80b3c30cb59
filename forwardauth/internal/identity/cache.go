package identity

import (
	"context"
	"crypto/sha256"
	"math"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/registry"
	"github.com/postern/postern/forwardauth/internal/token"
)

// The cache holds about 150,000 ordinary callers, and fewer of those with many groups.
const (
	maxCacheBytes = 128 << 20
	callerBytes   = 700
)

// Loader does the slow work of a cache miss.
type Loader interface {
	// Load verifies a credential. Its error is [Refused], or else it cannot tell.
	Load(ctx context.Context, snapshot *registry.Snapshot, channel Channel, value string) (*Caller, error)
	// Touch records a use of a caller whose time for that has come.
	Touch(caller *Caller, now time.Time)
}

// Cache remembers good credentials only, so no flood of bad ones can evict them.
type Cache struct {
	env     *core.Env
	loader  Loader
	callers *otter.Cache[[sha256.Size]byte, *Caller]
}

// NewCache returns an empty cache.
func NewCache(env *core.Env, loader Loader) *Cache {
	c := &Cache{env, loader, otter.Must(&otter.Options[[sha256.Size]byte, *Caller]{
		MaximumWeight: maxCacheBytes,
		Weigher:       func(_ [sha256.Size]byte, caller *Caller) uint32 { return caller.weight() },
	})}
	env.Metrics.Gauge("postern_cache_entries", "Credentials in the cache.", func() float64 { return float64(c.callers.EstimatedSize()) })
	return c
}

// Resolve returns who a credential stands for. Whether it is good at a given
// site is a question for [Caller.GoodFor].
func (c *Cache) Resolve(ctx context.Context, channel Channel, value string, now time.Time) (*Caller, error) {
	if len(value) > token.MaxJWT {
		return nil, Refused{ErrNotOurs}
	}
	var buffer [640]byte // keeps an ordinary credential off the heap
	key := sha256.Sum256(append(append(buffer[:0], byte(channel)), value...))
	if caller, known := c.callers.GetIfPresent(key); known {
		if c.env.View.Holds(caller.stamp) && c.use(caller, now) {
			return caller, nil
		}
		c.callers.Invalidate(key)
	}

	c.env.Metrics.CacheMisses.Inc()
	stamp := c.env.View.Stamp()
	snapshot := c.env.Snapshot()
	caller, err := c.loader.Load(ctx, snapshot, channel, value)
	if err != nil {
		return nil, err
	}
	caller.stamp = c.env.View.About(stamp, caller.Owner)
	caller.NeedsSecondFactor = c.env.Settings.NeedsSecondFactor(&caller.Subject)
	if dropped := caller.finishHeaders(snapshot); dropped > 0 {
		c.env.Log.Warn("some groups or roles do not fit in the headers; rules still see them all",
			zap.String("user", caller.Name), zap.Int("left_out", dropped))
	}
	caller.compact()
	if !c.use(caller, now) {
		return nil, Refused{token.ErrExpired}
	}
	c.callers.Set(key, caller)
	return caller, nil
}

// use reports whether time has left the caller valid, and notes the use.
func (c *Cache) use(caller *Caller, now time.Time) bool {
	if caller.Expires != 0 && now.Unix() >= caller.Expires {
		return false
	}
	if due := caller.touchAt.Load(); due != 0 && now.UnixMilli() >= due {
		// Idle here is not yet idle everywhere; the store will know.
		if caller.idle > 0 && now.Sub(time.UnixMilli(caller.seenAt.Load())) >= caller.idle {
			return false
		}
		if caller.touchAt.CompareAndSwap(due, math.MaxInt64) {
			c.loader.Touch(caller, now)
		}
	}
	return true
}

// Sweep forgets callers that have expired or are out of date.
func (c *Cache) Sweep(context.Context) error {
	now := c.env.Now()
	for key, caller := range c.callers.All() {
		if !c.env.View.Holds(caller.stamp) || caller.Expires != 0 && now.Unix() >= caller.Expires {
			c.callers.Invalidate(key)
		}
	}
	return nil
}

// texts lists every string in the caller.
func (c *Caller) texts() []*string {
	texts := []*string{&c.Audience, &c.Name, &c.Domain}
	for _, list := range [][]string{c.Groups, c.Roles, c.Headers[:], c.Orgs, c.Scopes, c.Hosts} {
		for i := range list {
			texts = append(texts, &list[i])
		}
	}
	return append(texts, &c.Owner, &c.UserID, &c.RecordID)
}

// compact moves the caller's strings into one allocation and its lists into
// another. With 100,000 callers, that is what the garbage collector walks.
func (c *Caller) compact() {
	items := make([]string, 0, len(c.Groups)+len(c.Roles)+len(c.Orgs))
	for _, list := range []*[]string{&c.Groups, &c.Roles, &c.Orgs} {
		start := len(items)
		if items = append(items, *list...); len(items) > start {
			*list = items[start:len(items):len(items)]
		} else {
			*list = nil
		}
	}
	texts := c.texts()
	values := make([]string, len(texts))
	for i, text := range texts {
		values[i] = *text
	}
	joined := strings.Join(values, "")
	for _, text := range texts {
		*text, joined = joined[:len(*text)], joined[len(*text):]
	}
}

func (c *Caller) weight() uint32 {
	weight := callerBytes + 16*(len(c.Groups)+len(c.Roles)+len(c.Orgs))
	for _, text := range c.texts() {
		weight += len(*text)
	}
	return uint32(weight)
}
