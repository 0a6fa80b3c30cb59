package gate_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestNoAnswerMayBeCached(t *testing.T) {
	w := NewWorld(t)
	bob := "Bearer " + w.Token("bob")
	cases := []struct {
		name   string
		answer *httptest.ResponseRecorder
		status int
	}{
		{name: "allowed", answer: w.Ask("/authrequest", "Authorization", bob), status: 200},
		{name: "public", answer: w.Ask("/authrequest", "X-Forwarded-Uri", "/feed"), status: 200},
		{name: "not signed in", answer: w.Ask("/authrequest"), status: 401},
		{name: "redirected", answer: w.Ask("/authrequest?redirect=1", "Sec-Fetch-Mode", "navigate"), status: 302},
		{name: "denied", answer: w.Ask("/authrequest", "Authorization", bob, "X-Forwarded-Uri", "/admin"), status: 403},
		{name: "malformed", answer: w.Ask("/authrequest", "X-Forwarded-Host", ""), status: 403},
		{name: "untrusted caller", answer: w.Ask("/authrequest", "peer", "192.0.2.9:1"), status: 403},
		{name: "Envoy, allowed", answer: envoyAsks(w, "GET /", "Authorization", bob), status: 200},
		{name: "Envoy, public", answer: envoyAsks(w, "GET /feed"), status: 200},
		{name: "Envoy, redirected", answer: envoyAsks(w, "GET /", "Sec-Fetch-Mode", "navigate"), status: 302},
		{name: "Envoy, denied", answer: envoyAsks(w, "GET /admin", "Authorization", bob), status: 403},
		{name: "Envoy, for the login host", answer: envoyAsks(w, "GET /", "Host", "login.example.com"), status: 404},
	}
	for _, c := range cases {
		Equal(t, c.name+": the status", c.answer.Code, c.status)
		Equal(t, c.name+": Cache-Control", c.answer.Header().Values("Cache-Control"), []string{"no-store"})
	}
}

func TestMiddlewareLeavesCachingToTheApplication(t *testing.T) {
	w := NewWorld(t)
	request := httptest.NewRequest(http.MethodGet, WikiURL+"/", nil)
	request.Header.Set("Authorization", "Bearer "+w.Token("bob"))
	application := http.HandlerFunc(func(response http.ResponseWriter, r *http.Request) {
		Equal(t, "the request's Cache-Control", r.Header.Get("Cache-Control"), "")
		response.WriteHeader(http.StatusNoContent)
	})
	recorder := httptest.NewRecorder()
	w.Engine.Middleware(application).ServeHTTP(recorder, request)
	Equal(t, "the status", recorder.Code, http.StatusNoContent)
	Equal(t, "the response's Cache-Control", recorder.Header().Get("Cache-Control"), "")
}
