package doctor

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/guard/probe"
)

const fixProxyLoginHost = "Have the proxy pass this whole host, unguarded, to Postern (in the Caddy module: postern_portal), " +
	"and see that Postern runs."

// checkLogin checks that the login host works, and that it does not expose the endpoints that are meant for proxies.
func (d *Doctor) checkLogin(ctx context.Context) *section {
	s := &section{title: "The login host, " + d.env.Settings.URL}
	ready, err := d.get(ctx, d.onLoginHost("/readyz"))
	if err != nil {
		s.addUnreachable(ctx, "reachable", err)
		return s
	}
	if date, err := http.ParseTime(ready.header.Get("Date")); err == nil {
		d.recordClock("the login host", date)
	}
	if ready.status == http.StatusServiceUnavailable && strings.Contains(ready.body, `"status"`) {
		s.add(fail, "ready", "Postern runs, and cannot reach its store, or write to it.", "Its log says why.")
	}

	// A proxy may not expose /readyz, so the login page decides whether the host is reachable.
	page, err := d.get(ctx, d.onLoginHost("/login"))
	if err != nil {
		s.addUnreachable(ctx, "reachable", err)
		return s
	}
	if d.pointsToLogin(page) && page.location.Query().Has("state") {
		s.add(fail, "reachable", "The login page is itself guarded, so nobody can sign in.", fixProxyLoginHost)
		return s
	}
	if page.status >= http.StatusBadRequest {
		s.add(fail, "reachable", fmt.Sprintf("The login page answers %d.", page.status), fixProxyLoginHost)
		return s
	}
	s.add(ok, "reachable", "The login page answers.", "")

	if d.found.Prove != nil {
		d.checkLoginServer(ctx, s)
	}
	d.checkAuthRequest(ctx, s)
	d.checkExtAuthz(ctx, s)
	return s
}

// checkLoginServer checks that the login host belongs to this installation, and that it learns the client's true
// address, on which the login throttle and the rules of apps depend.
func (d *Doctor) checkLoginServer(ctx context.Context, s *section) {
	request := func(headers ...string) (*response, error) {
		resp, err := d.getWithProof(ctx, d.onLoginHost(probe.Path), headers...)
		if err != nil {
			return nil, err
		}
		if report := resp.loginHostReport(); report != nil {
			resp.report = &report.Report
		}
		return resp, nil
	}
	baseline, err := request()
	if err != nil {
		s.addUnreachable(ctx, "keys", err)
		return
	}
	if baseline.report == nil {
		s.add(fail, "keys", "What answers there does not accept this installation's proof.",
			"Run the doctor with that server's config, user and version. Compare the clocks, and let the proxy pass on "+probe.Header+".")
		return
	}
	d.recordClock("the login server", time.Unix(baseline.report.Now, 0))
	s.add(ok, "keys", "It is this installation that answers.", "")
	d.checkClientAddress(s, baseline)
	d.checkForging(ctx, s, baseline, addressForgeries, request)
	d.checkSCIM(ctx, s)
}

// checkSCIM tries each provider's SCIM token. It sends secrets, so call it only after the login host has accepted a proof.
func (d *Doctor) checkSCIM(ctx context.Context, s *section) {
	const check = "scim"
	for _, provider := range d.env.Settings.Providers {
		if provider.SCIMToken == "" {
			continue
		}
		resp, err := d.get(ctx, d.onLoginHost("/scim/v2/ServiceProviderConfig"), "Authorization", "Bearer "+provider.SCIMToken)
		switch {
		case err != nil:
			s.addUnreachable(ctx, check, err)
		case resp.status != http.StatusOK:
			s.add(fail, check, fmt.Sprintf("%s: its token gets %d.", provider.Name, resp.status),
				"Reload Postern with this config, and have the proxy pass on /scim/v2 with its Authorization header.")
		default:
			const format = "%s: %s/scim/v2 accepts its token. The provider must be able to reach that address too."
			s.add(ok, check, fmt.Sprintf(format, provider.Name, d.env.Settings.URL), "")
		}
	}
}

// checkAuthRequest checks that /authrequest is closed from outside. It calls it as a proxy would, with both families
// of forwarding headers.
func (d *Doctor) checkAuthRequest(ctx context.Context, s *section) {
	const check = "authrequest"
	const fix = "Have the proxy answer 404 to /authrequest on the login host, as the examples do."
	resp, err := d.getWithProof(ctx, d.onLoginHost("/authrequest"),
		"Sec-Fetch-Mode", "cors",
		"Accept", "*/*",
		"X-Forwarded-Method", "GET",
		"X-Forwarded-Proto", d.loginURL.Scheme,
		"X-Forwarded-Host", forgedHost,
		"X-Forwarded-Uri", "/",
		"X-Original-Method", "GET",
		"X-Original-Url", d.loginURL.Scheme+"://"+forgedHost+"/",
	)
	if err != nil {
		s.addUnreachable(ctx, check, err)
		return
	}
	report := resp.report
	deniedByRules := resp.status == http.StatusForbidden && strings.Contains(resp.body, "Forbidden: ")
	switch {
	case report == nil && (resp.status == http.StatusUnauthorized || deniedByRules):
		const text = `/authrequest answers this machine. Unless it is in "trusted_proxies" and reaches Postern directly, ` +
			"anyone can try the rules."
		s.add(warn, check, text, fix)
	case report == nil:
		s.add(ok, check, fmt.Sprintf("/authrequest is closed from outside (%d).", resp.status), "")
	case report.Peer == resp.localAddr.String():
		s.add(ok, check, `Postern is reached with no proxy between, so /authrequest answers only "trusted_proxies".`, "")
	case report.Method == "" && report.URI == "" && strings.Contains(report.Reason, "trusted_proxies"):
		s.add(ok, check, "/authrequest is reached, and refuses: "+report.Reason+".", "")
	default:
		s.add(fail, check, "/authrequest is open from outside, so anyone can try the rules and tokens from a trusted address.", fix)
	}
}

// checkExtAuthz adds a line only if /ext-authz is open from outside. Postern hides that route on the login host by the
// Host header, which a proxy may replace.
func (d *Doctor) checkExtAuthz(ctx context.Context, s *section) {
	target := d.loginURL
	target.Path = "/ext-authz/"
	resp, err := d.getWithProof(ctx, target, "X-Forwarded-Proto", d.loginURL.Scheme)
	if err != nil {
		return
	}
	if resp.report != nil && resp.report.URI == "/" {
		s.add(fail, "authrequest", "/ext-authz is open from outside, so anyone can ask Postern from a trusted address.",
			"Have the proxy pass on the browser's Host header to the login host.")
	}
}
