package config

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestLikelyMistakesWarnAndStillStart(t *testing.T) {
	regex := func(text string) string {
		return `"sites": [{"host": "a.test", "allow": ["anyone"], "paths": [{"allow": ["group:admins"], "regex": "` + text + `"}]}]`
	}
	beneath := func(wildcard, site string) string {
		return `"sites": [{"host": "*.a.test", "allow": ["signed-in"], ` + wildcard + `}, {"host": "wiki.a.test", ` + site + `}]`
	}
	secret := func(text string) string {
		return `"apps": [{"name": "git", "allow": ["signed-in"], "secret": "` + text + `"}]`
	}
	const staff = `"allow": ["group:staff"]`
	cases := []struct {
		config string
		want   string // empty for no warning
	}{
		{config: regex(`^/admin`), want: `write "prefix", or the regex '^/admin(/.*)?'`},
		{config: regex(`/admin`), want: "must match the whole path"},
		{config: regex(`^/admin/`), want: `'^/admin(/.*)?'`},
		{config: regex(`^/(admin|setup)`), want: "must match the whole path"},
		{config: regex(`^/admin$`)},
		{config: regex(`^/admin(/.*)?`)},
		{config: regex(`^/admin.*`)},
		{config: regex(`.*\\.sql`)},
		{config: regex(`/s/[a-z]{8}`)},
		{config: regex(`^/index\\.php\\?page=admin.*$`), want: "never sees the query"},
		{config: regex(`/index[?].*`), want: "never sees the query"},
		{config: regex(`^/api([/?].*)?$`)},
		{config: regex(`^/api(\\?.*)?$`)},
		{config: beneath(`"deny": ["group:banned"]`, staff), want: `sites[1].deny: lacks group:banned`},
		{config: beneath(`"second_factor": true`, staff), want: `sites[1].second_factor: is not set`},
		{config: beneath(`"require": ["group:staff"]`, staff), want: `sites[1].require: is not set`},
		{config: beneath(`"deny": ["group:banned"]`, staff+`, "deny": ["group:banned"]`)},
		{config: beneath(`"deny": ["anyone"]`, staff)},
		{config: beneath(`"second_factor": true`, `"allow": ["anyone"]`)},
		{config: secret(`$pbkdf2-sha512$310000$c2FsdA$ZGlnZXN0`), want: "apps[0].secret: looks like a hash"},
		{config: secret(`$plaintext$a-long-enough-secret`), want: "apps[0].secret: looks like a hash"},
		{config: secret(`$a-long-enough$secret`)},
		{config: `"session": {"lifetime": "1M"}`, want: "session.lifetime: is only 1m0s"},
		{config: `"session": {"remember": "3M"}`, want: "write 90d"},
		{config: `"session": {"lifetime": "30m", "idle": "5m"}`},
		{config: `"sites": [{"host": "a.test", "allow": ["role:admin@group:x"]}]`, want: "sites[0].allow[0]: "},
	}
	for _, c := range cases {
		written := Config{URL: "https://login.example.com"}
		if err := json.Unmarshal([]byte("{"+c.config+"}"), &written); err != nil {
			t.Fatalf("%s: %v", c.config, err)
		}
		settings, err := Compile(written)
		if err != nil {
			t.Fatalf("%s: %v", c.config, err)
		}
		got := settings.Warnings.Error()
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s:\ngot  %s\nwant %s", c.config, got, c.want)
		}
		if strings.Contains(got, "ZGlnZXN0") {
			t.Errorf("a warning holds the secret: %s", got)
		}
	}
}
