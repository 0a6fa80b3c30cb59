package verifier_test

import (
	"context"
	"errors"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestVerifierNeedsOnlyAPublicKey(t *testing.T) {
	w := NewWorld(t, SharedDomain, func(c *forwardauth.Config) { c.Session.CookieLifetime = forwardauth.Duration(5 * time.Minute) })
	w.Change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	v := w.Verifier(func(c *forwardauth.Config) {
		c.Sites[0].Paths = append(c.Sites[0].Paths, forwardauth.Path{Prefix: "/posts", Allow: []string{"permission:post:content/viewer/view"}})
	})
	b := w.OnWiki("bob")
	got := b.Fetch(WikiURL + "/posts").Expect(200)
	Equal(t, "who came", got.Header.Get("Remote-Email")+" "+got.Header.Get("Remote-Groups")+" "+got.Header.Get("Remote-Roles"), "bob+x@example.com staff reader")
	b.Open(WikiURL+"/admin").Expect(403, "signed in as bob")
	w.Browser().Open(WikiURL).SignIn("mallory").Expect(403)
	w.Browser().Fetch(WikiURL, "X-Token", w.Token("bob")).Expect(401)
	v.Browser().Open("/login").Expect(404)

	w.Advance(5 * time.Minute)
	b.Fetch(WikiURL).Expect(401)
	b.Open(WikiURL).Expect(200, "hello bob") // renewal is a silent redirect
	w.Change("bob", forwardauth.UserChange{Disabled: new(true)})
	Must(t, w.Engine.Close())
	b.Fetch(WikiURL).Expect(200) // revocation waits for the cookie's expiry
	w.Advance(5 * time.Minute)
	b.Fetch(WikiURL).Expect(401)
	if _, err := os.Stat(v.Config.DataDir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the verifier wrote something: %v", err)
	}
}

func TestVerifierDeniesWhatDoesNotFit(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	groups := []string{"staff", "zz-banned"}
	for range 200 {
		groups = append(groups, token.Random())
	}
	w.Change("bob", forwardauth.UserChange{Groups: groups})
	w.Verifier(func(c *forwardauth.Config) {
		c.Sites[0].Paths = []forwardauth.Path{{Prefix: "/strict", Deny: []string{"group:zz-banned"}}, {Prefix: "/cut", Allow: []string{"group:zz-banned"}}}
	})
	b := w.Browser()
	posted := b.Open(WikiURL).Press("Sign in", "username", "bob", "password", GoodPassword)
	for _, line := range posted.Header.Values("Set-Cookie") {
		if len(line) > 2048 {
			t.Errorf("a cookie of %d bytes", len(line))
		}
	}
	b.Fetch(WikiURL).Expect(200)
	b.Fetch(WikiURL+"/strict").Expect(403, "cannot be ruled out")
	b.Fetch(WikiURL + "/cut").Expect(403)

	w.Guard = nil
	redeemed := b.Step(b.Halfway(OtherURL + "/?" + strings.Repeat("a", 2600))).Expect(302)
	if size := HeaderSize(redeemed.Header); size >= 4096 || len(redeemed.Cookies()) != 1 {
		t.Errorf("a hand-off with a long URL and many groups: %d bytes, %d cookies", size, len(redeemed.Cookies()))
	}
}

func TestVerifierEnforcesSecondFactorAndAddress(t *testing.T) {
	bound := func(c *forwardauth.Config) { c.Session.BindIP = true }
	w := NewWorld(t, SharedDomain, bound)
	w.Verifier(bound)
	b := w.OnWiki("bob")
	b.Fetch(WikiURL + "/vault").Expect(401)
	enrolment := b.Open(WikiURL + "/vault").Click("Add an authenticator app")
	enrolment.Submit("Confirm", "code", Scan(enrolment).Code()).Click("I have saved them").Expect(200, "hello bob").ExpectAt(WikiURL + "/vault")
	b.Address = "198.51.100.1"
	b.Fetch(WikiURL).Expect(401)

	unbound := NewWorld(t, SharedDomain)
	unbound.Verifier(bound)
	unbound.Browser().Open(WikiURL).SignIn("bob").Expect(400, "bind_ip")
}

func TestVerifierSurvivesOneRotation(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	w.Verifier()
	w.Rotate(false)
	w.OnWiki("bob")
	w.Rotate(false)
	w.Browser().Open(WikiURL).SignIn("bob").Expect(400, "postern key export")
}

func TestFollowingVerifier(t *testing.T) {
	t.Parallel()
	var serve atomic.Pointer[http.HandlerFunc]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*serve.Load())(w, r) }))
	t.Cleanup(server.Close)
	const wiki = "http://wiki.lab.localhost"
	inLab := func(c *forwardauth.Config) {
		c.URL = strings.Replace(server.URL, "127.0.0.1", "login.lab.localhost", 1)
		c.CookieDomains = []string{"lab.localhost"}
		c.Sites = []forwardauth.Site{{Host: "wiki.lab.localhost", Allow: []string{"group:staff"}}}
	}
	w := NewWorld(t, inLab)
	var lastList atomic.Pointer[[]byte]
	serve.Store(new(http.HandlerFunc(func(to http.ResponseWriter, r *http.Request) {
		recorder := httptest.NewRecorder()
		w.Handler.ServeHTTP(recorder, r)
		lastList.Store(new(recorder.Body.Bytes()))
		_, _ = to.Write(recorder.Body.Bytes())
	})))
	v := w.Verifier(inLab, func(c *forwardauth.Config) {
		c.Verifier.Follow = true
		c.Verifier.MaxStale = forwardauth.Duration(5 * time.Second)
	})
	Eventually(t, "the first list", func() bool { return v.Browser().Fetch("/readyz").StatusCode == 200 })
	visit := func(user string) *Browser {
		b := w.Browser()
		b.Open(wiki).SignIn(user).Expect(200, "hello "+user)
		return b
	}
	leaving := visit("bob")
	staying := visit("bob")
	demoted := visit("mallory")
	copied := "postern_domain=" + leaving.Cookie(wiki, "postern_domain")
	leaving.Post("/logout", nil)
	w.Change("mallory", forwardauth.UserChange{Groups: []string{}})
	Eventually(t, "the change of groups", func() bool { return demoted.Fetch(wiki).StatusCode == 401 })
	w.Browser().Fetch(wiki, "Cookie", copied).Expect(401)
	demoted.Open(wiki).Expect(403)
	staying.Fetch(wiki).Expect(200)

	file := filepath.Join(t.TempDir(), "backup")
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	forgotten := visit("alice")
	Must(t, forwardauth.Restore(t.Context(), w.Config, file, true))
	Eventually(t, "the restore", func() bool { return forgotten.Fetch(wiki).StatusCode == 401 })
	staying.Open(wiki).Expect(200, "hello bob")

	w.Rotate(true)
	Eventually(t, "the new keys", func() bool { return staying.Fetch(wiki).StatusCode == 401 })
	staying.Open(wiki).Expect(200, "hello bob")
	w.Guard = v.Replica() // restarted, with a file of retired keys
	Eventually(t, "the restarted verifier", func() bool { return staying.Fetch(wiki).StatusCode == 200 })

	serve.Store(new(http.HandlerFunc(func(to http.ResponseWriter, _ *http.Request) { _, _ = to.Write(*lastList.Load()) })))
	Eventually(t, "going stale on a replayed list", func() bool { return staying.Fetch(wiki).StatusCode == 503 })
	w.Guard.Browser().Fetch("/readyz").Expect(503)
}
