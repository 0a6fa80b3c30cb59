package config

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func compileSite(t *testing.T, top, fields string) (*Settings, error) {
	t.Helper()
	written := Config{URL: "https://login.example.com"}
	if err := json.Unmarshal([]byte(`{`+top+`"sites": [{"host": "a.test", "allow": ["signed-in"], `+fields+`}]}`), &written); err != nil {
		t.Fatalf("%s: %v", fields, err)
	}
	return Compile(written)
}

func closedPaths(entries ...string) string {
	return `"paths": [{"allow": [], ` + strings.Join(entries, `}, {"allow": [], `) + `}]`
}

func TestBadEntriesAndRules(t *testing.T) {
	var many []string
	for i := range 101 {
		many = append(many, fmt.Sprintf(`"regex": "/%d"`, i))
	}
	for _, c := range [][2]string{
		{closedPaths(`"regex": "/a("`), "paths[0].regex: \"/a(\" will not do: error parsing regexp: missing closing )"},
		{closedPaths(`"regex": "/a)|(/b"`), "unexpected )"},
		{closedPaths(`"regex": "/(?!a)"`), "unsupported Perl syntax"},
		{closedPaths(`"regex": "\\.php$"`), "start it with / or .*"},
		{closedPaths(`"regex": "/` + strings.Repeat("a", 1024) + `"`), "at most 1024 bytes"},
		{closedPaths(`"regex": "/a{1,999}b{1,999}c{1,999}"`), "too large"},
		{closedPaths(`"regex": "/a{1,999}"`, `"regex": "/b{1,999}"`, `"regex": "/c{1,999}"`), "4000 instructions"},
		{closedPaths(many...), "paths[100].regex: is too much"},
		{closedPaths(`"regex": "/a"`, `"regex": "/a"`), "listed twice"},
		{closedPaths(`"exact": "/a"`, `"exact": "/A/"`), "listed twice"},
		{closedPaths(`"exact": "/a?b"`), "plain path"},
		{closedPaths(`"exact": "/a/*"`), `use "prefix" or "regex"`},
		{closedPaths(`"exact": "/a", "prefix": "/a"`), "more than one"},
		{`"require": ["staff"]`, "require[0]: \"staff\" is not a rule"},
		{`"second_factor": true, "second_factor_unless": ["role:x"]`, `no role "x"`},
		{`"second_factor": true, "paths": [{"prefix": "/a", "allow": [], "second_factor_unless": ["user:a"]}]`, "stands beside it"},
		{`"second_factor": true, "paths": [{"prefix": "/a", "tokens_skip_second_factor": true}]`, "stands beside it"},
	} {
		if _, err := compileSite(t, "", c[0]); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.200s:\ngot  %.300v\nwant %s", c[0], err, c[1])
		}
	}
	if _, err := compileSite(t, `"verifier": {}, `, `"require": ["scope:foo"]`); err == nil || !strings.Contains(err.Error(), "require[0]: \"scope:foo\" will not do: a verifier cannot check") {
		t.Errorf("in a verifier: %v", err)
	}
}

func TestIdleKeysWarnAndStillStart(t *testing.T) {
	const guarded = `"second_factor": true, `
	for _, c := range [][2]string{
		{closedPaths(`"prefix": "/$"`), `paths[0].prefix: "/$" is taken letter for letter`},
		{closedPaths(`"prefix": "/s/[a-z]+"`), "letter for letter"},
		{guarded + closedPaths(`"prefix": "/api", "tokens_skip_second_factor": true`), "paths[0].tokens_skip_second_factor: has no effect"},
		{guarded + closedPaths(guarded+`"prefix": "/api", "tokens_skip_second_factor": true`), "does not lift the site's own"},
		{guarded + closedPaths(guarded+`"prefix": "/api", "second_factor_unless": ["user:a"]`), "does not lift the site's own"},
		{`"require": []`, "admits nobody"},
		{closedPaths(`"prefix": "/"`, `"exact": "/"`, `"regex": "/"`, `"prefix": "/odata/$metadata"`, guarded+`"prefix": "/a", "tokens_skip_second_factor": true`), ""},
	} {
		settings, err := compileSite(t, "", c[0])
		if err != nil {
			t.Fatalf("%s: %v", c[0], err)
		}
		if got := settings.Warnings.Error(); !strings.Contains(got, c[1]) || c[1] == "" && got != "" {
			t.Errorf("%s:\ngot  %s\nwant %s", c[0], got, c[1])
		}
	}
}
