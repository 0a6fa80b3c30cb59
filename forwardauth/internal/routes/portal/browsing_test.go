package portal_test

import (
	"testing"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestLogoutAsksUnlessTheOriginIsKnown(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	b.Open("/logout").Expect(200, "signed in as bob")
	for _, origin := range []string{"https://evil.test", "null", "https://unlisted.example.com"} {
		b.Post("/logout", nil, "Origin", origin, "Sec-Fetch-Site", "cross-site").Expect(200, "Signing out ends")
	}
	b.Fetch(WikiURL).Expect(200)
	got := b.Post("/logout", Form("app", "grafana"), "Origin", "https://grafana.example.com", "Sec-Fetch-Site", "same-site").Expect(303)
	Equal(t, "the way on", got.Location(), "https://grafana.example.com/app")
	b.Fetch(WikiURL).Expect(401)
	w.ExpectAudit("bob login bob pwd", "bob logout bob")
}

func TestFormsRefuseOtherOrigins(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("alice")
	for _, path := range []string{"/login", "/account/tokens", "/account/logout", "/admin/users", "/second-factor", "/passkey", "/access", "/api/tokens", "/api/login"} {
		for _, headers := range [][]string{{"Origin", "https://evil.test"}, {"Origin", WikiURL, "Sec-Fetch-Site", "same-site"}} {
			b.Send("POST", path, "{}", headers...).Expect(403, "another site")
		}
	}
}

func TestPagesCarryAStrictPolicy(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("guest")
	for _, got := range []*Answer{w.Browser().Open("/login"), b.Open("/account"), b.Open(WikiURL), b.Open("/nowhere")} {
		policy := got.Header.Get("Content-Security-Policy")
		Contains(t, got.URL, policy, "default-src 'none'", "frame-ancestors 'none'", "base-uri 'none'")
		Lacks(t, got.URL, policy, "unsafe")
		Equal(t, got.URL, got.Header.Get("Cache-Control"), "no-store")
	}
}
