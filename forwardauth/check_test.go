package forwardauth_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// knownRequest is a browser's request with a site cookie, among 1,000 sites.
func knownRequest(t testing.TB, tweaks ...Tweak) (*forwardauth.Engine, forwardauth.Request) {
	w := NewWorld(t, append(tweaks, func(c *forwardauth.Config) {
		for i := range 1000 {
			c.Sites = append(c.Sites, forwardauth.Site{Host: fmt.Sprintf("site%d.example.com", i), Allow: []string{"signed-in"}})
		}
	})...)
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

func withAssertion(c *forwardauth.Config) {
	c.Sites[0].Assertion = true
	c.Sites[0].Headers = map[string]string{"X-WEBAUTH-USER": "user", "X-WEBAUTH-EMAIL": "email"}
}

func TestAssertionAddsNoAllocation(t *testing.T) {
	count := func(tweaks ...Tweak) float64 {
		engine, request := knownRequest(t, tweaks...)
		return testing.AllocsPerRun(2000, func() {
			if !engine.Check(t.Context(), request).Allowed() {
				t.Fatal("denied")
			}
		})
	}
	Equal(t, "allocations", count(withAssertion), count())
}

func BenchmarkCheckWithAssertion(b *testing.B) {
	engine, request := knownRequest(b, withAssertion)
	b.ReportAllocs()
	for b.Loop() {
		if !engine.Check(b.Context(), request).Allowed() {
			b.Fatal("denied")
		}
	}
}

// BenchmarkCheckOverHTTP includes writing and reading the larger answer, on loopback.
func BenchmarkCheckOverHTTP(b *testing.B) {
	for name, tweaks := range map[string][]Tweak{"plain": nil, "assertion": {withAssertion}} {
		b.Run(name, func(b *testing.B) {
			engine, known := knownRequest(b, tweaks...)
			server := httptest.NewServer(engine.Handler())
			defer server.Close()
			request, err := http.NewRequest(http.MethodGet, server.URL+"/authrequest", nil)
			Must(b, err)
			request.Header = known.Header
			for name, value := range map[string]string{"Method": known.Method, "Proto": known.Scheme, "Host": known.Host, "Uri": known.URI} {
				request.Header.Set("X-Forwarded-"+name, value)
			}
			b.ReportAllocs()
			for b.Loop() {
				response, err := server.Client().Do(request)
				if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusOK {
					b.Fatal(response, err)
				}
			}
		})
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

// BenchmarkCheckAsAuthRequest is all that the standalone server adds to net/http.
func BenchmarkCheckAsAuthRequest(b *testing.B) {
	engine, known := knownRequest(b)
	handler := engine.Handler()
	answer := httptest.NewRecorder()
	request := httptest.NewRequest(http.MethodGet, "/authrequest", nil)
	request.RemoteAddr = "127.0.0.1:50000"
	request.Header = known.Header
	for name, value := range map[string]string{"Method": known.Method, "Proto": known.Scheme, "Host": known.Host, "Uri": known.URI, "For": "192.0.2.1"} {
		request.Header.Set("X-Forwarded-"+name, value)
	}
	b.ReportAllocs()
	for b.Loop() {
		clear(answer.Header())
		handler.ServeHTTP(answer, request)
		if answer.Code != http.StatusOK {
			b.Fatal("denied")
		}
	}
}

// BenchmarkCheckInProcess is what the Caddy module asks of the engine.
func BenchmarkCheckInProcess(b *testing.B) {
	engine, known := knownRequest(b)
	request := httptest.NewRequest(http.MethodGet, "https://"+known.Host+"/", nil)
	request.RequestURI = known.URI
	b.ReportAllocs()
	for b.Loop() {
		request.Header = http.Header{"Cookie": known.Header["Cookie"]}
		decision := engine.Check(b.Context(), engine.Describe(request, false))
		if !decision.Allowed() {
			b.Fatal("denied")
		}
		decision.Admit(request)
	}
}
