package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/integration/rig"
)

// module starts Caddyfile.example with its admin endpoint on, and more site blocks.
// Those may say PORT for the port.
func module(t *testing.T, options, blocks string) (s *setup, admin string) {
	s = &setup{Rig: rig.New(t), t: t}
	front, admin := s.Address(), s.Address()
	s.at("http", "localhost", front)
	fill := strings.NewReplacer(":PORT", rig.Port(front)).Replace
	s.startModule(front, func(*setup) (string, string) { return "", fill(options) }, fill(blocks), "admin off\n", "admin "+admin+"\n",
		demoApplication, "reverse_proxy "+startEcho(t), ":8080", rig.Port(front))
	s.addUsers()
	return s, admin
}

func TestCaddyReloadDropsNothing(t *testing.T) {
	s, admin := module(t, "", "")
	bob, original := s.signedIn("bob"), s.Read(s.config)
	stop := s.steadyTraffic(bob)
	reload := func(config string) error {
		return s.Command(rig.CaddyModule, "reload", "--force", "--config", s.Write("Caddyfile", config), "--address", admin).Run()
	}
	for range 8 {
		s.Must(reload(strings.Replace(original, "allow role:admin", "allow user:bob", 1)))
	}
	s.seen(bob.Open(s.app + "/admin"))
	s.expect(s.Client().Send("GET", "http://"+admin+"/metrics", ""), 200, `postern_decisions_total{outcome="allowed"}`)
	// This one is refused only when it starts: the host has rules twice.
	s.equal("a bad config is refused", reload(strings.Replace(original, "data_dir", "site app.localhost {\nallow anyone\n}\ndata_dir", 1)) != nil, true)
	s.seen(bob.Open(s.app + "/admin"))
	s.equal("requests were made meanwhile", stop() > 0, true)
}

func TestCaddyValidateTouchesNothing(t *testing.T) {
	s, _ := module(t, "", "")
	bob := s.signedIn("bob")
	s.Run("", rig.CaddyModule, "validate", "--config", s.config)
	s.Run("", rig.CaddyModule, "validate", "--config", s.Write("Caddyfile.other", strings.Replace(s.Read(s.config), "postern-data", "untouched", 1)))
	_, err := os.Stat(filepath.Join(s.Dir, "untouched"))
	s.equal("no data_dir was made", os.IsNotExist(err), true)
	s.seen(bob.Open(s.app + "/"))
	s.equal("explain sees the directive's rules", strings.Contains(s.run("explain", "--user", "alice", s.app+"/admin"), "rule: role:admin"), true)
}

func TestCaddyJSON(t *testing.T) {
	s := &setup{Rig: rig.New(t), t: t, cli: []string{rig.CaddyModule, "postern"}}
	front := s.Address()
	s.at("http", "localhost", front)
	t.Setenv("LOGIN_URL", s.login)
	s.config = s.Write("caddy.json", fmt.Sprintf(`{"admin": {"disabled": true}, "apps": {
		"postern": {"url": "{env.LOGIN_URL}", "session": {"lifetime": "1d"}},
		"http": {"servers": {"main": {"listen": [%q], "automatic_https": {"disable": true}, "routes": [
			{"match": [{"host": ["login.localhost"]}], "handle": [{"handler": "postern_portal"}]},
			{"match": [{"host": ["app.localhost"]}], "handle": [{"handler": "postern", "allow": ["group:staff"]},
				{"handler": "static_response", "body": "{http.auth.user.id} {http.auth.user.email} {http.auth.user.groups} {http.auth.user.roles}"}]}]}}}}}`, front))
	s.addUsers()
	s.Start(front, rig.CaddyModule, "run", "--config", s.config)
	alice := s.Client()
	s.expect(alice.SignIn(alice.Open(s.app+"/"), "alice"), 200, "alice alice@example.com staff admin")
}

func TestCaddyJudgesThePublicAddress(t *testing.T) {
	other := rig.New(t).Address()
	s, _ := module(t, "site open.localhost {\nallow anyone\n}", `http://tools.localhost:PORT {
		log
		handle_path /public/* {
			respond public
		}
		handle_path /wiki/* {
			postern {
				allow signed-in
				query_token
				path /public {
					allow anyone
				}
			}
			respond "{uri}"
		}
	}
	http://`+rig.Port(other)+` {
		postern {
			host closed.localhost
			allow role:admin
		}
		respond closed
	}`)
	tools := strings.Replace(s.app, "app.", "tools.", 1)
	s.expect(s.Client().Send("GET", tools+"/wiki/public", ""), 401)
	s.equal("after the login", s.signedIn("bob").Open(tools+"/wiki/page?a=1").URL, tools+"/wiki/page?a=1")
	s.postern.AwaitLog(`"user_id":"bob"`, 1)
	s.equal("without its token", s.Client().Send("GET", tools+"/wiki/hook?a=1&postern_token="+s.admin, "").Body, "/hook?a=1")
	s.expect(s.Client().Send("GET", "http://open.localhost"+rig.Port(other), ""), 403)
	s.expect(s.Client().Send("GET", "http://closed.localhost"+rig.Port(other), "", "X-Token", s.admin), 200, "closed")
}

// TestProviderBehindTheSameCaddy starts although its provider cannot answer before it has.
func TestProviderBehindTheSameCaddy(t *testing.T) {
	upstream := rig.New(t).Address()
	s, _ := module(t, "provider hq {\nissuer http://hq.localhost:PORT\nclient_id lab\nclient_secret a-secret-for-the-lab\nallow group:staff\n}",
		"http://hq.localhost:PORT {\nreverse_proxy "+upstream+"\n}")
	s.expect(s.Client().Open(s.login+"/login/hq"), 502)
	config := s.Write("hq.yaml", fmt.Sprintf("url: %s\nlisten: %s\ndata_dir: hq\napps: [{name: lab, secret: a-secret-for-the-lab, allow: [signed-in], redirect_uris: [%q]}]",
		strings.Replace(s.login, "login.", "hq.", 1), upstream, s.login+"/auth/hq"))
	s.Run(rig.Password, rig.Postern, "user", "add", "sam", "--email", "sam@example.com", "--group", "staff", "--password-stdin", "--config", config)
	s.Start(upstream, rig.Postern, "serve", "--config", config)
	sam := s.Client()
	s.expect(sam.SignIn(sam.Open(s.login+"/login/hq"), "sam"), 200, "sam@example.com")
}
