package enginetest

import (
	"os"
	"testing"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

func SharedDomain(c *forwardauth.Config) { c.CookieDomains = []string{"example.com", "other.test"} }

const (
	LoginURL     = "https://login.example.com"
	WikiURL      = "https://wiki.example.com"
	OtherURL     = "https://notes.other.test"
	GoodPassword = "correct horse battery"
	AppSecret    = "grafana-secret-0123456789"
	CallbackURL  = "https://grafana.example.com/callback"
)

func BaseConfig() forwardauth.Config {
	return forwardauth.Config{
		URL:   LoginURL,
		Roles: map[string][]string{"reader": {"post:content/viewer/view"}, "owner": {"org:billing/owner/update"}},
		Sites: []forwardauth.Site{
			{Host: "wiki.example.com", Allow: []string{"group:staff"}, Deny: []string{"user:mallory"}, Paths: []forwardauth.Path{
				{Prefix: "/admin", Allow: []string{"user:alice"}},
				{Prefix: "/feed", Methods: []string{"GET"}, Allow: []string{"anyone"}},
				{Prefix: "/office", Allow: []string{"network:10.0.0.0/8"}},
				{Prefix: "/vault", SecondFactor: true},
			}},
			{Host: "*.other.test", Allow: []string{"signed-in"}, Preflight: true, QueryToken: true},
			{Host: "api.example.com", Allow: []string{"scope:foo"}, Apps: []string{"grafana"}},
		},
		Apps: []forwardauth.App{{
			Name: "grafana", Secret: AppSecret, URL: "https://grafana.example.com/app", Allow: []string{"group:staff"},
			RedirectURIs: []string{CallbackURL}, Scopes: []string{"foo"}, Subject: "username",
			Grants: []string{"authorization_code", "refresh_token", "client_credentials"},
		}},
	}
}

type Tweak = func(*forwardauth.Config)

func EmptyStore(t testing.TB, config *forwardauth.Config) {
	config.DataDir = t.TempDir()
	if os.Getenv("POSTERN_TEST_STORE") == "postgres" {
		config.Database = storetest.Postgres(t)
		config.Secret = "the operator's own secret"
	}
}
