// Package doctor checks a running installation from outside, as a browser that is not signed in would see it.
//
// Start reading at [Doctor.Run]. It checks the services that Postern depends on (services.go), the login host
// (login.go) and each site (site.go), and prints one section for each (output.go). If the doctor has the installation's
// keys, its requests carry a proof, and Postern responds with a report of what the proxy told it. Package probe is the
// server's side of that.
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
	// Budget is the time that a run may take.
	Budget            = 2 * time.Minute
	maxSites          = 100
	maxParallelChecks = 4
)

// Installation gives the doctor limited access to the store and the keys. A function that is not available is nil.
type Installation struct {
	// Place says where the store is, without any secret.
	Place string
	// Err says why the store could not be opened.
	Err error

	// Prove signs a proof with the given id.
	Prove func(id string) (string, error)
	// RuleWarnings returns warnings about rules that match nobody.
	RuleWarnings func(context.Context) ([]string, error)
	// ImportedHashes counts the imported password hashes whose users have not signed in yet.
	ImportedHashes func(context.Context) (int, error)
	// Follow makes a verifier sync with the login server.
	Follow func(context.Context) error
}

// Doctor holds the state of one run.
type Doctor struct {
	env       *core.Env
	found     Installation
	client    *http.Client
	loginURL  weburl.URL
	givenURLs []weburl.URL // the URLs to visit in place of the configured sites
	rules     *registry.Snapshot

	mutex  sync.Mutex
	clocks map[string]time.Duration // how far each server's clock is ahead of this machine's
}

// New validates the arguments and returns a Doctor. It makes no request. If connect is not empty, the doctor opens
// every connection to that HOST:PORT. If urls is not empty, it visits those in place of the configured sites.
func New(env *core.Env, connect string, urls []string) (*Doctor, error) {
	if connect != "" {
		if _, _, err := net.SplitHostPort(connect); err != nil {
			return nil, fmt.Errorf("%q is not an address to connect to: write HOST:PORT", connect)
		}
	}
	if len(urls) > maxSites {
		return nil, fmt.Errorf("give at most %d URLs", maxSites)
	}
	var givenURLs []weburl.URL
	for _, text := range urls {
		target, err := weburl.Parse(text)
		visitable := err == nil && !strings.Contains(target.Host, "*")
		if !visitable {
			return nil, fmt.Errorf("%q cannot be visited: write a full URL, such as https://wiki.example.com/", text)
		}
		target.Fragment = ""
		givenURLs = append(givenURLs, target)
	}
	loginURL, err := weburl.Parse(env.Settings.URL)
	if err != nil {
		return nil, err
	}
	return &Doctor{
		env:       env,
		client:    newClient(connect),
		loginURL:  loginURL,
		givenURLs: givenURLs,
		clocks:    map[string]time.Duration{},
	}, nil
}

// Run runs the checks, and writes each section as soon as those before it are done. It reports whether no check failed.
func (d *Doctor) Run(ctx context.Context, out io.Writer, found Installation) (healthy bool, err error) {
	defer d.client.CloseIdleConnections()
	d.found = found
	d.rules = d.env.Snapshot()
	if found.Err != nil {
		// Without the store, the sites in the config file can still be visited.
		d.rules, err = registry.Build(d.env.Settings, nil)
		if err != nil {
			return false, err
		}
	}

	checks := []func() *section{
		func() *section { return d.checkServices(ctx) },
		func() *section { return d.checkLogin(ctx) },
	}
	targets, unvisited := d.targets()
	for _, target := range targets {
		checks = append(checks, func() *section { return d.checkSite(ctx, target) })
	}

	p := newPrinter(out)
	for _, result := range startChecks(checks) {
		p.print(<-result)
	}
	p.print(unvisited)
	p.print(d.checkClocks())
	return p.finish()
}

// startChecks starts the checks in order, at most maxParallelChecks at once, and returns a channel for each result.
func startChecks(checks []func() *section) []chan *section {
	results := make([]chan *section, len(checks))
	for i := range results {
		results[i] = make(chan *section, 1)
	}
	slots := make(chan struct{}, maxParallelChecks)
	go func() {
		for i, check := range checks {
			slots <- struct{}{}
			go func() {
				results[i] <- check()
				<-slots
			}()
		}
	}()
	return results
}

// targets returns the URLs to visit, and a section that lists the sites that are left out.
func (d *Doctor) targets() (targets []weburl.URL, unvisited *section) {
	unvisited = &section{title: "Not visited"}
	if len(d.givenURLs) > 0 {
		return d.givenURLs, unvisited
	}
	var wildcards []string
	for _, site := range d.rules.Sites {
		if strings.Contains(site.Rules.Host, "*") {
			wildcards = append(wildcards, site.Rules.Host)
			continue
		}
		targets = append(targets, weburl.URL{Scheme: d.loginURL.Scheme, Host: site.Rules.Host, Port: d.sitePort(site.Rules.Port), Path: "/"})
	}
	if len(d.rules.Sites) == 0 {
		unvisited.add(warn, "sites", "There are none.", `Add one to "sites", or in the admin pages.`)
	}
	if len(wildcards) > 0 {
		unvisited.add(skip, "sites", "A wildcard names no host to visit: "+listItems(wildcards)+".", "Give the doctor the URL of such a host.")
	}
	if len(targets) > maxSites {
		text := fmt.Sprintf("A run visits %d, which leaves %d, from %s on.", maxSites, len(targets)-maxSites, targets[maxSites].Host)
		unvisited.add(warn, "sites", text, "Give the doctor their URLs.")
		targets = targets[:maxSites]
	}
	return targets, unvisited
}

// sitePort returns the port at which to visit a site with the configured port, or "" for the scheme's default. A site
// without one usually shares a proxy, and so a port, with the login host, unless Postern itself listens on that port.
func (d *Doctor) sitePort(configured string) string {
	switch {
	case configured == weburl.DefaultPort(d.loginURL.Scheme):
		return ""
	case configured != "":
		return configured
	case strings.HasSuffix(d.env.Settings.Listen, ":"+d.loginURL.Port):
		return ""
	default:
		return d.loginURL.Port
	}
}
