package doctor_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func overHTTP(c *forwardauth.Config) {
	c.URL = "http://login.example.com"
	c.TrustedProxies = []string{"192.0.2.1"}
}

// front serves the login host, and guards every other host in process.
func front(w *World) string {
	server := httptest.NewServer(http.HandlerFunc(func(response http.ResponseWriter, r *http.Request) {
		guard := w
		if w.Guard != nil {
			guard = w.Guard
		}
		if r.Host == "login.example.com" {
			w.Handler.ServeHTTP(response, r)
		} else if strings.HasSuffix(r.Host, ".invalid") {
			http.NotFound(response, r)
		} else {
			guard.Engine.Middleware(http.NotFoundHandler()).ServeHTTP(response, r)
		}
	}))
	w.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// examine returns the doctor's output, with single spaces.
func examine(t *testing.T, c forwardauth.Config, connect string, urls ...string) string {
	t.Helper()
	var out strings.Builder
	healthy, err := forwardauth.Doctor(t.Context(), c, &out, connect, urls...)
	Must(t, err)
	Equal(t, "healthy", healthy, !strings.Contains(out.String(), "FAIL"))
	return regexp.MustCompile(" +").ReplaceAllString(out.String(), " ")
}

func TestAHealthyInstallationIsLeftAsItWas(t *testing.T) {
	w := NewWorld(t, overHTTP, NewFakeProvider(t).As("work"), func(c *forwardauth.Config) { c.Sites[0].Deny = []string{"user:malory"} })
	tables := []string{"sessions", "tickets", "throttles", "users"}
	before := w.Rows(tables...)
	output := examine(t, w.Config, front(w))
	Lacks(t, "output", output, "FAIL")
	Contains(t, "output", output, "ok store", "ok provider work", "ok keys", "ok authrequest", "ok guarded", "ok cookie", "ok clock",
		"ok client Postern was told this machine's address, 127.0.0.1", "ok headers", `Did you mean "mallory"?`, "skip sites A wildcard names no host to visit: *.other.test")
	Equal(t, "rows", w.Rows(tables...), before)
}

func TestAPublicFrontPage(t *testing.T) {
	w := NewWorld(t, overHTTP, func(c *forwardauth.Config) {
		c.Sites[0].Paths = []forwardauth.Path{{Exact: "/", Allow: []string{"anyone"}}, {Exact: "/keys", Allow: []string{"user:alice"}}}
	})
	Contains(t, "output", examine(t, w.Config, front(w), "http://wiki.example.com"), "also asked about /postern-doctor and /keys", "ok redirect")
}

func TestClocksThatDiffer(t *testing.T) {
	w := NewWorld(t, overHTTP)
	w.Advance(-90 * time.Second)
	Contains(t, "output", examine(t, w.Config, front(w)), "FAIL clock That of the login server is 1m", "behind")
}

func TestAnotherInstallationsKeys(t *testing.T) {
	w := NewWorld(t, overHTTP)
	other := NewWorld(t, overHTTP)
	other.Rotate(true)
	Contains(t, "output", examine(t, other.Config, front(w)), "FAIL keys")
}

func TestAProviderThatIsDown(t *testing.T) {
	down := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "\x1b[2Jback\nsoon", http.StatusBadGateway)
	}))
	defer down.Close()
	w := NewWorld(t, overHTTP, NewFakeProvider(t).As("work", func(p *forwardauth.Provider) { p.Issuer = down.URL }))
	output := examine(t, w.Config, front(w))
	Contains(t, "output", output, "FAIL provider work: discovery: 502", "back soon")
	Lacks(t, "output", output, "\x1b")
}

func TestAStoreIsNeitherMadeNorMigrated(t *testing.T) {
	w := NewWorld(t, overHTTP)
	missing := w.Config
	EmptyStore(t, &missing)
	for range 2 {
		Contains(t, "output", examine(t, missing, front(w)), "FAIL store", "there is no installation there", "ok guarded")
	}
	files, err := os.ReadDir(missing.DataDir)
	Must(t, err)
	Equal(t, "files made", len(files), 0)

	_, err = w.DB().Exec("DELETE FROM goose_db_version WHERE version_id > 1")
	Must(t, err)
	before := migrationsApplied(w)
	Contains(t, "output", examine(t, w.Config, front(w)), "older Postern (format 1,")
	Equal(t, "migrations", migrationsApplied(w), before)
}

func TestAVerifier(t *testing.T) {
	var login atomic.Pointer[World]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { login.Load().Handler.ServeHTTP(w, r) }))
	defer server.Close()
	w := NewWorld(t, SharedDomain, func(c *forwardauth.Config) {
		c.URL = server.URL
		c.TrustedProxies = []string{"192.0.2.1"}
	})
	login.Store(w)
	verifier := w.Verifier(func(c *forwardauth.Config) { c.TrustedProxies = w.Config.TrustedProxies })
	both := httptest.NewServer(http.HandlerFunc(func(response http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.Host, "wiki.") {
			verifier.Engine.Middleware(http.NotFoundHandler()).ServeHTTP(response, r)
		} else {
			w.Handler.ServeHTTP(response, r)
		}
	}))
	defer both.Close()
	output := examine(t, verifier.Config, both.Listener.Addr().String())
	Lacks(t, "with its own config", output, "FAIL", "\n warn")
	Contains(t, "with its own config", output, "ok keys", "skip store", "ok guarded", "ok address", "ok redirect", "ok forging A client's claims about the scheme, host and path are ignored.")
	Contains(t, "with the login server's", examine(t, w.Config, both.Listener.Addr().String(), "http://wiki.example.com"), "ok client", "ok headers")
}

func TestItGoesNowhereElseAndClaimsNoName(t *testing.T) {
	w := NewWorld(t, overHTTP)
	server := httptest.NewServer(http.HandlerFunc(func(response http.ResponseWriter, r *http.Request) {
		switch {
		case r.Host == "elsewhere.example.com" || r.Header.Get("Remote-User") != "":
			t.Errorf("the doctor sent %s %v", r.Host, r.Header)
		case r.Host == "api.example.com":
			http.Redirect(response, r, "http://elsewhere.example.com/", http.StatusFound)
		case r.Host == "wiki.example.com": // as a proxy that asks
			if answer := w.Ask("/authrequest?redirect=1", "peer", "192.0.2.1:1", "X-Forwarded-Proto", "http", "X-Forwarded-Uri", r.URL.RequestURI(),
				"X-Postern-Token", r.Header.Get("X-Postern-Token"), "Accept", "text/html"); answer.Code != http.StatusOK {
				http.Redirect(response, r, answer.Header().Get("Location"), answer.Code)
			}
		default:
			w.Handler.ServeHTTP(response, r)
		}
	}))
	defer server.Close()
	Contains(t, "output", examine(t, w.Config, server.Listener.Addr().String()),
		"FAIL guarded It redirects to http://elsewhere.example.com/", "skip headers", "FAIL cookie")
}

func TestSitesAreBounded(t *testing.T) {
	w := NewWorld(t, overHTTP, func(c *forwardauth.Config) {
		c.Sites = nil
		for i := range 103 {
			c.Sites = append(c.Sites, forwardauth.Site{Host: fmt.Sprintf("s%03d.example.com", i), Allow: []string{"signed-in"}})
		}
	})
	output := examine(t, w.Config, front(w))
	Equal(t, "sites visited", strings.Count(output, "ok guarded"), 100)
	Contains(t, "output", output, "leaves 3, from s100.example.com on")
}

func migrationsApplied(w *World) int {
	var count int
	Must(w, w.DB().QueryRow("SELECT count(*) FROM goose_db_version").Scan(&count))
	return count
}
