package doctor

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

const (
	// maxPaths limits the paths that are visited at one site, in addition to the target.
	maxPaths     = 10
	maxRedirects = 3
	// queryMarker is added to a URL to show that the query reaches Postern, which a hand-off needs.
	queryMarker = "postern_doctor=1"
	// maxMarkableURI is the longest URI that still fits in a report together with the marker.
	maxMarkableURI = probe.MaxText - len(queryMarker) - 1

	fixAddGuard = "Guard it in the proxy: auth_request in nginx, postern or import postern in Caddy, the postern middleware in Traefik."
)

// siteCheck holds the state of the checks on one site.
type siteCheck struct {
	*Doctor
	*section
	target   weburl.URL
	site     *policy.Site // nil if this config does not list the site
	baseline *response    // the response to a request for the target with a proof and no forged header

	publicPages []weburl.URL // pages that an anonymous visitor may open
	loginPages  []weburl.URL // pages at which an anonymous visitor is asked to sign in
}

// checkSite runs the checks on one site. It stops at a failure that would make the remaining checks meaningless.
func (d *Doctor) checkSite(ctx context.Context, target weburl.URL) *section {
	target.Path = pathOrRoot(target.Path)
	c := &siteCheck{
		Doctor:  d,
		section: &section{title: target.Origin() + target.Path},
		target:  target,
		site:    d.rules.FindURL(target),
	}
	if !c.checkGuarded(ctx) {
		return c.section
	}
	report := c.baseline.report
	if report != nil {
		d.recordClock("the guard of "+target.Host, time.Unix(report.Now, 0))
	}
	if !c.checkForwardedURL() {
		return c.section
	}
	c.checkPaths(ctx)
	c.checkRedirect(ctx)
	if report != nil {
		d.checkClientAddress(c.section, c.baseline)
	}
	marked := withMarker(c.target)
	request := func(headers ...string) (*response, error) { return d.getWithProof(ctx, marked, headers...) }
	d.checkForging(ctx, c.section, c.baseline, d.siteForgeries(marked), request)
	c.checkHeaders(ctx)
	return c.section
}

// withMarker adds queryMarker to a URL, unless the URL is too long for a report to show it.
func withMarker(target weburl.URL) weburl.URL {
	if len(target.String())-len(target.Origin()) > maxMarkableURI {
		return target
	}
	if target.Query == "" {
		target.Query = "?" + queryMarker
	} else {
		target.Query += "&" + queryMarker
	}
	return target
}

// reachedPostern reports whether a response shows that the proxy asked Postern about the request.
func (d *Doctor) reachedPostern(resp *response) bool {
	return resp.report != nil || d.pointsToLogin(resp) || strings.Contains(resp.header.Get("WWW-Authenticate"), `realm="postern"`)
}

// isPublic reports whether the rules let an anonymous visitor open a page from the address that Postern saw.
func (c *siteCheck) isPublic(page weburl.URL) bool {
	report := c.baseline.report
	// A verifier or a proxy may have other rules than this config, so a report on the page itself takes precedence.
	if report != nil && page == c.target {
		return report.Verdict == probe.Allowed
	}
	request := policy.Request{Method: http.MethodGet, Path: page.Path, Address: c.baseline.localAddr.Addr()}
	if report != nil {
		request.Address = report.Client
	}
	return c.site.Decide(request).Outcome == policy.Allow
}

// fetchBaseline requests the target and sets c.baseline. A proxy may redirect within the site before it asks Postern.
// fetchBaseline follows such a redirect, and changes c.target to its destination.
func (c *siteCheck) fetchBaseline(ctx context.Context) error {
	for redirects := 0; ; redirects++ {
		resp, err := c.getWithProof(ctx, withMarker(c.target))
		if err != nil {
			return err
		}
		c.baseline = resp
		if c.reachedPostern(resp) || !resp.isRedirect() || redirects == maxRedirects {
			return nil
		}
		next, err := weburl.Parse(resp.location.String())
		withinSite := err == nil && next.Origin() == c.target.Origin()
		if !withinSite {
			return nil
		}
		c.target.Path = pathOrRoot(next.Path)
		c.target.Query = ""
	}
}

// checkGuarded checks that the proxy asks Postern about the target, and reports whether it does.
func (c *siteCheck) checkGuarded(ctx context.Context) bool {
	const check = "guarded"
	if err := c.fetchBaseline(ctx); err != nil {
		c.addUnreachable(ctx, check, err)
		return false
	}
	resp := c.baseline
	switch {
	case resp.report != nil && resp.report.Verdict == probe.Refused:
		c.add(fail, check, "Postern is asked, and refuses everyone: "+resp.report.Reason+".",
			`Compare the proxy's config with the example, and check "trusted_proxies" and "request_headers". Postern's log says more.`)
	case c.reachedPostern(resp):
		c.add(ok, check, "Postern is asked about "+c.target.Path+".", "")
		return true
	case resp.status >= http.StatusInternalServerError:
		c.add(fail, check, fmt.Sprintf("It answers %d, with no word from Postern.", resp.status),
			"See that Postern runs, and that the proxy has its address. The proxy's log says more.")
	case resp.status == http.StatusUnauthorized || resp.status == http.StatusForbidden:
		c.add(fail, check, fmt.Sprintf("It answers %d, with no word from Postern and no way to sign in.", resp.status),
			"If Postern is asked, its log says why, and the proxy must pass on its redirect. If not: "+fixAddGuard)
	case c.found.Prove == nil && c.isPublic(c.target):
		c.add(skip, check, c.target.Path+" is public, so a visitor cannot tell whether Postern is asked.",
			"Give the doctor the URL of a page that needs a login.")
	case resp.isRedirect():
		c.add(fail, check, "It redirects to "+withoutQuery(resp.location)+", with no word from Postern.",
			"If the site lives there, give the doctor that URL. If not: "+fixAddGuard)
	default:
		c.add(fail, check, fmt.Sprintf("%s answers %d to a stranger, with no word from Postern.", c.target.Path, resp.status), fixAddGuard)
	}
	return false
}

// urlSeenByPostern returns the URL that the proxy described to Postern. It takes that from the report or, without one,
// from the return URL in Postern's own redirect, which any visitor can see.
func (d *Doctor) urlSeenByPostern(resp *response) (seen weburl.URL, known bool) {
	var text string
	switch {
	case resp.report != nil:
		text = resp.report.Scheme + "://" + resp.report.Host + resp.report.URI
	case d.pointsToLogin(resp) && resp.location.Query().Has("state"):
		text = resp.location.Query().Get("url")
	default:
		return weburl.URL{}, false
	}
	seen, err := weburl.Parse(text)
	return seen, err == nil
}

// compareURLs says how the URL that Postern saw differs from the one that was visited, and how to fix that. Both
// results are empty if the URLs agree.
func compareURLs(seen, visited weburl.URL) (difference, fix string) {
	visitedURI := strings.TrimPrefix(visited.String(), visited.Origin())
	seenURI := seen.Path + seen.Query
	truncatedInReport := len(visitedURI) > maxMarkableURI && strings.HasPrefix(visitedURI, seen.Path)
	switch {
	case seen.Scheme != visited.Scheme:
		difference = "the scheme is " + seen.Scheme
		fix = "Have the proxy send the browser's scheme in X-Forwarded-Proto. " +
			"Where TLS ends before the proxy, follow its guide's part on tunnels."
	case seen.Origin() != visited.Origin():
		difference = "the host is " + strings.TrimPrefix(seen.Origin(), seen.Scheme+"://")
		fix = "Have the proxy send the browser's host, with its port, in X-Forwarded-Host."
	case seenURI != visitedURI && !truncatedInReport:
		difference = "the path is " + seenURI
		fix = "Ask Postern before any rewrite, and send the path with its query in X-Forwarded-Uri (nginx: $request_uri)."
	}
	return difference, fix
}

// checkForwardedURL checks that the proxy describes the target's URL correctly. It returns false if further checks
// would not be about the right site.
func (c *siteCheck) checkForwardedURL() bool {
	const check = "address"
	seen, known := c.urlSeenByPostern(c.baseline)
	if !known {
		c.add(skip, check, "The answer does not show which scheme, host and path Postern was told.", c.whyNoReport())
		return true
	}
	difference, fix := compareURLs(seen, withMarker(c.target))
	report := c.baseline.report
	switch {
	case difference != "":
		if c.env.Settings.RequestHeaders != "forwarded" {
			fix = "Have the proxy send the browser's whole URL, before any rewrite, in X-Original-URL."
		}
		c.add(fail, check, fmt.Sprintf("For %s, Postern was told that %s.", withMarker(c.target), difference), fix)
		return false
	case report != nil && report.Reason == policy.ReasonUnlisted:
		c.add(fail, check, "No site lists "+report.Host+", so everyone is denied.",
			`Add it to "sites" and reload Postern, or add it in the admin pages.`)
		return false
	case c.env.Settings.Secure && seen.Scheme != "https":
		c.add(fail, check, "It is served over http, where browsers drop Postern's Secure cookies.", "Serve it over https.")
		return false
	default:
		c.add(ok, check, "Postern was told the right scheme, host and path: "+seen.Origin()+seen.Path, "")
		return true
	}
}

func (c *siteCheck) whyNoReport() string {
	if c.found.Prove == nil {
		return "With the login server's config and store, the doctor can ask Postern."
	}
	return "No report came from Postern: let the proxy pass " + probe.Header + " to it, and Location or Set-Cookie back."
}

// pagesToCheck returns the target and the paths that have rules of their own, which a proxy may route differently.
func (c *siteCheck) pagesToCheck() []weburl.URL {
	pages := []weburl.URL{c.target}
	// If the target is public and the rest of the site is not, an arbitrary path stands for the rest.
	arbitrary := c.target
	arbitrary.Path = "/postern-doctor"
	arbitrary.Query = ""
	if c.isPublic(c.target) && !c.isPublic(arbitrary) {
		pages = append(pages, arbitrary)
	}
	if c.site == nil {
		return pages
	}
	for _, rules := range c.site.Paths {
		path := rules.Prefix
		if path == "" {
			path = rules.Exact
		}
		page, err := weburl.Parse(c.target.Origin() + weburl.PercentEncode(path, "% ?#"))
		if err != nil {
			continue
		}
		if page.Path != "" && len(pages) <= maxPaths && !slices.Contains(pages, page) {
			pages = append(pages, page)
		}
	}
	return pages
}

// checkPaths checks that the proxy asks Postern about each page that is not public. It also fills in c.publicPages and
// c.loginPages.
func (c *siteCheck) checkPaths(ctx context.Context) {
	const check = "paths"
	var guarded []string
	for _, page := range c.pagesToCheck() {
		if c.isPublic(page) {
			c.publicPages = append(c.publicPages, page)
			continue
		}
		resp := c.baseline
		if page != c.target {
			var err error
			resp, err = c.getWithProof(ctx, withMarker(page))
			if err != nil {
				c.addUnreachable(ctx, check, err)
				return
			}
		}
		seen, known := c.urlSeenByPostern(resp)
		difference, fix := compareURLs(seen, withMarker(page))
		switch {
		case known && difference != "":
			c.add(fail, check, fmt.Sprintf("For %s, Postern was told that %s.", page.Path, difference), fix)
		case c.reachedPostern(resp):
			if resp.report == nil || resp.report.Verdict == probe.SignIn {
				c.loginPages = append(c.loginPages, page)
			}
			if page != c.target {
				guarded = append(guarded, page.Path)
			}
		case resp.status < http.StatusMultipleChoices:
			c.add(fail, check, fmt.Sprintf("%s answers %d to a stranger, with no word from Postern.", page.Path, resp.status), fixAddGuard)
		default:
			c.add(skip, check, fmt.Sprintf("%s answers %d, with no word from Postern.", page.Path, resp.status),
				"Give the doctor the URL of a page beneath it.")
		}
	}
	if len(guarded) > 0 {
		c.add(ok, check, "Postern is also asked about "+listItems(guarded)+".", "")
	}
}

// checkRedirect checks the first step of a login as a browser would take it, without a proof.
func (c *siteCheck) checkRedirect(ctx context.Context) {
	const check = "redirect"
	if len(c.loginPages) == 0 {
		c.add(skip, check, "No page that was tried asks this machine to sign in.",
			"Give the doctor the URL of one that does, or run it from another network.")
		return
	}
	page := c.loginPages[0]
	resp, err := c.get(ctx, page)
	if err != nil {
		c.addUnreachable(ctx, check, err)
		return
	}
	sharesCookie := c.env.Settings.SharesCookie(page.Host)
	switch {
	case resp.status < http.StatusMultipleChoices && !c.pointsToLogin(resp):
		c.add(fail, check, fmt.Sprintf("Postern denies %s, and yet a stranger gets %d.", page.Path, resp.status),
			"Have the proxy obey a denial, and keep guarded pages out of any cache before it.")
	case !resp.isRedirect():
		c.add(fail, check, fmt.Sprintf("A browser gets a bare %d, not the login page.", resp.status),
			`In Caddy and Traefik, ask /authrequest?redirect=1. In nginx, keep "error_page 401 = @postern_login".`)
	case !c.pointsToLogin(resp):
		c.add(fail, check, "A browser is sent to "+withoutQuery(resp.location)+".",
			"Have the proxy pass on Postern's Location, or redirect to "+c.env.Settings.URL+"/login?url=….")
	case !sharesCookie && !strings.Contains(resp.location.RawQuery, "state"):
		c.add(fail, check, "The proxy makes up its own redirect and drops Postern's, so no login can finish.",
			`Pass on Postern's Location and Set-Cookie, as the proxy's guide does, or cover this host and the login host with "cookie_domains".`)
	default:
		c.add(ok, check, "A browser is sent to the login page.", "")
		c.checkNonceCookie(resp, sharesCookie)
	}
}

// checkNonceCookie checks that the redirect to the login page sets the nonce cookie, if the site needs one.
func (c *siteCheck) checkNonceCookie(redirect *response, sharesCookie bool) {
	const check = "cookie"
	name := cookie.NewSpecs(c.env.Settings).Nonce.Name
	isNonce := func(set *http.Cookie) bool { return set.Name == name && set.Value != "" }
	switch {
	case sharesCookie:
		c.add(ok, check, `None needs to pass the proxy: with "cookie_domains", the login host sets it.`, "")
	case slices.ContainsFunc(redirect.cookies, isNonce):
		c.add(ok, check, "Postern's cookie arrives with the redirect.", "")
	default:
		const fix = `Pass on its Set-Cookie (nginx: "add_header Set-Cookie $postern_cookie always" in @postern_login), ` +
			`or cover this host and the login host with "cookie_domains".`
		c.add(fail, check, "Postern's cookie does not arrive with the redirect, so no login can finish.", fix)
	}
}
