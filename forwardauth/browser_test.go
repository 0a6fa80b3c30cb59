package forwardauth_test

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"

	dom "golang.org/x/net/html"
	"golang.org/x/net/publicsuffix"
)

// browser keeps cookies and follows redirects. Requests to the login host reach
// the engine, those to loopback the network, and all others a forward-auth proxy
// whose application answers with the identity headers.
type browser struct {
	*world
	jar     http.CookieJar
	address string
	// dropCookie, if set, makes the browser lose some cookies.
	dropCookie func(name string) bool
}

func (w *world) browser() *browser {
	jar, _ := cookiejar.New(&cookiejar.Options{PublicSuffixList: publicsuffix.List})
	return &browser{world: w, jar: jar, address: "192.0.2.1"}
}

// signedIn returns a browser that has signed in with a password.
func (w *world) signedIn(user string) *browser {
	w.Helper()
	b := w.browser()
	b.open(w.config.URL+"/login").signIn(user).expect(200, "Your sites")
	return b
}

// at returns the same browser, talking to another engine.
func (b *browser) at(w *world) *browser {
	moved := *b
	moved.world = w
	return &moved
}

// answer is a response, read whole.
type answer struct {
	*http.Response
	browser *browser
	url     string
	body    string
}

func (b *browser) serve(r *http.Request) *http.Response {
	own, _ := url.Parse(b.config.URL)
	recorder := httptest.NewRecorder()
	r.Header.Set("X-Forwarded-For", b.address)
	switch r.RemoteAddr = "127.0.0.1:1"; {
	case r.URL.Hostname() == "127.0.0.1":
		r.RequestURI = ""
		response, err := (&http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: testAuthorities()}}).RoundTrip(r)
		must(b, err)
		return response
	case r.URL.Host == own.Host && strings.HasPrefix(r.URL.Path, own.Path):
		b.handler.ServeHTTP(recorder, r)
		return recorder.Result()
	case strings.HasPrefix(r.URL.Host, "grafana."): // an app, which no proxy guards
		return recorder.Result()
	}
	asked := httptest.NewRequest(http.MethodGet, "/authrequest?redirect=1", nil)
	asked.Header, asked.RemoteAddr = r.Header, r.RemoteAddr
	for name, value := range map[string]string{"Method": r.Method, "Proto": r.URL.Scheme, "Host": r.URL.Host, "Uri": r.URL.RequestURI()} {
		asked.Header.Set("X-Forwarded-"+name, value)
	}
	if cmp.Or(b.guard, b.world).handler.ServeHTTP(recorder, asked); recorder.Code == http.StatusOK {
		_, _ = fmt.Fprintf(recorder, "hello %s.", recorder.Header().Get("Remote-User"))
	}
	return recorder.Result()
}

// testAuthorities trusts the certificate that all of httptest's TLS servers share.
var testAuthorities = sync.OnceValue(func() *x509.CertPool {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	pool := x509.NewCertPool()
	pool.AddCert(server.Certificate())
	return pool
})

// send makes one request. Headers come as name, value, name, value.
func (b *browser) send(method, address, body string, headers ...string) *answer {
	b.Helper()
	if strings.HasPrefix(address, "/") {
		address = b.config.URL + address
	}
	withoutFragment, _, _ := strings.Cut(address, "#")
	request := httptest.NewRequest(method, withoutFragment, strings.NewReader(body))
	for _, cookie := range b.jar.Cookies(request.URL) {
		request.AddCookie(cookie)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	response := b.serve(request)
	data, err := io.ReadAll(response.Body)
	must(b, err, response.Body.Close())
	b.jar.SetCookies(request.URL, slices.DeleteFunc(response.Cookies(), func(c *http.Cookie) bool { return b.dropCookie != nil && b.dropCookie(c.Name) }))
	return &answer{response, b, address, string(data)}
}

// fetch is a script's request.
func (b *browser) fetch(address string, headers ...string) *answer {
	b.Helper()
	return b.send(http.MethodGet, address, "", headers...)
}

// step navigates, and follows no redirect.
func (b *browser) step(address string) *answer {
	b.Helper()
	return b.fetch(address, "Sec-Fetch-Mode", "navigate")
}

func (b *browser) open(address string) *answer {
	b.Helper()
	return b.step(address).follow()
}

func (b *browser) post(address string, fields url.Values, headers ...string) *answer {
	b.Helper()
	return b.send(http.MethodPost, address, fields.Encode(),
		append(headers, "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Mode", "navigate")...)
}

// api sends JSON with a bearer token, if one is given.
func (w *world) api(bearer, route, body string) *answer {
	w.Helper()
	method, path, _ := strings.Cut(route, " ")
	headers := []string{"Content-Type", "application/json"}
	if bearer != "" {
		headers = append(headers, "Authorization", "Bearer "+bearer)
	}
	return w.browser().send(method, path, body, headers...)
}

func (b *browser) cookie(address, name string) string {
	parsed, _ := url.Parse(address)
	for _, cookie := range b.jar.Cookies(parsed) {
		if strings.HasSuffix(cookie.Name, name) {
			return cookie.Value
		}
	}
	return ""
}

func form(pairs ...string) url.Values {
	fields := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		fields.Add(pairs[i], pairs[i+1])
	}
	return fields
}

func (a *answer) location() string { return a.Header.Get("Location") }

// query returns a parameter of the address that the answer is for.
func (a *answer) query(name string) string {
	parsed, _ := url.Parse(a.url)
	return parsed.Query().Get(name)
}

func (a *answer) follow() *answer { return a.followUntil("\x00") }

// followUntil stops before the first address that holds a text.
func (a *answer) followUntil(text string) *answer {
	a.browser.Helper()
	for hops := 0; a.StatusCode/100 == 3 && !strings.Contains(a.location(), text); hops++ {
		if hops == 20 {
			a.browser.Fatalf("too many redirects, at %s", a.url)
		}
		a = a.browser.step(a.location())
	}
	return a
}

var styleOrTag = regexp.MustCompile(`(?s)<style>.*</style>|<[^>]*>`)

// text is what a person reads.
func (a *answer) text() string {
	if !strings.HasPrefix(a.Header.Get("Content-Type"), "text/html") {
		return a.body
	}
	return strings.Join(strings.Fields(dom.UnescapeString(styleOrTag.ReplaceAllString(a.body, ""))), " ")
}

func (a *answer) expect(status int, texts ...string) *answer {
	a.browser.Helper()
	if a.StatusCode != status {
		a.browser.Fatalf("%s: got status %d, want %d\n%s%s", a.url, a.StatusCode, status, a.location(), a.text())
	}
	contains(a.browser, a.url, a.text(), texts...)
	return a
}

func (a *answer) expectAt(address string) *answer {
	a.browser.Helper()
	equal(a.browser, "the address", a.url, address)
	return a
}

func (a *answer) json() (object map[string]any) {
	a.browser.Helper()
	must(a.browser, json.Unmarshal([]byte(a.body), &object))
	return object
}

func (a *answer) field(name string) string {
	a.browser.Helper()
	text, _ := a.json()[name].(string)
	return text
}

func (a *answer) find(pattern string) string {
	a.browser.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(a.body)
	if match == nil {
		a.browser.Fatalf("%s lacks %s:\n%s", a.url, pattern, a.text())
	}
	return dom.UnescapeString(match[len(match)-1])
}

func attribute(node *dom.Node, name string) (value string, has bool) {
	for _, attribute := range node.Attr {
		if attribute.Key == name {
			return attribute.Val, true
		}
	}
	return "", false
}

// pressable finds the link or the button whose text holds a label.
func (a *answer) pressable(tag, label string) *dom.Node {
	a.browser.Helper()
	root, err := dom.Parse(strings.NewReader(a.body))
	must(a.browser, err)
	for node := range root.Descendants() {
		if node.Data == tag && node.FirstChild != nil && strings.Contains(node.FirstChild.Data, label) {
			return node
		}
	}
	a.browser.Fatalf("%s has no %s %q:\n%s", a.url, tag, label, a.text())
	return nil
}

func (a *answer) resolve(node *dom.Node, name string) string {
	reference, _ := attribute(node, name)
	base, _ := url.Parse(a.url)
	target, err := base.Parse(reference)
	must(a.browser, err)
	return target.String()
}

func (a *answer) link(label string) string {
	a.browser.Helper()
	return a.resolve(a.pressable("a", label), "href")
}

func (a *answer) click(label string) *answer {
	a.browser.Helper()
	return a.browser.open(a.link(label))
}

// press submits the form of a button, with some fields filled in, and follows no redirect.
func (a *answer) press(label string, pairs ...string) *answer {
	a.browser.Helper()
	element := a.pressable("button", label)
	for element.Data != "form" {
		element = element.Parent
	}
	fields := url.Values{}
	for node := range element.Descendants() {
		name, named := attribute(node, "name")
		value, _ := attribute(node, "value")
		kind, _ := attribute(node, "type")
		if _, checked := attribute(node, "checked"); kind == "checkbox" {
			named, value = checked, cmp.Or(value, "on")
		} else if node.Data == "textarea" && node.FirstChild != nil {
			value = node.FirstChild.Data
		}
		if named {
			fields.Add(name, value)
		}
	}
	maps.Copy(fields, form(pairs...))
	if method, _ := attribute(element, "method"); method != "post" {
		return a.browser.step(a.resolve(element, "action") + "?" + fields.Encode())
	}
	base, _ := url.Parse(a.url)
	return a.browser.post(a.resolve(element, "action"), fields, "Origin", base.Scheme+"://"+base.Host)
}

func (a *answer) submit(label string, pairs ...string) *answer {
	a.browser.Helper()
	return a.press(label, pairs...).follow()
}

func (a *answer) signIn(user string, pairs ...string) *answer {
	a.browser.Helper()
	return a.submit("Sign in", append(pairs, "username", user, "password", goodPassword)...)
}
