package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/integration/rig"
)

const (
	upgradeNotes     = "http://notes.lab.localhost/"
	upgradeCallback  = "https://cloud.example.com/callback"
	upgradeAppSecret = "cloud-secret-0123456789"
	upgradeSCIMToken = "a-scim-token-that-is-too-long-to-guess"
	upgradeGrace     = 2 * time.Second
)

// upgradeSite is for the servers and the verifier alike.
const upgradeSite = `
cookie_domains: [lab.localhost]
sites:
  - {host: notes.lab.localhost, allow: [group:staff], paths: [{prefix: /public, allow: [anyone]}]}
`

// upgrade is a released server with alice, an admin, and bob. This version later starts on the same store.
type upgrade struct {
	*rig.Rig
	t        *testing.T
	release  rig.Release
	postgres *rig.Postgres // nil for SQLite
	old      replica
	settings string // all but "listen"

	// url is the login host. It leads to the replica that followed names, and only verifiers connect to it.
	url      string
	followed atomic.Pointer[string]
}

// replica is a server of any version, which a test asks with no proxy between.
type replica struct {
	*setup
	address string
	url     string
}

func startRelease(t *testing.T, release rig.Release, store string) *upgrade {
	u := &upgrade{Rig: rig.New(t), t: t, release: release}
	front := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(request *httputil.ProxyRequest) {
			request.Out.URL.Scheme = "http"
			request.Out.URL.Host = *u.followed.Load()
		},
		ErrorLog: log.New(io.Discard, "", 0),
	})
	t.Cleanup(front.Close)
	u.url = "http://login.lab.localhost" + rig.Port(front.URL)
	// The webhook fails, so the outbox always has work for the background job.
	down := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	t.Cleanup(down.Close)

	u.settings = fmt.Sprintf(`url: %s
data_dir: data
outage_grace: %s
notify: {webhook: %q}
apps:
  - name: cloud
    secret: %s
    url: https://cloud.example.com
    allow: [group:staff]
    redirect_uris: [%q]
    grants: [authorization_code, refresh_token, client_credentials]
`, u.url, upgradeGrace, down.URL, upgradeAppSecret, upgradeCallback)
	if release.Format >= 2 {
		u.settings += fmt.Sprintf(`    offline: 90d
log_audit: true
providers:
  - {name: work, issuer: %q, client_id: postern, client_secret: unused, allow: [anyone], scim_token: %s}
`, down.URL, upgradeSCIMToken)
	}
	u.settings += upgradeSite
	if store == "postgres" {
		u.postgres = u.Postgres()
		u.settings += fmt.Sprintf("database: %s\nsecret: the operator's own secret\n", u.postgres.URL)
	}

	u.old = u.start(release.Program(), u.settings)
	u.old.addUsers()
	u.followed.Store(&u.old.address)
	return u
}

func (u *upgrade) start(program, settings string) replica {
	address := u.Address()
	s := &setup{Rig: u.Rig, t: u.t, login: "http://" + address, cli: []string{program}}
	s.config = u.Write(address+".yaml", "listen: "+address+"\n"+settings)
	s.postern = u.Start(address, program, "serve", "--config", s.config)
	s.postern.AwaitLog("serving", 1)
	u.t.Cleanup(func() {
		if u.t.Failed() {
			text := s.postern.Log()
			u.t.Log(program, text[max(0, len(text)-4000):])
		}
	})
	return replica{setup: s, address: address, url: u.url}
}

// startCurrent starts this version, which migrates the store.
func (u *upgrade) startCurrent() replica {
	current := u.start(rig.Postern, u.settings)
	current.admin = u.old.admin
	return current
}

// startOldVerifier starts a verifier of the release.
func (u *upgrade) startOldVerifier() replica {
	keys := u.Write("keys.pem", u.old.run("key", "export")+"\n")
	settings := fmt.Sprintf("url: %s\nverifier: {public_key: %q, follow: true, max_stale: 5s}\n", u.url, keys)
	return u.start(u.release.Program(), settings+upgradeSite)
}

// dump returns the schema and every row of the store, as sorted lines.
func (u *upgrade) dump() []string {
	var text string
	if u.postgres != nil {
		text = u.Run("", "pg_dump", u.postgres.URL)
		text = regexp.MustCompile(`(?m)^\\(un)?restrict .*$`).ReplaceAllString(text, "") // a random key in each dump
	} else {
		const script = "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).iterdump(), sep='\\n')"
		text = u.Run("", "python3", "-c", script, filepath.Join(u.Dir, "data", "postern.db"))
	}
	if !strings.Contains(text, "alice@example.com") {
		u.Fatalf("the dump lacks the users:\n%s", text)
	}
	return slices.Sorted(strings.Lines(text))
}

// asProxy does a proxy's part: the login host is one replica, which is also asked about any other host.
type asProxy struct {
	http.RoundTripper
	replica replica
}

func (p asProxy) RoundTrip(r *http.Request) (*http.Response, error) {
	asked := r.Clone(r.Context())
	asked.URL.Scheme = "http"
	asked.URL.Host = p.replica.address
	asked.Header.Set("X-Forwarded-Method", r.Method)
	asked.Header.Set("X-Forwarded-Proto", "http")
	asked.Header.Set("X-Forwarded-Host", r.URL.Host)
	asked.Header.Set("X-Forwarded-Uri", r.URL.RequestURI())
	asked.Header.Set("X-Forwarded-For", "192.0.2.1")
	if "http://"+r.URL.Host != p.replica.url {
		asked.URL.Path = "/authrequest"
		asked.URL.RawQuery = "redirect=1"
	}
	return p.RoundTripper.RoundTrip(asked)
}

// serving returns the same browser, with every request going to this replica.
func (r replica) serving(browser *rig.Client) *rig.Client {
	client := r.Client()
	client.Jar = browser.Jar
	client.Transport = asProxy{RoundTripper: client.Transport, replica: r}
	return client
}

func (r replica) post(browser *rig.Client, path string, fields url.Values) rig.Answer {
	r.Helper()
	return r.serving(browser).Send("POST", r.url+path, fields.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

// call sends JSON with a bearer token to a path of the login host, or to a site's URL.
func (r replica) call(bearer, route, body string) rig.Answer {
	r.Helper()
	method, address, _ := strings.Cut(route, " ")
	if strings.HasPrefix(address, "/") {
		address = r.url + address
	}
	return r.serving(r.Client()).Send(method, address, body, "Authorization", "Bearer "+bearer, "Content-Type", "application/json")
}

// asApp posts to an OAuth endpoint as the app cloud.
func (r replica) asApp(path string, fields url.Values) rig.Answer {
	r.Helper()
	fields.Set("client_id", "cloud")
	fields.Set("client_secret", upgradeAppSecret)
	return r.post(r.Client(), path, fields)
}

func (r replica) refresh(token string) rig.Answer {
	r.Helper()
	return r.asApp("/token", url.Values{"grant_type": {"refresh_token"}, "refresh_token": {token}})
}

func (r replica) authorize(browser *rig.Client, scope string) rig.Answer {
	r.Helper()
	query := url.Values{"response_type": {"code"}, "client_id": {"cloud"}, "redirect_uri": {upgradeCallback}, "scope": {scope}}
	return r.serving(browser).Step(r.url + "/auth?" + query.Encode())
}

// appTokens signs a browser's user in to the app cloud.
func (r replica) appTokens(browser *rig.Client, scope string) rig.Answer {
	r.Helper()
	back, err := url.Parse(r.authorize(browser, scope).Header.Get("Location"))
	r.Must(err)
	fields := url.Values{"grant_type": {"authorization_code"}, "code": {back.Query().Get("code")}, "redirect_uri": {upgradeCallback}}
	return r.expect(r.asApp("/token", fields), 200)
}

// text returns a string in an answer's JSON object.
func (r replica) text(answer rig.Answer, name string) string {
	r.Helper()
	var object map[string]any
	r.Must(json.Unmarshal([]byte(answer.Body), &object))
	value, isString := object[name].(string)
	if !isString {
		r.Fatalf("%s has no %q: %s", answer.URL, name, answer.Body)
	}
	return value
}

func (r replica) signIn(user string) *rig.Client {
	r.Helper()
	browser := r.serving(r.Client())
	r.expect(browser.SignIn(browser.Open(upgradeNotes), user), 200)
	return browser
}

// awaitVerdict waits until the replica gives a browser one status at the notes site.
func (r replica) awaitVerdict(what string, browser *rig.Client, status int) {
	r.Helper()
	client := r.serving(browser)
	r.Eventually(fmt.Sprintf("%s: status %d", what, status), func() bool { return client.Send("GET", upgradeNotes, "").Status == status })
}

// startLoad keeps the old server reading and writing. Stopping it returns the users that the server said it had made.
func (u *upgrade) startLoad(browser *rig.Client) (stop func() []string) {
	const maxRounds = 2000
	var stopped atomic.Bool
	var running sync.WaitGroup
	repeat := func(request func(client *rig.Client, round int)) {
		client := u.old.serving(browser)
		running.Go(func() {
			for round := 0; round < maxRounds && !stopped.Load(); round++ {
				request(client, round)
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	asAdmin := []string{"Authorization", "Bearer " + u.old.admin}
	for _, address := range []string{upgradeNotes, u.url + "/account", u.url + "/api/users", u.url + "/api/groups/staff"} {
		repeat(func(client *rig.Client, _ int) {
			if _, err := client.Try("GET", address, "", asAdmin...); err != nil {
				u.t.Error(err)
			}
		})
	}
	var made []string
	var anyMade atomic.Bool
	repeat(func(client *rig.Client, round int) {
		name := fmt.Sprint("load", round)
		answer, err := client.Try("PUT", u.url+"/api/users/"+name, `{"groups": ["staff"]}`, asAdmin...)
		if err != nil {
			u.t.Error(err)
		}
		if answer.Status == http.StatusCreated {
			made = append(made, name)
			anyMade.Store(true)
		}
	})
	stop = func() []string {
		stopped.Store(true)
		running.Wait()
		return made
	}
	u.t.Cleanup(func() { stop() })
	u.Eventually("the first write of the load", anyMade.Load)
	return stop
}

// attempt is a request that succeeds at a server which is in service.
type attempt func(replica) rig.Answer

// prepareAttempts gets credentials from the old server, and returns the ways to be admitted, to be issued something, or to write.
func (u *upgrade) prepareAttempts(bob *rig.Client) map[string]attempt {
	old := u.old
	alice := old.signIn("alice")
	script := old.run("token", "create", "bob", "--name", "script")
	accessToken := old.text(old.appTokens(bob, "openid"), "access_token")
	refreshToken := old.text(old.appTokens(bob, "openid"), "refresh_token")
	login := fmt.Sprintf(`{"username": "bob", "password": %q}`, rig.Password)
	apiLogin := func(r replica) rig.Answer {
		return r.serving(r.Client()).Send("POST", r.url+"/api/login", login, "Content-Type", "application/json")
	}
	shortToken := old.text(apiLogin(old), "token")
	serial := 0
	newName := func() string {
		serial++
		return fmt.Sprint("name", serial)
	}

	attempts := map[string]attempt{
		"a cookie at a site":     func(r replica) rig.Answer { return r.serving(bob).Send("GET", upgradeNotes, "") },
		"an API token at a site": func(r replica) rig.Answer { return r.call(script, "GET "+upgradeNotes, "") },
		"an X-Token at a site":   func(r replica) rig.Answer { return r.call(shortToken, "GET "+upgradeNotes, "") },
		"a public path":          func(r replica) rig.Answer { return r.serving(r.Client()).Send("GET", upgradeNotes+"public", "") },
		"a new site cookie":      func(r replica) rig.Answer { return r.serving(bob).Step(r.url + "/login?url=" + upgradeNotes) },
		"the account page":       func(r replica) rig.Answer { return r.serving(bob).Step(r.url + "/account") },
		"an admin page":          func(r replica) rig.Answer { return r.serving(alice).Step(r.url + "/admin/users") },
		"a login": func(r replica) rig.Answer {
			return r.post(r.Client(), "/login", url.Values{"username": {"bob"}, "password": {rig.Password}})
		},
		"a login by the API":  apiLogin,
		"/api/me by cookie":   func(r replica) rig.Answer { return r.serving(bob).Send("GET", r.url+"/api/me", "") },
		"/api/me by token":    func(r replica) rig.Answer { return r.call(script, "GET /api/me", "") },
		"/api/validate":       func(r replica) rig.Answer { return r.call(script, "GET /api/validate", "") },
		"/api/check":          func(r replica) rig.Answer { return r.call(script, "POST /api/check", `{"cases": [{}]}`) },
		"an app's code":       func(r replica) rig.Answer { return r.authorize(bob, "openid") },
		"/userinfo":           func(r replica) rig.Answer { return r.call(accessToken, "GET /userinfo", "") },
		"/introspect":         func(r replica) rig.Answer { return r.asApp("/introspect", url.Values{"token": {accessToken}}) },
		"an app's own token":  func(r replica) rig.Answer { return r.asApp("/token", url.Values{"grant_type": {"client_credentials"}}) },
		"a list of the admin": func(r replica) rig.Answer { return r.call(r.admin, "GET /api/sites", "") },
		"a new user":          func(r replica) rig.Answer { return r.call(r.admin, "PUT /api/users/"+newName(), "{}") },
		"a new site": func(r replica) rig.Answer {
			return r.call(r.admin, "PUT /api/sites/"+newName()+".test", `{"allow": ["anyone"]}`)
		},
		"a new API token": func(r replica) rig.Answer {
			return r.call(r.admin, "POST /api/tokens", fmt.Sprintf(`{"user": "bob", "name": %q}`, newName()))
		},
		"a service login": func(r replica) rig.Answer {
			return r.call(upgradeAppSecret, "POST /begin-auth", `{"return": {"url": "https://cloud.example.com/back", "via": "redirect"}}`)
		},
		"a refresh": func(r replica) rig.Answer {
			answer := r.refresh(refreshToken)
			if answer.Status == http.StatusOK {
				refreshToken = r.text(answer, "refresh_token")
			}
			return answer
		},
	}
	if u.release.Format >= 2 {
		attempts["a SCIM list"] = func(r replica) rig.Answer { return r.call(upgradeSCIMToken, "GET /scim/v2/Users", "") }
		attempts["a SCIM user"] = func(r replica) rig.Answer {
			return r.call(upgradeSCIMToken, "POST /scim/v2/Users", fmt.Sprintf(`{"userName": %q}`, newName()))
		}
		attempts["Envoy's check"] = func(r replica) rig.Answer {
			request, err := http.NewRequest("GET", r.login+"/ext-authz/", nil)
			r.Must(err)
			request.Host = "notes.lab.localhost"
			request.Header.Set("X-Forwarded-Proto", "http")
			request.Header.Set("X-Token", script)
			response, err := r.Client().Do(request)
			r.Must(err)
			r.Must(response.Body.Close())
			return rig.Answer{Status: response.StatusCode}
		}
	}
	return attempts
}

// succeeded takes a redirect for a success, unless it carries an OAuth error.
func succeeded(answer rig.Answer) bool {
	return answer.Status < 400 && !strings.Contains(answer.Header.Get("Location"), "error=")
}

func expectAllSucceed(r replica, when string, attempts map[string]attempt) {
	for name, try := range attempts {
		answer := try(r)
		if !succeeded(answer) {
			r.t.Errorf("%s, %s fails: %d %s", when, name, answer.Status, withoutStyle(answer.Body))
		}
	}
}

// TestUpgradeShutsOutTheRelease migrates the store under a released server that is busy.
func TestUpgradeShutsOutTheRelease(t *testing.T) {
	for _, release := range rig.Releases {
		for _, store := range []string{"sqlite", "postgres"} {
			t.Run(fmt.Sprintf("format %d on %s", release.Format, store), func(t *testing.T) {
				t.Parallel() // most of the time goes to waiting for the grace to end
				upgradeUnderLoad(t, startRelease(t, release, store))
			})
		}
	}
}

func upgradeUnderLoad(t *testing.T, u *upgrade) {
	old := u.old
	bob := old.signIn("bob")
	verifier := u.startOldVerifier()
	verifier.awaitVerdict("the verifier, before the upgrade", bob, 200)
	attempts := u.prepareAttempts(bob)
	expectAllSucceed(old, "before the upgrade", attempts)

	stopLoad := u.startLoad(old.Client())
	current := u.startCurrent()
	graceEnds := time.Now().Add(upgradeGrace)
	made := stopLoad()

	// With the new server stopped, any change to the store would be the old one's.
	current.postern.Stop(syscall.SIGTERM)
	migrated := u.dump()
	for _, try := range attempts {
		try(old)
	}
	old.post(old.Client(), "/login", url.Values{"username": {"bob"}, "password": {"a wrong guess"}})
	old.call(old.admin, "DELETE /api/users/bob", "")

	time.Sleep(time.Until(graceEnds))
	for name, try := range attempts {
		answer := try(old)
		if succeeded(answer) {
			t.Errorf("after the grace, %s succeeds: %d %s", name, answer.Status, answer.Header.Get("Location"))
		}
	}
	old.expect(old.Client().Send("GET", old.login+"/readyz", ""), 503)
	verifier.awaitVerdict("the verifier that follows the old server", bob, 503)

	old.postern.Stop(syscall.SIGTERM)
	for _, args := range [][]string{{"serve"}, {"user", "add", "late"}} {
		output, err := old.Command(u.release.Program(), append(args, "--config", old.config)...).CombinedOutput()
		if err == nil || !strings.Contains(string(output), "from a newer Postern") {
			t.Errorf("the release ran %q on a migrated store: %v, %s", args, err, output)
		}
	}
	after := u.dump()
	if !slices.Equal(after, migrated) {
		added := slices.DeleteFunc(slices.Clone(after), func(line string) bool { return slices.Contains(migrated, line) })
		t.Errorf("the old server wrote: %d lines became %d, of which these are new:\n%s", len(migrated), len(after), added)
	}

	current = u.startCurrent()
	expectAllSucceed(current, "after the upgrade", attempts)
	for _, name := range made {
		current.api("GET /api/users/"+name, "")
	}

	u.followed.Store(&current.address)
	verifier.awaitVerdict("the old verifier, with a cookie of the old server", bob, 200)
	alice := current.signIn("alice")
	verifier.awaitVerdict("the old verifier, with a cookie of the new server", alice, 200)
	current.api("POST /api/users/bob", `{"disabled": true}`)
	verifier.awaitVerdict("the old verifier, after a revocation at the new server", bob, 401)
	verifier.awaitVerdict("the old verifier, for someone else", alice, 200)
}

// TestExamplesOfTheRelease runs this version with the config, and behind the proxy, that a user copied from each release.
func TestExamplesOfTheRelease(t *testing.T) {
	for _, release := range rig.Releases {
		for name, start := range setups {
			if !wanted(name) {
				continue
			}
			t.Run(name+" of "+release.Commit, func(t *testing.T) {
				s := startSetup(t, func(s *setup, front, application string, more settings) {
					s.Commit = release.Commit
					start(s, front, application, more)
				}, nil)
				bob := s.signedIn("bob")
				s.equal("who came", s.seen(bob.Send("GET", s.notes+"/", "", "Remote-User", "alice")).Header.Get("Remote-User"), "bob")
				s.seen(s.Client().Send("GET", s.app+"/public", ""))
				s.expect(bob.Send("GET", s.app+"/admin", ""), 403)
				s.api("POST /api/users/bob", `{"disabled": true}`)
				s.expect(bob.Send("GET", s.app+"/", ""), 401)
			})
		}
	}
}
