package weburl

import (
	"net/url"
	"strings"
	"testing"
)

// FuzzReturnURL holds Parse against net/url: whatever it accepts, both read as the same host.
func FuzzReturnURL(f *testing.F) {
	for _, seed := range []string{
		"https://a.test/r?a=1&b=x%26y+z#/tab", `https://a.test\@evil.test`, "https://a.test@evil.test", "https://a.test#@evil.test",
		"HTTP://[::1]:80?x", "https:///evil.test", "https://a.test/\r\nSet-Cookie: x", "https://a.test/é",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := Parse(text)
		if err != nil {
			return
		}
		spelt := parsed.String()
		if strings.ContainsFunc(spelt, func(r rune) bool { return r <= ' ' || r > '~' }) {
			t.Fatalf("%q is spelt %q", text, spelt)
		}
		if other, err := url.Parse(spelt); err == nil && (other.Scheme+"://"+other.Host != parsed.Origin() || other.User != nil) {
			t.Fatalf("%q: net/url reads the host as %q, and we as %q", text, other.Host, parsed.Origin())
		}
		if rest := spelt[len(parsed.Origin()):]; rest != "" && !strings.Contains("/?#", rest[:1]) {
			t.Fatalf("%q: %q would run into the host", text, rest)
		}
	})
}
