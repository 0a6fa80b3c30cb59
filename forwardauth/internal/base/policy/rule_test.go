package policy

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"
)

func TestRulesMatch(t *testing.T) {
	roles := Roles{"owner": {"org:billing/owner/update"}, "reader": {"post:content/viewer/view"}}
	sam := Request{Address: netip.MustParseAddr("10.1.2.3"), Who: &Subject{
		Name: "sam@example.com", Domain: "example.com", Groups: []string{"cn=ops,dc=example", "staff"}, Orgs: []string{"acme", "globex"},
		Roles: []string{"owner@org:acme", "reader"}, Scopes: []string{"foo"},
	}}
	for text, want := range map[string]bool{
		"anyone": true, "signed-in": true, "user:Sam@Example.com": true, "user:sam": false,
		"group: staff": true, "group:Staff": false, "group:cn=ops,dc=example": true, "group:cn=ops": false, "group:acme": false,
		"org:acme": true, "org:staff": false,
		"domain:EXAMPLE.com": true, "domain:@example.com": true, "domain:ample.com": false, "domain:com": false,
		"role:reader": true, "role:reader@org:globex": true,
		"role:owner": false, "role:owner@org:acme": true, "role:owner@org:globex": false, "role:owner@group:acme": false,
		"permission:post:content/viewer/view": true, "permission:post/viewer/view": false, "permission:org:billing/owner/update": false,
		"permission:org:billing/owner/update@org:acme": true, "permission:org:billing/owner/update@org:globex": false,
		"scope:foo": true, "scope:fo": false,
		"network:10.0.0.0/8": true, "network:10.1.2.3": true, "network:::ffff:10.1.0.0/112": true, "network:10.2.0.0/16": false,
	} {
		if got := list(t, roles, text).Match(&sam) != ""; got != want {
			t.Errorf("%s: got %t", text, got)
		}
	}
	if rule := list(t, nil, SignedIn).Match(&Request{Who: &Subject{Program: true}}); rule != "" {
		t.Error("an app that acts for itself counts as signed in")
	}
}

func TestBadRules(t *testing.T) {
	for _, text := range []string{
		"", "alice", "everyone", "anyone:x", "user:", "user:*", "user:a b", "group:", "group:a\nb", "role:a@team:b", "role:a@org:",
		"domain:*.example.com", "domain:example.com:443", "permission:post/*/view", "permission:post/view", "scope:a b", "network:10.0.0.0/33",
		"group:family group:kids", "group:a,Group:b", "org:a; user:b", "role:a@org:b role:c", "group:a signed-in", "scope:a,scope:b",
	} {
		if rule, err := ParseRule(text); err == nil {
			t.Errorf("%q was read as %+v", text, rule)
		}
	}
}

func FuzzRule(f *testing.F) {
	for _, seed := range []string{"anyone", "user: Bob", "role:a@org: b", "network:[::1]", "domain:bücher.example", "permission:a:b/c/d@group:x@y"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		rule, err := ParseRule(text)
		if err != nil {
			return
		}
		if again, err := ParseRule(rule.String()); again != rule {
			t.Fatalf("%q is %+v, and its own spelling is %+v, %v", text, rule, again, err)
		}
		if matched := NewList([]Rule{rule}, nil).Match(&Request{Who: &Subject{}}); matched != "" && matched != Anyone {
			t.Fatalf("%q matches somebody with nothing", text)
		}
	})
}

func TestHosts(t *testing.T) {
	var sites Sites
	for _, text := range []string{"Wiki.Example.com", "*.example.com", "*.dev.example.com", "bücher.example", "[0:0::1]"} {
		pattern, _, err := ParseHostPattern(text)
		if err != nil {
			t.Fatal(err)
		}
		sites.Add(&Site{Host: pattern})
	}
	for authority, want := range map[string]string{
		"wiki.example.com": "wiki.example.com", "WIKI.example.com.:8443": "wiki.example.com", "a.b.example.com": "*.example.com",
		"a.dev.example.com": "*.dev.example.com", "xn--bcher-kva.example": "xn--bcher-kva.example", "[::1]:80": "[::1]",
		"example.com": "unlisted", "evilexample.com": "unlisted", "wiki.example.com.evil.test": "unlisted",
		"": "malformed", ".example.com": "malformed", "a..example.com": "malformed", "wiki.example.com..": "malformed",
		"a.example.com:": "malformed", "a.example.com:0443": "malformed", "a.example.com:65536": "malformed", "a.example.com:+1": "malformed",
		"evil.test@a.example.com": "malformed", "evil.test/.example.com": "malformed", "evil.test, a.example.com": "malformed",
		"*.example.com": "malformed", "\u212a.example.com": "malformed", "::1": "malformed", "[::1%eth0]": "malformed",
	} {
		got := "malformed"
		if name, _, ok := SplitHost(authority); ok {
			got = cmp.Or(sites.Find(name), &Site{Host: "unlisted"}).Host
		}
		if got != want {
			t.Errorf("%q: got %s, want %s", authority, got, want)
		}
	}
}

func TestEmailDomain(t *testing.T) {
	for email, want := range map[string]string{
		"bob+x@Example.com": "example.com", "o'neil@example.com": "example.com",
		"": "", "bob": "", "bob@evil.test@example.com": "", `"bob@evil.test"@example.com`: "", "Bob <bob@example.com>": "",
		"bob@example.com.": "", "bob@example.com ": "", "bob@example.com\n": "", "bob(x)@example.com": "", "bob@example.com,x@evil.test": "",
		"bob@\u212aexample.com": "", "bob\u202e@example.com": "",
	} {
		if got, _ := EmailDomain(email); got != want {
			t.Errorf("%q: got %q, want %q", email, got, want)
		}
	}
}

func TestCatalogue(t *testing.T) {
	catalogue := Catalogue{Resources: []string{"post"}, Subresources: []string{"content", "tags"}, Relations: []string{"viewer"}}
	for permission, want := range map[string]string{
		"post/viewer/view": "", "post:content:tags/viewer/list": "",
		"psot/viewer/view": `resource "psot"`, "post:contnt/viewer/view": `subresource "contnt"`,
		"post/owner/view": `relation "owner"`, "post/viewer/read": `verb "read"`, "post:/viewer/view": "write resource",
	} {
		if err := catalogue.Check(permission); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", permission, err, want)
		}
	}
	if err := (Catalogue{}).Check("post/viewer/publish"); err != nil {
		t.Errorf("without a catalogue: %v", err)
	}
}

// The served JavaScript passes the same vectors, in integration/node.
func TestCaseVectors(t *testing.T) {
	var file struct {
		Identities map[string]*Identity
		Vectors    []struct {
			Name, Who string
			Cases     []Case
			Want      Result
		}
	}
	data, err := os.ReadFile("testdata/cases.json")
	if err := errors.Join(err, json.Unmarshal(data, &file)); err != nil || len(file.Vectors) == 0 {
		t.Fatalf("no vectors: %v", err)
	}
	if got := file.Identities["sam"].Evaluate(); got != (Result{Case: -1}) {
		t.Errorf("no cases: got %+v", got)
	}
	for _, vector := range file.Vectors {
		if got := file.Identities[vector.Who].Evaluate(vector.Cases...); got != vector.Want {
			t.Errorf("%s: got %+v, want %+v", vector.Name, got, vector.Want)
		}
	}
}
