// Bench measures Postern's throughput as a share of a baseline's, with wrk on
// loopback. The runs of a comparison are interleaved, so that a noisy moment
// hits both sides. Start it with integration/test.sh --bench.
package main

import (
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/postern/postern/integration/rig"
)

var (
	rounds  = flag.Int("rounds", 11, "rounds of each comparison")
	seconds = flag.Int("seconds", 2, "length of each run")
	only    = flag.String(
		"only",
		"standalone,assertion,scale,edits,sessions,caddy,nginx,traefik,logins,writes,admin-sqlite,admin-postgres,backup,import",
		"which comparisons to run",
	)
	baseline = flag.String("baseline", "", "serve the baselines at this address, and measure nothing")
	certFile = flag.String("cert", "", "with -baseline, a certificate: speak TLS and HTTP/2")
	keyFile  = flag.String("key", "", "the key of -cert")
)

// run stands in for a test, which is what a rig expects.
type run struct{ cleanups []func() }

func (*run) Helper()                  {}
func (r *run) Cleanup(cleanup func()) { r.cleanups = append(r.cleanups, cleanup) }

func (r *run) Fatalf(format string, args ...any) {
	r.finish()
	log.Fatalf(format, args...)
}

func (r *run) finish() {
	cleanups := r.cleanups
	r.cleanups = nil
	for _, cleanup := range slices.Backward(cleanups) {
		cleanup()
	}
}

func main() {
	flag.Parse()
	if *baseline != "" && *certFile != "" {
		log.Fatal(http.ListenAndServeTLS(*baseline, *certFile, *keyFile, http.HandlerFunc(serveBaseline)))
	}
	if *baseline != "" {
		log.Fatal(http.ListenAndServe(*baseline, http.HandlerFunc(serveBaseline)))
	}
	comparisons := map[string]func(bench){
		"standalone": standalone, "assertion": assertion, "scale": scale, "caddy": caddy, "nginx": nginx, "traefik": traefik,
		"backup": backup, "import": importUsers,
		"logins": logins, "writes": writes,
		"edits": edits, "sessions": manySessions,
	}
	comparisons["admin-sqlite"], comparisons["admin-postgres"] = adminPages(false), adminPages(true)
	for name := range strings.SplitSeq(*only, ",") {
		if comparisons[name] == nil {
			log.Fatalf("there is no comparison %q", name)
		}
		current := &run{}
		fmt.Printf("\n%s\n", name)
		comparisons[name](bench{rig.New(current)})
		current.finish()
	}
}

var fixedHeaders = http.Header{
	"Remote-User": {"user000000"}, "Remote-Email": {"user000000@example.com"}, "Remote-Name": {"User 000000"},
	"Remote-Groups": {"staff,team000"}, "Remote-Roles": {"admin"}, "Remote-Expiry": {"1800000000"},
}

// serveBaseline does nothing or, at /headers, the least that any answer must.
func serveBaseline(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/headers" {
		for name, values := range fixedHeaders {
			w.Header()[name] = values
		}
	}
}

func (b bench) startBaseline(flags ...string) string {
	self, err := os.Executable()
	b.Must(err)
	address := b.Address()
	b.Start(address, self, append(flags, "-baseline", address)...)
	return address
}
