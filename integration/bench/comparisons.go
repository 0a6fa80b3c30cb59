package main

import (
	"fmt"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern/postern/integration/rig"
)

const (
	sites     = 1000
	manyUsers = 100_000
	loginURL  = "https://login.example.com"
	firstHost = "site0.example.com"
	cookie    = "__Host-postern_site="
)

// seed makes a data directory of signed-in users, and returns their "HOST COOKIE" lines.
func (b bench) seed(name string, users int) []string {
	return strings.Split(b.Run("", "go", "-C", rig.Root(), "run", "./forwardauth/internal/cmd/seed",
		"-data", filepath.Join(b.Dir, name), "-url", loginURL, "-users", fmt.Sprint(users), "-sites", fmt.Sprint(sites)), "\n")
}

func cookieOf(line string) string { return cookie + strings.Fields(line)[1] }

func described(host, cookies string) []string {
	return []string{
		"X-Forwarded-Method", "GET", "X-Forwarded-Proto", "https", "X-Forwarded-Host", host, "X-Forwarded-Uri", "/pages/home?rev=3",
		"X-Forwarded-For", "192.0.2.1", "Cookie", cookies,
	}
}

// server is a standalone Postern.
type server struct {
	*rig.Process
	address, config string
	ready           time.Duration
}

// serve starts Postern on a seeded directory, with default settings and the same rules for each site.
func (b bench) serve(name, rules string) server {
	return b.serveAt(b.Address(), name, "", rules)
}

// serveAt is serve with an address and more settings.
func (b bench) serveAt(address, name, settings, rules string) server {
	s := server{address: address}
	var config strings.Builder
	fmt.Fprintf(&config, "url: %s\nlisten: %s\ndata_dir: %s\n%ssites:\n", loginURL, s.address, name, seededRoles+settings)
	for i := range sites {
		fmt.Fprintf(&config, "  - host: site%d.example.com\n%s", i, strings.ReplaceAll(rules, "N", fmt.Sprint(i)))
	}
	s.config = b.Write(filepath.Base(address)+".yaml", config.String())
	began := time.Now()
	s.Process = b.Start(strings.TrimPrefix(address, "unix:"), rig.Postern, "serve", "--config", s.config)
	s.AwaitLog("serving", 1)
	s.ready = time.Since(began)
	return s
}

// seededRoles are held in a seeded store. A server whose config lacks them would first retire their holders.
const seededRoles = "roles: {reader: [page/viewer/read]}\n"

const (
	oneRule  = "    allow: [group:staff]\n"
	tenRules = `    allow: [group:aN, group:bN, user:ownerN, group:staff]
    deny: [user:malloryN, group:bannedN]
    paths:
      - {prefix: /admin, allow: [role:admin, user:ownerN]}
      - {prefix: /reports, allow: [group:cN, network:10.0.0.0/8]}
`
)

func standalone(b bench) {
	headers := described(firstHost, cookieOf(b.seed("one", 1)[0]))
	base, postern := "http://"+b.startBaseline(), b.serve("one", oneRule)
	time.Sleep(2 * time.Second)
	note("idle", "%.0f MB resident", b.megabytes(postern.Process, "VmRSS"))
	ours := aim("Postern, 1,000 sites", "http://"+postern.address+"/authrequest", headers...)
	targets := []target{
		aim("empty net/http handler", base+"/authrequest", headers...),
		aim("six fixed headers", base+"/headers", headers...),
		ours,
	}
	if _, err := exec.LookPath("oauth2-proxy"); err == nil {
		targets = append(targets, b.oauth2Proxy(base))
	}
	b.compare(targets...)
	b.compare(targets[1], ours)
	note("median on one connection", "%s", b.figure(b.wrk(ours, 1), `50%\s+(\S+)`))
}

// assertion asks Postern directly, where no proxy's work hides the difference.
func assertion(b bench) {
	headers := described(firstHost, cookieOf(b.seed("one", 1)[0]))
	plain := "http://" + b.serve("one", oneRule).address + "/authrequest"
	extra := "http://" + b.serve("one", oneRule+"    assertion: true\n    headers: {X-WEBAUTH-USER: user}\n").address + "/authrequest"
	if got := b.Client().Send("GET", extra, "", headers...).Header; got.Get("Remote-Assertion") == "" || got.Get("X-Webauth-User") == "" {
		b.Fatalf("the site's own headers are missing: %v", got)
	}
	b.compare(aim("a site with neither", plain, headers...), aim("with assertion and headers", extra, headers...))
}

// oauth2Proxy signs in with a password file, since its check costs the same however the session began.
func (b bench) oauth2Proxy(nowhere string) target {
	address := b.Address()
	b.Start(
		address,
		"oauth2-proxy",
		"--http-address",
		address,
		"--htpasswd-file",
		b.Write("htpasswd", "user:{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=\n"),
		"--provider",
		"oidc",
		"--skip-oidc-discovery",
		"--oidc-issuer-url",
		nowhere,
		"--oidc-jwks-url",
		nowhere,
		"--login-url",
		nowhere,
		"--redeem-url",
		nowhere,
		"--client-id",
		"bench",
		"--client-secret",
		"bench",
		"--cookie-secret",
		strings.Repeat("s", 32),
		"--cookie-secure=false",
		"--email-domain",
		"*",
		"--set-xauthrequest",
		"--request-logging=false",
		"--auth-logging=false",
	)
	client := b.Client()
	client.Send("POST", "http://"+address+"/oauth2/sign_in", url.Values{"username": {"user"}, "password": {"password"}}.Encode(),
		"Content-Type", "application/x-www-form-urlencoded")
	return aim("oauth2-proxy", "http://"+address+"/oauth2/auth", described(firstHost, client.Cookies("http://"+address))...)
}

// inTurn has wrk send each line's cookie in turn.
const inTurn = `local requests, count, turn = {}, 0, 0
function init(args)
  for line in io.lines(args[1]) do
    local host, cookie = line:match("(%S+) (%S+)")
    wrk.headers["X-Forwarded-Host"], wrk.headers["Cookie"] = host, "` + cookie + `" .. cookie
    count = count + 1
    requests[count] = wrk.format(nil, wrk.path .. "?n=" .. count)
  end
end
function request()
  turn = turn % count + 1
  return requests[turn]
end`

func scale(b bench) {
	one, many := b.seed("one", 1), b.seed("many", manyUsers)
	small, large := b.serve("one", oneRule), b.serve("many", tenRules)
	note("ready with 100,000 users", "%.2f s", large.ready.Seconds())
	client, began := b.Client(), time.Now()
	for _, line := range many {
		if answer := client.Send(
			"GET",
			"http://"+large.address+"/authrequest",
			"",
			described(strings.Fields(line)[0], cookieOf(line))...); answer.Status != 200 {
			b.Fatalf("a session was refused: %d %s", answer.Status, answer.Body)
		}
	}
	note("a session's first request", "%.2f ms", time.Since(began).Seconds()*1000/manyUsers)
	// Both sides walk as many distinct requests, so that wrk's own work is the same.
	scripted := func(name string, s server, file, lines string) target {
		t := aim(name, "http://"+s.address+"/authrequest", described(firstHost, "set by the script")...)
		t.args = append(t.args, "-s", b.Write("turn.lua", inTurn), "--", b.Write(file, lines))
		return t
	}
	b.compare(scripted("one session, 1,000 rules", small, "one.txt", strings.Repeat(one[0]+"\n", manyUsers)),
		scripted("100,000 sessions, 10,000 rules", large, "many.txt", strings.Join(many, "\n")))
	note("resident at the peak", "%.0f MB", b.megabytes(large.Process, "VmHWM"))

	token := b.Run("", rig.Postern, "token", "create", "user000000", "--name", "bench", "--config", large.config)
	for _, path := range []string{"/api/users?after=user090000", "/api/users?q=099999", "/api/groups", "/api/groups/staff/members"} {
		began := time.Now()
		if answer := client.Send("GET", "http://"+large.address+path, "", "X-Token", token); answer.Status != 200 {
			b.Fatalf("%s: %d", path, answer.Status)
		}
		note(path, "%d ms", time.Since(began).Milliseconds())
	}
}
