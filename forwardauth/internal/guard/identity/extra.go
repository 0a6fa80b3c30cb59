package identity

import (
	"errors"
	"net/http"
	"slices"
	"sort"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// maxAnswerHeaders leaves, of nginx's default 4 KB, room for the status line and
// for what a server adds.
const maxAnswerHeaders = 3900

// ErrOversized means that a caller's headers are too large even without any group.
var ErrOversized = errors.New(
	`the identity headers would exceed 4 KB: the site needs fewer "headers", or the user fewer roles or a shorter name`,
)

// SetExtra writes a site's own headers, the empty ones too. The caller may be nil.
func SetExtra(to http.Header, extra *policy.Extra, caller *Caller, assertion string) {
	values := make([]string, len(extra.Headers))
	for i, header := range extra.Headers {
		if caller != nil {
			values[i] = caller.field(header.Field, assertion)
		}
		to[header.Name] = values[i : i+1 : i+1]
	}
}

var fieldHeaders = [...]int{
	policy.UserField: UserHeader, policy.EmailField: EmailHeader, policy.NameField: NameHeader,
	policy.GroupsField: GroupsHeader, policy.RolesField: RolesHeader,
}

func (c *Caller) field(field policy.Field, assertion string) string {
	switch field {
	case policy.IDField:
		return c.UserID
	case policy.AssertionField:
		return assertion
	}
	return c.Headers[fieldHeaders[field]]
}

func (c *Caller) fits(extra *policy.Extra, assertion string) bool {
	const punctuation = len(": \r\n")
	size := 0
	for i, name := range HeaderNames {
		size += len(name) + punctuation + len(c.Headers[i])
	}
	for _, header := range extra.Headers {
		size += len(header.Name) + punctuation + len(c.field(header.Field, assertion))
	}
	return size <= maxAnswerHeaders
}

// fittingKey names one load of a caller. Whatever outdates the caller, a change to
// the user or to the keys, brings a new load, so nothing here needs revoking.
type fittingKey struct {
	load uint64
	host string
}

// fitting is a caller's headers, signed and cut to size for one host.
type fitting struct {
	extra             *policy.Extra
	assertion, groups string
	madeAt            int64 // Unix seconds
	cut, oversized    bool
}

// suits reports that a fitting serves a site as it is now. Any change to the rules makes
// each Extra anew, and may reorder the groups of a fitting that was cut.
func (f *fitting) suits(extra *policy.Extra) bool {
	return f.extra == extra || !f.cut && slices.Equal(f.extra.Headers, extra.Headers)
}

// isFresh is false too after the clock was set back, when the expiry would be too far off.
func (f *fitting) isFresh(now time.Time) bool {
	age := now.Unix() - f.madeAt
	return 0 <= age && age < int64(assertionReuse/time.Second)
}

func (f *fitting) size(key fittingKey) int64 {
	return int64(entryOverhead + len(key.host) + len(f.assertion) + len(f.groups))
}

// fittings spares a known caller the signature.
type fittings struct {
	entries  *otter.Cache[fittingKey, fitting]
	bytes    atomic.Int64
	limit    int64
	evicting sync.Mutex
}

func newFittings(limit int64) *fittings {
	f := &fittings{limit: limit}
	f.entries = otter.Must(&otter.Options[fittingKey, fitting]{
		OnAtomicDeletion: func(gone otter.DeletionEvent[fittingKey, fitting]) { f.bytes.Add(-gone.Value.size(gone.Key)) },
	})
	return f
}

func (f *fittings) keep(key fittingKey, made fitting, now time.Time) {
	// Either may be part of a longer string, which would stay in memory uncounted.
	key.host = strings.Clone(key.host)
	made.groups = strings.Clone(made.groups)
	f.entries.Set(key, made)
	if f.bytes.Add(made.size(key)) > f.limit {
		f.evict(f.limit*9/10, now)
	}
}

func (f *fittings) evict(fit int64, now time.Time) {
	if !f.evicting.TryLock() {
		return
	}
	defer f.evicting.Unlock()
	for key, known := range f.entries.All() {
		if !known.isFresh(now) {
			f.entries.Invalidate(key)
		}
	}
	for key := range f.entries.Keys() {
		if f.bytes.Load() <= fit {
			return
		}
		f.entries.Invalidate(key)
	}
}

// Fit readies a caller from [Cache.Resolve] for a site with headers of its own. It
// returns the assertion if the site wants one, and cuts the caller's group header
// until the whole answer fits. Its error is [ErrOversized], or else it cannot sign.
func (c *Cache) Fit(caller *Caller, extra *policy.Extra, host string, now time.Time) (assertion string, err error) {
	if !extra.Signed && caller.fits(extra, "") {
		return "", nil
	}
	key := fittingKey{load: caller.load, host: host}
	known, found := c.fittings.entries.GetIfPresent(key)
	if !found || !known.suits(extra) || !known.isFresh(now) {
		if known, err = c.fit(*caller, extra, host, now); err != nil {
			return "", err
		}
		c.fittings.keep(key, known, now)
	}
	if known.oversized {
		return "", ErrOversized
	}
	caller.Headers[GroupsHeader] = known.groups
	return known.assertion, nil
}

func (c *Cache) fit(caller Caller, extra *policy.Extra, host string, now time.Time) (made fitting, err error) {
	signer, canSign := c.loader.(asserter)
	if extra.Signed && !canSign {
		return made, errors.New("there is no key to sign an assertion with")
	}
	made = fitting{extra: extra, madeAt: now.Unix()}
	fitsWith := func(groups string) bool {
		caller.Headers[GroupsHeader] = groups
		made.groups = groups
		// An app that acts for itself is nobody to vouch for.
		if extra.Signed && caller.UserID != "" && err == nil {
			made.assertion, err = signer.assert(caller.assertionClaims(host, now))
		}
		return caller.fits(extra, made.assertion)
	}
	if fitsWith(caller.Headers[GroupsHeader]) {
		return made, err
	}
	made.cut = true
	groups := c.env.Snapshot().NamedFirst(caller.Groups)
	first := func(bytes int) string {
		joined, _ := joinWithin(bytes, groups)
		return joined
	}
	tooMuch := sort.Search(maxHeaderValues, func(bytes int) bool { return !fitsWith(first(bytes)) })
	made.oversized = !fitsWith(first(tooMuch - 1))
	if !made.oversized {
		c.env.Log.Warn("some groups do not fit beside the site's own headers; rules still see them all",
			zap.String("user", caller.Name), zap.String("host", host))
	}
	return made, err
}
