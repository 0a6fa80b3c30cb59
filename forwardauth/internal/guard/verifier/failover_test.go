package verifier_test

import (
	"cmp"
	"context"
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
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const labWiki = "http://wiki.lab.localhost"

// followed is a login server whose site a following verifier guards.
type followed struct {
	*World
	// The link between the two: whether it is cut, whether the login server
	// answers as one that knows only the list, and how many cookies it was asked about.
	cut, listOnly atomic.Bool
	questions     atomic.Int64
	// reloaded, once set, answers the verifier in the first engine's place.
	reloaded atomic.Pointer[World]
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
	f.World = NewWorld(t, inLab)
	server.Start()
	t.Cleanup(server.Close)
	f.Verifier(inLab, func(c *forwardauth.Config) { c.Verifier.Follow = true })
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
		recorder := httptest.NewRecorder()
		ring := f.Parts.Installation.Keys.Ring()
		f.Handler.ServeHTTP(recorder, r)
		var body struct{ List string }
		var page token.RevocationClaims
		if json.Unmarshal(recorder.Body.Bytes(), &body) == nil && ring.Verify(token.Revocations, body.List, f.Now(), &page) == nil {
			page.Mark = ""
			body.List, _ = ring.Sign(token.Revocations, token.ES256, &page)
		}
		_ = json.NewEncoder(to).Encode(body)
	default:
		cmp.Or(f.reloaded.Load(), f.World).Handler.ServeHTTP(to, r)
	}
}

func (f *followed) poll() {
	f.Helper()
	Must(f, f.CatchUp(f.Context()), f.Guard.CatchUp(f.Context()))
}

func (f *followed) visitor(user string) *Browser {
	f.Helper()
	b := f.Browser()
	b.Open(labWiki).SignIn(user).Expect(200, "hello "+user)
	return b
}

func TestVerifierRefusesALostSession(t *testing.T) {
	t.Parallel()
	remove := func(ctx context.Context, admin *forwardauth.Admin) error { return admin.RemoveUser(ctx, "guest") }
	for name, afterwards := range map[string]func(*followed){
		"nothing else happens": func(*followed) {},
		"the user is disabled": func(f *followed) { f.Change("guest", forwardauth.UserChange{Disabled: new(true)}) },
		"the user is removed":  func(f *followed) { f.CLI(remove) },
		"the verifier is new":  func(f *followed) { f.Guard = f.Guard.Replica() },
		"the counters repeat": func(f *followed) {
			f.Change("guest", forwardauth.UserChange{Groups: []string{"staff"}})
			f.SignedIn("guest")
		},
		"the counters go further": func(f *followed) { f.SignedIn("alice"); f.SignedIn("alice"); f.SignedIn("alice") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFollowed(t)
			bystander := f.visitor("bob")
			promote := f.Standby()
			f.Change("guest", forwardauth.UserChange{Groups: []string{"staff"}})
			lost := f.visitor("guest")
			f.poll()
			promote()
			afterwards(f)
			f.poll()
			lost.Fetch(labWiki).Expect(401)
			bystander.Fetch(labWiki).Expect(200)
		})
	}
}

func TestVerifierNeedsNoPollOnTheLostBranch(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	promote := f.Standby()
	seen := f.visitor("bob")
	unseen := f.SignedIn("bob")
	promote()
	unseen.Fetch(labWiki).Expect(401)
	f.poll()
	seen.Fetch(labWiki).Expect(401)
	seen.Open(labWiki).SignIn("bob").Expect(200)
}

func TestVerifierForgetsALostRevocation(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	demoted := f.visitor("bob")
	leaving := f.visitor("alice")
	later := f.visitor("mallory")
	copied := "postern_domain=" + leaving.Cookie(labWiki, "postern_domain")
	promote := f.Standby()
	f.Change("bob", forwardauth.UserChange{Groups: []string{}})
	leaving.Post("/logout", nil)
	f.poll()
	demoted.Open(labWiki).Expect(403)
	f.Browser().Fetch(labWiki, "Cookie", copied).Expect(401)

	promote()
	f.Change("mallory", forwardauth.UserChange{Groups: []string{}}) // takes the number of a revocation that was read
	f.poll()
	f.Browser().Fetch(labWiki, "Cookie", copied).Expect(200)
	demoted.Open(labWiki).Expect(200, "hello bob")
	f.cut.Store(true) // so that the list alone decides
	later.Fetch(labWiki).Expect(401)
}

func TestVerifierRefusesACookieStrongerThanTheRecord(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	promoted := f.SignedIn("guest")
	stepped := f.visitor("bob")
	promote := f.Standby()
	f.Change("guest", forwardauth.UserChange{Groups: []string{"staff"}})
	promoted.Open(labWiki).Expect(200)
	stepped.AddTOTP()
	stepped.Open(labWiki + "/vault").Expect(200)
	promote()
	f.Change("guest", forwardauth.UserChange{Groups: []string{"other"}}) // the same version again
	f.poll()
	promoted.Fetch(labWiki).Expect(401)
	promoted.Open(labWiki).Expect(403, "signed in as guest")
	stepped.Fetch(labWiki + "/vault").Expect(401)
}

func TestVerifierAgreesWithARestoreInTheSameSecond(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	f.Advance(time.Minute) // no cookie is older than the restore
	kept := f.visitor("bob")
	file := filepath.Join(t.TempDir(), "backup")
	f.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	lost := f.visitor("alice")
	Must(t, forwardauth.Restore(t.Context(), f.Config, file, true))
	f.poll()
	lost.Fetch(labWiki).Expect(401)
	kept.Fetch(labWiki).Expect(200)
}

func TestVerifierStopsWhenAFailoverLosesItsKeys(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	promote := f.Standby()
	f.Rotate(true)
	f.poll()
	lost := f.visitor("bob")
	promote()
	Must(t, f.CatchUp(t.Context()))
	if err := f.Guard.CatchUp(t.Context()); err == nil || !strings.Contains(err.Error(), "postern key export") {
		t.Errorf("the poll says: %v", err)
	}
	lost.Fetch(labWiki).Expect(503)
}

func TestVerifierAsksOncePerCookie(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	good := f.visitor("bob")
	ended := f.SignedIn("alice")
	f.Change("alice", forwardauth.UserChange{Disabled: new(true)})
	for range 3 {
		f.SignedIn("mallory")
		f.poll()
		good.Fetch(labWiki).Expect(200)
		ended.Fetch(labWiki).Expect(401)
		f.Browser().Fetch(labWiki, "Cookie", "postern_domain=forged").Expect(401)
	}
	Equal(t, "questions", f.questions.Load(), 2)
}

// Each answer brings a new mark, and the feed takes only so many.
func TestVerifierAsksManyQuestionsBetweenPolls(t *testing.T) {
	t.Parallel()
	f := newFollowed(t)
	parts := f.Parts
	login, err := parts.Sessions.FromCookie(t.Context(), f.SignedIn("bob").Cookie(f.Config.URL, "postern_login"))
	Must(t, err)
	var group sync.WaitGroup
	for range 100 {
		issued, err := parts.Sessions.SiteCookie(login, "wiki.lab.localhost", netip.Addr{}, session.MaxCookie)
		Must(t, err)
		group.Go(func() {
			Equal(t, "a write", parts.Installation.Store.Update(t.Context(), func(tx *store.Tx) error { tx.MarkChanged("someone"); return nil }), nil)
			Equal(t, "the status", f.Browser().Fetch(labWiki, "Cookie", "postern_domain="+issued.Value).StatusCode, 200)
		})
	}
	group.Wait()
	f.poll()
	Equal(t, "questions", f.questions.Load(), 100)
}

func TestVerifierGoesByTheListWithoutAVerdict(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*followed) *atomic.Bool{
		"an outage":             func(f *followed) *atomic.Bool { return &f.cut },
		"an older login server": func(f *followed) *atomic.Bool { return &f.listOnly },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFollowed(t)
			good := f.SignedIn("bob")
			ended := f.SignedIn("mallory")
			promote := f.Standby()
			lost := f.SignedIn("alice")
			promote()
			f.Change("mallory", forwardauth.UserChange{Disabled: new(true)})
			f.poll()
			fault(f).Store(true)
			good.Fetch(labWiki).Expect(200)
			ended.Fetch(labWiki).Expect(401)
			lost.Fetch(labWiki).Expect(200)
			Equal(t, "the poll works", f.Guard.CatchUp(t.Context()) == nil, f.listOnly.Load())
			good.Fetch(labWiki).Expect(200)

			fault(f).Store(false)
			f.poll()
			good.Fetch(labWiki).Expect(200)
			lost.Fetch(labWiki).Expect(401)
		})
	}
}

func TestFeedRefusesBadMarks(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	feed := "/api/revocations?nonce=1"
	for _, key := range w.Parts.Installation.Keys.Ring().Keys {
		feed += "&key=" + key.ID
	}
	w.Browser().Fetch(feed + "&mark=7.unknown").Expect(200)
	w.Browser().Fetch(feed+"&mark=x").Expect(400, "earlier answer")
	w.Browser().Fetch(feed+strings.Repeat("&mark=1.x", 65)).Expect(400, "64 marks")
}

func TestVerifierHearsThatAProviderHasLeft(t *testing.T) {
	f := newFollowed(t)
	idp := NewFakeProvider(t)
	reload := func(tweaks ...Tweak) *World {
		next := f.Replica(tweaks...)
		next.Guard = f.Guard
		f.reloaded.Store(next)
		f.poll()
		return next
	}
	b := reload(idp.As("work")).Through("work").Browser
	b.Open(labWiki).Expect(200, "hello Sam@Example.com")
	local := f.visitor("bob")
	reload()
	b.Fetch(labWiki).Expect(401)
	local.Fetch(labWiki).Expect(200)
}
