package forwardauth_test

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
)

// verifier starts one with the login server's public keys, and has it guard the sites.
func (w *world) verifier(tweaks ...tweak) *world {
	w.Helper()
	file := filepath.Join(w.TempDir(), "keys.pem")
	w.cli(func(_ context.Context, admin *forwardauth.Admin) error {
		exported, err := admin.ExportKeys()
		return errors.Join(err, os.WriteFile(file, []byte(exported), 0o600))
	})
	config := forwardauth.Config{
		URL: w.config.URL, CookieDomains: w.config.CookieDomains, Roles: w.config.Roles, Sites: baseConfig().Sites[:1],
		DataDir: filepath.Join(filepath.Dir(file), "data"), Verifier: &forwardauth.Verifier{PublicKey: file},
	}
	for _, change := range tweaks {
		change(&config)
	}
	w.guard = startWorld(w.TB, config, w.clock)
	return w.guard
}

func TestVerifierNeedsOnlyAPublicKey(t *testing.T) {
	w := newWorld(t, sharedDomain, func(c *forwardauth.Config) { c.Session.CookieLifetime = forwardauth.Duration(5 * time.Minute) })
	w.change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	v := w.verifier(func(c *forwardauth.Config) {
		c.Sites[0].Paths = append(c.Sites[0].Paths, forwardauth.Path{Prefix: "/posts", Allow: []string{"permission:post:content/viewer/view"}})
	})
	b := w.onWiki("bob")
	got := b.fetch(wikiURL + "/posts").expect(200)
	equal(t, "who came", got.Header.Get("Remote-Email")+" "+got.Header.Get("Remote-Groups")+" "+got.Header.Get("Remote-Roles"), "bob+x@example.com staff reader")
	b.open(wikiURL+"/admin").expect(403, "signed in as bob")
	w.browser().open(wikiURL).signIn("mallory").expect(403)
	w.browser().fetch(wikiURL, "X-Token", w.token("bob")).expect(401)
	v.browser().open("/login").expect(404)

	w.advance(5 * time.Minute)
	b.fetch(wikiURL).expect(401)
	b.open(wikiURL).expect(200, "hello bob") // renewal is a silent redirect
	w.change("bob", forwardauth.UserChange{Disabled: new(true)})
	must(t, w.engine.Close())
	b.fetch(wikiURL).expect(200) // revocation waits for the cookie's expiry
	w.advance(5 * time.Minute)
	b.fetch(wikiURL).expect(401)
	if _, err := os.Stat(v.config.DataDir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the verifier wrote something: %v", err)
	}
}

func TestVerifierDeniesWhatDoesNotFit(t *testing.T) {
	w := newWorld(t, sharedDomain)
	groups := []string{"staff", "zz-banned"}
	for range 200 {
		groups = append(groups, token.Random())
	}
	w.change("bob", forwardauth.UserChange{Groups: groups})
	w.verifier(func(c *forwardauth.Config) {
		c.Sites[0].Paths = []forwardauth.Path{{Prefix: "/strict", Deny: []string{"group:zz-banned"}}, {Prefix: "/cut", Allow: []string{"group:zz-banned"}}}
	})
	b := w.browser()
	posted := b.open(wikiURL).press("Sign in", "username", "bob", "password", goodPassword)
	for _, line := range posted.Header.Values("Set-Cookie") {
		if len(line) > 2048 {
			t.Errorf("a cookie of %d bytes", len(line))
		}
	}
	b.fetch(wikiURL).expect(200)
	b.fetch(wikiURL+"/strict").expect(403, "cannot be ruled out")
	b.fetch(wikiURL + "/cut").expect(403)

	w.guard = nil
	redeemed := b.step(b.halfway(otherURL + "/?" + strings.Repeat("a", 2600))).expect(302)
	if size := headerSize(redeemed.Header); size >= 4096 || len(redeemed.Cookies()) != 1 {
		t.Errorf("a hand-off with a long URL and many groups: %d bytes, %d cookies", size, len(redeemed.Cookies()))
	}
}

func TestVerifierEnforcesSecondFactorAndAddress(t *testing.T) {
	bound := func(c *forwardauth.Config) { c.Session.BindIP = true }
	w := newWorld(t, sharedDomain, bound)
	w.verifier(bound)
	b := w.onWiki("bob")
	b.fetch(wikiURL + "/vault").expect(401)
	enrolment := b.open(wikiURL + "/vault").click("Add an authenticator app")
	enrolment.submit("Confirm", "code", scan(enrolment).code()).click("I have saved them").expect(200, "hello bob").expectAt(wikiURL + "/vault")
	b.address = "198.51.100.1"
	b.fetch(wikiURL).expect(401)

	unbound := newWorld(t, sharedDomain)
	unbound.verifier(bound)
	unbound.browser().open(wikiURL).signIn("bob").expect(400, "bind_ip")
}

func TestVerifierSurvivesOneRotation(t *testing.T) {
	w := newWorld(t, sharedDomain)
	w.verifier()
	w.rotate(false)
	w.onWiki("bob")
	w.rotate(false)
	w.browser().open(wikiURL).signIn("bob").expect(400, "postern key export")
}

func TestFollowingVerifier(t *testing.T) {
	t.Parallel()
	var serve atomic.Pointer[http.HandlerFunc]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*serve.Load())(w, r) }))
	t.Cleanup(server.Close)
	const wiki = "http://wiki.lab.localhost"
	inLab := func(c *forwardauth.Config) {
		c.URL, c.CookieDomains = strings.Replace(server.URL, "127.0.0.1", "login.lab.localhost", 1), []string{"lab.localhost"}
		c.Sites = []forwardauth.Site{{Host: "wiki.lab.localhost", Allow: []string{"group:staff"}}}
	}
	w := newWorld(t, inLab)
	var lastList atomic.Pointer[[]byte]
	serve.Store(new(http.HandlerFunc(func(to http.ResponseWriter, r *http.Request) {
		recorder := httptest.NewRecorder()
		w.handler.ServeHTTP(recorder, r)
		lastList.Store(new(recorder.Body.Bytes()))
		_, _ = to.Write(recorder.Body.Bytes())
	})))
	v := w.verifier(inLab, func(c *forwardauth.Config) {
		c.Verifier.Follow, c.Verifier.MaxStale = true, forwardauth.Duration(5*time.Second)
	})
	eventually(t, "the first list", func() bool { return v.browser().fetch("/readyz").StatusCode == 200 })
	visit := func(user string) *browser {
		b := w.browser()
		b.open(wiki).signIn(user).expect(200, "hello "+user)
		return b
	}
	leaving, staying, demoted := visit("bob"), visit("bob"), visit("mallory")
	copied := "postern_domain=" + leaving.cookie(wiki, "postern_domain")
	leaving.post("/logout", nil)
	w.change("mallory", forwardauth.UserChange{Groups: []string{}})
	eventually(t, "the change of groups", func() bool { return demoted.fetch(wiki).StatusCode == 401 })
	w.browser().fetch(wiki, "Cookie", copied).expect(401)
	demoted.open(wiki).expect(403)
	staying.fetch(wiki).expect(200)

	file := filepath.Join(t.TempDir(), "backup")
	w.cli(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	forgotten := visit("alice")
	must(t, forwardauth.Restore(t.Context(), w.config, file, true))
	eventually(t, "the restore", func() bool { return forgotten.fetch(wiki).StatusCode == 401 })
	staying.open(wiki).expect(200, "hello bob")

	w.rotate(true)
	eventually(t, "the new keys", func() bool { return staying.fetch(wiki).StatusCode == 401 })
	staying.open(wiki).expect(200, "hello bob")
	w.guard = v.replica() // restarted, with a file of retired keys
	eventually(t, "the restarted verifier", func() bool { return staying.fetch(wiki).StatusCode == 200 })

	serve.Store(new(http.HandlerFunc(func(to http.ResponseWriter, _ *http.Request) { _, _ = to.Write(*lastList.Load()) })))
	eventually(t, "going stale on a replayed list", func() bool { return staying.fetch(wiki).StatusCode == 503 })
	w.guard.browser().fetch("/readyz").expect(503)
}
