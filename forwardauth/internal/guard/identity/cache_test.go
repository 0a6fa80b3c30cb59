package identity

import (
	"context"
	"math"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// echoLoader makes a caller of any value, with every field set.
type echoLoader struct{ loads int }

func (l *echoLoader) Load(_ context.Context, _ *registry.Snapshot, _ Channel, value string) (*Caller, string, error) {
	l.loads++
	caller := &Caller{Audience: "a", UserID: "u", RecordID: "r", Hosts: []string{"h"}, Subject: policy.Subject{
		Name: "sam", Domain: "d", Groups: strings.Split(value, ","), Orgs: []string{"o"}, Roles: []string{"r"}, Former: []string{"role:x"}, Scopes: []string{""},
		Partial: true, Program: true, SecondFactor: true,
	}}
	caller.ApplySiteClaims(&token.SiteClaims{Standard: token.Standard{Audience: "a", Expires: math.MaxInt32}, Network: "2001:db8::/64"}, true)
	caller.Headers.SetProfile("Sam", "sam@example.com", "Sam\nDoe")
	return caller, "owner", nil
}

func (*echoLoader) Touch(*Caller, time.Time) {}

func newTestCache() (*Cache, *echoLoader) {
	env := core.NewEnv(&config.Settings{Config: config.Config{CacheSize: 1 << 20}}, zap.NewNop(), time.Now)
	loader := &echoLoader{}
	env.View.Publish(&registry.Snapshot{})
	return NewCache(env, loader), loader
}

func TestCachedCallerIsTheLoadedOne(t *testing.T) {
	// A line break would shift every field after it, so such a caller is never cached.
	for value, loads := range map[string]int{"staff": 1, "a,b,c,d,e,f": 1, "staff\nadmin": 2} {
		cache, loader := newTestCache()
		loaded, err := cache.Resolve(t.Context(), InCookie, value, time.Now())
		cached, cachedErr := cache.Resolve(t.Context(), InCookie, value, time.Now())
		if err != nil || cachedErr != nil {
			t.Fatal(err, cachedErr)
		}
		loaded.loadID = uint64(loads)
		if !reflect.DeepEqual(loaded, cached) || loader.loads != loads {
			t.Errorf("%q after %d loads:\n%+v\n%+v", value, loader.loads, loaded, cached)
		}
	}
}

// If the cache dropped a field, a deny rule that reads it would stop the first request and admit the second.
func TestTheCacheKeepsEveryFieldOfASubject(t *testing.T) {
	var caller Caller
	for field, value := range reflect.ValueOf(&caller.Subject).Elem().Fields() {
		switch value.Interface().(type) {
		case string:
			value.SetString(field.Name)
		case []string:
			value.Set(reflect.ValueOf([]string{field.Name}))
		case bool:
			value.SetBool(true)
		default:
			t.Fatalf("give %s, of type %s, a value in this test", field.Name, field.Type)
		}
	}
	packed, ok := pack(&caller, validity.Timestamp{})
	if !ok {
		t.Fatal("the caller cannot be cached")
	}
	got := packed.unpack().Subject
	if !reflect.DeepEqual(got, caller.Subject) {
		t.Errorf("got %+v, want %+v: list the missing field in entry.go", got, caller.Subject)
	}
}

func TestCacheIsBounded(t *testing.T) {
	cache, _ := newTestCache()
	for i := range 10_000 {
		if _, err := cache.Resolve(t.Context(), InCookie, strconv.Itoa(i%5000), time.Now()); err != nil {
			t.Fatal(err)
		}
	}
	var size int64
	for _, kept := range cache.entries.All() {
		size += kept.size()
	}
	if size != cache.bytes.Load() || size > 1<<20 || size < 1<<19 {
		t.Errorf("%d bytes are kept, and counted as %d", size, cache.bytes.Load())
	}
}

func (*echoLoader) signAssertion(claims *token.AssertionClaims) (string, error) {
	return "for " + claims.Audience, nil
}

// Under a wildcard site, one caller can name any number of hosts.
func TestAssertionsAreBounded(t *testing.T) {
	cache, _ := newTestCache()
	kept := cache.siteHeaders
	extra := &policy.Extra{Signed: true}
	kept.limit = 30_000
	caller, err := cache.Resolve(t.Context(), InCookie, "staff", time.Now())
	if err != nil {
		t.Fatal(err)
	}
	for i := range 2000 {
		host := strconv.Itoa(i%1000) + ".example.com"
		if got, err := cache.PrepareSiteHeaders(caller, extra, host, time.Now()); err != nil || got != "for "+host {
			t.Fatal(got, err)
		}
	}
	var size int64
	for key, one := range kept.entries.All() {
		size += one.size(key)
	}
	if size != kept.bytes.Load() || size > kept.limit || size < kept.limit/2 {
		t.Errorf("%d bytes are kept, and counted as %d", size, kept.bytes.Load())
	}
	kept.evict(kept.limit, time.Now().Add(assertionLifetime))
	if kept.bytes.Load() != 0 {
		t.Errorf("%d bytes outlive their use", kept.bytes.Load())
	}
}
