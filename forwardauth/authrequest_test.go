package forwardauth_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

var identityHeaders = []string{"Remote-User", "Remote-Email", "Remote-Name", "Remote-Groups", "Remote-Roles", "Remote-Expiry"}

// ask calls /authrequest from loopback about GET https://wiki.example.com/. Each
// header given replaces the usual one, and "" removes it.
func (w *world) ask(target string, headers ...string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(http.MethodGet, target, nil)
	request.RemoteAddr = "127.0.0.1:1"
	headers = append([]string{
		"X-Forwarded-Method", "GET", "X-Forwarded-Proto", "https", "X-Forwarded-Host", "wiki.example.com", "X-Forwarded-Uri", "/", "X-Forwarded-For", "192.0.2.1",
	}, headers...)
	for i := 0; i < len(headers); i += 2 {
		switch name, value := headers[i], headers[i+1]; {
		case name == "peer":
			request.RemoteAddr = value
		case value == "":
			request.Header.Del(name)
		default:
			request.Header[http.CanonicalHeaderKey(name)] = strings.Split(value, "\n")
		}
	}
	recorder := httptest.NewRecorder()
	w.handler.ServeHTTP(recorder, request)
	return recorder
}

func headerSize(header http.Header) int {
	var text bytes.Buffer
	_ = header.Write(&text)
	return text.Len() + len("HTTP/1.1 401 Unauthorized\r\nDate: Sun, 20 Dec 2026 06:45:24 GMT\r\nContent-Length: 0\r\n\r\n")
}

func TestAllowedAnswer(t *testing.T) {
	w := newWorld(t)
	w.change("alice", forwardauth.UserChange{Groups: []string{"staff", "cn=ops,dc=example", "50% off"}, Orgs: []string{"acme"}, Roles: []string{"admin", "owner@org:acme"}})
	b := w.signedIn("alice")
	got := b.open(wikiURL).expect(200)
	for name, want := range map[string]string{
		"User": "alice", "Email": "alice@example.com", "Name": "Alice %C3%96", "Groups": "50%25 off,cn=ops%2Cdc=example,staff", "Roles": "admin",
		"Expiry": fmt.Sprint(w.now().Add(12 * time.Hour).Unix()),
	} {
		equal(t, name, got.Header.Values("Remote-"+name), []string{want})
	}
	equal(t, "a plain address", w.ask("/authrequest", "X-Token", w.token("bob")).Header().Get("Remote-Email"), "bob+x@example.com")

	public := w.ask("/authrequest", "X-Forwarded-Uri", "/feed", "Remote-User", "alice")
	equal(t, "status and body", fmt.Sprint(public.Code, public.Body.Len()), "200 0")
	for _, name := range identityHeaders {
		equal(t, name, public.Header().Values(name), []string{""})
	}
}

func TestDenials(t *testing.T) {
	w := newWorld(t)
	const navigate, uri, method = "Sec-Fetch-Mode", "X-Forwarded-Uri", "X-Forwarded-Method"
	bob := w.token("bob")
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
		"denied on a public path":       {"", []string{uri, "/feed", "X-Token", w.token("mallory")}, 403, false},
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
		"the other family is not read":  {"", []string{"X-Original-URL", wikiURL + "/feed", "X-Original-URI", "/feed"}, 401, false},
		"nor is its address":            {"", []string{uri, "/office", "X-Real-IP", "10.0.0.1", "Forwarded", "for=10.0.0.1"}, 401, false},
		"a client's claim to a network": {"", []string{uri, "/office", "X-Forwarded-For", "10.0.0.1, 192.0.2.1"}, 401, false},
		"no address at all":             {"", []string{uri, "/office", "X-Forwarded-For", ""}, 401, false},
		"a plain OPTIONS":               {"", []string{"X-Forwarded-Host", "a.other.test", method, "OPTIONS", "Origin", wikiURL}, 401, false},
		"a preflight not asked for":     {"", []string{method, "OPTIONS", "Origin", wikiURL, "Access-Control-Request-Method", "PUT"}, 401, false},
		"a tunnel":                      {"", []string{uri, "/feed", "Upgrade", "websocket, H2C"}, 403, false},
		"a query token not asked for":   {"", []string{uri, "/?postern_token=" + bob}, 401, false},
	} {
		got := w.ask("/authrequest"+c.target, c.headers...)
		location, challenge := got.Header().Get("Location"), got.Header().Get("WWW-Authenticate")
		if got.Code != c.status || strings.HasPrefix(location, loginURL+"/login?url=") != c.location ||
			(len(got.Header()["Set-Cookie"]) == 1) != c.location || (challenge != "") != (c.status == 401 && !c.location) {
			t.Errorf("%s: got %d %v", name, got.Code, got.Header())
		}
		for _, header := range identityHeaders {
			equal(t, name+": "+header, got.Header().Values(header), nil)
		}
	}
	w.expectLog(`not in "trusted_proxies"`, "did not send X-Forwarded-Host", "no site lists this host", "user:mallory")
	lacks(t, "the log", w.logText(), bob)
}

func TestAllowedSpellings(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.TrustedProxies = []string{"127.0.0.1", "172.16.0.0/12"} })
	const uri, address = "X-Forwarded-Uri", "X-Forwarded-For"
	for name, headers := range map[string][]string{
		"host in any case, with dot and port": {uri, "/feed", "X-Forwarded-Host", "WIKI.example.com.:443"},
		"a WebSocket through Traefik":         {uri, "/feed", "X-Forwarded-Proto", "wss"},
		"past trusted proxies":                {uri, "/office", address, "192.0.2.1, 10.0.0.1, 172.16.0.5\n172.17.0.1"},
		"a mapped address with a port":        {uri, "/office", address, "[::ffff:10.0.0.1]:4711", "peer", "[::ffff:127.0.0.1]:1"},
		"garbage left of the client":          {uri, "/office", address, "<script>, 10.0.0.1"},
		"a preflight": {
			"X-Forwarded-Host", "a.other.test", "X-Forwarded-Method", "OPTIONS", "Origin", wikiURL, "Access-Control-Request-Method", "PUT", "X-Token", w.token("bob"),
		},
	} {
		got := w.ask("/authrequest", headers...)
		equal(t, name, fmt.Sprint(got.Code, got.Header()["Remote-User"]), "200 []")
	}
}

func TestOriginalHeaders(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) { c.RequestHeaders = "original" })
	const target, method = "http://wiki.example.com/authrequest", "X-Original-Method"
	for name, c := range map[string]struct {
		headers []string
		status  int
	}{
		"a URL":                       {[]string{"X-Original-URL", wikiURL + "/feed", method, "GET"}, 200},
		"a URI and Host":              {[]string{"X-Original-URI", "/feed", method, "GET"}, 200},
		"X-Real-IP":                   {[]string{"X-Original-URI", "/office", method, "GET", "X-Real-IP", "10.0.0.1"}, 200},
		"X-Forwarded-For is not read": {[]string{"X-Original-URI", "/office", method, "GET", "X-Forwarded-For", "10.0.0.1"}, 401},
		"X-Forwarded-Uri is not read": {[]string{"X-Original-URI", "/", method, "GET", "X-Forwarded-Uri", "/feed"}, 401},
		"only the other family":       {[]string{"X-Forwarded-Uri", "/feed"}, 403},
		"a client adds the URL":       {[]string{"X-Original-URI", "/admin", method, "GET", "X-Original-URL", wikiURL + "/feed"}, 403},
		"no method, and preflights":   {[]string{"X-Original-URL", otherURL + "/"}, 403},
		"no method, and rules for it": {[]string{"X-Original-URI", "/feed"}, 403},
	} {
		equal(t, name, w.ask(target, c.headers...).Code, c.status)
	}
}

func TestSiteWithAPort(t *testing.T) {
	w := newWorld(t, func(c *forwardauth.Config) {
		c.Sites = []forwardauth.Site{{Host: "a.test:443", Allow: []string{"anyone"}}, {Host: "b.a.test:8443"}, {Host: "*.a.test", Allow: []string{"anyone"}}}
	})
	for host, want := range map[string]int{"a.test": 200, "a.test:443": 200, "a.test:8443": 403, "b.a.test:1": 403} {
		equal(t, host, w.ask("/authrequest", "X-Forwarded-Host", host).Code, want)
	}
}

func TestHeadersFitNginx(t *testing.T) {
	var groups []string
	for i := range 152 {
		groups = append(groups, fmt.Sprintf("%03d", i)+strings.Repeat("g", 117))
	}
	w := newWorld(t, func(c *forwardauth.Config) { c.Sites[0].Allow = []string{"group:" + groups[151]} })
	w.change("bob", forwardauth.UserChange{Groups: groups, DisplayName: new(strings.Repeat("ü", 100))})
	got := w.signedIn("bob").open(wikiURL).expect(200)
	if size := headerSize(got.Header); size >= 4096 || !strings.HasPrefix(got.Header.Get("Remote-Groups"), groups[151]+",") {
		t.Errorf("%d bytes, and groups %.200s", size, got.Header.Get("Remote-Groups"))
	}
	w.expectLog("do not fit in the headers")

	for uri, want := range map[string]string{"/page?q=" + strings.Repeat("&", 1000): "/page", "/" + strings.Repeat("é", 1000): "/"} {
		denied := w.ask("/authrequest", "Sec-Fetch-Mode", "navigate", "X-Forwarded-Uri", uri)
		location, _ := url.Parse(denied.Header().Get("Location"))
		equal(t, "a long return URL", location.Query().Get("url"), wikiURL+want)
	}
}

func TestOnlyAGenuineCookiePasses(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	b.open(wikiURL).expect(200)
	b.open(otherURL).expect(200)
	genuine := b.cookie(wikiURL, "postern_site")
	parsed, parts, err := jwt.NewParser().ParseUnverified(genuine, jwt.MapClaims{})
	must(t, err)
	resign := func(method jwt.SigningMethod, key any) string {
		forged := jwt.NewWithClaims(method, parsed.Claims)
		forged.Header["typ"], forged.Header["kid"] = parsed.Header["typ"], parsed.Header["kid"]
		signed, err := forged.SignedString(key)
		must(t, err)
		return signed
	}
	strangersKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	var publicKeys string
	w.cli(func(_ context.Context, admin *forwardauth.Admin) (err error) {
		publicKeys, err = admin.ExportKeys()
		return err
	})
	alice := w.signedIn("alice")
	alice.open(wikiURL)
	pair := w.api("", "POST /api/login", `{"username": "bob", "password": "`+goodPassword+`"}`)
	oauth := b.oauthTokens("openid foo")

	asCookie := func(value string) int {
		return w.ask("/authrequest", "Cookie", `app={"a":1}; __Host-postern_site=`+value).Code
	}
	equal(t, "the genuine cookie", asCookie(genuine), 200)
	for name, value := range map[string]string{
		"signed by a stranger":      resign(jwt.SigningMethodES256, strangersKey),
		"alg none":                  resign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType),
		"HS256 with the public key": resign(jwt.SigningMethodHS256, []byte(publicKeys)),
		"another's claims":          parts[0] + "." + strings.Split(alice.cookie(wikiURL, "postern_site"), ".")[1] + "." + parts[2],
		"no signature":              parts[0] + "." + parts[1] + ".",
		"another audience":          b.cookie(otherURL, "postern_site"),
		"the login cookie":          b.cookie(loginURL, "postern_login"),
		"an X-Token":                pair.field("token"),
		"an API token":              w.token("bob"),
		"an ID token":               oauth.field("id_token"),
		"an access token":           oauth.field("access_token"),
	} {
		equal(t, name, asCookie(value), 401)
	}
	for name, value := range map[string]string{
		"a site cookie": genuine, "the login cookie": b.cookie(loginURL, "postern_login"), "a refresh token": pair.field("refresh_token"),
		"an ID token": oauth.field("id_token"), "an access token, where no app is named": oauth.field("access_token"),
	} {
		equal(t, name+" as a bearer token", w.ask("/authrequest", "Authorization", "Bearer "+value).Code, 401)
	}
	equal(t, "a site cookie as the login cookie", w.browser().fetch("/account", "Cookie", "__Host-postern_login="+genuine).StatusCode, 303)
	equal(t, "behind a stale one", w.ask("/authrequest", "Cookie", "__Host-postern_site=junk; __Host-postern_site="+genuine).Code, 200)
	w.advance(12 * time.Hour)
	equal(t, "expired", asCookie(genuine), 401)
}

func TestOrderOfCredentials(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("guest")
	b.open(otherURL).expect(200)
	headers := []string{
		"Cookie", "__Host-postern_site=" + b.cookie(otherURL, "postern_site"), "X-Postern-Token", w.token("alice"), "X-Token", w.token("bob"),
		"Authorization", "bearer " + w.token("mallory"),
	}
	site := []string{"X-Forwarded-Host", "notes.other.test", "X-Forwarded-Uri", "/?a=1&postern_token=" + w.token("guest")}
	for i, want := range []string{"guest", "alice", "bob", "mallory", "guest"} {
		equal(t, "the user", w.ask("/authrequest", append(site, headers...)...).Header().Get("Remote-User"), want)
		if i < 4 {
			headers[2*i+1] = "Basic the-application's-own"
		}
	}
}

func TestFloodStoresNothing(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	must(t, w.engine.Parts().Installation.Follower.Sync(t.Context())) // so that the login's own echo is past
	b.open(wikiURL).expect(200)
	genuine, tables := b.cookie(wikiURL, "postern_site"), []string{"tickets", "throttles", "sessions", "audit_events", "changes"}
	before := w.rows(tables...)
	for i := range 300 {
		stranger := w.browser()
		stranger.fetch(wikiURL, "Cookie", "__Host-postern_site="+genuine[:len(genuine)-20]+token.Random()[:19]+"A").expect(401)
		stranger.fetch(wikiURL, "X-Token", "pst_"+token.Random()).expect(401)
		stranger.open(fmt.Sprintf("%s/%d?postern_code=0%s", wikiURL, i, token.Random())).expect(200, "Sign in")
		stranger.send("POST", "/passkey/options", "").expect(200)
	}
	equal(t, "rows", w.rows(tables...), before)
	equal(t, "cached credentials", w.metric("postern_cache_entries"), 1.0)
	misses := w.metric("postern_cache_misses_total")
	b.fetch(wikiURL).expect(200)
	equal(t, "misses for the good session", w.metric("postern_cache_misses_total"), misses)
}

// FuzzRequestDescription sends any description with no credential: only what is public may pass.
func FuzzRequestDescription(f *testing.F) {
	f.Add("GET", "https", "wiki.example.com", "/feed", "192.0.2.1", "a=b")
	f.Add("GET", "wss", "A.other.test:8443", "/?postern_code=0x&postern_token=pst_", "10.0.0.1, ::1", "__Host-postern_nonce=\"")
	w := newWorld(f)
	f.Fuzz(func(t *testing.T, method, proto, host, uri, address, cookie string) {
		got := w.ask("/authrequest", "X-Forwarded-Method", method, "X-Forwarded-Proto", proto, "X-Forwarded-Host", host,
			"X-Forwarded-Uri", uri, "X-Forwarded-For", address, "Cookie", cookie, "Sec-Fetch-Mode", "navigate")
		w.logs.TakeAll()
		public := strings.HasPrefix(strings.ToLower(host), "wiki.example.com") && (strings.HasPrefix(uri, "/feed") || strings.HasPrefix(uri, "/office"))
		location := got.Header().Get("Location")
		if got.Code == 200 && !public || got.Code >= 500 || got.Header().Get("Remote-User") != "" || headerSize(got.Header()) >= 4096 ||
			location != "" && (!strings.HasPrefix(location, loginURL+"/login?url=http") || strings.ContainsAny(location, "\r\n ")) {
			t.Fatalf("got %d %v", got.Code, got.Header())
		}
	})
}
