package openid_test

import (
	"math"
	"net/url"
	"regexp"
	"strings"
	"testing"

	dom "golang.org/x/net/html"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// postedBy returns the fields of a page that posts to the callback.
func postedBy(page *Answer) url.Values {
	page.Browser.Helper()
	page.Expect(200, "Returning to grafana", "Continue")
	Equal(page.Browser, "the form's address", page.Find(`<form method="post" action="([^"]*)"`), CallbackURL)
	fields := url.Values{}
	for _, field := range regexp.MustCompile(`<input type="hidden" name="(\w+)" value="([^"]*)">`).FindAllStringSubmatch(page.Content, -1) {
		fields.Add(field[1], dom.UnescapeString(field[2]))
	}
	return fields
}

func TestFormPost(t *testing.T) {
	w := NewWorld(t)
	const state = `"><script>alert(1)</script>&+ '`
	b := w.Browser()
	page := b.Open(AuthURL("response_mode", "form_post", "state", state)).SignIn("bob")
	fields := postedBy(page)
	Equal(t, "the fields", fields, Form("code", fields.Get("code"), "state", state, "iss", LoginURL))
	w.Exchange(fields.Get("code")).Expect(200)
	Lacks(t, "the page", page.Content, "<script>")
	Equal(t, "caching", page.Header.Get("Cache-Control"), "no-store")
	Contains(t, "the policy", page.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	Lacks(t, "the policy", page.Header.Get("Content-Security-Policy"), "unsafe")
	Equal(t, "a state that was not given", postedBy(b.Step(AuthURL("response_mode", "form_post", "state", ""))).Has("state"), false)
	w.SignedIn("guest").Open(AuthURL("response_mode", "form_post")).Expect(403)
}

func TestFormPostCarriesErrors(t *testing.T) {
	w := NewWorld(t, MoreApps)
	b := w.Browser()
	for want, pairs := range map[string][]string{
		"login_required": {"prompt", "none"}, "unsupported_response_type": {"response_type", ""},
		"request_not_supported": {"request", "x"}, "invalid_request": {"max_age", "soon"},
	} {
		fields := postedBy(b.Step(AuthURL(append(pairs, "response_mode", "form_post")...)))
		Equal(t, want, fields, Form("error", want, "error_description", fields.Get("error_description"), "state", "a b&c", "iss", LoginURL))
	}
	Lacks(t, "a stranger's address", b.Step(AuthURL("response_mode", "form_post", "redirect_uri", "https://evil.test/")).Expect(400).Content, "<form")
	Contains(t, "an unknown mode", b.Step(AuthURL("response_mode", "fragment")).Location(), CallbackURL+"?error=invalid_request")
	Contains(t, "an app's own scheme", b.Step(AuthURL(withPKCE("response_mode", "form_post", "client_id", "native", "redirect_uri", "com.example.app:/cb")...)).Location(),
		"com.example.app:/cb?error=invalid_request")
}

// The OpenID conformance suite judges by a code's own letters, and wants 96 bits.
func TestCodesLookAsRandomAsTheyAre(t *testing.T) {
	b := NewWorld(t).SignedIn("bob")
	for range 150 {
		code := b.Open(AuthURL()).Query("code")
		bits := 0.0
		for _, letter := range code {
			bits += math.Log2(float64(len(code)) / float64(strings.Count(code, string(letter))))
		}
		if bits < 96 {
			t.Fatalf("%q scores %.0f bits", code, bits)
		}
	}
}
