package forwardauth_test

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const labWiki = "http://wiki.lab.localhost"

// standby copies the database as it is. Promoting the copy puts it in place
// behind the engines' backs: no restore, no restart, not even a failed query.
func (w *world) standby() (promote func()) {
	w.Helper()
	db, prefix := w.db(), "standby_"+strings.ToLower(token.Random())+"_"
	list, unchecked := "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'", "PRAGMA foreign_keys = OFF"
	if w.config.Database != "" {
		list = "SELECT table_name FROM information_schema.tables WHERE table_schema = current_schema()"
		unchecked = "SET session_replication_role = replica"
	}
	rows, err := db.Query(list)
	must(w, err)
	defer func() { must(w, rows.Close()) }()
	save, load := "BEGIN;", unchecked+"; BEGIN;"
	for rows.Next() {
		var table string
		if must(w, rows.Scan(&table)); !strings.HasPrefix(table, "standby_") {
			save += "CREATE TABLE " + prefix + table + " AS SELECT * FROM " + table + ";"
			load += "DELETE FROM " + table + "; INSERT INTO " + table + " SELECT * FROM " + prefix + table + ";"
		}
	}
	_, err = db.Exec(save + "COMMIT")
	must(w, rows.Err(), err)
	return func() {
		w.Helper()
		_, err := db.Exec(load + "COMMIT")
		must(w, err)
	}
}

// followed is a login server whose site a following verifier guards.
type followed struct {
	*world
	// The link between the two: whether it is cut, whether the login server
	// answers as one that knows only the list, and how many cookies it was asked about.
	cut, listOnly atomic.Bool
	questions     atomic.Int64
	// reloaded, once set, answers the verifier in the first engine's place.
	reloaded atomic.Pointer[world]
}

func newFollowed(t *testing.T) *followed {
	t.Helper()
	f := &followed{}
	server := httptest.NewUnstartedServer(http.HandlerFunc(f.serveFeed))
	inLab := func(c *forwardauth.Config) {
		c.URL = "http://" + strings.Replace(server.Listener.Addr().String(), "127.0.0.1", "login.lab.localhost", 1)
		c.CookieDomains = []string{"lab.localhost"}
		c.Sites = []forwardauth.Site{{Host: "wiki.lab.localhost", Allow: []string{"group:staff"}, Paths: []forwardauth.Path{{Prefix: "/vault", SecondFactor: true}}}}
	}
	f.world = newWorld(t, inLab)
	server.Start()
	t.Cleanup(server.Close)
	f.verifier(inLab, func(c *forwardauth.Config) { c.Verifier.Follow = true })
	f.poll()
	return f
}

func (f *followed) serveFeed(to http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Cookie") != "" {
		f.questions.Add(1)
	}
	switch {
	case f.cut.Load():
		to.WriteHeader(http.StatusBadGateway)
	case f.listOnly.Load():
		r.Header.Del("Cookie")
		r.URL.RawQuery = strings.ReplaceAll(r.URL.RawQuery, "mark=", "unread=")
		recorder, ring := httptest.NewRecorder(), f.engine.Parts().Installation.Keys.Ring()
		f.handler.ServeHTTP(recorder, r)
		var body struct{ List string }
		var page token.RevocationClaims
		if json.Unmarshal(recorder.Body.Bytes(), &body) == nil && ring.Verify(token.Revocations, body.List, f.now(), &page) == nil {
			page.Mark = ""
			body.List, _ = ring.Sign(token.Revocations, token.ES256, &page)
		}
		_ = json.NewEncoder(to).Encode(body)
	default:
		cmp.Or(f.reloaded.Load(), f.world).handler.ServeHTTP(to, r)
	}
}

func (f *followed) poll() {
	f.Helper()
	must(f, f.engine.Sync(f.Context()), f.guard.engine.Sync(f.Context()))
}

func (f *followed) visitor(user string) *browser {
	f.Helper()
	b := f.browser()
	b.open(labWiki).signIn(user).expect(200, "hello "+user)
	return b
}

func TestVerifierRefusesALostSession(t *testing.T) {
	t.Parallel()
	remove := func(ctx context.Context, admin *forwardauth.Admin) error { return admin.RemoveUser(ctx, "guest") }
	for name, afterwards := range map[string]func(*followed){
		"nothing else happens": func(*followed) {},
		"the user is disabled": func(f *followed) { f.change("guest", forwardauth.UserChange{Disabled: new(true)}) },
		"the user is removed":  func(f *followed) { f.cli(remove) },
		"the verifier is new":  func(f *followed) { f.guard = f.guard.replica() },
		"the counters repeat": func(f *followed) {
			f.change("guest", forwardauth.UserChange{Groups: []string{"staff"}})
			f.signedIn("guest")
		},
		"the counters go further": func(f *followed) { f.signedIn("alice"); f.signedIn("alice"); f.signedIn("alice") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFollowed(t)
			bystander, promote := f.visitor("bob"), f.standby()
			f.change("guest", forwardauth.UserChange{Groups: []string{"staff"}})
			lost := f.visitor("guest")
			f.poll()
			promote()
			afterwards(f)
			f.poll()
			lost.fetch(labWiki).expect(401)
			bystander.fetch(labWiki).expect(200)
		})
	}
}

func TestVerifierNeedsNoPollOnTheLostBranch(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	promote := f.standby()
	seen, unseen := f.visitor("bob"), f.signedIn("bob")
	promote()
	unseen.fetch(labWiki).expect(401)
	f.poll()
	seen.fetch(labWiki).expect(401)
	seen.open(labWiki).signIn("bob").expect(200)
}

func TestVerifierForgetsALostRevocation(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	demoted, leaving, later := f.visitor("bob"), f.visitor("alice"), f.visitor("mallory")
	copied := "postern_domain=" + leaving.cookie(labWiki, "postern_domain")
	promote := f.standby()
	f.change("bob", forwardauth.UserChange{Groups: []string{}})
	leaving.post("/logout", nil)
	f.poll()
	demoted.open(labWiki).expect(403)
	f.browser().fetch(labWiki, "Cookie", copied).expect(401)

	promote()
	f.change("mallory", forwardauth.UserChange{Groups: []string{}}) // takes the number of a revocation that was read
	f.poll()
	f.browser().fetch(labWiki, "Cookie", copied).expect(200)
	demoted.open(labWiki).expect(200, "hello bob")
	f.cut.Store(true) // so that the list alone decides
	later.fetch(labWiki).expect(401)
}

func TestVerifierRefusesACookieStrongerThanTheRecord(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	promoted, stepped, promote := f.signedIn("guest"), f.visitor("bob"), f.standby()
	f.change("guest", forwardauth.UserChange{Groups: []string{"staff"}})
	promoted.open(labWiki).expect(200)
	stepped.addTOTP()
	stepped.open(labWiki + "/vault").expect(200)
	promote()
	f.change("guest", forwardauth.UserChange{Groups: []string{"other"}}) // the same version again
	f.poll()
	promoted.fetch(labWiki).expect(401)
	promoted.open(labWiki).expect(403, "signed in as guest")
	stepped.fetch(labWiki + "/vault").expect(401)
}

func TestVerifierAgreesWithARestoreInTheSameSecond(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	f.advance(time.Minute) // no cookie is older than the restore
	kept, file := f.visitor("bob"), filepath.Join(t.TempDir(), "backup")
	f.cli(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	lost := f.visitor("alice")
	must(t, forwardauth.Restore(t.Context(), f.config, file, true))
	f.poll()
	lost.fetch(labWiki).expect(401)
	kept.fetch(labWiki).expect(200)
}

func TestVerifierStopsWhenAFailoverLosesItsKeys(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	promote := f.standby()
	f.rotate(true)
	f.poll()
	lost := f.visitor("bob")
	promote()
	must(t, f.engine.Sync(t.Context()))
	if err := f.guard.engine.Sync(t.Context()); err == nil || !strings.Contains(err.Error(), "postern key export") {
		t.Errorf("the poll says: %v", err)
	}
	lost.fetch(labWiki).expect(503)
}

func TestVerifierAsksOncePerCookie(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	good, ended := f.visitor("bob"), f.signedIn("alice")
	f.change("alice", forwardauth.UserChange{Disabled: new(true)})
	for range 3 {
		f.signedIn("mallory")
		f.poll()
		good.fetch(labWiki).expect(200)
		ended.fetch(labWiki).expect(401)
		f.browser().fetch(labWiki, "Cookie", "postern_domain=forged").expect(401)
	}
	equal(t, "questions", f.questions.Load(), 2)
}

// Each answer brings a new mark, and the feed takes only so many.
func TestVerifierAsksManyQuestionsBetweenPolls(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	parts := f.engine.Parts()
	login, err := parts.Sessions.FromCookie(t.Context(), f.signedIn("bob").cookie(f.config.URL, "postern_login"))
	must(t, err)
	var group sync.WaitGroup
	for range 100 {
		issued, err := parts.Sessions.SiteCookie(login, "wiki.lab.localhost", netip.Addr{}, session.MaxCookie)
		must(t, err)
		group.Go(func() {
			equal(t, "a write", parts.Installation.Store.Update(t.Context(), func(tx *store.Tx) error { tx.Changed("someone"); return nil }), nil)
			equal(t, "the status", f.browser().fetch(labWiki, "Cookie", "postern_domain="+issued.Value).StatusCode, 200)
		})
	}
	group.Wait()
	f.poll()
	equal(t, "questions", f.questions.Load(), 100)
}

func TestVerifierGoesByTheListWithoutAVerdict(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*followed) *atomic.Bool{
		"an outage":             func(f *followed) *atomic.Bool { return &f.cut },
		"an older login server": func(f *followed) *atomic.Bool { return &f.listOnly },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFollowed(t)
			good, ended, promote := f.signedIn("bob"), f.signedIn("mallory"), f.standby()
			lost := f.signedIn("alice")
			promote()
			f.change("mallory", forwardauth.UserChange{Disabled: new(true)})
			f.poll()
			fault(f).Store(true)
			good.fetch(labWiki).expect(200)
			ended.fetch(labWiki).expect(401)
			lost.fetch(labWiki).expect(200)
			equal(t, "the poll works", f.guard.engine.Sync(t.Context()) == nil, f.listOnly.Load())
			good.fetch(labWiki).expect(200)

			fault(f).Store(false)
			f.poll()
			good.fetch(labWiki).expect(200)
			lost.fetch(labWiki).expect(401)
		})
	}
}

func TestFeedRefusesBadMarks(t *testing.T) {
	w := newWorld(t, sharedDomain)
	feed := "/api/revocations?nonce=1"
	for _, key := range w.engine.Parts().Installation.Keys.Ring().Keys {
		feed += "&key=" + key.ID
	}
	w.browser().fetch(feed + "&mark=7.unknown").expect(200)
	w.browser().fetch(feed+"&mark=x").expect(400, "earlier answer")
	w.browser().fetch(feed+strings.Repeat("&mark=1.x", 65)).expect(400, "64 marks")
}

func TestCacheDoesNotOutliveAFailover(t *testing.T) {
	for name, caughtUp := range map[string]bool{"no poll saw the lost write": false, "the counter repeats": true} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			promote := w.standby()
			b := w.onWiki("bob")
			if caughtUp {
				must(t, w.engine.Sync(t.Context()))
				b.fetch(wikiURL).expect(200)
			}
			if promote(); caughtUp {
				w.onWiki("alice")
			}
			must(t, w.engine.Sync(t.Context()))
			b.fetch(wikiURL).expect(401)
		})
	}
}

// Making a grant or a user outdates nothing, so the log must be sealed for its own sake.
func TestCacheForgetsWhatAFailoverUnmade(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.ClientCertificates = &forwardauth.ClientCertificates{} })
	b := w.signedIn("bob")
	must(t, w.engine.Sync(t.Context()))
	promote := w.standby()
	access := b.oauthTokens("openid foo").field("access_token")
	w.api(access, "GET https://api.example.com/", "").expect(200)
	promote()
	must(t, w.engine.Sync(t.Context()))
	w.api(access, "GET https://api.example.com/", "").expect(401)

	certificate := issue(t, "carol", nil).Leaf
	withCertificate := func() int {
		request := httptest.NewRequest("GET", otherURL, nil)
		request.TLS.VerifiedChains = [][]*x509.Certificate{{certificate}}
		_, status := w.guarded(request)
		return status
	}
	promote = w.standby()
	w.cli(func(ctx context.Context, admin *forwardauth.Admin) error {
		return admin.AddUser(ctx, "carol", forwardauth.UserChange{})
	})
	equal(t, "a new user's certificate", withCertificate(), 200)
	promote()
	must(t, w.engine.Sync(t.Context()))
	equal(t, "a lost user's certificate", withCertificate(), 401)
}

func TestVerifierHearsThatAProviderHasLeft(t *testing.T) {
	f, idp := newFollowed(t), newFakeProvider(t)
	reload := func(tweaks ...tweak) *world {
		next := f.replica(tweaks...)
		next.guard = f.guard
		f.reloaded.Store(next)
		f.poll()
		return next
	}
	b := reload(idp.as("work")).through("work").browser
	b.open(labWiki).expect(200, "hello Sam@Example.com")
	local := f.visitor("bob")
	reload()
	b.fetch(labWiki).expect(401)
	local.fetch(labWiki).expect(200)
}
