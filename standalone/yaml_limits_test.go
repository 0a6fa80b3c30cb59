package standalone

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
)

const minimal = "url: https://login.example.com\n"

func TestYAMLThatWouldFillMemoryIsRefusedCheaply(t *testing.T) {
	many := strings.Repeat
	merges := "a0: &a0 {x: y}\n"
	for i := range 70 { // 2^70 would overflow a count
		merges += fmt.Sprintf("a%d: &a%[1]d {<<: [*a%d, *a%[2]d]}\n", i+1, i)
	}
	for name, c := range map[string]struct{ text, want string }{
		"brackets":         {"sites: " + many("[", 50_000), ":2: this is nested more than 32 deep"},
		"a megabyte":       {"sites: " + many("[", 1<<20), ":2: this is nested more than 32 deep"},
		"after a long way": {many("# a comment\n", 3000) + "sites: " + many("[", 50_000), ":3002: this is nested more than 32 deep"},
		"braces":           {"sites: " + many("{a: ", 50_000), ":2: this is nested more than 32 deep"},
		"dashes":           {"sites:\n" + many("- ", 50_000), ":3: this is nested more than 32 deep"},
		"question marks":   {many("? ", 50_000), ":2: this is nested more than 32 deep"},
		"a long key":       {many("k", 20_000) + ": [" + many("1,", 20_000) + "]", ":2: a key is longer than 1024 bytes"},
		"aliases": {
			"sites:\n- &s {host: a.test, paths: [&p {prefix: /, allow: [&r x" + many(", *r", 100) + "]}" + many(", *p", 100) + "]}\n" + many("- *s\n", 100),
			"the aliases stand for more than",
		},
		"merges":              {merges, "the aliases stand for more than"},
		"a long text aliased": {"cookie_domains: [&d " + many("x", 100_000) + many(", *d", 5000) + "]", "the aliases stand for more than"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := loadText(t, minimal+c.text)
		runtime.ReadMemStats(&after)
		if text := fmt.Sprint(err); !strings.Contains(text, c.want) || len(text) > 300 {
			t.Errorf("%s: got %.300s", name, text)
		}
		if spent := (after.TotalAlloc - before.TotalAlloc) >> 20; spent > 64 {
			t.Errorf("%s: the refusal took %d MB", name, spent)
		}
	}
}

func TestLargeYAMLWithAliasesIsRead(t *testing.T) {
	text := minimal + "secret: '" + strings.Repeat("[", 40_000) + "'\nsites:\n- host: a.test\n  allow: &all [" + strings.Repeat("signed-in, ", 100) + "]\n"
	for i := range 1200 {
		text += fmt.Sprintf("- host: s%d.test\n  allow: *all\n", i)
	}
	if config, _, err := parse("postern.yaml", []byte(text)); err != nil || len(config.Sites) != 1201 || len(config.Sites[1200].Allow) != 100 {
		t.Errorf("got %d sites, %.300v", len(config.Sites), err)
	}
}

func TestOnlyTheFirstErrorsAreListed(t *testing.T) {
	_, err := loadText(t, minimal+"trusted_proxies: ["+strings.Repeat("x, ", 130)+"]")
	if lines := strings.Split(fmt.Sprint(err), "\n"); len(lines) != 101 || lines[100] != "and 30 more errors" {
		t.Errorf("got %d lines, ending in %q", len(lines), lines[len(lines)-1])
	}
}
