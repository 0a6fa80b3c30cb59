package doctor

import (
	"cmp"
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
	maxPaths     = 10
	maxRedirects = 3
	// mark shows that the query arrives, which a hand-off needs.
	mark = "postern_doctor=1"
	// maxURI leaves room for the mark in a report.
	maxURI = probe.MaxText - len(mark) - 1

	addGuard = "Guard it in the proxy: auth_request in nginx, postern or import postern in Caddy, the postern middleware in Traefik."
)

// examination is the checks of one site.
type examination struct {
	*Doctor
	*section
	target weburl.URL
	site   *policy.Site // nil if this config does not list it
	first  *answer      // to the target, with a proof and no claims

	// Pages, by what a stranger gets there.
	public, private []weburl.URL
}

func (d *Doctor) checkSite(ctx context.Context, target weburl.URL) *section {
	target.Path = cmp.Or(target.Path, "/")
	e := &examination{Doctor: d, section: &section{title: target.Origin() + target.Path}, target: target, site: d.rules.FindURL(target)}
	if !e.checkGuarded(ctx) {
		return e.section
	}
	if report := e.first.report; report != nil {
		d.metClock("the guard of "+target.Host, time.Unix(report.Now, 0))
	}
	if !e.checkTold() {
		return e.section
	}
	e.checkPaths(ctx)
	e.checkRedirect(ctx)
	ask := func(headers ...string) (*answer, error) { return d.ask(ctx, marked(e.target), headers...) }
	if e.first.report != nil {
		d.checkClient(e.section, e.first)
	}
	d.checkForging(ctx, e.section, e.first, d.claims(marked(e.target)), ask)
	e.checkHeaders(ctx)
	return e.section
}

func marked(target weburl.URL) weburl.URL {
	if len(target.String())-len(target.Origin()) > maxURI {
		return target
	}
	target.Query = cmp.Or(strings.TrimPrefix(target.Query+"&", "&"), "?") + mark
	return target
}

// asked reports that an answer is Postern's, or a proxy's reaction to it.
func (d *Doctor) asked(a *answer) bool {
	return a.report != nil || d.toLogin(a) || strings.Contains(a.header.Get("WWW-Authenticate"), `realm="postern"`)
}

// isOpen reports that the rules let a stranger through, from the address that Postern saw.
func (e *examination) isOpen(page weburl.URL) bool {
	request := policy.Request{Method: http.MethodGet, Path: page.Path, Address: e.first.from.Addr()}
	if report := e.first.report; report != nil && page == e.target { // a verifier or a proxy may have other rules
		return report.Verdict == probe.Allowed
	} else if report != nil {
		request.Address = report.Client
	}
	return e.site.Decide(request).Outcome == policy.Allow
}

// checkGuarded follows a redirect within the site, which a proxy may send before it asks.
func (e *examination) checkGuarded(ctx context.Context) (guarded bool) {
	const check = "guarded"
	for redirects := 0; ; redirects++ {
		var err error
		if e.first, err = e.ask(ctx, marked(e.target)); err != nil {
			e.unreachable(ctx, check, err)
			return false
		}
		next, err := weburl.Parse(e.first.location.String())
		if e.asked(e.first) || !e.first.redirects() || err != nil || next.Origin() != e.target.Origin() || redirects == maxRedirects {
			break
		}
		e.target.Path = cmp.Or(next.Path, "/")
		e.target.Query = ""
	}
	a := e.first
	switch {
	case a.report != nil && a.report.Verdict == probe.Refused:
		e.add(fail, check, "Postern is asked, and refuses everyone: "+a.report.Reason+".",
			`Compare the proxy's config with the example, and check "trusted_proxies" and "request_headers". Postern's log says more.`)
	case e.asked(a):
		e.add(ok, check, "Postern is asked about "+e.target.Path+".", "")
		return true
	case a.status >= http.StatusInternalServerError:
		e.add(
			fail,
			check,
			fmt.Sprintf("It answers %d, with no word from Postern.", a.status),
			"See that Postern runs, and that the proxy has its address. The proxy's log says more.",
		)
	case a.status == http.StatusUnauthorized || a.status == http.StatusForbidden:
		e.add(fail, check, fmt.Sprintf("It answers %d, with no word from Postern and no way to sign in.", a.status),
			"If Postern is asked, its log says why, and the proxy must pass on its redirect. If not: "+addGuard)
	case e.found.Prove == nil && e.isOpen(e.target):
		e.add(
			skip,
			check,
			e.target.Path+" is public, so a visitor cannot tell whether Postern is asked.",
			"Give the doctor the URL of a page that needs a login.",
		)
	case a.redirects():
		e.add(
			fail,
			check,
			fmt.Sprintf("It redirects to %s://%s%s, with no word from Postern.", a.location.Scheme, a.location.Host, a.location.Path),
			"If the site lives there, give the doctor that URL. If not: "+addGuard,
		)
	default:
		e.add(fail, check, fmt.Sprintf("%s answers %d to a stranger, with no word from Postern.", e.target.Path, a.status), addGuard)
	}
	return false
}

// told returns the URL that Postern was told. Its own redirect shows that to anyone.
func (d *Doctor) told(a *answer) (told weburl.URL, known bool) {
	text := a.location.Query().Get("url")
	if a.report != nil {
		text = a.report.Scheme + "://" + a.report.Host + a.report.URI
	} else if !d.toLogin(a) || !a.location.Query().Has("state") {
		return told, false
	}
	told, err := weburl.Parse(text)
	return told, err == nil
}

// misread says how the URL that Postern was told differs from the true one.
func misread(told, visited weburl.URL) (fault, fix string) {
	uri := strings.TrimPrefix(visited.String(), visited.Origin())
	switch {
	case told.Scheme != visited.Scheme:
		return "the scheme is " + told.Scheme, "Have the proxy send the browser's scheme in X-Forwarded-Proto. Where TLS ends before the proxy, follow its guide's part on tunnels."
	case told.Origin() != visited.Origin():
		return "the host is " + strings.TrimPrefix(
			told.Origin(),
			told.Scheme+"://",
		), "Have the proxy send the browser's host, with its port, in X-Forwarded-Host."
	case told.Path+told.Query != uri && (len(uri) <= maxURI || !strings.HasPrefix(uri, told.Path)):
		return "the path is " + told.Path + told.Query, "Ask Postern before any rewrite, and send the path with its query in X-Forwarded-Uri (nginx: $request_uri)."
	}
	return "", ""
}

// checkTold reports whether further checks would be about the right site.
func (e *examination) checkTold() bool {
	const check = "address"
	told, known := e.told(e.first)
	fault, fix := misread(told, marked(e.target))
	report := e.first.report
	switch {
	case !known:
		e.add(skip, check, "The answer does not show which scheme, host and path Postern was told.", e.whyNoReport())
	case fault != "":
		if e.env.Settings.RequestHeaders != "forwarded" {
			fix = "Have the proxy send the browser's whole URL, before any rewrite, in X-Original-URL."
		}
		e.add(fail, check, fmt.Sprintf("For %s, Postern was told that %s.", marked(e.target), fault), fix)
		return false
	case report != nil && report.Reason == policy.ReasonUnlisted:
		e.add(
			fail,
			check,
			"No site lists "+report.Host+", so everyone is denied.",
			`Add it to "sites" and reload Postern, or add it in the admin pages.`,
		)
		return false
	case e.env.Settings.Secure && told.Scheme != "https":
		e.add(fail, check, "It is served over http, where browsers drop Postern's Secure cookies.", "Serve it over https.")
		return false
	default:
		e.add(ok, check, "Postern was told the right scheme, host and path: "+told.Origin()+told.Path, "")
	}
	return true
}

func (e *examination) whyNoReport() string {
	if e.found.Prove == nil {
		return "With the login server's config and store, the doctor can ask Postern."
	}
	return "No report came from Postern: let the proxy pass " + probe.Header + " to it, and Location or Set-Cookie back."
}

// checkPaths visits the paths that have rules of their own, since a proxy may route them apart.
func (e *examination) checkPaths(ctx context.Context) {
	const check = "paths"
	pages := []weburl.URL{e.target}
	other := e.target
	// Only the front page may be public.
	other.Path = "/postern-doctor"
	other.Query = ""
	if e.isOpen(e.target) && !e.isOpen(other) {
		pages = append(pages, other)
	}
	for _, level := range cmp.Or(e.site, &policy.Site{}).Paths {
		page, err := weburl.Parse(e.target.Origin() + weburl.PercentEncode(cmp.Or(level.Prefix, level.Exact), "% ?#"))
		if err == nil && page.Path != "" && len(pages) <= maxPaths && !slices.Contains(pages, page) {
			pages = append(pages, page)
		}
	}
	var good []string
	for _, page := range pages {
		if e.isOpen(page) {
			e.public = append(e.public, page)
			continue
		}
		a := e.first
		err := error(nil)
		if page != e.target {
			a, err = e.ask(ctx, marked(page))
		}
		if err != nil {
			e.unreachable(ctx, check, err)
			return
		}
		told, known := e.told(a)
		fault, fix := misread(told, marked(page))
		switch {
		case known && fault != "":
			e.add(fail, check, fmt.Sprintf("For %s, Postern was told that %s.", page.Path, fault), fix)
		case e.asked(a):
			if a.report == nil || a.report.Verdict == probe.SignIn {
				e.private = append(e.private, page)
			}
			if page != e.target {
				good = append(good, page.Path)
			}
		case a.status < http.StatusMultipleChoices:
			e.add(fail, check, fmt.Sprintf("%s answers %d to a stranger, with no word from Postern.", page.Path, a.status), addGuard)
		default:
			e.add(
				skip,
				check,
				fmt.Sprintf("%s answers %d, with no word from Postern.", page.Path, a.status),
				"Give the doctor the URL of a page beneath it.",
			)
		}
	}
	if len(good) > 0 {
		e.add(ok, check, "Postern is also asked about "+some(good)+".", "")
	}
}

// checkRedirect takes a browser's first step, with no proof.
func (e *examination) checkRedirect(ctx context.Context) {
	const check = "redirect"
	if len(e.private) == 0 {
		e.add(
			skip,
			check,
			"No page that was tried asks this machine to sign in.",
			"Give the doctor the URL of one that does, or run it from another network.",
		)
		return
	}
	page := e.private[0]
	a, err := e.visit(ctx, page)
	switch {
	case err != nil:
		e.unreachable(ctx, check, err)
		return
	case a.status < http.StatusMultipleChoices && !e.toLogin(a):
		e.add(
			fail,
			check,
			fmt.Sprintf("Postern denies %s, and yet a stranger gets %d.", page.Path, a.status),
			"Have the proxy obey a denial, and keep guarded pages out of any cache before it.",
		)
		return
	case !a.redirects():
		e.add(fail, check, fmt.Sprintf("A browser gets a bare %d, not the login page.", a.status),
			"In Caddy and Traefik, ask /authrequest?redirect=1. In nginx, keep \"error_page 401 = @postern_login\".")
		return
	case !e.toLogin(a):
		e.add(
			fail,
			check,
			fmt.Sprintf("A browser is sent to %s://%s%s.", a.location.Scheme, a.location.Host, a.location.Path),
			"Have the proxy pass on Postern's Location, or redirect to "+e.env.Settings.URL+"/login?url=….",
		)
		return
	}
	shared := e.env.Settings.SharesCookie(page.Host)
	name := cookie.NewSpecs(e.env.Settings).Nonce.Name
	if !shared && !strings.Contains(a.location.RawQuery, "state") {
		e.add(fail, check, "The proxy makes up its own redirect and drops Postern's, so no login can finish.",
			`Pass on Postern's Location and Set-Cookie, as the proxy's guide does, or cover this host and the login host with "cookie_domains".`)
		return
	}
	e.add(ok, check, "A browser is sent to the login page.", "")
	switch {
	case shared:
		e.add(ok, "cookie", `None needs to pass the proxy: with "cookie_domains", the login host sets it.`, "")
	case slices.ContainsFunc(a.cookies, func(c *http.Cookie) bool { return c.Name == name && c.Value != "" }):
		e.add(ok, "cookie", "Postern's cookie arrives with the redirect.", "")
	default:
		e.add(
			fail,
			"cookie",
			"Postern's cookie does not arrive with the redirect, so no login can finish.",
			`Pass on its Set-Cookie (nginx: "add_header Set-Cookie $postern_cookie always" in @postern_login), or cover this host and the login host with "cookie_domains".`,
		)
	}
}
