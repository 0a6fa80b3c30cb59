package policy

import (
	"net/netip"
	"net/url"
	"path"
	"regexp"
	"strings"
	"testing"
)

func regex(t testing.TB, text string) *Regex {
	t.Helper()
	parsed, err := ParseRegex(text)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

// forge is open to staff, with public pages that lie close to alice's.
func forge(t testing.TB) *Site {
	site := &Site{Level: Level{Allow: list(t, nil, "group:staff")}}
	public := list(t, nil, Anyone)
	hers := list(t, nil, "user:alice")
	for _, level := range []*Level{
		{Prefix: "/admin", Allow: hers},
		{Prefix: "/Secret", Allow: hers},
		{Prefix: "/feed", Allow: public},
		{Regex: regex(t, `/u/[^/]+/Edit`), Allow: hers},
		{Regex: regex(t, `/s/[a-z0-9]+|/u/.*|/se[a-z]{4}`), Allow: public},
		{Regex: regex(t, `/s/shadowed`), Allow: hers},
		{Regex: regex(t, `.*\.sql|/yazı`), Deny: public},
		{Regex: regex(t, `/ops/`), Require: hers},
		{Regex: regex(t, `/admin/logo\.(png|svg)`), Methods: []string{"GET"}, Allow: public},
		{Exact: "/", Allow: public},
		{Exact: "/setup", Allow: hers},
		{Exact: "/A/b/", Allow: hers},
		{Exact: "/s/keys", Allow: hers},
		{Exact: "/open.sql", Allow: public},
		{Exact: "/café", Allow: public},
	} {
		site.AddPath(level)
	}
	return site
}

func TestExactAndRegex(t *testing.T) {
	site := forge(t)
	for _, c := range []struct {
		who  *Subject
		path string
		want Outcome
	}{
		{nil, "/", Allow},
		{nil, "/x", SignIn},
		{nil, "//", SignIn},
		{nil, "/x/..", SignIn},
		{nil, "/caf%C3%A9", Allow},
		{nil, "/caf%C3%A9/", SignIn},
		{nil, "/CAF%C3%A9", SignIn},
		{nil, "/s/abc1", Allow},
		{nil, "/s/ABC", SignIn},
		{nil, "/s/abc/x", SignIn},
		{nil, "/x/s/abc", SignIn},
		{nil, "/s/abc%0A", SignIn},
		{nil, "/s/shadowed", Allow},
		{nil, "/s/keys", SignIn},
		{alice, "/s/keys", Allow},
		{nil, "/u/kim", Allow},
		{nil, "/u/../admin", SignIn},
		{nil, "/u/kim/edit/", SignIn},
		{alice, "/u/kim/Edit", Allow},
		{nil, "/admin/logo.png", Allow},
		{nil, "/admin/logo.png.php", SignIn},
		{nil, "/search", Allow},
		{nil, "/secret", SignIn},
		{bob, "/setup/", Deny},
		{bob, "/setup/x", Allow},
		{bob, "/%C5%BFetup", Deny},
		{bob, "/a/b", Deny},
		{bob, "/ops", Deny},
		{bob, "/u/kim/ed%C4%B1t", Deny},
		{bob, "/YAZI", Deny},
		{bob, "/open.sql", Deny},
		{bob, "/a%0Ab.sql", Deny},
		{bob, "/a\xff.SQL", Deny},
		{bob, "/" + strings.Repeat("a", 16000), Allow},
	} {
		if got := site.Decide(Request{Method: "GET", Path: c.path, Who: c.who}); got.Outcome != c.want {
			t.Errorf("%v %.40s: got %+v, want outcome %d", c.who, c.path, got, c.want)
		}
	}
	if got := site.Decide(Request{Method: "POST", Path: "/admin/logo.png"}); got.Outcome != SignIn {
		t.Errorf("another method: %+v", got)
	}
	site.AddPath(&Level{Regex: regex(t, `/[a-z]{1,900}`), Deny: list(t, nil, "user:mallory")})
	if got := site.Decide(Request{Method: "GET", Path: "/" + strings.Repeat("a", 16000), Who: bob}); got.Outcome != Deny || !strings.Contains(got.Reason, "too long") {
		t.Errorf("too much work: %d, %s", got.Outcome, got.Reason)
	}
}

func TestAPublicRegexLiftsOnlyTheFactorAboveIt(t *testing.T) {
	site := &Site{Level: Level{Allow: list(t, nil, SignedIn), SecondFactor: true}}
	site.AddPath(&Level{Prefix: "/vault", SecondFactor: true})
	site.AddPath(&Level{Regex: regex(t, `.*\.css`), Allow: list(t, nil, Anyone)})
	site.AddPath(&Level{Regex: regex(t, `^/vault/icons/.*`), Allow: list(t, nil, Anyone)})
	site.AddPath(&Level{Regex: regex(t, `/own/.*`), SecondFactor: true})
	for path, want := range map[string]Outcome{"/a.css": Allow, "/vault/a.css": StepUp, "/vault/icons/a": Allow, "/own/a.css": StepUp} {
		if got := site.Decide(Request{Path: path, Who: bob}); got.Outcome != want {
			t.Errorf("%s: got %+v, want outcome %d", path, got, want)
		}
	}
}

func TestRequireAndUnless(t *testing.T) {
	public := list(t, nil, Anyone)
	staff := list(t, nil, "group:staff")
	site := &Site{Preflight: true, Level: Level{
		Allow: list(t, nil, SignedIn), Require: list(t, nil, "network:10.0.0.0/8"), SecondFactor: true, SecondFactorUnless: list(t, nil, "network:10.1.0.0/16"),
	}}
	site.AddPath(&Level{Prefix: "/public", Allow: public})
	site.AddPath(&Level{Prefix: "/public/staff", Require: staff})
	site.AddPath(&Level{Prefix: "/public/soft", SecondFactor: true, SecondFactorUnless: staff})
	site.AddPath(&Level{Prefix: "/vault", SecondFactor: true})
	site.AddPath(&Level{Prefix: "/struck", Require: list(t, nil)})
	const office, vpn, outside = "10.1.0.1", "10.2.0.1", "192.0.2.1"
	owing := &Subject{Name: "root", Groups: []string{"staff"}, NeedsSecondFactor: true}
	for _, c := range []struct {
		who        *Subject
		from, path string
		want       Outcome
	}{
		{bob, office, "/", Allow},
		{bob, vpn, "/", StepUp},
		{bob, outside, "/", Deny},
		{bob, "", "/", Deny},
		{nil, office, "/", SignIn},
		{nil, outside, "/", Deny},
		{nil, vpn, "/public", Allow},
		{nil, outside, "/public", Deny},
		{nil, office, "/public/staff", SignIn},
		{alice, office, "/public/staff", Deny},
		{&Subject{Name: "bob", Partial: true}, office, "/public/staff", Deny},
		{bob, office, "/public/staff", Allow},
		{bob, vpn, "/public/staff", StepUp},
		{bob, outside, "/public/staff", Deny},
		{bob, office, "/public/soft", Allow},
		{&Subject{Name: "bob", Partial: true}, office, "/public/soft", StepUp},
		{bob, office, "/vault", StepUp},
		{bob, office, "/struck", Deny},
		{owing, office, "/", StepUp},
		{owing, office, "/public", Allow},
		{owing, office, "/public/staff", StepUp},
		{owing, office, "/public/soft", StepUp},
	} {
		address, _ := netip.ParseAddr(c.from)
		request := Request{Method: "GET", Path: c.path, Who: c.who, Address: address}
		if got := site.Decide(request); got.Outcome != c.want {
			t.Errorf("%+v from %q at %s: got %+v, want outcome %d", c.who, c.from, c.path, got, c.want)
		}
		for _, required := range []*List{public, staff, list(t, nil, "network:0.0.0.0/0")} {
			request.Require = []*List{required}
			if site.Decide(request).Outcome > c.want {
				t.Errorf("%+v from %q at %s gains by the proxy's %v", c.who, c.from, c.path, required.Rules)
			}
		}
	}
	for from, want := range map[string]Outcome{office: Allow, outside: Deny} {
		if got := site.Decide(Request{Method: "OPTIONS", Path: "/public/staff", Preflight: true, Address: netip.MustParseAddr(from)}); got.Outcome != want {
			t.Errorf("a preflight from %s: %+v", from, got)
		}
	}
}

func TestPrefixesCostNoAllocation(t *testing.T) {
	site := wiki(t)
	if n := testing.AllocsPerRun(100, func() { site.Decide(Request{Method: "GET", Path: "/admin/x", Who: alice}) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// FuzzRegex holds any regex against the standard library's reading of it and of a path.
func FuzzRegex(f *testing.F) {
	f.Add(`/u/[^/]+/Edit`, "/u/kim/./%45dit")
	f.Add(`.*\.sql|/yazı`, "/a%0A.sql")
	f.Add(`^/s/(?i:[a-z]+)$`, "/s/key/../../admin")
	f.Add(`/a)|(/b`, "/a/secret")
	f.Fuzz(func(t *testing.T, text, written string) {
		parsed, err := ParseRegex(text)
		if err != nil || !strings.HasPrefix(written, "/") {
			return
		}
		public := list(t, nil, Anyone)
		closes := &Site{Level: Level{Allow: public}}
		opens := &Site{Level: Level{Allow: list(t, nil, "user:alice")}}
		closes.AddPath(&Level{Regex: parsed, Deny: public})
		opens.AddPath(&Level{Regex: parsed, Allow: public})
		decoded, err := url.PathUnescape(written)
		if err != nil {
			return
		}
		read := path.Clean(decoded)
		whole := regexp.MustCompile(`\A(?s:` + text + `)\z`)
		request := Request{Method: "GET", Path: written, Who: bob}
		if whole.MatchString(read) && !strings.HasSuffix(decoded, "/") && closes.Decide(request).Outcome == Allow {
			t.Errorf("%q reads as %q, and passes a denial of %q", written, read, text)
		}
		if !whole.MatchString(read) && !whole.MatchString(read+"/") && opens.Decide(request).Outcome == Allow {
			t.Errorf("%q reads as %q, and is opened by %q", written, read, text)
		}
	})
}
