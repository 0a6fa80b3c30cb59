package enginetest

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"

	"golang.org/x/net/publicsuffix"
)

// Browser keeps cookies and follows redirects. Requests to the login host reach
// the engine, those to loopback the network, and all others a forward-auth proxy
// whose application answers with the identity headers.
type Browser struct {
	*World
	Jar     http.CookieJar
	Address string
	// Language, if set, is sent as Accept-Language.
	Language string
	// DropCookie, if set, makes the browser lose some cookies.
	DropCookie func(name string) bool
	// Proxy, if set, changes what a site answers.
	Proxy func(site *url.URL, answer *http.Response)
}

func (w *World) Browser() *Browser {
	jar, _ := cookiejar.New(&cookiejar.Options{PublicSuffixList: publicsuffix.List})
	return &Browser{World: w, Jar: jar, Address: "192.0.2.1"}
}

// SignedIn returns a browser that has signed in with a password.
func (w *World) SignedIn(user string) *Browser {
	w.Helper()
	b := w.Browser()
	b.Open(w.Config.URL+"/login").SignIn(user).Expect(200, "Your sites")
	return b
}

// At returns the same browser, talking to another engine.
func (b *Browser) At(w *World) *Browser {
	moved := *b
	moved.World = w
	return &moved
}

func (b *Browser) serve(r *http.Request) *http.Response {
	own, _ := url.Parse(b.Config.URL)
	recorder := httptest.NewRecorder()
	r.Header.Set("X-Forwarded-For", b.Address)
	r.RemoteAddr = "127.0.0.1:1"
	switch {
	case r.URL.Hostname() == "127.0.0.1":
		r.RequestURI = ""
		response, err := (&http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: testAuthorities()}}).RoundTrip(r)
		Must(b, err)
		return response
	case r.URL.Host == own.Host && strings.HasPrefix(r.URL.Path, own.Path):
		b.Handler.ServeHTTP(recorder, r)
		return recorder.Result()
	case strings.HasPrefix(r.URL.Host, "grafana."): // an app, which no proxy guards
		return recorder.Result()
	}
	asked := httptest.NewRequest(http.MethodGet, "/authrequest?redirect=1", nil)
	asked.Header = r.Header
	asked.RemoteAddr = r.RemoteAddr
	for name, value := range map[string]string{"Method": r.Method, "Proto": r.URL.Scheme, "Host": r.URL.Host, "Uri": r.URL.RequestURI()} {
		asked.Header.Set("X-Forwarded-"+name, value)
	}
	cmp.Or(b.Guard, b.World).Handler.ServeHTTP(recorder, asked)
	if recorder.Code == http.StatusOK {
		_, _ = fmt.Fprintf(recorder, "hello %s.", recorder.Header().Get("Remote-User"))
	}
	answer := recorder.Result()
	if b.Proxy != nil {
		b.Proxy(r.URL, answer)
	}
	return answer
}

// testAuthorities trusts the certificate that all of httptest's TLS servers share.
var testAuthorities = sync.OnceValue(func() *x509.CertPool {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	pool := x509.NewCertPool()
	pool.AddCert(server.Certificate())
	return pool
})

// Send makes one request. Headers come as name, value, name, value.
func (b *Browser) Send(method, address, body string, headers ...string) *Answer {
	b.Helper()
	if strings.HasPrefix(address, "/") {
		address = b.Config.URL + address
	}
	withoutFragment, _, _ := strings.Cut(address, "#")
	request := httptest.NewRequest(method, withoutFragment, strings.NewReader(body))
	for _, cookie := range b.Jar.Cookies(request.URL) {
		request.AddCookie(cookie)
	}
	if b.Language != "" {
		request.Header.Set("Accept-Language", b.Language)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	response := b.serve(request)
	data, err := io.ReadAll(response.Body)
	Must(b, err, response.Body.Close())
	b.Jar.SetCookies(
		request.URL,
		slices.DeleteFunc(response.Cookies(), func(c *http.Cookie) bool { return b.DropCookie != nil && b.DropCookie(c.Name) }),
	)
	return &Answer{Response: response, Browser: b, URL: address, Content: string(data)}
}

// Fetch is a script's request.
func (b *Browser) Fetch(address string, headers ...string) *Answer {
	b.Helper()
	return b.Send(http.MethodGet, address, "", headers...)
}

// Step navigates, and follows no redirect.
func (b *Browser) Step(address string) *Answer {
	b.Helper()
	return b.Fetch(address, "Sec-Fetch-Mode", "navigate")
}

func (b *Browser) Open(address string) *Answer {
	b.Helper()
	return b.Step(address).Follow()
}

func (b *Browser) Post(address string, fields url.Values, headers ...string) *Answer {
	b.Helper()
	return b.Send(http.MethodPost, address, fields.Encode(),
		append(headers, "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Mode", "navigate")...)
}

// API sends JSON with a bearer token, if one is given.
func (w *World) API(bearer, route, body string) *Answer {
	w.Helper()
	method, path, _ := strings.Cut(route, " ")
	headers := []string{"Content-Type", "application/json"}
	if bearer != "" {
		headers = append(headers, "Authorization", "Bearer "+bearer)
	}
	return w.Browser().Send(method, path, body, headers...)
}

func (b *Browser) Cookie(address, name string) string {
	parsed, _ := url.Parse(address)
	for _, cookie := range b.Jar.Cookies(parsed) {
		if strings.HasSuffix(cookie.Name, name) {
			return cookie.Value
		}
	}
	return ""
}
