// Package integration tests the built programs behind real proxies, in a real
// browser and on a real database. Run it with integration/test.sh.
package integration

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/postern/postern/integration/rig"
)

// demoApplication is the line of Caddyfile.example that a user replaces.
const demoApplication = `respond "Hello, {http.auth.user.id}. Postern let you in. Sign out at http://login.localhost:8080/logout"`

var withTraefik = flag.Bool("traefik", false, "also test behind Traefik")

// The hosts that each set-up guards beside its example's own.
const (
	notesHost    = "notes.other.test"
	unlistedHost = "unlisted.other.test"
)

// setup is one way to run Postern, made from the shipped examples.
type setup struct {
	*rig.Rig
	t *testing.T
	// The addresses that a browser uses.
	login, app, notes, unlisted string

	postern *rig.Process // the standalone server, or the Caddy that holds the module
	cli     []string
	config  string
	// inProcess says that no proxy stands between Postern and the application.
	inProcess bool
	admin     string // an API token
	// redirectsAll says that the proxy turns every 401 into a redirect to the login host.
	redirectsAll bool
	// behindTunnel is the address of the proxy, if a tunnel stands before it.
	behindTunnel string
}

// settings returns more settings for Postern, given its URL.
type settings func(s *setup) (yaml, caddyfile string)

// recipe starts a proxy at front, and Postern, to guard an application.
type recipe func(s *setup, front, application string, more settings)

// setups are the main ones, which Chromium visits too. Others join the contract by addToContract.
var setups = map[string]recipe{
	"nginx": func(s *setup, front, application string, more settings) {
		s.startNginx(front, s.startStandalone(more), application)
	},
	"caddy forward_auth": func(s *setup, front, application string, more settings) {
		s.startStockCaddy(front, s.startStandalone(more), application)
	},
	"traefik": func(s *setup, front, application string, more settings) {
		s.Traefik(front, s.traefikFile("traefik.yml.example", s.startStandalone(more), application))
	},
	"caddy module": func(s *setup, front, application string, more settings) {
		s.at("http", "localhost", front)
		s.inProcess = true
		s.startModule(front, more, fmt.Sprintf("%s, %s {\npostern\nreverse_proxy %s\n}\n", s.notes, s.unlisted, application),
			demoApplication, "reverse_proxy "+application, ":8080", rig.Port(front))
	},
	"nginx asking the caddy module": func(s *setup, front, application string, more settings) {
		back := s.Address()
		s.startModule(back, more, "", "url http://login.localhost:8080", "url "+s.login,
			"http://login.localhost:8080", "http://"+rig.Port(back), "http://app.localhost:8080", "http://app.example.com"+rig.Port(s.Address()))
		s.startNginx(front, back, application)
	},
}

// wanted leaves out the set-ups that are named for Traefik, unless they were asked for.
func wanted(name string) bool { return *withTraefik || !strings.HasPrefix(name, "traefik") }

// everySetup runs a test against each of setups.
func everySetup(t *testing.T, more settings, test func(*testing.T, *setup)) {
	for name := range setups {
		if wanted(name) {
			t.Run(name, func(t *testing.T) { test(t, newSetup(t, name, more)) })
		}
	}
}

// newSetup starts a set-up with alice, an admin, and bob, both staff. Its notes site is in the store.
func newSetup(t *testing.T, name string, more settings) *setup {
	return startSetup(t, setups[name], more)
}

func startSetup(t *testing.T, start recipe, more settings) *setup {
	s := &setup{Rig: rig.New(t), t: t}
	front := s.Address()
	s.at("https", "example.com", front)
	if more == nil {
		more = func(*setup) (string, string) { return "", "" }
	}
	start(s, front, startEcho(t), more)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(s.postern.Log())
		}
	})
	s.addUsers()
	s.api("PUT /api/sites/"+notesHost, `{"allow": ["group:staff"], "preflight": true, "paths": [{"prefix": "/office", "allow": ["network:10.0.0.0/8"]}]}`)
	return s
}

func (s *setup) at(scheme, domain, front string) {
	address := func(host string) string { return scheme + "://" + host + rig.Port(front) }
	s.login, s.app, s.notes, s.unlisted = address("login."+domain), address("app."+domain), address(notesHost), address(unlistedHost)
}

func (s *setup) addUsers() {
	s.run("user", "add", "alice", "--role", "admin", "--group", "staff", "--email", "alice@example.com", "--password-stdin")
	s.run("user", "add", "bob", "--group", "staff", "--password-stdin")
	s.admin = s.run("token", "create", "alice", "--name", "tests")
}

// startStandalone returns the address on which it listens.
func (s *setup) startStandalone(more settings, replacements ...string) string {
	listen := s.Address()
	yaml, _ := more(s)
	s.config = s.Write("postern.yaml", s.Example("postern.yaml.example", append(replacements, "https://login.example.com", s.login, "127.0.0.1:9090", listen)...)+yaml)
	s.cli, s.postern = []string{rig.Postern}, s.Start(listen, rig.Postern, "serve", "--config", s.config)
	s.postern.AwaitLog("serving", 1)
	return listen
}

func (s *setup) startModule(listen string, more settings, blocks string, replacements ...string) {
	_, options := more(s)
	s.runModule(listen, s.Example("Caddyfile.example", append(replacements, "data_dir postern-data", "data_dir postern-data\n"+options)...)+blocks)
}

func (s *setup) runModule(listen, caddyfile string) {
	s.config = s.Write("Caddyfile", caddyfile)
	s.cli, s.postern = []string{rig.CaddyModule, "postern"}, s.Start(listen, rig.CaddyModule, "run", "--config", s.config)
	s.postern.AwaitLog("serving initial configuration", 1)
}

func (s *setup) startNginx(front, postern, application string) {
	s.Nginx(front, s.NginxExample(front, postern, application, "server_name app.example.com", "server_name app.example.com "+notesHost+" "+unlistedHost))
}

func (s *setup) startStockCaddy(front, postern, application string, edits ...string) {
	example := s.Example("Caddyfile.forward_auth.example", append(edits, "127.0.0.1:9090", postern, "127.0.0.1:3000", application,
		"https://login.example.com", s.login, "https://app.example.com", s.app+", "+s.notes+", "+s.unlisted)...)
	options := "{\nadmin off\nlocal_certs\nskip_install_trust\nauto_https disable_redirects\ndefault_bind 127.0.0.1\n}\n"
	caddy := s.Start(front, "caddy", "run", "--config", s.Write("Caddyfile", options+example))
	caddy.AwaitLog("certificate obtained successfully", 4)
	for _, address := range []string{s.login, s.app, s.notes, s.unlisted} {
		s.Eventually("a certificate", func() bool { _, err := s.Client().Try("GET", address, ""); return err == nil })
	}
}

// traefikFile returns a shipped file for these addresses.
func (s *setup) traefikFile(file, postern, application string) string {
	return s.Example(file, "127.0.0.1:9090", postern, "127.0.0.1:3000", application,
		"Host(`app.example.com`)", "(Host(`app.example.com`) || Host(`"+notesHost+"`) || Host(`"+unlistedHost+"`))")
}

// run runs a Postern command, with the test password on its input.
func (s *setup) run(args ...string) string {
	s.Helper()
	return s.Run(rig.Password, s.cli[0], append(append(s.cli[1:len(s.cli):len(s.cli)], args...), "--config", s.config)...)
}

// api calls the admin API, which must succeed.
func (s *setup) api(route, body string) rig.Answer {
	s.Helper()
	method, path, _ := strings.Cut(route, " ")
	answer := s.Client().Send(method, s.login+path, body, "Authorization", "Bearer "+s.admin)
	if answer.Status >= 300 {
		s.Fatalf("%s: %d %s", route, answer.Status, answer.Body)
	}
	return answer
}

// signedIn returns a client that holds the cookies of both sites.
func (s *setup) signedIn(user string) *rig.Client {
	s.Helper()
	client := s.Client()
	s.seen(client.SignIn(client.Open(s.app+"/"), user))
	client.Open(s.notes + "/")
	return client
}

// echo is a request as the application saw it.
type echo struct {
	Method, URI, Body string
	Header            http.Header
}

// startEcho returns the address of an application that answers with the request.
func startEcho(t *testing.T) string {
	mux := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/socket" {
			websocket.Handler(func(socket *websocket.Conn) {
				_, _ = io.Copy(socket, io.MultiReader(strings.NewReader(r.Header.Get("Remote-User")), socket))
			}).ServeHTTP(w, r)
			return
		}
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Content-Type", "text/plain")
		_ = json.NewEncoder(w).Encode(echo{r.Method, r.RequestURI, string(body), r.Header})
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// seen returns what the application saw, and fails if the request did not reach it.
func (s *setup) seen(answer rig.Answer) (got echo) {
	s.Helper()
	if answer.Status != http.StatusOK || json.Unmarshal([]byte(answer.Body), &got) != nil {
		s.Fatalf("%s did not reach the application: %d %s", answer.URL, answer.Status, withoutStyle(answer.Body))
	}
	return got
}

func withoutStyle(page string) string { return page[strings.LastIndex(page, "</style>")+1:] }

// expect checks an answer's status, and that its body holds some texts.
func (s *setup) expect(answer rig.Answer, status int, texts ...string) rig.Answer {
	s.Helper()
	matches := answer.Status == status
	if s.redirectsAll && status == http.StatusUnauthorized {
		matches = answer.Status == http.StatusFound && strings.HasPrefix(answer.Header.Get("Location"), s.login+"/login?")
	}
	for _, text := range texts {
		matches = matches && strings.Contains(answer.Body, text)
	}
	if !matches {
		s.t.Errorf("%s: want %d with %q, got %d %s", answer.URL, status, texts, answer.Status, withoutStyle(answer.Body))
	}
	return answer
}

func (s *setup) equal(what string, got, want any) {
	s.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.t.Errorf("%s: got %q, want %q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}
