package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestHeaderNames(t *testing.T) {
	for why, names := range map[string][]string{
		"":                {"X-WEBAUTH-USER", "x-forwarded-user", "X-Forwarded-Preferred-Username", "Remote-Id", "X-Auth-Request-Email", "U", strings.Repeat("a", 64)},
		"letters, digits": {"", "X_User", "X.User", "X User", "X-User:", "X-", "X--User", "1-User", "X-Üser", "X-User\n", "X\r\nSet-Cookie", strings.Repeat("a", 65)},
		"one connection":  {"Connection", "keep-alive", "TE", "Trailer", "Transfer-Encoding", "Upgrade", "Proxy-Authorization", "Proxy"},
		"frames":          {"Host", "CONTENT-LENGTH", "Content-Type", "Expect"},
		"cookies":         {"Cookie", "Set-Cookie", "Authorization", "X-Token", "X-Postern-Token"},
		"describe":        {"Forwarded", "X-Forwarded-For", "X-Forwarded-Uri", "X-Forwarded-Tls-Client-Cert", "X-Real-IP", "X-Original-URL"},
		"an order":        {"X-Accel-Redirect", "Location"},
		"a meaning":       {"Cache-Control", "Origin", "Sec-Fetch-Site"},
		"already":         {"Remote-User", "remote-assertion"},
	} {
		for _, name := range names {
			_, err := Vocabulary{}.CompileSite(&Site{Host: "a.test", Headers: map[string]string{name: "user"}})
			if (err == nil) != (why == "") || !strings.Contains(fmt.Sprint(err), why) {
				t.Errorf("%q: want %q, got %v", name, why, err)
			}
		}
	}
}

func TestHeaderRefusals(t *testing.T) {
	many := map[string]string{}
	for i := range maxHeaders + 1 {
		many[fmt.Sprint("X-", i)] = "id"
	}
	for want, headers := range map[string]map[string]string{
		`headers.X-User: "password" will not do: write one of user, id,`: {"X-User": "password"},
		"headers.X-User: is missing":                                     {"X-User": ""},
		`headers.x-user: "X-User" is listed twice`:                       {"X-USER": "user", "x-user": "id"},
		"headers: has 17 entries: keep it to 16":                         many,
	} {
		if _, err := (Vocabulary{}).CompileSite(&Site{Host: "a.test", Headers: headers}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestVerifierRefusesWhatItCannotSend(t *testing.T) {
	_, err := Compile(Config{URL: "https://login.example.com", CookieDomains: []string{"example.com"}, Verifier: &Verifier{}, Sites: []Site{
		{Host: "a.example.com", Basic: true, Assertion: true, Headers: map[string]string{"X-Jwt": "assertion", "X-User": "user"}},
	}})
	for text, wanted := range map[string]bool{
		"sites[0].basic: a verifier cannot": true, "sites[0].assertion: a verifier has no key": true,
		"sites[0].headers.X-Jwt: a verifier has no key": true, "X-User": false,
	} {
		if strings.Contains(fmt.Sprint(err), text) != wanted {
			t.Errorf("%q, wanted %v, in: %v", text, wanted, err)
		}
	}
}
