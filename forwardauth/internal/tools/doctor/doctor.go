// Package doctor tries a live set-up from outside, as a browser that is not signed in.
//
// [Doctor.Run] checks what Postern stands on (services.go), the login host
// (login.go) and each site (site.go). Package probe is the server's side.
package doctor

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// Limits on a run.
const (
	Budget   = 2 * time.Minute
	maxSites = 100
	atOnce   = 4
)

// Installation is what the doctor may do with the store and the keys. What it cannot do is nil.
type Installation struct {
	Place string // of the store, without any secret
	Err   error  // why the store did not open

	Prove    func(id string) (string, error)
	Dangling func(context.Context) ([]string, error)
	// ImportedHashes counts those that wait for a first login.
	ImportedHashes func(context.Context) (int, error)
	Follow         func(context.Context) error // a verifier's sync
}

// Doctor makes one run.
type Doctor struct {
	env    *core.Env
	found  Installation
	client *http.Client
	login  weburl.URL
	given  []weburl.URL
	rules  *registry.Snapshot

	mutex  sync.Mutex
	clocks map[string]time.Duration // how far each one met is ahead of ours
}

// New vets the arguments, and contacts nothing.
func New(env *core.Env, connect string, urls []string) (*Doctor, error) {
	if _, _, err := net.SplitHostPort(connect); connect != "" && err != nil {
		return nil, fmt.Errorf("%q is not an address to connect to: write HOST:PORT", connect)
	}
	if len(urls) > maxSites {
		return nil, fmt.Errorf("give at most %d URLs", maxSites)
	}
	d := &Doctor{env: env, client: newClient(connect), clocks: map[string]time.Duration{}}
	for _, text := range urls {
		target, err := weburl.Parse(text)
		if err != nil || strings.Contains(target.Host, "*") {
			return nil, fmt.Errorf("%q cannot be visited: write a full URL, such as https://wiki.example.com/", text)
		}
		target.Fragment = ""
		d.given = append(d.given, target)
	}
	var err error
	d.login, err = weburl.Parse(env.Settings.URL)
	return d, err
}

// Run writes each section as soon as those before it are done. It reports whether no check failed.
func (d *Doctor) Run(ctx context.Context, out io.Writer, found Installation) (healthy bool, err error) {
	defer d.client.CloseIdleConnections()
	d.found, d.rules = found, d.env.Snapshot()
	if found.Err != nil { // the config's own sites can still be visited
		if d.rules, err = registry.Build(d.env.Settings, nil); err != nil {
			return false, err
		}
	}
	targets, unvisited := d.targets()
	checks := []func() *section{func() *section { return d.checkServices(ctx) }, func() *section { return d.checkLogin(ctx) }}
	for _, target := range targets {
		checks = append(checks, func() *section { return d.checkSite(ctx, target) })
	}
	p := printer{out: out}
	for _, done := range inTurns(checks) {
		p.print(<-done)
	}
	p.print(unvisited)
	p.print(d.checkClocks())
	return p.finish()
}

// inTurns starts the checks in order, a few at once.
func inTurns(checks []func() *section) []chan *section {
	results := make([]chan *section, len(checks))
	turns := make(chan struct{}, atOnce)
	for i := range results {
		results[i] = make(chan *section, 1)
	}
	go func() {
		for i, check := range checks {
			turns <- struct{}{}
			go func() {
				results[i] <- check()
				<-turns
			}()
		}
	}()
	return results
}

// targets returns the URLs given or else the sites, and says which it leaves out.
func (d *Doctor) targets() (targets []weburl.URL, unvisited *section) {
	unvisited = &section{title: "Not visited"}
	if len(d.given) > 0 {
		return d.given, unvisited
	}
	// Sites usually share a proxy, and so a port, with the login host, unless that is Postern's own.
	port := d.login.Port
	if strings.HasSuffix(d.env.Settings.Listen, ":"+port) {
		port = ""
	}
	var wildcards []string
	for _, site := range d.rules.Sites {
		target := weburl.URL{Scheme: d.login.Scheme, Host: site.Rules.Host, Port: port, Path: "/"}
		if own := site.Rules.Port; own == weburl.DefaultPort(target.Scheme) {
			target.Port = ""
		} else if own != "" {
			target.Port = own
		}
		if strings.Contains(target.Host, "*") {
			wildcards = append(wildcards, target.Host)
		} else {
			targets = append(targets, target)
		}
	}
	if len(d.rules.Sites) == 0 {
		unvisited.add(warn, "sites", "There are none.", `Add one to "sites", or in the admin pages.`)
	}
	if len(wildcards) > 0 {
		unvisited.add(skip, "sites", "A wildcard names no host to visit: "+some(wildcards)+".", "Give the doctor the URL of such a host.")
	}
	if len(targets) > maxSites {
		unvisited.add(
			warn,
			"sites",
			fmt.Sprintf("A run visits %d, which leaves %d, from %s on.", maxSites, len(targets)-maxSites, targets[maxSites].Host),
			"Give the doctor their URLs.",
		)
	}
	return targets[:min(len(targets), maxSites)], unvisited
}
