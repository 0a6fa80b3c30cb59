package forwardauth_test

import (
	"fmt"
	"net/http"
	"net/netip"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// knownRequest is a browser's request with a site cookie, among 1,000 sites.
func knownRequest(t testing.TB) (*forwardauth.Engine, forwardauth.Request) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		for i := range 1000 {
			c.Sites = append(c.Sites, forwardauth.Site{Host: fmt.Sprintf("site%d.example.com", i), Allow: []string{"signed-in"}})
		}
	})
	header := http.Header{"Cookie": {"theme=dark; __Host-postern_site=" + w.OnWiki("bob").Cookie(WikiURL, "postern_site")}}
	engine, err := forwardauth.New(w.Config) // with the real clock, which costs its share
	Must(t, err)
	t.Cleanup(func() { Must(t, engine.Close()) })
	return engine, forwardauth.Request{
		Method: "GET", Scheme: "https", Host: "wiki.example.com", URI: "/pages/Home?rev=3", Client: netip.MustParseAddr("192.0.2.1"), Header: header,
	}
}

func TestKnownSessionAllocatesLittle(t *testing.T) {
	engine, request := knownRequest(t)
	allocations := testing.AllocsPerRun(2000, func() {
		if !engine.Check(t.Context(), request).Allowed() {
			t.Fatal("denied")
		}
	})
	if allocations > 2 {
		t.Errorf("%v allocations", allocations)
	}
}

func BenchmarkCheck(b *testing.B) {
	engine, request := knownRequest(b)
	b.ReportAllocs()
	for b.Loop() {
		if !engine.Check(b.Context(), request).Allowed() {
			b.Fatal("denied")
		}
	}
}

func BenchmarkCheckParallel(b *testing.B) {
	engine, request := knownRequest(b)
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if !engine.Check(b.Context(), request).Allowed() {
				b.Error("denied")
			}
		}
	})
}
