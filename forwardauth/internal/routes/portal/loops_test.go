package portal_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// redirects are the ways in which proxies choose where a 401 leads.
var redirects = map[string]func(site *url.URL, location string) string{
	"Location":          func(_ *url.URL, location string) string { return location },
	"Location, relayed": func(_ *url.URL, location string) string { return LoginURL + "/login?rd=location:" + location },
	"url, unescaped":    func(site *url.URL, _ string) string { return LoginURL + "/login?url=" + site.String() },
	"rd, as ingress-nginx": func(site *url.URL, _ string) string {
		return LoginURL + "/login?rd=https://" + site.Host + url.QueryEscape(site.RequestURI())
	},
	"url, without its query": func(site *url.URL, _ string) string { return LoginURL + "/login?url=https://" + site.Host + site.Path },
}

// behind returns a browser whose sites' proxy turns a 401, and perhaps a 403, into a redirect.
func behind(w *World, redirect string, setCookie, alsoDenials bool) *Browser {
	b := w.Browser()
	b.Proxy = func(site *url.URL, answer *http.Response) {
		if !setCookie {
			answer.Header.Del("Set-Cookie")
		}
		if answer.StatusCode == http.StatusFound {
			answer.Header.Set("Location", redirects[redirect](site, answer.Header.Get("Location")))
		} else if answer.StatusCode == http.StatusForbidden && alsoDenials {
			answer.StatusCode = http.StatusFound
			answer.Header.Set("Location", redirects["url, unescaped"](site, ""))
		}
	}
	return b
}

func TestNoSetUpLoops(t *testing.T) {
	const query = "?a=1&state=x&again=1&url=y&b=%26+%zz;c"
	for _, domains := range [][]string{nil, {"example.com"}} {
		w := NewWorld(t, func(c *forwardauth.Config) { c.CookieDomains = domains })
		for redirect := range redirects {
			for _, setCookie := range []bool{true, false} {
				for _, user := range []string{"bob", "guest"} {
					t.Logf("%s, Set-Cookie %t, cookie_domains %v, %s", redirect, setCookie, domains, user)
					b := behind(w, redirect, setCookie, true)
					first := b.Open(WikiURL + "/r" + query).SignIn(user)
					for _, end := range []*Answer{first, b.Open(WikiURL + "/r" + query)} {
						switch {
						case domains == nil && !strings.HasPrefix(redirect, "Location"):
							if end.StatusCode != 403 || user == "bob" {
								end.Expect(400, "does not pass on the Location", "cookie_domains: [example.com]", "return 302 $postern_location;", "rd=location:$authHeader0")
							}
						case domains == nil && !setCookie:
							end.Expect(400, "cookie never comes back", "add_header Set-Cookie $postern_cookie always;")
						case user == "guest":
							end.Expect(403, "signed in as guest", "Switch account")
						case redirect == "url, without its query":
							end.Expect(200, "hello bob")
						default:
							end.Expect(200, "hello bob").ExpectAt(WikiURL + "/r" + query)
						}
					}
				}
			}
		}
	}
}

func TestLostCookieEndsOnAPageBehindEveryProxy(t *testing.T) {
	for lost, tweak := range map[string]Tweak{"postern_domain": SharedDomain, "postern_site": func(*forwardauth.Config) {}} {
		w := NewWorld(t, tweak)
		for redirect := range redirects {
			b := behind(w, redirect, true, false)
			b.DropCookie = func(name string) bool { return strings.Contains(name, lost) }
			b.Open(WikiURL+"/").SignIn("bob").Expect(400, "keeps sending you back", "nginx")
		}
	}
}

func TestLoginHostSeesThatAStepUpIsDue(t *testing.T) {
	for redirect := range redirects {
		b := behind(NewWorld(t, SharedDomain), redirect, false, false)
		b.Open(WikiURL+"/").SignIn("bob").Expect(200, "hello bob")
		page := b.Open(WikiURL+"/vault").Expect(200, "A second factor is needed").Click("Add a passkey")
		page.Submit("Create the passkey", append(NewSecurityKey().Respond(b, "enrolment"), "name", "Laptop")...)
		b.Open(WikiURL+"/vault").Expect(200, "hello bob")
	}
}

func TestStepUpWhoseCookieIsLostEndsOnAPage(t *testing.T) {
	b := NewWorld(t).OnWiki("bob")
	NewSecurityKey().Enrol(b)
	b.DropCookie = func(name string) bool { return strings.Contains(name, "postern_site") }
	b.Open(WikiURL+"/vault").Expect(400, "Set-Cookie")
}

func TestNoCodeIsIssuedWithoutANonce(t *testing.T) {
	b := NewWorld(t).SignedIn("bob")
	Equal(t, "where it leads", b.Step("/login?url="+WikiURL+"/?a=1&state=chosen").Location(), WikiURL+"/?a=1&state=chosen&postern_code=start")
}

func TestRelayedCodeIsStillBound(t *testing.T) {
	w := NewWorld(t)
	guest := behind(w, "Location, relayed", true, false)
	guest.Open("/login").SignIn("guest")
	behind(w, "Location, relayed", true, false).Open(guest.Halfway(OtherURL+"/")).Expect(200, "Sign in")
	w.Browser().Step("/login?rd=location:https://evil.test/").Expect(400, "will not send you there")
	w.Browser().Step("/login?rd=location:").Expect(401, "auth-response-headers")
}

func TestWaitingTabsAllArrive(t *testing.T) {
	for _, c := range []struct {
		redirect string
		tweak    Tweak
		tabs     int
	}{{"Location", func(*forwardauth.Config) {}, 20}, {"Location", SharedDomain, 20}, {"Location, relayed", func(*forwardauth.Config) {}, 20}, {"url, unescaped", SharedDomain, 7}} {
		b := behind(NewWorld(t, c.tweak), c.redirect, true, false)
		var tabs []*Answer
		for range c.tabs {
			tabs = append(tabs, b.Open(WikiURL+"/x?a=1"))
		}
		tabs[0].SignIn("bob").Expect(200, "hello bob")
		for _, tab := range tabs[1:] {
			b.Open(tab.URL).Expect(200, "hello bob").ExpectAt(WikiURL + "/x?a=1")
		}
	}
}

func TestLongLinkArrivesWhole(t *testing.T) {
	for _, tweak := range []Tweak{func(*forwardauth.Config) {}, SharedDomain} {
		w := NewWorld(t, tweak)
		for _, query := range []string{strings.Repeat("a", 2700), strings.Repeat("&state=%20", 800)} {
			for _, site := range []string{WikiURL, OtherURL} {
				address := site + "/long?" + query
				w.SignedIn("bob").Open(address).Expect(200, "hello bob").ExpectAt(address)
				page := w.Browser().Open(address)
				Equal(t, "it fits nginx's request line", len("GET  HTTP/1.1\r\n")+len(page.URL)-len(LoginURL) <= 8192, true)
				page.SignIn("bob").ExpectAt(address)
			}
		}
		w.SignedIn("bob").Open(OtherURL + "/long?" + strings.Repeat("a", 8100)).ExpectAt(OtherURL + "/long")
		w.ExpectLog("a link is too long")
	}
}

func TestLongLinkFitsASmallBufferUnlessToldOtherwise(t *testing.T) {
	w := NewWorld(t)
	for _, c := range []struct {
		target string
		length int
		whole  bool
	}{{"/authrequest", 2950, true}, {"/authrequest", 3000, false}, {"/authrequest?long=1", 8000, true}} {
		uri := "/?" + strings.Repeat("&", c.length)
		answer := w.Ask(c.target, "X-Forwarded-Uri", uri, "Sec-Fetch-Mode", "navigate")
		Equal(t, fmt.Sprint(c), strings.HasSuffix(answer.Header().Get("Location"), uri), c.whole)
		Equal(t, "within 4 KB", HeaderSize(answer.Header()) <= 4096, c.target == "/authrequest")
	}
}

func TestReturnURLIsReadAsItWasMeant(t *testing.T) {
	b := NewWorld(t, SharedDomain).SignedIn("bob")
	for query, want := range map[string]string{
		"rd=" + url.QueryEscape(WikiURL+"/a?b=1&c=2"): "/a?b=1&c=2",
		"rd=" + WikiURL + "%2Fa%3Fb%3D%2526":          "/a?b=%26",
		"rd=" + WikiURL + "/a%2Fb+c&d":                "/a%2Fb+c&d",
		"url=" + WikiURL + "/a?rd=https://evil.test/": "/a?rd=https://evil.test/",
		"url=" + WikiURL + "/a&state=domain":          "/a",
		"url=" + WikiURL + "/a?postern_code=0old&b":   "/a?b",
	} {
		Equal(t, query, b.Step("/login?"+query).Location(), WikiURL+want)
	}
	b.Step("/login?url="+WikiURL+"/a&again=1").Expect(200, "signing in again")
	b.Step("/login?rd=https://evil.test/?url="+WikiURL+"/").Expect(400, "will not send you there")
}

func TestServiceWorkersPageLoadIsANavigation(t *testing.T) {
	b := NewWorld(t).SignedIn("bob")
	load := []string{"Sec-Fetch-Mode", "same-origin", "Accept", "text/html", "Upgrade-Insecure-Requests", "1"}
	b.Fetch(WikiURL+"/", load[:4]...).Expect(401)
	withCode := b.Fetch(WikiURL+"/", load...).Expect(302).FollowUntil("postern_code=").Location()
	b.Fetch(b.Fetch(withCode, load...).Expect(302).Location(), load...).Expect(200, "hello bob")
}

func TestGuardedLoginPageIsNamed(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = append(c.Sites, forwardauth.Site{Host: "*.example.com", Allow: []string{"signed-in"}})
	})
	answer := w.Ask("/authrequest", "X-Forwarded-Host", "login.example.com", "X-Forwarded-Uri", "/login?url=x", "Sec-Fetch-Mode", "navigate")
	Equal(t, "the status", answer.Code, 403)
	Contains(t, "the page", answer.Body.String(), "auth_request off;")
}

func TestAuthMethodOfIngressNginx(t *testing.T) {
	const target = "http://postern.postern.svc.cluster.local/authrequest"
	sent := []string{"X-Original-URL", WikiURL + "/feed", "X-Original-URI", "/feed", "X-Original-Method", "GET"}
	w := NewWorld(t, func(c *forwardauth.Config) { c.RequestHeaders = "original" })
	Equal(t, "a script", w.Ask(target, sent...).Code, 403)
	answer := w.Ask(target, append(sent, "Sec-Fetch-Mode", "navigate")...)
	Equal(t, "a browser", answer.Code, 401)
	w.Browser().Open(answer.Header().Get("Location")).Expect(400, "request_headers: original_url")

	w = NewWorld(t, func(c *forwardauth.Config) { c.RequestHeaders = "original_url" })
	Equal(t, "with original_url", w.Ask(target+"?postern_host=wiki.example.com", sent...).Code, 200)
	Equal(t, "routed by another host", w.Ask(target+"?postern_host=notes.other.test", sent...).Code, 403)
	Equal(t, "X-Original-URI alone", w.Ask(WikiURL+"/authrequest", sent[2:]...).Code, 403)
}

func TestLogoutReturnsToASite(t *testing.T) {
	w := NewWorld(t)
	for query, want := range map[string]string{
		"url=" + url.QueryEscape(WikiURL+"/feed?a=1&b=2"): WikiURL + "/feed?a=1&b=2",
		"rd=" + WikiURL + "/feed?a=1&app=grafana":         WikiURL + "/feed?a=1&app=grafana",
		"url=https://evil.test/":                          LoginURL + "/",
	} {
		b := w.OnWiki("bob")
		Equal(t, query, b.Open("/logout?"+query).Press("Sign out").Location(), want)
		b.Fetch(WikiURL + "/").Expect(401)
		Equal(t, "posted by the site", w.OnWiki("bob").Post("/logout?"+query, nil, "Origin", WikiURL).Location(), want)
	}
	Equal(t, "a forged field", w.OnWiki("bob").Post("/logout", Form("return", "https://evil.test/")).Location(), LoginURL+"/")
}
