package enginetest

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
)

// Ask calls /authrequest from loopback about GET https://wiki.example.com/. Each
// header given replaces the usual one, and "" removes it.
func (w *World) Ask(target string, headers ...string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(http.MethodGet, target, nil)
	request.RemoteAddr = "127.0.0.1:1"
	headers = append([]string{
		"X-Forwarded-Method",
		"GET",
		"X-Forwarded-Proto",
		"https",
		"X-Forwarded-Host",
		"wiki.example.com",
		"X-Forwarded-Uri",
		"/",
		"X-Forwarded-For",
		"192.0.2.1",
	}, headers...)
	for i := 0; i < len(headers); i += 2 {
		name := headers[i]
		value := headers[i+1]
		switch {
		case name == "peer":
			request.RemoteAddr = value
		case value == "":
			request.Header.Del(name)
		default:
			request.Header[http.CanonicalHeaderKey(name)] = strings.Split(value, "\n")
		}
	}
	recorder := httptest.NewRecorder()
	w.Handler.ServeHTTP(recorder, request)
	return recorder
}

func HeaderSize(header http.Header) int {
	var text bytes.Buffer
	_ = header.Write(&text)
	return text.Len() + len("HTTP/1.1 401 Unauthorized\r\nDate: Sun, 20 Dec 2026 06:45:24 GMT\r\nContent-Length: 0\r\n\r\n")
}

// Halfway signs in for a site, and stops at the redirect that carries the code.
func (b *Browser) Halfway(address string) string {
	b.Helper()
	return b.Step(address).FollowUntil("postern_code=").Location()
}

// Guarded sends a request through the middleware. It returns the request as the application sees it, or nil.
func (w *World) Guarded(request *http.Request) (seen *http.Request, status int) {
	recorder := httptest.NewRecorder()
	w.Engine.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { seen = r })).ServeHTTP(recorder, request)
	return seen, recorder.Code
}
