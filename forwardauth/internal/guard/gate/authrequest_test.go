package gate_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

var identityHeaders = []string{"Remote-User", "Remote-Email", "Remote-Name", "Remote-Groups", "Remote-Roles", "Remote-Expiry"}

func TestAllowedAnswer(t *testing.T) {
	w := NewWorld(t)
	w.Change("alice", forwardauth.UserChange{Groups: []string{"staff", "cn=ops,dc=example", "50% off"}, Orgs: []string{"acme"}, Roles: []string{"admin", "owner@org:acme"}})
	b := w.SignedIn("alice")
	got := b.Open(WikiURL).Expect(200)
	for name, want := range map[string]string{
		"User": "alice", "Email": "alice@example.com", "Name": "Alice %C3%96", "Groups": "50%25 off,cn=ops%2Cdc=example,staff", "Roles": "admin",
		"Expiry": fmt.Sprint(w.Now().Add(12 * time.Hour).Unix()),
	} {
		Equal(t, name, got.Header.Values("Remote-"+name), []string{want})
	}
	Equal(t, "a plain address", w.Ask("/authrequest", "X-Token", w.Token("bob")).Header().Get("Remote-Email"), "bob+x@example.com")

	public := w.Ask("/authrequest", "X-Forwarded-Uri", "/feed", "Remote-User", "alice")
	Equal(t, "status and body", fmt.Sprint(public.Code, public.Body.Len()), "200 0")
	for _, name := range identityHeaders {
		Equal(t, name, public.Header().Values(name), []string{""})
	}
}

func TestDenials(t *testing.T) {
	w := NewWorld(t)
	const navigate, uri, method = "Sec-Fetch-Mode", "X-Forwarded-Uri", "X-Forwarded-Method"
	bob := w.Token("bob")
	for name, c := range map[string]struct {
		target   string
		headers  []string
		status   int
		location bool
	}{
		"navigation":                    {"", []string{navigate, "navigate"}, 401, true},
		"navigation by Accept":          {"", []string{"Accept", "text/html,*/*"}, 401, true},
		"navigation with redirect":      {"?redirect=1", []string{navigate, "navigate"}, 302, true},
		"posted form":                   {"?redirect=1", []string{navigate, "navigate", method, "POST"}, 303, true},
		"script that accepts HTML":      {"?redirect=1", []string{navigate, "cors", "Accept", "text/html"}, 401, false},
		"program":                       {"?redirect=1", nil, 401, false},
		"the query opens nothing":       {"?postern_token=" + bob + "&allow=anyone", nil, 401, false},
		"method not opened":             {"", []string{uri, "/feed", method, "POST"}, 401, false},
		"not allowed":                   {"", []string{uri, "/admin", "X-Token", bob}, 403, false},
		"denied on a public path":       {"", []string{uri, "/feed", "X-Token", w.Token("mallory")}, 403, false},
		"unlisted host":                 {"", []string{"X-Forwarded-Host", "x.example.com", navigate, "navigate"}, 403, false},
		"untrusted caller":              {"", []string{uri, "/feed", "peer", "192.0.2.9:1"}, 403, false},
		"no host":                       {"", []string{uri, "/feed", "X-Forwarded-Host", ""}, 403, false},
		"no method":                     {"", []string{uri, "/feed", method, ""}, 403, false},
		"lower-case method":             {"", []string{uri, "/feed", method, "get"}, 403, false},
		"odd scheme":                    {"", []string{uri, "/feed", "X-Forwarded-Proto", "ftp"}, 403, false},
		"two hosts":                     {"", []string{uri, "/feed", "X-Forwarded-Host", "wiki.example.com\nwiki.example.com"}, 403, false},
		"host list":                     {"", []string{uri, "/feed", "X-Forwarded-Host", "evil.test, wiki.example.com"}, 403, false},
		"two URIs":                      {"", []string{uri, "/feed\n/admin"}, 403, false},
		"two URIs on a line":            {"", []string{uri, "/feed/, /admin"}, 403, false},
		"relative URI":                  {"", []string{uri, "feed"}, 403, false},
		"huge URI":                      {"", []string{uri, "/feed/" + strings.Repeat("a", 17000)}, 403, false},
		"garbled address":               {"", []string{uri, "/feed", "X-Forwarded-For", "unknown"}, 403, false},
		"the other family is not read":  {"", []string{"X-Original-URL", WikiURL + "/feed", "X-Original-URI", "/feed"}, 401, false},
		"nor is its address":            {"", []string{uri, "/office", "X-Real-IP", "10.0.0.1", "Forwarded", "for=10.0.0.1"}, 401, false},
		"a client's claim to a network": {"", []string{uri, "/office", "X-Forwarded-For", "10.0.0.1, 192.0.2.1"}, 401, false},
		"no address at all":             {"", []string{uri, "/office", "X-Forwarded-For", ""}, 401, false},
		"a plain OPTIONS":               {"", []string{"X-Forwarded-Host", "a.other.test", method, "OPTIONS", "Origin", WikiURL}, 401, false},
		"a preflight not asked for":     {"", []string{method, "OPTIONS", "Origin", WikiURL, "Access-Control-Request-Method", "PUT"}, 401, false},
		"a tunnel":                      {"", []string{uri, "/feed", "Upgrade", "websocket, H2C"}, 403, false},
		"a query token not asked for":   {"", []string{uri, "/?postern_token=" + bob}, 401, false},
	} {
		got := w.Ask("/authrequest"+c.target, c.headers...)
		location := got.Header().Get("Location")
		challenge := got.Header().Get("WWW-Authenticate")
		if got.Code != c.status || strings.HasPrefix(location, LoginURL+"/login?url=") != c.location ||
			(len(got.Header()["Set-Cookie"]) == 1) != c.location || (challenge != "") != (c.status == 401 && !c.location) {
			t.Errorf("%s: got %d %v", name, got.Code, got.Header())
		}
		for _, header := range identityHeaders {
			Equal(t, name+": "+header, got.Header().Values(header), nil)
		}
	}
	w.ExpectLog(`not in "trusted_proxies"`, "did not send X-Forwarded-Host", "no site lists this host", "user:mallory")
	Lacks(t, "the log", w.LogText(), bob)
}

func TestAllowedSpellings(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.TrustedProxies = []string{"127.0.0.1", "172.16.0.0/12"} })
	const uri, address = "X-Forwarded-Uri", "X-Forwarded-For"
	for name, headers := range map[string][]string{
		"host in any case, with dot and port": {uri, "/feed", "X-Forwarded-Host", "WIKI.example.com.:443"},
		"a WebSocket through Traefik":         {uri, "/feed", "X-Forwarded-Proto", "wss"},
		"past trusted proxies":                {uri, "/office", address, "192.0.2.1, 10.0.0.1, 172.16.0.5\n172.17.0.1"},
		"a mapped address with a port":        {uri, "/office", address, "[::ffff:10.0.0.1]:4711", "peer", "[::ffff:127.0.0.1]:1"},
		"garbage left of the client":          {uri, "/office", address, "<script>, 10.0.0.1"},
		"a preflight": {
			"X-Forwarded-Host", "a.other.test", "X-Forwarded-Method", "OPTIONS", "Origin", WikiURL, "Access-Control-Request-Method", "PUT", "X-Token", w.Token("bob"),
		},
	} {
		got := w.Ask("/authrequest", headers...)
		Equal(t, name, fmt.Sprint(got.Code, got.Header()["Remote-User"]), "200 []")
	}
}

func TestOriginalHeaders(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.RequestHeaders = "original" })
	const target, method = "http://wiki.example.com/authrequest", "X-Original-Method"
	for name, c := range map[string]struct {
		headers []string
		status  int
	}{
		"a URL":                       {[]string{"X-Original-URL", WikiURL + "/feed", method, "GET"}, 200},
		"a URI and Host":              {[]string{"X-Original-URI", "/feed", method, "GET"}, 200},
		"X-Real-IP":                   {[]string{"X-Original-URI", "/office", method, "GET", "X-Real-IP", "10.0.0.1"}, 200},
		"X-Forwarded-For is not read": {[]string{"X-Original-URI", "/office", method, "GET", "X-Forwarded-For", "10.0.0.1"}, 401},
		"X-Forwarded-Uri is not read": {[]string{"X-Original-URI", "/", method, "GET", "X-Forwarded-Uri", "/feed"}, 401},
		"only the other family":       {[]string{"X-Forwarded-Uri", "/feed"}, 403},
		"a client adds the URL":       {[]string{"X-Original-URI", "/admin", method, "GET", "X-Original-URL", WikiURL + "/feed"}, 403},
		"no method, and preflights":   {[]string{"X-Original-URL", OtherURL + "/"}, 403},
		"no method, and rules for it": {[]string{"X-Original-URI", "/feed"}, 403},
	} {
		Equal(t, name, w.Ask(target, c.headers...).Code, c.status)
	}
}

func TestSiteWithAPort(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites = []forwardauth.Site{{Host: "a.test:443", Allow: []string{"anyone"}}, {Host: "b.a.test:8443"}, {Host: "*.a.test", Allow: []string{"anyone"}}}
	})
	for host, want := range map[string]int{"a.test": 200, "a.test:443": 200, "a.test:8443": 403, "b.a.test:1": 403} {
		Equal(t, host, w.Ask("/authrequest", "X-Forwarded-Host", host).Code, want)
	}
}

func TestHeadersFitNginx(t *testing.T) {
	var groups []string
	for i := range 152 {
		groups = append(groups, fmt.Sprintf("%03d", i)+strings.Repeat("g", 117))
	}
	w := NewWorld(t, func(c *forwardauth.Config) { c.Sites[0].Allow = []string{"group:" + groups[151]} })
	w.Change("bob", forwardauth.UserChange{Groups: groups, DisplayName: new(strings.Repeat("ü", 100))})
	got := w.SignedIn("bob").Open(WikiURL).Expect(200)
	if size := HeaderSize(got.Header); size >= 4096 || !strings.HasPrefix(got.Header.Get("Remote-Groups"), groups[151]+",") {
		t.Errorf("%d bytes, and groups %.200s", size, got.Header.Get("Remote-Groups"))
	}
	w.ExpectLog("do not fit in the headers")

	for uri, want := range map[string]string{"/page?q=" + strings.Repeat("&", 3000): "/page", "/" + strings.Repeat("é", 1000): "/"} {
		denied := w.Ask("/authrequest", "Sec-Fetch-Mode", "navigate", "X-Forwarded-Uri", uri)
		location, _ := url.Parse(denied.Header().Get("Location"))
		Equal(t, "a long return URL", location.Query().Get("url"), WikiURL+want)
	}
}

func TestOnlyAGenuineCookiePasses(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	b.Open(WikiURL).Expect(200)
	b.Open(OtherURL).Expect(200)
	genuine := b.Cookie(WikiURL, "postern_site")
	parsed, parts, err := jwt.NewParser().ParseUnverified(genuine, jwt.MapClaims{})
	Must(t, err)
	resign := func(method jwt.SigningMethod, key any) string {
		forged := jwt.NewWithClaims(method, parsed.Claims)
		forged.Header["typ"], forged.Header["kid"] = parsed.Header["typ"], parsed.Header["kid"]
		signed, err := forged.SignedString(key)
		Must(t, err)
		return signed
	}
	strangersKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	var publicKeys string
	w.CLI(func(_ context.Context, admin *forwardauth.Admin) (err error) {
		publicKeys, err = admin.ExportKeys()
		return err
	})
	alice := w.SignedIn("alice")
	alice.Open(WikiURL)
	pair := w.API("", "POST /api/login", `{"username": "bob", "password": "`+GoodPassword+`"}`)
	oauth := b.OAuthTokens("openid foo")

	asCookie := func(value string) int {
		return w.Ask("/authrequest", "Cookie", `app={"a":1}; __Host-postern_site=`+value).Code
	}
	Equal(t, "the genuine cookie", asCookie(genuine), 200)
	for name, value := range map[string]string{
		"signed by a stranger":      resign(jwt.SigningMethodES256, strangersKey),
		"alg none":                  resign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType),
		"HS256 with the public key": resign(jwt.SigningMethodHS256, []byte(publicKeys)),
		"another's claims":          parts[0] + "." + strings.Split(alice.Cookie(WikiURL, "postern_site"), ".")[1] + "." + parts[2],
		"no signature":              parts[0] + "." + parts[1] + ".",
		"another audience":          b.Cookie(OtherURL, "postern_site"),
		"the login cookie":          b.Cookie(LoginURL, "postern_login"),
		"an X-Token":                pair.Field("token"),
		"an API token":              w.Token("bob"),
		"an ID token":               oauth.Field("id_token"),
		"an access token":           oauth.Field("access_token"),
	} {
		Equal(t, name, asCookie(value), 401)
	}
	for name, value := range map[string]string{
		"a site cookie": genuine, "the login cookie": b.Cookie(LoginURL, "postern_login"), "a refresh token": pair.Field("refresh_token"),
		"an ID token": oauth.Field("id_token"), "an access token, where no app is named": oauth.Field("access_token"),
	} {
		Equal(t, name+" as a bearer token", w.Ask("/authrequest", "Authorization", "Bearer "+value).Code, 401)
	}
	Equal(t, "a site cookie as the login cookie", w.Browser().Fetch("/account", "Cookie", "__Host-postern_login="+genuine).StatusCode, 303)
	Equal(t, "behind a stale one", w.Ask("/authrequest", "Cookie", "__Host-postern_site=junk; __Host-postern_site="+genuine).Code, 200)
	w.Advance(12 * time.Hour)
	Equal(t, "expired", asCookie(genuine), 401)
}

func TestOrderOfCredentials(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("guest")
	b.Open(OtherURL).Expect(200)
	headers := []string{
		"Cookie", "__Host-postern_site=" + b.Cookie(OtherURL, "postern_site"), "X-Postern-Token", w.Token("alice"), "X-Token", w.Token("bob"),
		"Authorization", "bearer " + w.Token("mallory"),
	}
	site := []string{"X-Forwarded-Host", "notes.other.test", "X-Forwarded-Uri", "/?a=1&postern_token=" + w.Token("guest")}
	for i, want := range []string{"guest", "alice", "bob", "mallory", "guest"} {
		Equal(t, "the user", w.Ask("/authrequest", append(site, headers...)...).Header().Get("Remote-User"), want)
		if i < 4 {
			headers[2*i+1] = "Basic the-application's-own"
		}
	}
}

func TestFloodStoresNothing(t *testing.T) {
	w := NewWorld(t)
	b := w.SignedIn("bob")
	Must(t, w.Parts.Installation.Follower.Sync(t.Context())) // so that the login's own echo is past
	b.Open(WikiURL).Expect(200)
	genuine := b.Cookie(WikiURL, "postern_site")
	tables := []string{"tickets", "throttles", "sessions", "audit_events", "changes"}
	before := w.Rows(tables...)
	for i := range 300 {
		stranger := w.Browser()
		stranger.Fetch(WikiURL, "Cookie", "__Host-postern_site="+genuine[:len(genuine)-20]+token.Random()[:19]+"A").Expect(401)
		stranger.Fetch(WikiURL, "X-Token", "pst_"+token.Random()).Expect(401)
		stranger.Open(fmt.Sprintf("%s/%d?postern_code=0%s", WikiURL, i, token.Random())).Expect(200, "Sign in")
		stranger.Send("POST", "/passkey/options", "").Expect(200)
	}
	Equal(t, "rows", w.Rows(tables...), before)
	Equal(t, "cached credentials", w.Metric("postern_cache_entries"), 1.0)
	misses := w.Metric("postern_cache_misses_total")
	b.Fetch(WikiURL).Expect(200)
	Equal(t, "misses for the good session", w.Metric("postern_cache_misses_total"), misses)
}

// FuzzRequestDescription sends any description with no credential: only what is public may pass.
func FuzzRequestDescription(f *testing.F) {
	f.Add("GET", "https", "wiki.example.com", "/feed", "192.0.2.1", "a=b")
	f.Add("GET", "wss", "A.other.test:8443", "/?postern_code=0x&postern_token=pst_", "10.0.0.1, ::1", "__Host-postern_nonce=\"")
	w := NewWorld(f)
	f.Fuzz(func(t *testing.T, method, proto, host, uri, address, cookie string) {
		got := w.Ask("/authrequest", "X-Forwarded-Method", method, "X-Forwarded-Proto", proto, "X-Forwarded-Host", host,
			"X-Forwarded-Uri", uri, "X-Forwarded-For", address, "Cookie", cookie, "Sec-Fetch-Mode", "navigate")
		w.Logs.TakeAll()
		public := strings.HasPrefix(strings.ToLower(host), "wiki.example.com") && (strings.HasPrefix(uri, "/feed") || strings.HasPrefix(uri, "/office"))
		location := got.Header().Get("Location")
		if got.Code == 200 && !public || got.Code >= 500 || got.Header().Get("Remote-User") != "" || HeaderSize(got.Header()) >= 4096 ||
			location != "" && (!strings.HasPrefix(location, LoginURL+"/login?url=http") || strings.ContainsAny(location, "\r\n ")) {
			t.Fatalf("got %d %v", got.Code, got.Header())
		}
	})
}
