package integration

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/net/webdav"

	"github.com/postern/postern/integration/rig"
)

// behindNginx guards an application that asks for Basic, and returns its URL with a user and a password.
func behindNginx(t *testing.T, application func(*setup) http.Handler) (s *setup, as func(password string) string) {
	s = startSetup(t, func(s *setup, front, _ string, more settings) {
		server := httptest.NewServer(application(s))
		t.Cleanup(server.Close)
		s.startNginx(front, s.startStandalone(more), server.Listener.Addr().String())
	}, nil)
	s.api("POST /api/sites/"+notesHost, `{"basic": true}`)
	return s, func(password string) string {
		return "https://kim:" + strings.ReplaceAll(password, " ", "%20") + "@" + hostOf(s.notes)
	}
}

func TestGitThroughNginx(t *testing.T) {
	program, err := exec.LookPath("git")
	if err != nil {
		t.Fatal(err)
	}
	s, as := behindNginx(t, func(s *setup) http.Handler {
		return &cgi.Handler{Path: program, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + s.Dir, "GIT_HTTP_EXPORT_ALL=1"}}
	})
	git := func(args ...string) (string, error) {
		command := s.Command(program, append([]string{
			"-c", "http.sslVerify=false", "-c", "http.proxy=", "-c", "http.curloptResolve=" + hostOf(s.notes) + ":127.0.0.1",
			"-c", "user.name=bob", "-c", "user.email=bob@example.com",
		}, args...)...)
		command.Env = append(command.Env, "GIT_TERMINAL_PROMPT=0", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1", "LC_ALL=C")
		output, err := command.CombinedOutput()
		return string(output), err
	}
	remote, output := as(s.run("token", "create", "bob", "--name", "git"))+"/r.git", ""
	for _, args := range [][]string{
		{"init", "--bare", "r.git"}, {"-C", "r.git", "config", "http.receivepack", "true"},
		{"clone", remote, "work"}, {"-C", "work", "commit", "--allow-empty", "-m", "First"}, {"-C", "work", "push", "origin", "HEAD:refs/heads/pushed"},
		{"ls-remote", remote},
	} {
		if output, err = git(args...); err != nil {
			t.Fatalf("git %q: %v\n%s", args, err, output)
		}
	}
	s.equal("the branch is listed", strings.Contains(output, "refs/heads/pushed"), true)
	for _, wrong := range []string{as("pst_unknown"), strings.Replace(as(rig.Password), "kim", "bob", 1)} {
		if output, err := git("ls-remote", wrong+"/r.git"); err == nil || !strings.Contains(output, "Authentication failed") {
			t.Errorf("%s: %v\n%s", wrong, err, output)
		}
	}
}

// With --anyauth, curl does as WebDAV clients do: it sends nothing until it is asked.
func TestWebDAVThroughNginx(t *testing.T) {
	s, as := behindNginx(t, func(*setup) http.Handler {
		return &webdav.Handler{FileSystem: webdav.NewMemFS(), LockSystem: webdav.NewMemLS()}
	})
	curl := func(args ...string) string {
		return s.Run("", "curl", append([]string{"-q", "-sSfk", "--anyauth", "--noproxy", "*", "--resolve", hostOf(s.notes) + ":127.0.0.1"}, args...)...)
	}
	root := as(s.admin)
	curl("-X", "MKCOL", root+"/notes/")
	curl("-T", s.Write("todo.txt", "buy milk"), root+"/notes/")
	s.equal("the file is listed", strings.Contains(curl("-X", "PROPFIND", "-H", "Depth: 1", "-H", "Accept: text/html", root+"/notes/"), "todo.txt"), true)
	s.equal("the file", curl(root+"/notes/todo.txt"), "buy milk")
}

// withSample is each example with the lines that its comment gives for X-WEBAUTH-USER.
var withSample = map[string]recipe{
	"nginx": func(s *setup, front, application string, more settings) {
		s.Nginx(front, s.NginxExample(front, s.startStandalone(more), application, "app.example.com", notesHost,
			"# auth_request_set", "auth_request_set", "# proxy_set_header", "proxy_set_header"))
	},
	"caddy forward_auth": func(s *setup, front, application string, more settings) {
		certificate, key := s.Certificate()
		secured := " {\ntls " + certificate + " " + key
		example := s.Example("Caddyfile.forward_auth.example", "127.0.0.1:9090", s.startStandalone(more), "127.0.0.1:3000", application,
			"https://login.example.com {", s.login+secured, "https://app.example.com {", s.notes+secured,
			"# request_header", "request_header", "# @hides", "@hides", "# respond", "respond", "# copy_headers", "copy_headers")
		options := "{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\n}\n"
		s.Start(front, "caddy", "run", "--config", s.Write("Caddyfile", options+example))
	},
	"traefik": func(s *setup, front, application string, more settings) {
		example := s.Example("traefik.yml.example", "127.0.0.1:9090", s.startStandalone(more), "127.0.0.1:3000", application,
			"app.example.com", notesHost, "X-Postern-Token)$", "X-Postern-Token|X.WEBAUTH.USER)$")
		s.Traefik(front, example)
	},
	"caddy module": setups["caddy module"],
}

func TestASitesOwnHeader(t *testing.T) {
	for name, start := range withSample {
		if !wanted(name) {
			continue
		}
		t.Run(name, func(t *testing.T) {
			s := startSetup(t, start, nil)
			s.api("POST /api/sites/"+notesHost, `{"allow": ["anyone"], "assertion": true, "headers": {"X-WEBAUTH-USER": "user"}}`)
			forged := []string{"X-WEBAUTH-USER", "forged", "x-webauth-user", "forged", "X_WEBAUTH_USER", "forged", "X.Webauth-User", "forged"}
			basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("kim:"+s.admin))
			for user, authorization := range map[string]string{"": "Basic YTpi", "alice": basic} {
				answer := s.Client().Send("GET", s.notes+"/", "", append(forged, "Authorization", authorization)...)
				got := s.seen(answer).Header
				s.equal("who came", got.Get("X-Webauth-User"), user)
				if strings.Contains(answer.Body, "forged") {
					t.Errorf("the application saw %s", answer.Body)
				}
				s.equal("it got Authorization", got.Get("Authorization") == authorization, user == "" || !s.inProcess)
			}
			if answer := s.Client().Send("GET", s.notes+"/", "", "Authorization", basic, "Connection", "keep-alive, X-Webauth-User"); answer.Status != 400 {
				s.equal("despite Connection", s.seen(answer).Header.Get("X-Webauth-User"), "alice")
			}

			// The largest answer that Postern gives must pass the proxy at its defaults.
			groups := make([]string, 800)
			for i := range groups {
				groups[i] = fmt.Sprintf(`"g%03d"`, i)
			}
			s.api("POST /api/users/bob", `{"groups": [`+strings.Join(groups, ",")+`]}`)
			got := s.seen(s.Client().Send("GET", s.notes+"/", "", "X-Postern-Token", s.run("token", "create", "bob", "--name", "large"))).Header
			s.equal("the answer is large", len(got.Get("Remote-Assertion")+got.Get("Remote-Groups")) > 3600, true)
		})
	}
}
