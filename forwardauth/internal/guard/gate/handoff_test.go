package gate_test

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestLoginEndsAtTheExactURL(t *testing.T) {
	for name, tweak := range map[string]Tweak{"host cookies": func(*forwardauth.Config) {}, "domain cookies": SharedDomain} {
		w := NewWorld(t, tweak)
		signedIn := w.SignedIn("bob")
		for _, address := range []string{
			WikiURL + "/r?a=1&b=x%26y+z", WikiURL + "/r?", WikiURL + "/r?&a&&b=%zz;c", WikiURL + "//x/a%2Fb", OtherURL + ":8443/?not_postern_code=1",
		} {
			b := w.Browser()
			login, _ := url.Parse(LoginURL)
			b.Jar.SetCookies(login, []*http.Cookie{{Name: "__Host-postern_login", Value: signedIn.Cookie(LoginURL, "postern_login")}})
			Equal(t, name, b.Open(address).Expect(200, "hello bob").URL, address)
		}
		w.Browser().Open(WikiURL+":443/x").Expect(200, "to continue to wiki.example.com").SignIn("bob").ExpectAt(WikiURL + "/x")
	}
}

func TestLoginHostWithPortAndPath(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.URL = WikiURL + ":8443/sso/" })
	w.Config.URL = WikiURL + ":8443/sso"
	b := w.Browser()
	b.Open(WikiURL+":8443/page").SignIn("bob").Expect(200, "hello bob").ExpectAt(WikiURL + ":8443/page")
	Equal(t, "the login cookie, outside its path", b.Cookie(WikiURL+":8443/page", "postern_login"), "")
	b.Open(w.Config.URL).Expect(200, "Your sites").Click("Account").Expect(200, "Your account").Submit("Sign out").Expect(200, "Sign in")
	Equal(t, "the issuer", b.Fetch("/.well-known/openid-configuration").Field("token_endpoint"), w.Config.URL+"/token")
	b.Fetch("/assets/pages.js").Expect(200)
	b.Fetch("/healthz").Expect(200)
}

func TestCookieAttributes(t *testing.T) {
	attributes := func(a *Answer, name string) string {
		for _, line := range a.Header.Values("Set-Cookie") {
			if first, rest, _ := strings.Cut(line, "; "); strings.HasPrefix(first, name+"=") {
				return rest
			}
		}
		return "not set"
	}
	w := NewWorld(t)
	b := w.Browser()
	posted := b.Open(WikiURL).Press("Sign in", "username", "bob", "password", GoodPassword)
	Equal(t, "login", attributes(posted, "__Host-postern_login"), "Path=/; HttpOnly; Secure; SameSite=Lax")
	Equal(t, "site", attributes(b.Step(posted.Location()), "__Host-postern_site"), "Path=/; HttpOnly; Secure; SameSite=Lax")

	w = NewWorld(t, SharedDomain)
	b = w.Browser()
	posted = b.Open(WikiURL+":8443/").Press("Sign in", "username", "bob", "password", GoodPassword, "remember", "on")
	Equal(t, "remembered", attributes(posted, "__Host-postern_login"), "Path=/; Max-Age=2592000; HttpOnly; Secure; SameSite=Lax")
	Equal(t, "domain", attributes(posted, "__Secure-postern_domain"), "Path=/; Domain=example.com; Max-Age=43200; HttpOnly; Secure; SameSite=Lax")
	b.Open(OtherURL).Expect(200)
	b.Fetch("https://sibling.other.test").Expect(200, "hello bob")
	Equal(t, "one domain's cookie in another", w.Ask("/authrequest", "Cookie", "__Secure-postern_domain="+b.Cookie(OtherURL, "postern_domain")).Code, 401)
}

func TestCodeIsBoundAndBrief(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	nonce := func(address string) string { return "__Host-postern_nonce=" + b.Cookie(address, "postern_nonce") }
	redeems := func(address, cookie string) bool {
		got := w.Browser().Fetch(address, "Sec-Fetch-Mode", "navigate", "Cookie", cookie).Expect(302)
		return strings.Contains(got.Header.Get("Set-Cookie"), "postern_site=")
	}
	code := b.Halfway(WikiURL + "/")
	Equal(t, "with its nonce, then again", []bool{redeems(code, nonce(WikiURL)), redeems(code, nonce(WikiURL))}, []bool{true, false})
	code = b.Halfway(WikiURL + "/")
	Equal(t, "with no nonce, which spends it", []bool{redeems(code, ""), redeems(code, nonce(WikiURL))}, []bool{false, false})
	Equal(t, "with another nonce", redeems(b.Halfway(WikiURL+"/"), "__Host-postern_nonce="+token.Random()), false)
	Equal(t, "on another host", redeems(strings.Replace(b.Halfway(WikiURL+"/"), WikiURL, OtherURL, 1), nonce(WikiURL)), false)
	code = b.Halfway(WikiURL + "/")
	w.Advance(time.Minute)
	Equal(t, "late", redeems(code, nonce(WikiURL)), false)
	b.Open(code).Expect(200, "hello bob").ExpectAt(WikiURL + "/") // it starts over

	code = b.Halfway(OtherURL + "/")
	b.Post("/logout", nil)
	Equal(t, "after logout", redeems(code, nonce(OtherURL)), false)
}

func TestCodeNeverReachesTheApplication(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	_, code, _ := strings.Cut(b.Halfway(WikiURL+"/"), "?")
	w.Browser().Fetch(WikiURL+"/feed?"+code, "Sec-Fetch-Mode", "no-cors").Expect(401, "only a navigation")
	b.Open(WikiURL).Expect(200, "hello bob")
	b.Fetch(WikiURL+"/?"+code, "Sec-Fetch-Mode", "no-cors").Expect(401, "only a navigation")
	b.Open(WikiURL + "/feed?" + code).Expect(200).ExpectAt(WikiURL + "/feed")
}

func TestAnothersCodeSignsNobodyIn(t *testing.T) {
	w := NewWorld(t)
	planted := w.SignedIn("guest").Halfway(OtherURL + "/")
	w.SignedIn("bob").Open(planted).Expect(200, "hello bob")
}

func TestTwoTabsAndTheBackButton(t *testing.T) {
	w := NewWorld(t)
	for _, firstFinishesFirst := range []bool{true, false} {
		b := w.Browser()
		tabs := []*Answer{b.Open(WikiURL + "/one"), b.Open(WikiURL + "/two")}
		addresses := []string{WikiURL + "/one", WikiURL + "/two"}
		if !firstFinishesFirst {
			slices.Reverse(tabs)
			slices.Reverse(addresses)
		}
		posted := tabs[0].Press("Sign in", "username", "bob", "password", GoodPassword)
		posted.Follow().Expect(200, "hello bob").ExpectAt(addresses[0])
		tabs[1].SignIn("bob").Expect(200, "hello bob").ExpectAt(addresses[1])
		b.Open(posted.Location()).Expect(200, "hello bob").ExpectAt(addresses[0])
	}
}

func TestLinkToLoginSignsInOnAPublicPath(t *testing.T) {
	b := NewWorld(t).Browser()
	b.Open("/login?url="+url.QueryEscape(WikiURL+"/feed?a=1")).SignIn("bob").Expect(200, "hello bob").ExpectAt(WikiURL + "/feed?a=1")
}

func TestLoopsEndOnAPage(t *testing.T) {
	for lost, c := range map[string]struct {
		tweak Tweak
		want  string
	}{
		"postern_nonce":  {func(*forwardauth.Config) {}, "Set-Cookie"},
		"postern_site":   {func(*forwardauth.Config) {}, "Set-Cookie"},
		"postern_domain": {SharedDomain, "blocks cookies"},
		"postern_":       {SharedDomain, "did not keep Postern's cookie"},
	} {
		b := NewWorld(t, c.tweak).Browser()
		b.DropCookie = func(name string) bool { return strings.Contains(name, lost) }
		b.Open(WikiURL).SignIn("bob").Expect(400, c.want)
	}
	NewWorld(t).Browser().Open("http://wiki.example.com/").Expect(400, "reached over http", "X-Forwarded-Proto")
}

func TestReturnURLsGoOnlyToWhatIsConfigured(t *testing.T) {
	b := NewWorld(t).SignedIn("bob")
	for _, address := range []string{
		"https://evil.test/", "//evil.test", `/\evil.test`, "https://wiki.example.com.evil.test/", "https://wiki.example.com@evil.test/",
		`https://evil.test\@wiki.example.com/`, "https://evil.test#.other.test", `https://evil.test\.other.test`, "https://evil.test?.other.test",
		"https://other.test/", "javascript:alert(1)//wiki.example.com", "https:wiki.example.com", "https://wiki.example.com/\r\nSet-Cookie: a=b",
		" https://wiki.example.com", "https://grafana.example.com/elsewhere", "https://grafana.example.com/app/../x", "https://grafana.example.com/apple",
	} {
		Equal(t, address, b.Step("/login?url="+url.QueryEscape(address)).Expect(400).Location(), "")
	}
	for address, want := range map[string]string{"/account": LoginURL + "/account", "https://grafana.example.com/app/x#y": "https://grafana.example.com/app/x#y"} {
		Equal(t, address, b.Step("/login?url="+url.QueryEscape(address)).Location(), want)
	}
	Equal(t, "after logout", b.Post("/logout", Form("url", "https://evil.test/", "app", "evil")).Location(), LoginURL+"/")
}

func TestDeniedPageOffersTheWayOut(t *testing.T) {
	w := NewWorld(t)
	denied := w.SignedIn("guest").Open(WikiURL+"/a?<script>").Expect(403, "signed in as guest", "wiki.example.com")
	Lacks(t, "the page", denied.Content, "<script")
	w.ExpectLog(denied.Find(`<code>(\w+)</code>`))
	denied.Submit("Switch account").Expect(200, "Sign in").SignIn("bob").Expect(200, "hello bob")
}
