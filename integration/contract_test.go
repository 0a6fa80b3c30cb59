package integration

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/postern/postern/integration/rig"
)

// contract is what holds behind every proxy. The cases run unchanged against each set-up.
var contract = map[string]func(s *setup){
	"a login ends at the exact URL, and the application sees who came": func(s *setup) {
		const uri = "/r?a=1&b=x%26y+z"
		client := s.Client()
		answer := client.SignIn(s.expect(client.Open(s.app+uri), 200, "Sign in"), "alice")
		got := s.seen(answer)
		s.equal("the address", answer.URL+" "+got.URI, s.app+uri+" "+uri)
		s.equal("who came", got.Header.Get("Remote-User")+" "+got.Header.Get("Remote-Email")+" "+got.Header.Get("Remote-Roles"), "alice alice@example.com admin")
		s.equal("an unrelated domain, with no second form", s.seen(client.Open(s.notes+uri)).Header.Get("Remote-Groups"), "staff")
		if cookies := got.Header.Get("Cookie"); strings.Contains(cookies, "postern_login") || s.inProcess && cookies != "" {
			s.t.Errorf("the application got the cookies %s", cookies)
		}
	},
	"a browser is redirected, and a posted form with 303": func(s *setup) {
		for method, status := range map[string]int{"GET": 302, "POST": 303} {
			answer := s.expect(s.Client().Send(method, s.app+"/", "a=1", "Sec-Fetch-Mode", "navigate"), status)
			if cookies := answer.Header.Values("Set-Cookie"); !strings.HasPrefix(answer.Header.Get("Location"), s.login+"/login?url=") ||
				len(cookies) != 1 || strings.Contains(cookies[0], "Domain") {
				s.t.Errorf("%s: %v", method, answer.Header)
			}
		}
	},
	"a polling script gets 401 and no cookie": func(s *setup) {
		header := s.expect(s.Client().Send("GET", s.app+"/", "", "Sec-Fetch-Mode", "cors", "Accept", "text/html"), 401).Header
		s.equal("its headers", header.Get("Location")+header.Get("Set-Cookie")+header.Get("WWW-Authenticate"), `Bearer realm="postern"`)
	},
	"rules go by path and method": func(s *setup) {
		s.equal("who came", s.seen(s.Client().Send("GET", s.app+"/public/x", "")).Header.Get("Remote-User"), "")
		s.expect(s.Client().Send("POST", s.app+"/public/x", ""), 401)
		s.seen(s.signedIn("alice").Open(s.app + "/admin"))
		s.equal("an escaped slash", s.seen(s.signedIn("bob").Open(s.app+"/api/a%2Fb")).URI, "/api/a%2Fb")
	},
	"the wrong account is named, and can switch": func(s *setup) {
		bob := s.signedIn("bob")
		s.expect(bob.Open(s.app+"/admin"), 403, "<strong>bob</strong>", "Switch account")
		s.expect(bob.Send("POST", s.app+"/admin", "a=1", "Accept", "text/html"), 403, "<strong>bob</strong>")
	},
	"an unlisted host is denied": func(s *setup) { s.expect(s.signedIn("alice").Open(s.unlisted+"/"), 403, "not one of the sites") },
	"no spelling of a path gets past its rule": func(s *setup) {
		cookies := "Cookie: " + s.signedIn("bob").Cookies(s.app)
		for _, target := range []string{
			"/public/../admin", "/public/%2e%2e/admin", "/public/..;/admin", `/public/..\admin`, "/public%2F..%2Fadmin", "//admin", "/./admin",
			"/ADMIN", "/%61dmin", "/admin;x", "/admin%3Fx", "/admin\xa0", "/admin#/../public", "/admin/../public/../admin", s.app + "/admin",
		} {
			for _, header := range []string{"X-Nobody: 1", cookies} {
				// An escaped "#" is part of the name, so that is another path.
				if status, body := s.raw("GET "+target, "Host: "+hostOf(s.app), header); status < 400 && (status != 302 || !s.redirectsAll) && !strings.Contains(body, "%23") {
					s.t.Errorf("%q: %d %s", target, status, body)
				}
			}
		}
	},
	"the request line's host is the one judged": func(s *setup) {
		status, _ := s.raw("GET "+s.notes+"/public", "Host: "+hostOf(s.app))
		s.equal("refused", status >= 400 || s.redirectsAll && status == 302, true)
	},
	"a client's description of its own request is not believed": func(s *setup) {
		claims := []string{
			"X-Forwarded-Uri", "/public", "X-Forwarded-Method", "GET", "X-Forwarded-Host", hostOf(s.app), "X-Forwarded-For", "10.0.0.1", "X-Real-IP", "10.0.0.1",
			"X-Original-URL", s.app + "/public", "X-Original-URI", "/public", "Forwarded", "for=10.0.0.1",
		}
		for _, route := range [][2]string{{"GET", s.app + "/"}, {"POST", s.app + "/public"}, {"GET", s.notes + "/public"}, {"GET", s.notes + "/office"}} {
			s.expect(s.Client().Send(route[0], route[1], "", claims...), 401)
		}
	},
	"a network rule sees the client's own address": func(s *setup) {
		s.api("PUT /api/sites/"+unlistedHost, `{"allow": ["network:`+lan+`"]}`)
		defer s.api("DELETE /api/sites/"+unlistedHost, "")
		s.seen(s.ClientAt(insider).Send("GET", s.unlisted+"/", ""))
		for _, claims := range [][]string{nil, {"X-Forwarded-For", insider, "X-Real-IP", insider}} {
			status := s.ClientAt(outsider).Send("GET", s.unlisted+"/", "", claims...).Status
			s.equal("an outsider is refused", status/100 == 4 || s.redirectsAll && status == 302, true)
		}
	},
	"the application sees only Postern's identity": func(s *setup) {
		forged := []string{"Remote-User", "eve", "remote-groups", "eve", "Remote_User", "eve", "Remote.Email", "eve", "Remote-Name", "eve", "REMOTE-ROLES", "eve"}
		bob := s.signedIn("bob")
		for user, client := range map[string]*rig.Client{"": s.Client(), "bob": bob} {
			answer := client.Send("GET", s.app+"/public", "", forged...)
			if s.equal("who came", s.seen(answer).Header.Get("Remote-User"), user); strings.Contains(answer.Body, "eve") || strings.Contains(answer.Body, "{http.") {
				s.t.Errorf("the application saw %s", answer.Body)
			}
		}
		if answer := bob.Send("GET", s.app+"/", "", "Connection", "keep-alive, Remote-User"); answer.Status != 400 {
			s.equal("despite Connection", s.seen(answer).Header.Get("Remote-User"), "bob")
		}
	},
	"the application sees only Postern's assertion": func(s *setup) {
		forged := []string{"Remote-Assertion", "eyJ.forged", "Remote_Assertion", "eyJ.forged", "remote.assertion", "eyJ.forged"}
		s.api("PUT /api/sites/"+unlistedHost, `{"allow": ["anyone"], "assertion": true}`)
		defer s.api("DELETE /api/sites/"+unlistedHost, "")
		for _, c := range []struct {
			address, token string
			signed         bool
		}{{s.unlisted, s.admin, true}, {s.unlisted, "", false}, {s.app, s.admin, false}} {
			answer := s.Client().Send("GET", c.address+"/public", "", append(forged, "X-Postern-Token", c.token)...)
			if s.equal("it got one", s.seen(answer).Header.Get("Remote-Assertion") != "", c.signed); strings.Contains(answer.Body, "forged") {
				s.t.Errorf("the application saw %s", answer.Body)
			}
		}
	},
	"the application keeps its own credentials and its body": func(s *setup) {
		body := strings.Repeat("x", 200_000)
		got := s.seen(s.signedIn("bob").Send("PUT", s.app+"/", body, "Authorization", "Basic YTpi", "Cookie", "app=1"))
		s.equal("what it got", fmt.Sprint(got.Header.Get("Authorization"), strings.Contains(got.Header.Get("Cookie"), "app=1"), got.Body == body), "Basic YTpitrue true")
	},
	"an API token passes, and stays behind": func(s *setup) {
		got := s.seen(s.Client().Send("POST", s.app+"/admin", "", "X-Postern-Token", s.admin))
		s.equal("what the application got", got.Header.Get("Remote-User")+got.Header.Get("X-Postern-Token"), "alice")
		s.seen(s.Client().Send("GET", s.app+"/", "", "Authorization", "Bearer "+s.admin))
		s.expect(s.Client().Send("GET", s.app+"/", "", "Authorization", "Bearer "+s.admin+"x"), 401)
	},
	"a cookie is good for its own host only": func(s *setup) {
		cookies := s.signedIn("bob").Cookies(s.notes)
		s.seen(s.Client().Send("GET", s.notes+"/", "", "Cookie", cookies))
		s.expect(s.Client().Send("GET", s.app+"/", "", "Cookie", cookies), 401)
		unsigned := regexp.MustCompile(`site=[\w-]+\.([\w-]+)\.[\w-]+`).ReplaceAllString(cookies, "site=eyJhbGciOiJub25lIn0.$1.")
		s.expect(s.Client().Send("GET", s.notes+"/", "", "Cookie", unsigned), 401)
	},
	"logout ends a copied cookie": func(s *setup) {
		bob := s.signedIn("bob")
		s.expect(bob.Send("POST", s.login+"/logout", "", "Origin", s.app), 303)
		for _, site := range []string{s.app, s.notes} {
			s.expect(s.Client().Send("GET", site+"/", "", "Cookie", bob.Cookies(site)), 401)
		}
	},
	"a change on the command line arrives": func(s *setup) {
		s.run("user", "add", "carol", "--password-stdin")
		carol := s.signedIn("carol")
		s.run("user", "disable", "carol")
		s.Eventually("the refusal", func() bool { return carol.Send("GET", s.app+"/", "").Status != 200 })
		s.expect(carol.Send("GET", s.app+"/", ""), 401)
	},
	"preflights pass where they are asked for": func(s *setup) {
		preflight := []string{"Origin", s.app, "Access-Control-Request-Method", "PUT"}
		got := s.seen(s.Client().Send("OPTIONS", s.notes+"/", "", preflight...))
		s.equal("what came", got.Method+got.Header.Get("Remote-User"), "OPTIONS")
		s.expect(s.Client().Send("OPTIONS", s.notes+"/", ""), 401)
		s.expect(s.Client().Send("OPTIONS", s.app+"/", "", preflight...), 401)
	},
	"a WebSocket works, and only when signed in": func(s *setup) {
		dial := func(cookies string) (*websocket.Conn, error) {
			config, err := websocket.NewConfig(strings.Replace(s.app, "http", "ws", 1)+"/socket", s.app)
			s.Must(err)
			config.Header.Set("Cookie", cookies)
			return websocket.NewClient(config, s.connect())
		}
		if _, err := dial("a=1"); err == nil {
			s.t.Error("a stranger opened the socket")
		}
		socket, err := dial(s.signedIn("bob").Cookies(s.app))
		s.Must(err)
		_, err = io.WriteString(socket, " says hello")
		s.Must(err)
		got, err := io.ReadAll(io.LimitReader(socket, int64(len("bob says hello"))))
		s.Must(err)
		s.equal("the echo", string(got), "bob says hello")
	},
	"no upgrade to h2c reaches the application": func(s *setup) {
		_, body := s.raw("GET /public", "Host: "+hostOf(s.app), "Upgrade: h2c", "Connection: Upgrade, HTTP2-Settings", "HTTP2-Settings: AAMAAABk")
		s.equal("it saw the upgrade", strings.Contains(body, `"Upgrade":["h2c"]`), false)
	},
	"152 long groups, and one with commas": func(s *setup) {
		groups := []string{"cn=ops,dc=example"}
		for i := range 152 {
			groups = append(groups, fmt.Sprintf("g%03d%s", i, strings.Repeat("x", 116)))
		}
		user, _ := json.Marshal(map[string]any{"groups": groups, "password": rig.Password})
		s.api("PUT /api/users/dana", string(user))
		s.api("PUT /api/sites/"+unlistedHost, `{"allow": ["group:`+groups[152]+`"], "paths": [{"prefix": "/ops", "allow": ["group:cn=ops,dc=example"]}]}`)
		defer s.api("DELETE /api/sites/"+unlistedHost, "")
		dana := s.signedIn("dana")
		s.seen(dana.Open(s.unlisted + "/"))
		sent := strings.Split(s.seen(dana.Open(s.unlisted+"/ops")).Header.Get("Remote-Groups"), ",")
		s.equal("the groups that rules name", sent[:2], []string{"cn=ops%2Cdc=example", groups[152]})
	},
	"a link of up to 8 KB comes through the login whole": func(s *setup) {
		for _, query := range []string{strings.Repeat("a", 2700), strings.Repeat("&state=%20", 800)} {
			client := s.Client()
			s.equal("the URI", s.seen(client.SignIn(client.Open(s.app+"/long?"+query), "bob")).URI, "/long?"+query)
			s.equal("at a second site", s.seen(client.Open(s.notes+"/long?"+query)).URI, "/long?"+query)
		}
	},
	"five tabs that wait at the login page all arrive": func(s *setup) {
		client := s.Client()
		var tabs []rig.Answer
		for range 5 {
			tabs = append(tabs, client.Open(s.app+"/tab"))
		}
		s.seen(client.SignIn(tabs[0], "bob"))
		for _, tab := range tabs[1:] {
			s.equal("the URI", s.seen(client.Open(tab.URL)).URI, "/tab")
		}
	},
	"two tabs each arrive at their own URL": func(s *setup) {
		client := s.Client()
		one, two := client.Open(s.app+"/one"), client.Open(s.app+"/two")
		s.equal("the URIs", s.seen(client.SignIn(two, "bob")).URI+s.seen(client.SignIn(one, "bob")).URI, "/two/one")
	},
	"a dropped cookie ends on a page that says so": func(s *setup) {
		client := s.signedIn("bob")
		client.Jar = onlyFor{client.Jar, hostOf(s.login)}
		s.expect(client.Open(s.app+"/"), 400, "cookie never comes back")
	},
	"the login host does not answer /authrequest for strangers": func(s *setup) {
		answer := s.Client().Send("GET", s.login+"/authrequest", "")
		s.equal("refused", answer.Status == 404 || answer.Status == 403, true)
		s.expect(s.Client().Send("GET", s.login+"/ext-authz/public", "", "X-Forwarded-Proto", "https", "X-Forwarded-Host", hostOf(s.app)), 404)
	},
}

// cannot names the cases of the contract that a set-up cannot meet, each with the reason.
type cannot map[string]string

type signatory struct {
	start  recipe
	cannot cannot
}

var signatories = map[string]signatory{}

// addToContract has TestContract run a further set-up. Call it from the init of that set-up's file.
func addToContract(name string, start recipe, exceptions cannot) {
	if _, taken := signatories[name]; taken {
		panic("two set-ups are named " + name)
	}
	for excepted, reason := range exceptions {
		if contract[excepted] == nil || reason == "" {
			panic(fmt.Sprintf("%s: %q must be a case of the contract, and have a reason", name, excepted))
		}
	}
	signatories[name] = signatory{start, exceptions}
}

func init() {
	for name, start := range setups {
		addToContract(name, start, nil)
	}
}

func TestContract(t *testing.T) {
	for name, signatory := range signatories {
		if wanted(name) {
			t.Run(name, signatory.test)
		}
	}
}

func (signatory signatory) test(t *testing.T) {
	t.Parallel()
	shared := startSetup(t, signatory.start, nil)
	for name, check := range contract {
		t.Run(name, func(t *testing.T) {
			if reason, excepted := signatory.cannot[name]; excepted {
				t.Skip(reason)
			}
			s := *shared
			s.t, s.Rig = t, &rig.Rig{T: t, Dir: shared.Dir}
			check(&s)
		})
	}
	t.Run("with Postern stopped, nothing passes", func(t *testing.T) {
		alice := shared.signedIn("alice")
		shared.postern.Stop(syscall.SIGTERM)
		for _, path := range []string{"/", "/public"} {
			if answer, err := alice.Try("GET", shared.app+path, ""); err == nil && answer.Status < 500 {
				t.Errorf("%s: %d %s", path, answer.Status, answer.Body)
			}
		}
	})
}

// onlyFor is a jar that keeps one host's cookies.
type onlyFor struct {
	http.CookieJar
	host string
}

func (j onlyFor) Cookies(u *url.URL) []*http.Cookie {
	if u.Host != j.host {
		return nil
	}
	return j.CookieJar.Cookies(u)
}

func hostOf(address string) string {
	_, host, _ := strings.Cut(address, "://")
	return host
}

// connect opens a connection to the proxy, for the example's site.
func (s *setup) connect() net.Conn {
	connection, err := rig.Dial(context.Background(), "tcp", s.app)
	s.Must(err)
	s.Cleanup(func() { _ = connection.Close() })
	if strings.HasPrefix(s.app, "https") {
		config := rig.AnyCertificate()
		config.ServerName = "app.example.com"
		return tls.Client(connection, config)
	}
	return connection
}

// raw sends a request that net/http would tidy up.
func (s *setup) raw(line string, headers ...string) (status int, body string) {
	connection := s.connect()
	_, err := fmt.Fprintf(connection, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(headers, "\r\n"))
	s.Must(err)
	response, err := http.ReadResponse(bufio.NewReader(connection), nil)
	s.Must(err)
	data, err := io.ReadAll(response.Body)
	s.Must(err)
	s.Must(response.Body.Close())
	return response.StatusCode, string(data)
}
