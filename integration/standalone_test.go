package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/postern/postern/integration/rig"
)

// steadyTraffic fails the test for each request of a signed-in client that is not answered with 200.
func (s *setup) steadyTraffic(client *rig.Client) (stop func() int64) {
	request := func() {
		answer, err := client.Try("GET", s.app+"/", "")
		// When Caddy hands its socket over, it resets a connection that it had not
		// yet read from, with or without Postern. A browser tries again.
		if s.cli[0] == rig.CaddyModule && (errors.Is(err, syscall.ECONNRESET) || errors.Is(err, io.EOF)) {
			answer, err = client.Try("GET", s.app+"/", "")
		}
		if err != nil || answer.Status != 200 {
			s.t.Errorf("a request was dropped: %d %v", answer.Status, err)
		}
	}
	return s.load(request, request, request)
}

func TestSIGHUPDropsNothing(t *testing.T) {
	var metrics string
	s := newSetup(t, "nginx", func(s *setup) (string, string) {
		metrics = s.Address()
		return "metrics_listen: " + metrics + "\n", ""
	})
	bob, original := s.signedIn("bob"), s.Read(s.config)
	stop := s.steadyTraffic(bob)
	reload := func(config, awaited string, times int) {
		s.Write("postern.yaml", config)
		s.Must(s.postern.Process.Signal(syscall.SIGHUP))
		s.postern.AwaitLog(awaited, times)
	}
	for i := range 10 {
		reload(strings.Replace(original, "role:admin", "user:bob", 1), `"reloaded"`, i+1)
	}
	s.seen(bob.Open(s.app + "/admin"))
	reload(original+"sesion: {}\n", "the old config keeps running", 1)
	s.seen(bob.Open(s.app + "/admin"))
	s.equal("requests were made meanwhile", stop() > 0, true)
	s.expect(s.Client().Send("GET", "http://"+metrics+"/metrics", ""), 200, `postern_decisions_total{outcome="allowed"}`, "go_goroutines")

	s.postern.Stop(syscall.SIGTERM)
	s.equal("the exit code of a graceful stop", s.postern.ProcessState.ExitCode(), 0)
}

func TestReloadNeverFallsBackToTheTrial(t *testing.T) {
	s := direct(t, "")
	s.postern.Stop(syscall.SIGTERM)
	s.postern = s.Start(hostOf(s.login), rig.Postern, "serve")
	s.postern.AwaitLog("serving", 1)
	s.Must(os.Remove(s.config))
	s.Must(s.postern.Process.Signal(syscall.SIGHUP))
	s.postern.AwaitLog("the config file is gone", 1)
}

func TestUnixSocket(t *testing.T) {
	s := &setup{Rig: rig.New(t), t: t, cli: []string{rig.Postern}}
	front, socket := s.Address(), filepath.Join(s.Dir, "postern.sock")
	s.at("https", "example.com", front)
	s.config = s.Write("postern.yaml", s.Example("postern.yaml.example",
		"https://login.example.com", s.login, "127.0.0.1:9090", "unix:postern.sock", `[127.0.0.1, "::1"]`, "[]"))
	s.addUsers()
	s.Start(socket, rig.Postern, "serve", "--config", s.config).Stop(syscall.SIGKILL) // leaves its socket behind
	s.Start(socket, rig.Postern, "serve", "--config", s.config)
	s.startNginx(front, "unix:"+socket, startEcho(t))
	s.signedIn("bob")
	s.equal("postern health", s.run("health"), "ready")
}

func TestOriginalHeadersThroughNginx(t *testing.T) {
	s := &setup{Rig: rig.New(t), t: t}
	front := s.Address()
	s.at("https", "example.com", front)
	back := s.startStandalone(func(*setup) (string, string) { return "request_headers: original\n", "" })
	s.addUsers()
	s.Nginx(front, s.NginxExample(front, back, startEcho(t), `X-Original-Method ""`, "X-Original-Method $request_method",
		`X-Original-URL ""`, "X-Original-URL $scheme://$postern_host$request_uri"))
	bob := s.signedIn("bob")
	s.expect(s.Client().Send("GET", s.app+"/", "", "X-Forwarded-Uri", "/public", "X-Original-URL", s.app+"/public", "X-Original-URI", "/public"), 401)
	s.equal("the application's X-Real-IP", s.seen(bob.Send("GET", s.app+"/", "", "X-Real-IP", "10.1.1.1")).Header.Get("X-Real-IP"), "127.0.0.1")
}

// The examples as they are, though Postern reads the family that they do not speak.
func TestNoExampleBelievesAClientsOriginalHeaders(t *testing.T) {
	const app = "{name: %s, secret: a-long-secret-for-%[1]s, redirect_uris: ['https://app.example.com/back'], allow: ['network:%[2]s']}"
	original := func(*setup) (string, string) {
		return "request_headers: original\napps: [" + fmt.Sprintf(app, "office", "10.0.0.0/8") + ", " + fmt.Sprintf(app, "here", "127.0.0.9/32") + "]\n", ""
	}
	for _, name := range []string{"nginx", "caddy forward_auth"} {
		t.Run(name, func(t *testing.T) {
			s := newSetup(t, name, original)
			bob := s.ClientAt("127.0.0.9")
			s.expect(bob.SignIn(bob.Open(s.login+"/login"), "bob"), 200, "Your sites")
			for app, admitted := range map[string]bool{"office": false, "here": true} {
				answer := bob.Send("GET", s.login+"/auth?response_type=code&scope=openid&redirect_uri=https://app.example.com/back&client_id="+app, "", "X-Real-IP", "10.1.1.1")
				s.equal("a code for "+app, strings.Contains(answer.Header.Get("Location"), "code="), admitted)
			}
			s.expect(bob.Send("GET", s.app+"/admin", "", "X-Original-URL", s.app+"/public", "X-Original-Method", "GET"), 403)
			s.expect(bob.Send("GET", s.app+"/admin", "", "X-Original-URI", "/public", "X-Original-Method", "GET"), 403)
		})
	}
}

func TestVerifierBesideTheApplication(t *testing.T) {
	s := &setup{Rig: rig.New(t), t: t}
	front, back, beside := s.Address(), s.Address(), s.Address()
	s.at("http", "lab.localhost", front)
	shared := fmt.Sprintf("url: %s\ncookie_domains: [lab.localhost]\nsites: [{host: '*.lab.localhost', allow: [group:staff]}]\n", s.login)
	s.cli, s.config = []string{rig.Postern}, s.Write("postern.yaml", shared+"listen: "+front)
	s.addUsers()
	s.Start(front, rig.Postern, "serve", "--config", s.config)
	s.Write("keys.pem", s.run("key", "export"))

	// One verifier of each kind, and each in a directory where it has written nothing.
	application, module := startEcho(t), "http://module.lab.localhost"+rig.Port(beside)
	empty := rig.New(t)
	empty.Start(back, rig.Postern, "serve", "--config", s.Write("verifier.yaml", shared+"data_dir: "+empty.Dir+"/data\nverifier: {public_key: keys.pem, follow: true}\nlisten: "+back))
	s.Start(beside, rig.CaddyModule, "run", "--config", s.Write("Caddyfile", fmt.Sprintf(`{
		admin off
		default_bind 127.0.0.1
		postern {
			url %s
			data_dir %s/data
			cookie_domains lab.localhost
			verifier {
				public_key keys.pem
				follow
			}
		}
	}
	%s {
		postern {
			allow group:staff
		}
		reverse_proxy %s
	}
	http://app.lab.localhost%s {
		forward_auth %s {
			uri /authrequest?redirect=1
			copy_headers Remote-User
		}
		reverse_proxy %[4]s
	}`, s.login, empty.Dir, module, application, rig.Port(beside), back)))
	sites := []string{module + "/", "http://app.lab.localhost" + rig.Port(beside) + "/"}

	bob := s.Client()
	bob.SignIn(bob.Open(sites[0]), "bob")
	for _, site := range sites {
		s.Eventually("the first list", func() bool { return bob.Send("GET", site, "").Status != 503 })
		s.equal("who came", s.seen(bob.Send("GET", site, "")).Header.Get("Remote-User"), "bob")
	}
	s.run("user", "logout", "bob")
	for _, site := range sites {
		s.Eventually("the logout", func() bool { return bob.Send("GET", site, "").Status == 401 })
	}
	_, err := os.Stat(filepath.Join(empty.Dir, "data"))
	s.equal("no data_dir was made", os.IsNotExist(err), true)
}

// storedUsers lists every user's name.
func (s *setup) storedUsers() map[string]bool {
	var users []struct{ Name string }
	s.Must(json.Unmarshal([]byte(s.run("user", "list", "--json")), &users))
	names := map[string]bool{}
	for _, user := range users {
		names[user.Name] = true
	}
	return names
}

// writer returns a step that creates a user, and the names of those acknowledged.
func (s *setup) writer() (step func(), acknowledged *sync.Map, count *atomic.Int64) {
	var next atomic.Int64
	client, acknowledged, count := s.Client(), new(sync.Map), new(atomic.Int64)
	return func() {
		name := fmt.Sprint("user", next.Add(1))
		if answer, _ := client.Try("PUT", s.login+"/api/users/"+name, "{}", "X-Token", s.admin); answer.Status == 201 {
			acknowledged.Store(name, true)
			count.Add(1)
		}
	}, acknowledged, count
}

func (s *setup) lostWrites(acknowledged *sync.Map) (lost int) {
	stored := s.storedUsers()
	for name := range acknowledged.Range {
		if !stored[name.(string)] {
			lost++
		}
	}
	return lost
}

func TestAcknowledgedWritesSurviveKill(t *testing.T) {
	s := direct(t, "")
	write, acknowledged, count := s.writer()
	stop := s.load(write, write, write)
	for round := range int64(4) {
		s.Eventually("more writes", func() bool { return count.Load() > 50*(round+1) })
		s.run("backup", fmt.Sprint("backup", round)) // while serving
		s.postern.Stop(syscall.SIGKILL)
		s.serve()
	}
	stop()
	s.equal("lost writes", s.lostWrites(acknowledged), 0)
}

// TestFullDisk caps the size of the server's files, which fails writes as a full disk does.
func TestFullDisk(t *testing.T) {
	s := direct(t, "sites: [{host: a.test, allow: [signed-in]}]")
	s.postern.Stop(syscall.SIGTERM)
	s.postern = s.Start(hostOf(s.login), "sh", "-c", `trap '' XFSZ; ulimit -f 2000; exec "$0" serve --config "$1"`, rig.Postern, s.config)
	write, acknowledged, count := s.writer()
	for before := int64(-1); count.Load() > before && before < 5000; write() {
		before = count.Load()
	}
	s.expect(s.Client().Send("PUT", s.login+"/api/users/late", "{}", "X-Token", s.admin), 503, `"id"`)
	s.equal("the log names the cause", regexp.MustCompile(`disk (is full|I/O error)`).MatchString(s.postern.Log()), true)
	s.expect(s.Client().Send("GET", s.login+"/readyz", ""), 503, "disk is full")
	s.equal("requests are still judged", s.ask("X-Token", s.admin).Status, 200)
	s.postern.Stop(syscall.SIGKILL)

	s.serve()
	s.api("PUT /api/users/late", "{}")
	s.equal("writes before the disk filled", count.Load() > 0, true)
	s.equal("lost writes", s.lostWrites(acknowledged), 0)
}

// ask calls /authrequest on the server of direct, about a.test.
func (s *setup) ask(headers ...string) rig.Answer {
	return s.Client().Send("GET", s.login+"/authrequest", "", append(headers,
		"X-Forwarded-Method", "GET", "X-Forwarded-Proto", "http", "X-Forwarded-Host", "a.test", "X-Forwarded-Uri", "/")...)
}

func TestRushOfLoginsStaysInMemory(t *testing.T) {
	s := direct(t, "sites: [{host: a.test, allow: [signed-in]}]")
	var signedIn, finished atomic.Int32
	for range 200 {
		client := s.Client()
		go func() {
			defer finished.Add(1)
			fields := url.Values{"username": {"bob"}, "password": {rig.Password}}.Encode()
			if answer, _ := client.Try("POST", s.login+"/login", fields, "Content-Type", "application/x-www-form-urlencoded"); answer.Status == 303 {
				signedIn.Add(1)
			}
		}()
	}
	answered := 0
	s.Eventually("the logins", func() bool {
		s.expect(s.ask("X-Token", s.admin, "Connection", "close"), 200)
		answered++
		return finished.Load() == 200
	})
	peak, err := strconv.Atoi(regexp.MustCompile(`VmHWM:\s+(\d+)`).FindStringSubmatch(s.Read(fmt.Sprintf("/proc/%d/status", s.postern.Process.Pid)))[1])
	s.Must(err)
	t.Logf("%d logins, %d checks meanwhile, at most %d MB resident", signedIn.Load(), answered, peak>>10)
	if peak > 512<<10 || signedIn.Load() < 100 || answered < 10 {
		t.Error("the rush took too much memory, or starved logins or checks")
	}
}
