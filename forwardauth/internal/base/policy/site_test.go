package policy

import (
	"flag"
	"fmt"
	"net/netip"
	"net/url"
	"path"
	"strings"
	"testing"
	"unicode"

	"pgregory.net/rapid"
)

func list(t testing.TB, roles Roles, texts ...string) *List {
	t.Helper()
	var rules []Rule
	for _, text := range texts {
		rule, err := ParseRule(text)
		if err != nil {
			t.Fatal(err)
		}
		rules = append(rules, rule)
	}
	return NewList(rules, roles)
}

// wiki is open to staff, but for /admin and /a/b, which are alice's, and /feed, which is anyone's.
func wiki(t testing.TB) *Site {
	site := &Site{Level: Level{Allow: list(t, nil, "group:staff"), Deny: list(t, nil, "user:mallory")}}
	for _, prefix := range []string{"/admin", "/a/b", "/Secret"} {
		site.AddPath(&Level{Prefix: prefix, Allow: list(t, nil, "user:alice")})
	}
	site.AddPath(&Level{Prefix: "/feed", Methods: []string{"GET"}, Allow: list(t, nil, Anyone)})
	site.AddPath(&Level{Prefix: "/café menu", Allow: list(t, nil, Anyone)})
	site.AddPath(&Level{Prefix: "/closed", Allow: list(t, nil)})
	return site
}

var (
	alice   = &Subject{Name: "alice"}
	bob     = &Subject{Name: "bob", Groups: []string{"staff"}}
	mallory = &Subject{Name: "mallory", Groups: []string{"staff"}}
)

func TestDecide(t *testing.T) {
	site := wiki(t)
	for _, c := range []struct {
		who          *Subject
		method, path string
		want         Outcome
	}{
		{bob, "GET", "/", Allow},
		{nil, "GET", "/", SignIn},
		{alice, "GET", "/", Deny},
		{alice, "GET", "/admin/x", Allow},
		{bob, "GET", "/admin", Deny},
		{bob, "GET", "/admin/", Deny},
		{bob, "GET", "/administrator", Allow},
		{bob, "GET", "/x/admin", Allow},
		{bob, "GET", "/closed", Deny},
		{mallory, "GET", "/", Deny},
		{mallory, "GET", "/feed", Deny},
		{nil, "GET", "/feed/rss", Allow},
		{nil, "HEAD", "/feed", Allow},
		{nil, "POST", "/feed", SignIn},
		{bob, "POST", "/feed", Allow},
		{bob, "", "/", Deny},
		{nil, "GET", "/feeds", SignIn},
		{nil, "GET", "/FEED", SignIn},
		{nil, "GET", "/%66eed", SignIn},
		{nil, "GET", "/feed/A%2Fb", Allow},
		{nil, "GET", "/feed/.well-known/x;v=1", Allow},
		{nil, "GET", "/caf%C3%A9%20menu/1", Allow},
		{nil, "GET", "/feed/../admin", SignIn},
		{nil, "GET", "/admin/../feed", SignIn},
		{nil, "GET", "/feed/%2e%2e/x", SignIn},
		{nil, "GET", "/feed/%252e%252e/x", SignIn},
		{nil, "GET", "/feed/..;/x", SignIn},
		{nil, "GET", `/feed/..\x`, SignIn},
		{nil, "GET", "/feed/.%09./x", SignIn},
		{bob, "GET", "/api/a%2Fb", Allow},
		{bob, "GET", "/a%2Fb", Deny},
		{bob, "GET", "/ADMIN", Deny},
		{bob, "GET", "/secret", Deny},
		{bob, "GET", "/%C5%BFecret", Deny},
		{bob, "GET", "/adm%C4%B1n", Deny},
		{bob, "GET", "//admin", Deny},
		{bob, "GET", "//host/admin", Deny},
		{bob, "GET", "/admin;x", Deny},
		{bob, "GET", "/admin#x", Deny},
		{bob, "GET", "/admin%3Fx", Deny},
		{bob, "GET", "/admin%00.png", Deny},
		{bob, "GET", "/admin./x", Deny},
		{bob, "GET", "/admin%20/x", Deny},
		{bob, "GET", "/x//../admin", Deny},
		{bob, "GET", "/a//../b", Deny},
		{bob, "GET", "/admin\xa0", Deny},
		{bob, "GET", "/admin%85", Deny},
		{bob, "GET", "/admin%C2%A0", Deny},
		{nil, "GET", "/feed/..\xa0", SignIn},
		{nil, "GET", "/feed/voil%C3%A0", Allow},
		{bob, "GET", "/100%", Allow},
		{bob, "GET", "/x" + strings.Repeat(`/..;%2f\%25252e//.`, 30), Deny},
	} {
		if got := site.Decide(Request{Method: c.method, Path: c.path, Who: c.who}); got.Outcome != c.want {
			t.Errorf("%v %s %s: got %+v, want outcome %d", c.who, c.method, c.path, got, c.want)
		}
	}
	if got := (*Site)(nil).Decide(Request{Path: "/", Who: alice}); got.Outcome != Deny || got.Reason != ReasonUnlisted {
		t.Errorf("an unlisted host: %+v", got)
	}
}

// spellings writes a path in a way that some server reads as the plain one.
func spellings(segments ...string) *rapid.Generator[string] {
	return rapid.Custom(func(t *rapid.T) string {
		pick := func(options ...string) string { return rapid.SampledFrom(options).Draw(t, "option") }
		path := pick("", "", "/feed/..", "/x/y/../..", "/feed/%2e%2E", "/feed/..;x", "/.", "/feed%2F..", "/feed/%252e.")
		for i, segment := range segments {
			if i == 0 && path == "" {
				path += pick("/", "//", "/./", `/\`)
			} else {
				path += pick("/", "/", "//", "/./", `\`, "%2F", "%5c", "/q/../", "/;a/")
			}
			for _, c := range segment {
				upper := unicode.ToUpper(c)
				path += pick(string(c), string(c), string(upper), fmt.Sprintf("%%%02x", c), fmt.Sprintf("%%%02X", upper), fmt.Sprintf("%%25%02x", c))
			}
			path += pick("", "", ";v=1", ".", "%20")
		}
		return path + pick("", "/", "/page", "#/../../feed", "%00", "%3F/../../feed")
	})
}

func TestNoSpellingGetsPastARule(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "3000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			t.Fatal(err)
		}
	}
	closed := func(site *Site, paths ...*rapid.Generator[string]) {
		rapid.Check(t, func(t *rapid.T) {
			path := rapid.OneOf(paths...).Draw(t, "path")
			for _, who := range []*Subject{nil, bob} {
				if got := site.Decide(Request{Method: "GET", Path: path, Who: who}); got.Outcome == Allow {
					t.Fatalf("%q lets %v in: %+v", path, who, got)
				}
			}
		})
	}
	closed(wiki(t), spellings("admin"), spellings("a", "b"), spellings("secret"))
	// An exact entry or a regex does not cover what lies beneath.
	page := func(segments ...string) *rapid.Generator[string] {
		return spellings(segments...).Filter(func(path string) bool { return !strings.HasSuffix(path, "/page") })
	}
	closed(forge(t), spellings("admin"), spellings("secret"), page("setup"), page("a", "b"), page("s", "keys"), page("u", "kim", "edit"), page("db.sql"), page("ops"))
}

// FuzzPath holds the rules against the standard library's reading of a path.
func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/feed/../admin", "/%61dmin", "/a/./b", "/feed", "//x/admin", "/admin%2f..%2ffeed"} {
		f.Add(seed)
	}
	site := wiki(f)
	f.Fuzz(func(t *testing.T, written string) {
		if !strings.HasPrefix(written, "/") {
			return
		}
		if all, _ := readings(written); isPlain(written) && len(all) > 1 {
			t.Fatalf("%q counts as plain, and reads as %q", written, all)
		}
		decoded, _ := url.PathUnescape(written)
		for _, read := range []string{written, path.Clean(written), path.Clean("/" + decoded)} {
			if strings.HasPrefix(strings.ToLower(read)+"/", "/admin/") && site.Decide(Request{Method: "GET", Path: written, Who: bob}).Outcome == Allow {
				t.Fatalf("%q reads as %q and is allowed", written, read)
			}
		}
	})
}

func TestSecondFactor(t *testing.T) {
	site := &Site{Level: Level{Allow: list(t, nil, SignedIn, "network:10.0.0.0/8"), SecondFactor: true, TokensSkipSecondFactor: true}}
	site.AddPath(&Level{Prefix: "/public", Allow: list(t, nil, Anyone)})
	site.AddPath(&Level{Prefix: "/public/vault", SecondFactor: true})
	strong := &Subject{Name: "s", SecondFactor: true}
	program := &Subject{Name: "p", Program: true}
	for _, c := range []struct {
		who  *Subject
		path string
		want Outcome
	}{
		{bob, "/", StepUp},
		{strong, "/", Allow},
		{program, "/", Allow},
		{nil, "/", SignIn},
		{nil, "/public", Allow},
		{&Subject{Name: "admin", NeedsSecondFactor: true}, "/public", Allow},
		{&Subject{Name: "admin", NeedsSecondFactor: true, Program: true}, "/", Deny},
		{nil, "/public/vault", SignIn},
		{bob, "/public/vault", StepUp},
		{program, "/public/vault", Deny},
	} {
		if got := site.Decide(Request{Path: c.path, Who: c.who, Address: netip.MustParseAddr("10.0.0.1")}); got.Outcome != c.want {
			t.Errorf("%+v at %s: got %+v, want outcome %d", c.who, c.path, got, c.want)
		}
	}
}

func TestDoubtDenies(t *testing.T) {
	for rule, request := range map[string]Request{
		"network:10.0.0.0/8": {Who: bob},
		"group:banned":       {Who: &Subject{Name: "bob", Partial: true}},
		"role:intern":        {Who: &Subject{Name: "bob", Partial: true}},
	} {
		site := &Site{Level: Level{Allow: list(t, nil, SignedIn), Deny: list(t, nil, rule)}}
		if got := site.Decide(request); got.Outcome != Deny || got.Rule != rule {
			t.Errorf("%s: %+v", rule, got)
		}
		if got := site.Decide(Request{Who: bob, Address: netip.MustParseAddr("192.0.2.1")}); got.Outcome != Allow {
			t.Errorf("%s with nothing in doubt: %+v", rule, got)
		}
	}
}
