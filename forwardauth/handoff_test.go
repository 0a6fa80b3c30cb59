package forwardauth_test

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

func sharedDomain(c *forwardauth.Config) { c.CookieDomains = []string{"example.com", "other.test"} }

// halfway signs in for a site, and stops at the redirect that carries the code.
func (b *browser) halfway(address string) string {
	b.Helper()
	return b.step(address).followUntil("postern_code=").location()
}

func TestLoginEndsAtTheExactURL(t *testing.T) {
	for name, tweak := range map[string]tweak{"host cookies": func(*forwardauth.Config) {}, "domain cookies": sharedDomain} {
		w := newWorld(t, tweak)
		signedIn := w.signedIn("bob")
		for _, address := range []string{
			wikiURL + "/r?a=1&b=x%26y+z", wikiURL + "/r?", wikiURL + "/r?&a&&b=%zz;c", wikiURL + "//x/a%2Fb", otherURL + ":8443/?not_postern_code=1",
		} {
			b := w.browser()
			login, _ := url.Parse(loginURL)
			b.jar.SetCookies(login, []*http.Cookie{{Name: "__Host-postern_login", Value: signedIn.cookie(loginURL, "postern_login")}})
			equal(t, name, b.open(address).expect(200, "hello bob").url, address)
		}
		w.browser().open(wikiURL+":443/x").expect(200, "to continue to wiki.example.com").signIn("bob").expectAt(wikiURL + "/x")
	}
}

func TestLoginHostWithPortAndPath(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.URL = wikiURL + ":8443/sso/" })
	w.config.URL = wikiURL + ":8443/sso"
	b := w.browser()
	b.open(wikiURL+":8443/page").signIn("bob").expect(200, "hello bob").expectAt(wikiURL + ":8443/page")
	equal(t, "the login cookie, outside its path", b.cookie(wikiURL+":8443/page", "postern_login"), "")
	b.open(w.config.URL).expect(200, "Your sites").click("Account").expect(200, "Your account").submit("Sign out").expect(200, "Sign in")
	equal(t, "the issuer", b.fetch("/.well-known/openid-configuration").field("token_endpoint"), w.config.URL+"/token")
	b.fetch("/assets/pages.js").expect(200)
	b.fetch("/healthz").expect(200)
}

func TestCookieAttributes(t *testing.T) {
	attributes := func(a *answer, name string) string {
		for _, line := range a.Header.Values("Set-Cookie") {
			if first, rest, _ := strings.Cut(line, "; "); strings.HasPrefix(first, name+"=") {
				return rest
			}
		}
		return "not set"
	}
	w := newWorld(t)
	b := w.browser()
	posted := b.open(wikiURL).press("Sign in", "username", "bob", "password", goodPassword)
	equal(t, "login", attributes(posted, "__Host-postern_login"), "Path=/; HttpOnly; Secure; SameSite=Lax")
	equal(t, "site", attributes(b.step(posted.location()), "__Host-postern_site"), "Path=/; HttpOnly; Secure; SameSite=Lax")

	w = newWorld(t, sharedDomain)
	b = w.browser()
	posted = b.open(wikiURL+":8443/").press("Sign in", "username", "bob", "password", goodPassword, "remember", "on")
	equal(t, "remembered", attributes(posted, "__Host-postern_login"), "Path=/; Max-Age=2592000; HttpOnly; Secure; SameSite=Lax")
	equal(t, "domain", attributes(posted, "__Secure-postern_domain"), "Path=/; Domain=example.com; Max-Age=43200; HttpOnly; Secure; SameSite=Lax")
	b.open(otherURL).expect(200)
	b.fetch("https://sibling.other.test").expect(200, "hello bob")
	equal(t, "one domain's cookie in another", w.ask("/authrequest", "Cookie", "__Secure-postern_domain="+b.cookie(otherURL, "postern_domain")).Code, 401)
}

func TestCodeIsBoundAndBrief(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	nonce := func(address string) string { return "__Host-postern_nonce=" + b.cookie(address, "postern_nonce") }
	redeems := func(address, cookie string) bool {
		got := w.browser().fetch(address, "Sec-Fetch-Mode", "navigate", "Cookie", cookie).expect(302)
		return strings.Contains(got.Header.Get("Set-Cookie"), "postern_site=")
	}
	code := b.halfway(wikiURL + "/")
	equal(t, "with its nonce, then again", []bool{redeems(code, nonce(wikiURL)), redeems(code, nonce(wikiURL))}, []bool{true, false})
	code = b.halfway(wikiURL + "/")
	equal(t, "with no nonce, which spends it", []bool{redeems(code, ""), redeems(code, nonce(wikiURL))}, []bool{false, false})
	equal(t, "with another nonce", redeems(b.halfway(wikiURL+"/"), "__Host-postern_nonce="+token.Random()), false)
	equal(t, "on another host", redeems(strings.Replace(b.halfway(wikiURL+"/"), wikiURL, otherURL, 1), nonce(wikiURL)), false)
	code = b.halfway(wikiURL + "/")
	w.advance(time.Minute)
	equal(t, "late", redeems(code, nonce(wikiURL)), false)
	b.open(code).expect(200, "hello bob").expectAt(wikiURL + "/") // it starts over

	code = b.halfway(otherURL + "/")
	b.post("/logout", nil)
	equal(t, "after logout", redeems(code, nonce(otherURL)), false)
}

func TestCodeNeverReachesTheApplication(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	_, code, _ := strings.Cut(b.halfway(wikiURL+"/"), "?")
	w.browser().fetch(wikiURL+"/feed?"+code, "Sec-Fetch-Mode", "no-cors").expect(401, "only a navigation")
	b.open(wikiURL).expect(200, "hello bob")
	b.fetch(wikiURL+"/?"+code, "Sec-Fetch-Mode", "no-cors").expect(401, "only a navigation")
	b.open(wikiURL + "/feed?" + code).expect(200).expectAt(wikiURL + "/feed")
}

func TestAnothersCodeSignsNobodyIn(t *testing.T) {
	w := newWorld(t)
	planted := w.signedIn("guest").halfway(otherURL + "/")
	w.signedIn("bob").open(planted).expect(200, "hello bob")
}

func TestTwoTabsAndTheBackButton(t *testing.T) {
	w := newWorld(t)
	for _, firstFinishesFirst := range []bool{true, false} {
		b := w.browser()
		tabs, addresses := []*answer{b.open(wikiURL + "/one"), b.open(wikiURL + "/two")}, []string{wikiURL + "/one", wikiURL + "/two"}
		if !firstFinishesFirst {
			slices.Reverse(tabs)
			slices.Reverse(addresses)
		}
		posted := tabs[0].press("Sign in", "username", "bob", "password", goodPassword)
		posted.follow().expect(200, "hello bob").expectAt(addresses[0])
		tabs[1].signIn("bob").expect(200, "hello bob").expectAt(addresses[1])
		b.open(posted.location()).expect(200, "hello bob").expectAt(addresses[0])
	}
}

func TestLinkToLoginSignsInOnAPublicPath(t *testing.T) {
	b := newWorld(t).browser()
	b.open("/login?url="+url.QueryEscape(wikiURL+"/feed?a=1")).signIn("bob").expect(200, "hello bob").expectAt(wikiURL + "/feed?a=1")
}

func TestLoopsEndOnAPage(t *testing.T) {
	for lost, c := range map[string]struct {
		tweak tweak
		want  string
	}{
		"postern_nonce":  {func(*forwardauth.Config) {}, "Set-Cookie"},
		"postern_site":   {func(*forwardauth.Config) {}, "Set-Cookie"},
		"postern_domain": {sharedDomain, "blocks cookies"},
		"postern_":       {sharedDomain, "did not keep Postern's cookie"},
	} {
		b := newWorld(t, c.tweak).browser()
		b.dropCookie = func(name string) bool { return strings.Contains(name, lost) }
		b.open(wikiURL).signIn("bob").expect(400, c.want)
	}
	newWorld(t).browser().open("http://wiki.example.com/").expect(400, "reached over http", "X-Forwarded-Proto")
}

func TestReturnURLsGoOnlyToWhatIsConfigured(t *testing.T) {
	b := newWorld(t).signedIn("bob")
	for _, address := range []string{
		"https://evil.test/", "//evil.test", `/\evil.test`, "https://wiki.example.com.evil.test/", "https://wiki.example.com@evil.test/",
		`https://evil.test\@wiki.example.com/`, "https://evil.test#.other.test", `https://evil.test\.other.test`, "https://evil.test?.other.test",
		"https://other.test/", "javascript:alert(1)//wiki.example.com", "https:wiki.example.com", "https://wiki.example.com/\r\nSet-Cookie: a=b",
		" https://wiki.example.com", "https://grafana.example.com/elsewhere", "https://grafana.example.com/app/../x", "https://grafana.example.com/apple",
	} {
		equal(t, address, b.step("/login?url="+url.QueryEscape(address)).expect(400).location(), "")
	}
	for address, want := range map[string]string{"/account": loginURL + "/account", "https://grafana.example.com/app/x#y": "https://grafana.example.com/app/x#y"} {
		equal(t, address, b.step("/login?url="+url.QueryEscape(address)).location(), want)
	}
	equal(t, "after logout", b.post("/logout", form("url", "https://evil.test/", "app", "evil")).location(), loginURL+"/")
}

func TestDeniedPageOffersTheWayOut(t *testing.T) {
	w := newWorld(t)
	denied := w.signedIn("guest").open(wikiURL+"/a?<script>").expect(403, "signed in as guest", "wiki.example.com")
	lacks(t, "the page", denied.body, "<script")
	w.expectLog(denied.find(`<code>(\w+)</code>`))
	denied.submit("Switch account").expect(200, "Sign in").signIn("bob").expect(200, "hello bob")
}
