package integration

import (
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/integration/rig"
)

// TestPgBouncer has two replicas migrate through it at once, and commands run after them.
func TestPgBouncer(t *testing.T) {
	r := startReplicasBy(t, (*rig.Postgres).PgBouncer, "")
	bob := r.signedIn("bob")

	// Many at once, so that one client's statements meet several of the server's processes.
	var done, failed atomic.Int64
	var workers []func()
	for i := range 6 {
		user, client := fmt.Sprint("user", i), r.Client()
		r.api("PUT /api/users/"+user, "{}")
		workers = append(workers, func() {
			answer, _ := client.Try("POST", r.login+"/api/users/"+user, fmt.Sprintf(`{"display_name": "n%d"}`, done.Add(1)), "X-Token", r.admin)
			if answer.Status != 200 {
				failed.Add(1)
			}
		})
	}
	stop := r.load(workers...)
	r.signedIn("alice")
	r.Eventually("progress", func() bool { return done.Load() > 100 })
	stop()
	r.equal("edits that failed", failed.Load(), 0)

	r.run("check")
	r.run("backup", r.Dir+"/backup.db")
	r.api("POST /api/users/bob", `{"disabled": true}`)
	r.Eventually("both replicas to refuse", func() bool {
		one, other := bob.Send("GET", r.app+"/", ""), bob.Send("GET", r.app+"/", "")
		return one.Status == 401 && other.Status == 401
	})
	r.equal("locks left with a session", r.Run("", "psql", "-XAt", r.database.URL, "-c",
		"SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND state = 'idle'"), 0)
}
