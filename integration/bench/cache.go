package main

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/integration/rig"
)

var (
	editedSessions = flag.Int("edited-sessions", manyUsers, "live sessions in the comparison \"edits\"")
	liveSessions   = flag.Int("live-sessions", 1_000_000, "live sessions in the comparison \"sessions\"")
)

// inStretches is inTurn for a file too long to load for each run. A run takes a stretch
// of it, from a place of its own, and longer than a processor's caches can hold.
const inStretches = `local requests, count, turn = {}, 0, 0
function init(args)
  local file = io.open(args[1])
  count = tonumber(args[2])
  math.randomseed(os.time())
  file:seek("set", math.random(file:seek("end")) - 1)
  file:read()
  for i = 1, count do
    local line = file:read()
    if not line then
      file:seek("set")
      line = file:read()
    end
    local host, cookie = line:match("(%S+) (%S+)")
    wrk.headers["X-Forwarded-Host"], wrk.headers["Cookie"] = host, "` + cookie + `" .. cookie
    requests[i] = wrk.format(nil, wrk.path .. "?n=" .. i)
  end
end
function request()
  turn = turn % count + 1
  return requests[turn]
end`

// warmServer is a server that has seen each of its sessions.
type warmServer struct {
	server
	metrics string
	lines   string // a file of the sessions, in another order than they came in
}

// gather seeds a server and sends it every session at once, as after a restart.
func (b bench) gather(name string, sessions int, settings string) warmServer {
	lines := b.seed(name, sessions)
	c := warmServer{metrics: b.Address()}
	c.server = b.serveAt(b.Address(), name, "metrics_listen: "+c.metrics+"\n"+settings, oneRule)
	const clients = 16
	failures, began := make([]error, clients), time.Now()
	var group sync.WaitGroup
	for first := range clients {
		client := b.Client()
		group.Go(func() {
			for i := first; i < len(lines) && failures[first] == nil; i += clients {
				answer, err := client.Try("GET", "http://"+c.address+"/authrequest", "", described(strings.Fields(lines[i])[0], cookieOf(lines[i]))...)
				failures[first] = err
				if err == nil && answer.Status != http.StatusOK {
					failures[first] = fmt.Errorf("a session was refused: %d %s", answer.Status, answer.Body)
				}
			}
		})
	}
	group.Wait()
	if err := errors.Join(failures...); err != nil {
		log := c.Log()
		b.Fatalf("%v\nThe server's log ends:\n%s", err, log[max(len(log)-4000, 0):])
	}
	if sessions > 1 {
		note("uncached sessions, 16 clients", "%.0f a second", float64(sessions)/time.Since(began).Seconds())
	}
	rand.Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
	c.lines = b.Write(name+".txt", strings.Join(lines, "\n")+"\n")
	return c
}

// aimAt takes the comparison's number of sessions, so that wrk's own work is the same on both sides.
func (b bench) aimAt(c warmServer, sessions int, name string) target {
	t := aim(name, "http://"+c.address+"/authrequest", described(firstHost, "set by the script")...)
	t.args = append(t.args, "-s", b.Write("stretches.lua", inStretches), "--", c.lines, fmt.Sprint(min(sessions, 200_000)))
	return t
}

func (b bench) misses(c warmServer) float64 {
	return b.number(b.Client().Send("GET", "http://"+c.metrics+"/metrics", "").Body, `(?m)^postern_cache_misses_total (\S+)`)
}

// manySessions gives both sides the same rules, so that they differ in their sessions alone.
func manySessions(b bench) {
	const settings = "cache_size: 512MB\n"
	one, many := b.gather("one", 1, settings), b.gather("many", *liveSessions, settings)
	before := b.misses(many)
	b.compare(b.aimAt(one, *liveSessions, "one session"), b.aimAt(many, *liveSessions, fmt.Sprint(*liveSessions, " sessions")))
	note("verified afresh meanwhile", "%.0f", b.misses(many)-before)
	note("resident at the peak", "%.0f MB", b.megabytes(many.Process, "VmHWM"))
}

// edits has each edit name a new group, which is the most that a site's edit can change for others.
func edits(b bench) {
	c := b.gather("edited", *editedSessions, "")
	client := b.Client()
	count := 0
	token := b.Run("", rig.Postern, "token", "create", "user000000", "--name", "bench", "--config", c.config)
	edit := func(method string) error {
		count++
		answer, err := client.Try(method, "http://"+c.address+"/api/sites/edited.example.com", fmt.Sprintf(`{"allow": ["group:g%d"]}`, count),
			"X-Token", token, "Content-Type", "application/json")
		if err == nil && answer.Status >= 300 {
			err = fmt.Errorf("an edit was refused: %d %s", answer.Status, answer.Body)
		}
		return err
	}
	b.Must(edit("PUT"))
	edited := b.aimAt(c, *editedSessions, "a site edited every second")
	edited.beside = func() (stop func()) {
		ticker, stopped, result := time.NewTicker(time.Second), make(chan struct{}), make(chan error)
		go func() {
			var err error
			for {
				select {
				case <-ticker.C:
					err = errors.Join(err, edit("POST"))
				case <-stopped:
					result <- err
					return
				}
			}
		}()
		return func() {
			ticker.Stop()
			close(stopped)
			b.Must(<-result)
		}
	}
	before := b.misses(c)
	b.compare(b.aimAt(c, *editedSessions, fmt.Sprint(*editedSessions, " sessions, no edits")), edited)
	note("verified afresh meanwhile", "%.0f, over %d edits", b.misses(c)-before, count-1)
}
