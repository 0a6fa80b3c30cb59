package gate_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// envoyAsks makes the call that Envoy's documentation describes: the client's
// method and Host, its path after the prefix, and no body.
func envoyAsks(w *World, line string, headers ...string) *httptest.ResponseRecorder {
	method, uri, _ := strings.Cut(line, " ")
	request := httptest.NewRequest(method, "/ext-authz"+uri, nil)
	request.Host = "wiki.example.com"
	request.RemoteAddr = "127.0.0.1:1"
	request.Header = http.Header{"Content-Length": {"0"}, "X-Forwarded-Proto": {"https"}, "X-Forwarded-For": {"192.0.2.1"}}
	for i := 0; i < len(headers); i += 2 {
		name := headers[i]
		value := headers[i+1]
		switch name {
		case "peer":
			request.RemoteAddr = value
		case "Host":
			request.Host = value
		default:
			request.Header[http.CanonicalHeaderKey(name)] = strings.Split(value, "\n")
		}
	}
	recorder := httptest.NewRecorder()
	w.Handler.ServeHTTP(recorder, request)
	return recorder
}

func TestExtAuthz(t *testing.T) {
	for _, family := range []string{"forwarded", "original"} {
		w := NewWorld(t, func(c *forwardauth.Config) {
			c.RequestHeaders = family
			c.Sites = append(c.Sites, forwardauth.Site{Host: "*.example.com", Allow: []string{"anyone"}})
		})
		bob := []string{"Authorization", "Bearer " + w.Token("bob")}
		browser := []string{"Sec-Fetch-Mode", "navigate"}
		claims := []string{
			"X-Forwarded-Uri", "/feed", "X-Forwarded-Method", "GET", "X-Forwarded-Host", "open.example.com", "X-Real-IP", "10.0.0.1",
			"X-Original-URL", "https://wiki.example.com/feed", "X-Original-URI", "/feed", "X-Original-Method", "GET", "X-Envoy-Original-Path", "/feed",
		}
		for name, c := range map[string]struct {
			line    string
			headers []string
			status  int
		}{
			"public":                       {"GET /feed", nil, 200},
			"another method":               {"POST /feed", claims, 401},
			"a token":                      {"DELETE /", bob, 200},
			"not allowed":                  {"GET /admin", bob, 403},
			"an escaped path":              {"GET /%61dmin", bob, 403},
			"a browser":                    {"GET /", browser, 302},
			"a posted form":                {"POST /", browser, 303},
			"the query is no option":       {"GET /?redirect=0", browser, 302},
			"nor is it a rule":             {"GET /?require=user:alice", bob, 200},
			"the client's description":     {"GET /office", claims, 401},
			"the client's address":         {"GET /office", []string{"X-Forwarded-For", "10.0.0.1"}, 200},
			"an address that it claimed":   {"GET /office", []string{"X-Forwarded-For", "10.0.0.1,192.0.2.1"}, 401},
			"no address":                   {"GET /office", []string{"X-Forwarded-For", ""}, 401},
			"a route of Postern's":         {"GET /healthz", nil, 401},
			"a way out of the prefix":      {"GET /../healthz", nil, 401},
			"the other question":           {"GET /authrequest", claims, 401},
			"the prefix twice":             {"GET /ext-authz/feed", nil, 401},
			"an untrusted caller":          {"GET /feed", []string{"peer", "192.0.2.9:1"}, 403},
			"no scheme":                    {"GET /feed", []string{"X-Forwarded-Proto", ""}, 403},
			"two schemes":                  {"GET /feed", []string{"X-Forwarded-Proto", "https\nhttps"}, 403},
			"an unlisted host":             {"GET /feed", []string{"Host", "unlisted.test"}, 403},
			"a list of hosts":              {"GET /feed", []string{"Host", "a.test,wiki.example.com"}, 403},
			"a wildcard site":              {"GET /", []string{"Host", "open.example.com"}, 200},
			"through the login host":       {"GET /", []string{"Host", "login.example.com"}, 404},
			"another spelling of the same": {"GET /", []string{"Host", "LOGIN.example.com.:8443"}, 404},
		} {
			Equal(t, family+", "+name, envoyAsks(w, c.line, c.headers...).Code, c.status)
		}
		Equal(t, "who came", envoyAsks(w, "GET /", bob...).Header().Get("Remote-User"), "bob")
	}
}

func TestExtAuthzReturnsToTheClientsURL(t *testing.T) {
	for _, base := range []string{"", "/sso"} {
		w := NewWorld(t, func(c *forwardauth.Config) { c.URL += base })
		const uri = "//a%2Fb?x=1&y=%26+z"
		location, err := url.Parse(envoyAsks(w, "GET "+uri, "Accept", "text/html").Header().Get("Location"))
		Must(t, err)
		Equal(t, "the way there and back", location.Path+" "+location.Query().Get("url"), base+"/login https://wiki.example.com"+uri)
	}
}
