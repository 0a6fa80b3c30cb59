package config

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "12h": 12 * time.Hour, "30d": 30 * day, "1d12h": 36 * time.Hour, "12 H": 12 * time.Hour, "off": 0, "0": 0,
	} {
		var got, again Duration
		if err := got.UnmarshalText([]byte(text)); err != nil || got.Value() != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
		if err := again.UnmarshalText([]byte(got.String())); err != nil || again != got {
			t.Errorf("%q does not survive being written as %q", text, got)
		}
	}
	for _, text := range []string{"", "12", "d", "-1h", "1.5d", "1w", "4000d", "65535d", "1d-1h"} {
		var got Duration
		if got.UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

func TestSpellingsOfOneConfig(t *testing.T) {
	written := Config{
		URL: "HTTPS://Login.Example.com:443/", CookieDomains: []string{".Example.com"},
		Sites:     []Site{{Host: "Wiki.Example.com.", Allow: []string{"Group: staff"}, Paths: []Path{{Prefix: "/a%20b/", Methods: []string{"get"}, Allow: []string{}}}}},
		Providers: []Provider{{Name: "auth0", Issuer: "https://example.auth0.com/", ClientID: "x", Allow: []string{"anyone"}}},
	}
	got, err := Compile(written)
	if err != nil {
		t.Fatal(err)
	}
	want := Site{Host: "wiki.example.com", Allow: []string{"group:staff"}, Paths: []Path{{Prefix: "/a b", Methods: []string{"GET"}, Allow: []string{}}}}
	if got.URL != "https://login.example.com" || got.CookieDomains[0] != "example.com" || !reflect.DeepEqual(got.Sites[0], want) {
		t.Errorf("got %+v", got.Config)
	}
	if got.Providers[0].Issuer != "https://example.auth0.com/" {
		t.Errorf("the issuer became %q", got.Providers[0].Issuer)
	}
	if written.Sites[0].Allow[0] != "Group: staff" {
		t.Error("the caller's config was changed")
	}
}

func TestRefusals(t *testing.T) {
	const provider = `"name": "p", "client_id": "c", "issuer": "https://id.example.com"`
	for fields, want := range map[string]string{
		`"url": ""`:                                   "url: is missing",
		`"url": "login.example.com"`:                  "url: \"login.example.com\" will not do",
		`"url": "https://example.com/a?b"`:            "url: has a query",
		`"listen": "9090"`:                            "listen: \"9090\" is not an address",
		`"trusted_proxies": ["nginx"]`:                "trusted_proxies[0]",
		`"request_headers": "both"`:                   "write one of forwarded, original",
		`"cookie_domains": ["duckdns.org"]`:           "is a public suffix",
		`"cookie_domains": ["co.uk"]`:                 "is a public suffix",
		`"cookie_domains": ["localhost"]`:             "is a public suffix",
		`"cookie_domains": ["10.0.0.1"]`:              "is an address",
		`"cookie_domains": ["example.com:8443"]`:      "no wildcard, scheme or port",
		`"cookie_domains": ["a.test", "b.a.test"]`:    "overlaps",
		`"database": "postgres://db/x"`:               `needs "secret"`,
		`"secret": "short"`:                           "is shorter than",
		`"session": {"lifetime": "off"}`:              "session.lifetime: cannot be off",
		`"passwords": false`:                          "nobody could sign in",
		`"client_certificates": {"header": "X-Cert"}`: "client_certificates.ca: is missing",
		`"roles": {"r": ["post/*/view"]}`:             "roles.r[0]",
		`"permissions": {"resources": ["post"]}, "roles": {"r": ["post/a/veiw"]}`:                                 `no verb "veiw"`,
		`"sites": [{"host": "https://a.test"}]`:                                                                   "no scheme or path",
		`"sites": [{"host": "a.test:1"}, {"host": "A.test:2"}]`:                                                   "ports cannot tell sites apart",
		`"sites": [{"host": "a.test", "allow": ["role:raeder"]}]`:                                                 `no role "raeder"`,
		`"sites": [{"host": "a.test", "apps": ["x"]}]`:                                                            "declare the app",
		`"sites": [{"host": "a.test", "paths": [{"prefix": "/a/*", "allow": []}]}]`:                               "leave out the *",
		`"sites": [{"host": "a.test", "paths": [{"prefix": "/a/../b", "allow": []}]}]`:                            "plain path",
		`"sites": [{"host": "a.test", "paths": [{"prefix": "/a"}]}]`:                                              "changes nothing",
		`"sites": [{"host": "a.test", "paths": [{"prefix": "/a", "allow": []}, {"prefix": "/A/", "allow": []}]}]`: "listed twice",
		`"providers": [{` + provider + `}]`:                                                                       "providers[0].allow: is missing",
		`"providers": [{` + provider + `, "allow": ["role:admin"]}]`:                                              "does not vouch",
		`"providers": [{` + provider + `, "allow": ["anyone"], "auth_params": {"state": "x"}}]`:                   "is set by Postern",
		`"providers": [{` + provider + `, "allow": ["anyone"], "type": "entra"}]`:                                 "tenants: is missing",
		`"providers": [{` + provider + `, "allow": ["anyone"], "default_roles": ["x"]}]`:                          `no role "x"`,
		`"apps": [{"name": "a", "grants": ["password"]}]`:                                                         "is not known",
		`"apps": [{"name": "a", "grants": ["client_credentials"]}]`:                                               "needs a secret",
		`"apps": [{"name": "a", "redirect_uris": ["javascript:alert(1)"]}]`:                                       "redirect_uris[0]",
		`"apps": [{"name": "a", "secret": "same"}, {"name": "b", "secret": "same"}]`:                              "also another app's",
		`"verifier": {"public_key": "config_test.go"}`:                                                            "P-256 public keys",
		`"verifier": {}`: `needs "cookie_domains"`,
		`"verifier": {}, "session": {"idle": "1h"}`:                                                                           "session.idle: needs a store",
		`"verifier": {}, "cookie_domains": ["a.test"], "sites": [{"host": "b.test"}]`:                                         `outside "cookie_domains"`,
		`"verifier": {}, "sites": [{"host": "a.test", "allow": ["scope:foo"]}]`:                                               "cannot check",
		`"verifier": {}, "sites": [{"host": "a.test", "allow": ["permission:a/b/c"]}]`:                                        "no role here holds",
		`"verifier": {}, "roles": {"r": ["a/b/c"]}, "sites": [{"host": "a.test", "paths": [{"deny": ["permission:a/b/c"]}]}]`: "deny the roles by name",
	} {
		written := Config{URL: "https://login.example.com"}
		if err := json.Unmarshal([]byte("{"+fields+"}"), &written); err != nil {
			t.Fatalf("%s: %v", fields, err)
		}
		if _, err := Compile(written); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s:\ngot  %v\nwant %s", fields, err, want)
		}
	}
}

func TestErrorsQuoteNoSecret(t *testing.T) {
	_, err := Compile(Config{Database: "mysql://u:hunter2@db", Secret: "hunter2", Notify: Notify{Webhook: "hooks.test/hunter2"}})
	if err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}
