package integration

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/integration/rig"
)

// revocationBound is the promise under test: later than this, an allow is wrong.
const revocationBound = time.Second

// replicas is two servers on one PostgreSQL, behind nginx.conf.example.
type replicas struct {
	*setup
	database  *rig.Postgres
	addresses [2]string
	servers   [2]*rig.Process
}

func startReplicas(t *testing.T, yaml string) *replicas {
	return startReplicasBy(t, func(database *rig.Postgres) string { return database.URL }, yaml)
}

// startReplicasBy takes the way to the database.
func startReplicasBy(t *testing.T, way func(*rig.Postgres) string, yaml string) *replicas {
	s := &setup{Rig: rig.New(t), t: t, cli: []string{rig.Postern}}
	r := &replicas{setup: s, database: s.Postgres(), addresses: [2]string{s.Address(), s.Address()}}
	front, database := s.Address(), way(r.database)
	s.at("https", "example.com", front)
	for i, address := range r.addresses {
		s.config = s.Write(fmt.Sprint("replica", i, ".yaml"), s.Example("postern.yaml.example", "https://login.example.com", s.login, "127.0.0.1:9090", address)+
			"database: "+database+"\nsecret: the operator's own secret\n"+yaml)
		// Each listens before it opens the database, so both migrate it at once.
		r.start(i)
	}
	s.startNginx(front, r.addresses[0]+" max_fails=0; server "+r.addresses[1]+" max_fails=0", startEcho(t))
	r.awaitReady(200)
	s.addUsers()
	return r
}

func (r *replicas) start(i int) {
	r.servers[i] = r.Start(r.addresses[i], rig.Postern, "serve", "--config", fmt.Sprint("replica", i, ".yaml"))
}

func (r *replicas) awaitReady(status int) {
	for _, address := range r.addresses {
		client := r.Client()
		r.Eventually("/readyz", func() bool {
			answer, _ := client.Try("GET", "http://"+address+"/readyz", "")
			return answer.Status == status
		})
	}
}

func TestDatabaseOutage(t *testing.T) {
	r := startReplicas(t, "outage_grace: 4s\n")
	bob, leaver := r.signedIn("bob"), r.signedIn("alice") // each step of a login goes to the other replica
	both := func(client *rig.Client) (statuses [2]int) {
		for i := range statuses {
			statuses[i] = client.Send("GET", r.app+"/", "").Status
		}
		return statuses
	}
	time.Sleep(time.Second) // for the logins to echo through the change log, which would empty the caches
	r.equal("before", [][2]int{both(bob), both(leaver)}, "[[200 200] [200 200]]")
	leaver.Send("POST", r.login+"/logout", "")
	r.database.Stop(syscall.SIGINT)
	r.awaitReady(503)
	// nginx turns Postern's 503 into 500.
	r.equal("within the grace", [][2]int{both(bob), both(leaver)}, "[[200 200] [500 500]]")
	r.Eventually("the end of the grace", func() bool { return both(bob) == [2]int{500, 500} })
	r.database.Start()
	r.awaitReady(200)
	r.equal("after, with no restart", [][2]int{both(bob), both(leaver)}, "[[200 200] [401 401]]")
}

// TestFaults kills replicas and the database under load, and counts what must never happen.
func TestFaults(t *testing.T) {
	r := startReplicas(t, "")
	var mutex sync.Mutex
	var revoked []revokedToken
	var wrongAllows, checked, allowed, serial atomic.Int64
	var downSince atomic.Pointer[time.Time] // until both replicas are ready again
	client, bob := r.Client(), r.signedIn("bob")

	createUseAndRevoke := func() {
		var made struct{ ID, Token string }
		answer, _ := client.Try("POST", r.login+"/api/tokens", fmt.Sprintf(`{"user": "bob", "name": "t%d"}`, serial.Add(1)), "X-Token", r.admin)
		if answer.Status != 201 || json.Unmarshal([]byte(answer.Body), &made) != nil {
			return
		}
		for range 4 { // into both replicas' caches
			_, _ = client.Try("GET", r.app+"/", "", "X-Token", made.Token)
		}
		if answer, _ := client.Try("DELETE", r.login+"/api/tokens/"+made.ID, "", "X-Token", r.admin); answer.Status == 204 {
			mutex.Lock()
			defer mutex.Unlock()
			revoked = append(revoked, revokedToken{made.Token, time.Now()})
		}
	}
	tryRevoked := func() {
		mutex.Lock()
		due := revoked
		mutex.Unlock()
		for len(due) > 0 && time.Since(due[len(due)-1].at) < revocationBound {
			due = due[:len(due)-1]
		}
		if len(due) > 0 { // the latest are the likeliest to have been missed
			token, down := due[max(len(due)-1-rand.IntN(10), 0)], downSince.Load()
			answer, _ := client.Try("GET", r.app+"/", "", "X-Token", token.secret)
			checked.Add(1)
			if answer.Status != 200 {
				return
			}
			// News of the last commits can die with the database, and outage_grace then covers them.
			if down != nil && down.Sub(token.at) < 50*time.Millisecond {
				t.Logf("within the grace: a token revoked %v before the database was stopped", down.Sub(token.at))
				return
			}
			wrongAllows.Add(1)
			t.Logf("allowed: a token revoked at %v, with the database down since %v", token.at, down)
		}
	}
	browse := func() {
		if answer, _ := bob.Try("GET", r.app+"/", ""); answer.Status == 200 {
			allowed.Add(1)
		}
		if answer, _ := bob.Try("GET", r.app+"/admin", ""); answer.Status == 200 {
			wrongAllows.Add(1)
		}
	}
	write, acknowledged, writes := r.writer()
	stop := r.load(write, createUseAndRevoke, createUseAndRevoke, tryRevoked, tryRevoked, browse)

	restartDatabase := func(signal syscall.Signal) {
		downSince.Store(new(time.Now()))
		r.database.Stop(signal)
		time.Sleep(2 * revocationBound) // long enough for a missed revocation to count
		r.database.Start()
	}
	restartReplica := func(i int) {
		r.servers[i].Stop(syscall.SIGKILL)
		r.start(i)
	}
	for _, fault := range []func(){
		func() { restartReplica(0) }, func() { restartDatabase(syscall.SIGINT) }, func() { restartReplica(1) },
		func() { restartDatabase(syscall.SIGQUIT) }, // no checkpoint, so it recovers as after a crash
		func() { restartReplica(0) }, func() {},
	} {
		r.awaitReady(200)
		downSince.Store(nil)
		written, tried := writes.Load(), checked.Load()
		r.Eventually("progress", func() bool { return writes.Load() > written+40 && checked.Load() > tried+100 })
		fault()
	}
	stop()

	lost := r.lostWrites(acknowledged)
	for _, token := range revoked {
		if client.Send("GET", r.login+"/api/validate", "", "X-Token", token.secret).Status != 401 {
			lost++
		}
	}
	t.Logf("%d users written, %d tokens revoked, %d tries of revoked tokens, %d good requests allowed: %d wrong allows, %d lost writes",
		writes.Load(), len(revoked), checked.Load(), allowed.Load(), wrongAllows.Load(), lost)
	if wrongAllows.Load() != 0 || lost != 0 || allowed.Load() == 0 {
		t.Fail()
	}
	r.seen(bob.Open(r.app + "/"))
}

type revokedToken struct {
	secret string
	at     time.Time
}
