package main

import (
	"flag"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern/postern/integration/rig"
)

const smallCrowd = 10_000

var largeCrowd = flag.Int("crowd", 1_000_000, "how many users the larger store has, in admin-sqlite and admin-postgres")

// adminPaths are what an admin asks for. LAST is the number of the last user by name.
var adminPaths = []string{
	"/admin/users", "/admin/users?after=user0009000", "/admin/users/userLAST",
	"/admin/users?q=example", "/admin/users?q=mailLAST@example.com", "/admin/users?q=nobody",
	"/admin/groups", "/admin/groups?q=nobody", "/admin/groups/staff", "/admin/groups/staff?q=nobody", "/admin/groups/team00007",
	"/admin/roles", "/admin/roles/reader", "/admin/roles/admin", "/admin/requests", "/admin/sites", "/admin/apps",
	"/admin/audit", "/admin/audit?q=nobody", "/admin/audit?action=nothing", "/admin/audit?to=2020-01-01",
	"/admin", "/admin/pick?kind=user&q=userLAST", "/admin/pick?kind=rule&q=nobody",
	"/admin/who?url=all.localhost", "/admin/who?url=few.localhost", "/admin/who?url=none.localhost",
	"/api/users?partial=1&q=nobody", "/api/groups", "/api/groups/staff/members", "/api/sessions", "/api/sessions?user=userLAST", "/api/tokens",
}

// officeSites admit everyone, a few, and nobody.
const officeSites = `sites:
  - {host: all.localhost, allow: [group:staff]}
  - {host: few.localhost, allow: [group:team00007, role:admin]}
  - {host: none.localhost, allow: [domain:nowhere.example], deny: [role:reader]}
`

// office is an installation with a crowd in it, and its admin's browser.
type office struct {
	users  int
	url    string
	client *rig.Client
}

func (b bench) openOffice(users int, onPostgres bool) office {
	address, name := b.Address(), fmt.Sprint("crowd", users)
	o := office{users, "http://localhost" + rig.Port(address), b.Client()}
	settings, store := fmt.Sprintf(
		"url: %s\nlisten: %s\ndata_dir: %s\n%s",
		o.url,
		address,
		name,
		seededRoles+officeSites,
	), filepath.Join(
		b.Dir,
		name,
		"postern.db",
	)
	if onPostgres {
		store = bench{rig.New(b.T)}.Postgres().URL
		settings += fmt.Sprintf("database: %s\nsecret: %s\n", store, strings.Repeat("a long secret ", 4)+"for the benchmark")
	}
	config := b.Write(name+".yaml", settings)
	b.Run(rig.Password, rig.Postern, "user", "add", "boss", "--role", "admin", "--password-stdin", "--config", config)
	began := time.Now()
	b.Run("", "go", "-C", rig.Root(), "run", "./forwardauth/internal/cmd/crowd", "-store", store, "-users", fmt.Sprint(users))
	seeded := time.Now()
	b.Start(address, rig.Postern, "serve", "--config", config).AwaitLog("serving", 1)
	note(fmt.Sprint(users, " users"), "seeded in %.0f s, serving after %.2f s", seeded.Sub(began).Seconds(), time.Since(seeded).Seconds())
	o.client.SignIn(o.client.Open(o.url+"/login"), "boss")
	return o
}

// ask returns how many milliseconds a page took.
func (b bench) ask(o office, path string) (float64, rig.Answer) {
	began := time.Now()
	answer := o.client.Send("GET", o.url+strings.ReplaceAll(path, "LAST", fmt.Sprintf("%07d", o.users-1)), "")
	if answer.Status != 200 {
		b.Fatalf("%s: %d %s", answer.URL, answer.Status, answer.Body)
	}
	return time.Since(began).Seconds() * 1000, answer
}

// adminPages prints each page's median time in a small store and in a large one, and their ratio.
func adminPages(onPostgres bool) func(bench) {
	return func(b bench) {
		small, large := b.openOffice(smallCrowd, onPostgres), b.openOffice(*largeCrowd, onPostgres)
		for _, path := range adminPaths {
			var times [2][]float64
			stopped := ""
			for round := range *rounds + 1 {
				for i, o := range []office{small, large} {
					took, answer := b.ask(o, path)
					if round > 0 { // the first warms up
						times[i] = append(times[i], took)
					}
					if strings.Contains(answer.Body, "Search further") || strings.Contains(answer.Body, `"partial":true`) {
						stopped = "  stops at its limit"
					}
					if strings.Contains(path, "LAST@") && !strings.Contains(answer.Body, fmt.Sprintf("/user%07d", o.users-1)) {
						b.Fatalf("%s did not find them", answer.URL)
					}
				}
			}
			note(path, "%6.1f ms %6.1f ms  %.1f times%s", median(times[0]), median(times[1]), median(times[1])/median(times[0]), stopped)
		}
		total := 0.0
		calls := 0
		for after := ""; calls == 0 || after != ""; calls++ {
			took, answer := b.ask(large, "/api/users?partial=1&q=nobody&after="+url.QueryEscape(after))
			_, after, _ = strings.Cut(answer.Body, `"next":"`)
			after, _, _ = strings.Cut(after, `"`)
			total += took
		}
		note("a search, followed to the end", "%.0f ms in %d calls", total, calls)
	}
}
