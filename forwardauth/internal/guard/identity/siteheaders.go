package identity

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// A site can configure headers in addition to the standard identity headers, and one of them can carry a signed
// assertion. This file makes those headers fit in the response, and caches the result.

// maxResponseHeaders limits the size of all identity headers. It leaves room in nginx's default 4 KB for the status
// line and for the headers that a server adds.
const maxResponseHeaders = 3900

// ErrOversized means that a caller's headers are too large even when all its groups are left out.
var ErrOversized = errors.New(
	`the identity headers would exceed 4 KB: the site needs fewer "headers", or the user fewer roles or a shorter name`,
)

// SetSiteHeaders writes the headers that a site configures, including the empty ones. The caller is nil for an
// anonymous request.
func SetSiteHeaders(to http.Header, extra *policy.Extra, caller *Caller, assertion string) {
	values := make([]string, len(extra.Headers)) // one allocation serves all the headers
	for i, header := range extra.Headers {
		if caller != nil {
			values[i] = caller.fieldValue(header.Field, assertion)
		}
		to[header.Name] = values[i : i+1 : i+1]
	}
}

// headerOfField maps a field that a site can ask for to the standard header that has the same value.
var headerOfField = [...]int{
	policy.UserField:   UserHeader,
	policy.EmailField:  EmailHeader,
	policy.NameField:   NameHeader,
	policy.GroupsField: GroupsHeader,
	policy.RolesField:  RolesHeader,
}

func (c *Caller) fieldValue(field policy.Field, assertion string) string {
	switch field {
	case policy.IDField:
		return c.UserID
	case policy.AssertionField:
		return assertion
	default:
		return c.Headers[headerOfField[field]]
	}
}

// headersFit reports whether the standard headers and the site's headers together fit in a response.
func (c *Caller) headersFit(extra *policy.Extra, assertion string) bool {
	const punctuation = len(": \r\n")
	size := 0
	for i, name := range HeaderNames {
		size += len(name) + punctuation + len(c.Headers[i])
	}
	for _, header := range extra.Headers {
		size += len(header.Name) + punctuation + len(c.fieldValue(header.Field, assertion))
	}
	return size <= maxResponseHeaders
}

// PrepareSiteHeaders prepares a caller from [Cache.Resolve] for a site that configures headers of its own. It truncates
// the caller's group header until all headers fit in a response, and returns the assertion if the site asks for one.
// It returns [ErrOversized] if the headers cannot fit. Any other error means that the assertion could not be signed.
func (c *Cache) PrepareSiteHeaders(caller *Caller, extra *policy.Extra, host string, now time.Time) (assertion string, err error) {
	if !extra.Signed && caller.headersFit(extra, "") {
		return "", nil
	}
	key := siteHeaderKey{loadID: caller.loadID, host: host}
	prepared, found := c.siteHeaders.entries.GetIfPresent(key)
	if !found || !prepared.matches(extra) || !prepared.isFresh(now) {
		prepared, err = c.buildSiteHeaders(*caller, extra, host, now)
		if err != nil {
			return "", err
		}
		c.siteHeaders.store(key, prepared, now)
	}
	if prepared.oversized {
		return "", ErrOversized
	}
	caller.Headers[GroupsHeader] = prepared.groups
	return prepared.assertion, nil
}

// buildSiteHeaders signs the assertion, and finds the longest group header with which all headers fit. The caller is
// passed by value because each attempt changes its headers.
func (c *Cache) buildSiteHeaders(caller Caller, extra *policy.Extra, host string, now time.Time) (siteHeaderEntry, error) {
	signer, canSign := c.loader.(assertionSigner)
	if extra.Signed && !canSign {
		return siteHeaderEntry{}, errors.New("there is no key to sign an assertion with")
	}
	// An app that acts for itself has no user, and gets no assertion.
	needsAssertion := extra.Signed && caller.UserID != ""

	// try fills in the entry for one value of the group header. The assertion repeats the groups, so it is signed again.
	built := siteHeaderEntry{extra: extra, builtAt: now.Unix()}
	try := func(groupHeader string) (fits bool, err error) {
		caller.Headers[GroupsHeader] = groupHeader
		built.groups = groupHeader
		if needsAssertion {
			built.assertion, err = signer.signAssertion(caller.assertionClaims(host, now))
			if err != nil {
				return false, err
			}
		}
		return caller.headersFit(extra, built.assertion), nil
	}

	fits, err := try(caller.Headers[GroupsHeader])
	if err != nil {
		return siteHeaderEntry{}, err
	}
	if fits {
		return built, nil
	}

	built.truncated = true
	fits, err = tryLongestGroupHeader(c.env.Snapshot().ReferencedFirst(caller.Groups), try)
	if err != nil {
		return siteHeaderEntry{}, err
	}
	built.oversized = !fits
	if fits {
		c.env.Log.Warn("some groups do not fit beside the site's own headers; rules still see them all",
			zap.String("user", caller.Name), zap.String("host", host))
	}
	return built, nil
}

// tryLongestGroupHeader finds, by binary search, the longest header of leading groups for which try reports a fit. Its
// last call of try is with that header, or with an empty one if none fits, and it returns the result of that call.
func tryLongestGroupHeader(groups []string, try func(groupHeader string) (bool, error)) (bool, error) {
	// Every budget below low is known to fit, and high is known or assumed not to fit.
	low := 0
	high := maxHeaderValues
	for low < high {
		budget := (low + high) / 2
		header, _ := joinWithin(budget, groups)
		fits, err := try(header)
		if err != nil {
			return false, err
		}
		if fits {
			low = budget + 1
		} else {
			high = budget
		}
	}
	header, _ := joinWithin(low-1, groups)
	return try(header)
}

// An assertion is a signed JWT that tells an application who the caller is. It is replaced while it is still valid for
// a minute, to allow for the way to the application and for a clock that runs ahead there.
const (
	assertionLifetime    = 5 * time.Minute
	assertionReusePeriod = assertionLifetime - time.Minute
)

// assertionSigner is implemented by a [Loader] that holds a private key.
type assertionSigner interface {
	signAssertion(claims *token.AssertionClaims) (string, error)
}

func (l *StoreLoader) signAssertion(claims *token.AssertionClaims) (string, error) {
	return l.keys.Ring().Sign(token.Assertion, token.ES256, claims)
}

// assertionClaims returns the claims of the caller's assertion for a host. It takes them from the identity headers,
// which may have been truncated, so that the assertion and the headers always agree.
func (c *Caller) assertionClaims(host string, now time.Time) *token.AssertionClaims {
	claims := &token.AssertionClaims{
		Standard: token.NewStandard(c.UserID, host, now, now.Add(assertionLifetime)),
		Username: c.Headers.Plain(UserHeader),
		Email:    c.Headers.Plain(EmailHeader),
		Groups:   c.Headers.plainList(GroupsHeader),
		Roles:    c.Headers.plainList(RolesHeader),
	}
	if c.Expires != 0 {
		claims.Expires = min(claims.Expires, c.Expires)
	}
	claims.Incomplete = len(claims.Groups) < len(c.Groups) || len(claims.Roles) < len(c.globalRoles())
	return claims
}

// siteHeaderKey identifies one load of a caller at one host. Any change that invalidates the caller, whether to the
// user or to the keys, leads to a new load and so to a new key. Entries therefore never need to be revoked.
type siteHeaderKey struct {
	loadID uint64
	host   string
}

// siteHeaderEntry holds the header values that were built for one caller at one host.
type siteHeaderEntry struct {
	extra     *policy.Extra // the site's settings for which the values were built
	assertion string
	groups    string // the value of the group header
	builtAt   int64  // in Unix seconds
	truncated bool   // the caller's full group header did not fit
	oversized bool   // the headers do not fit even without any group
}

// matches reports whether the entry is still right for the site's current settings. Any change to the rules creates a
// new Extra for every site. The entry survives that if the headers are the same, unless its groups were truncated: the
// new rules may give other groups priority.
func (e *siteHeaderEntry) matches(extra *policy.Extra) bool {
	if e.extra == extra {
		return true
	}
	return !e.truncated && slices.Equal(e.extra.Headers, extra.Headers)
}

// isFresh reports whether the entry may be reused. It also returns false after the clock was set back, because the
// assertion would then expire too far in the future.
func (e *siteHeaderEntry) isFresh(now time.Time) bool {
	age := now.Unix() - e.builtAt
	return age >= 0 && age < int64(assertionReusePeriod/time.Second)
}

func (e *siteHeaderEntry) size(key siteHeaderKey) int64 {
	return int64(entryOverhead + len(key.host) + len(e.assertion) + len(e.groups))
}

// siteHeaderCache saves signing an assertion for each request. Its size is limited in the same way as that of [Cache].
type siteHeaderCache struct {
	entries  *otter.Cache[siteHeaderKey, siteHeaderEntry]
	bytes    atomic.Int64
	limit    int64
	evicting sync.Mutex
}

func newSiteHeaderCache(limit int64) *siteHeaderCache {
	c := &siteHeaderCache{limit: limit}
	c.entries = otter.Must(&otter.Options[siteHeaderKey, siteHeaderEntry]{
		OnAtomicDeletion: func(deleted otter.DeletionEvent[siteHeaderKey, siteHeaderEntry]) {
			c.bytes.Add(-deleted.Value.size(deleted.Key))
		},
	})
	return c
}

func (c *siteHeaderCache) store(key siteHeaderKey, built siteHeaderEntry, now time.Time) {
	// Each of these may be part of a longer string, which would stay in memory without being counted.
	key.host = strings.Clone(key.host)
	built.groups = strings.Clone(built.groups)
	c.entries.Set(key, built)
	if c.bytes.Add(built.size(key)) > c.limit {
		c.evict(evictionTarget(c.limit), now)
	}
}

// evict removes the stale entries, and then others until the cache is no larger than target.
func (c *siteHeaderCache) evict(target int64, now time.Time) {
	if !c.evicting.TryLock() {
		return
	}
	defer c.evicting.Unlock()
	for key, cached := range c.entries.All() {
		if !cached.isFresh(now) {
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
