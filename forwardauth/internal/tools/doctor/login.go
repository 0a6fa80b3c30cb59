package doctor

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/guard/probe"
)

const passLoginHost = "Have the proxy pass this whole host, unguarded, to Postern (in the Caddy module: postern_portal), and see that Postern runs."

func (d *Doctor) checkLogin(ctx context.Context) *section {
	s := &section{title: "The login host, " + d.env.Settings.URL}
	ready, err := d.visit(ctx, d.onLoginHost("/readyz"))
	if err != nil {
		s.unreachable(ctx, "reachable", err)
		return s
	}
	if date, err := http.ParseTime(ready.header.Get("Date")); err == nil {
		d.metClock("the login host", date)
	}
	if ready.status == http.StatusServiceUnavailable && strings.Contains(ready.body, `"status"`) {
		s.add(fail, "ready", "Postern runs, and cannot reach its store, or write to it.", "Its log says why.")
	}
	// A proxy may keep /readyz to itself, so the page decides.
	page, err := d.visit(ctx, d.onLoginHost("/login"))
	switch {
	case err != nil:
		s.unreachable(ctx, "reachable", err)
		return s
	case d.toLogin(page) && page.location.Query().Has("state"):
		s.add(fail, "reachable", "The login page is itself guarded, so nobody can sign in.", passLoginHost)
		return s
	case page.status >= http.StatusBadRequest:
		s.add(fail, "reachable", fmt.Sprintf("The login page answers %d.", page.status), passLoginHost)
		return s
	}
	s.add(ok, "reachable", "The login page answers.", "")
	if d.found.Prove != nil {
		d.checkGreeting(ctx, s)
	}
	d.checkAuthRequest(ctx, s)
	d.checkExtAuthz(ctx, s)
	return s
}

// checkExtAuthz speaks only of a fault. Postern hides that route by the Host header, which a proxy may replace.
func (d *Doctor) checkExtAuthz(ctx context.Context, s *section) {
	target := d.login
	target.Path = "/ext-authz/"
	if a, err := d.ask(ctx, target, "X-Forwarded-Proto", d.login.Scheme); err == nil && a.report != nil && a.report.URI == "/" {
		s.add(
			fail,
			"authrequest",
			"/ext-authz is open from outside, so anyone can ask Postern from a trusted address.",
			"Have the proxy pass on the browser's Host header to the login host.",
		)
	}
}

// checkGreeting checks the client's address, on which the login throttle and apps' rules rest.
func (d *Doctor) checkGreeting(ctx context.Context, s *section) {
	greet := func(headers ...string) (*answer, error) {
		a, err := d.ask(ctx, d.onLoginHost(probe.Path), headers...)
		if err == nil && a.greeting() != nil {
			a.report = &a.greeting().Report
		}
		return a, err
	}
	plain, err := greet()
	if err != nil {
		s.unreachable(ctx, "keys", err)
		return
	}
	if plain.report == nil {
		s.add(fail, "keys", "What answers there does not accept this installation's proof.",
			"Run the doctor with that server's config, user and version. Compare the clocks, and let the proxy pass on "+probe.Header+".")
		return
	}
	d.metClock("the login server", time.Unix(plain.report.Now, 0))
	s.add(ok, "keys", "It is this installation that answers.", "")
	d.checkClient(s, plain)
	d.checkForging(ctx, s, plain, addressClaims, greet)
	d.checkSCIM(ctx, s)
}

// checkAuthRequest asks as a proxy would, in both families of headers.
func (d *Doctor) checkAuthRequest(ctx context.Context, s *section) {
	const check = "authrequest"
	a, err := d.ask(ctx, d.onLoginHost("/authrequest"), "Sec-Fetch-Mode", "cors", "Accept", "*/*",
		"X-Forwarded-Method", "GET", "X-Forwarded-Proto", d.login.Scheme, "X-Forwarded-Host", strangeHost, "X-Forwarded-Uri", "/",
		"X-Original-Method", "GET", "X-Original-Url", d.login.Scheme+"://"+strangeHost+"/")
	const fix = `Have the proxy answer 404 to /authrequest on the login host, as the examples do.`
	switch {
	case err != nil:
		s.unreachable(ctx, check, err)
	case a.report == nil && (a.status == http.StatusUnauthorized || a.status == http.StatusForbidden && strings.Contains(a.body, "Forbidden: ")):
		s.add(
			warn,
			check,
			"/authrequest answers this machine. Unless it is in \"trusted_proxies\" and reaches Postern directly, anyone can try the rules.",
			fix,
		)
	case a.report == nil:
		s.add(ok, check, fmt.Sprintf("/authrequest is closed from outside (%d).", a.status), "")
	case a.report.Peer == a.from.String():
		s.add(ok, check, `Postern is reached with no proxy between, so /authrequest answers only "trusted_proxies".`, "")
	case a.report.Method == "" && a.report.URI == "" && strings.Contains(a.report.Reason, "trusted_proxies"):
		s.add(ok, check, "/authrequest is reached, and refuses: "+a.report.Reason+".", "")
	default:
		s.add(fail, check, "/authrequest is open from outside, so anyone can try the rules and tokens from a trusted address.", fix)
	}
}
