package probe_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
)

func proof(w *World, at time.Time) string {
	signed, err := probe.Sign(w.Parts.Installation.Keys.Ring().Sign, "id", at)
	Must(w, err)
	return signed
}

func greet(w *World, proof string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(http.MethodGet, LoginURL+probe.Path, nil)
	recorder := httptest.NewRecorder()
	request.Header.Set(probe.Header, proof)
	w.Handler.ServeHTTP(recorder, request)
	return recorder
}

func TestAProofOpensNothing(t *testing.T) {
	w := NewWorld(t, SharedDomain)
	good := proof(w, w.Now())
	for _, guard := range []*World{w, w.Verifier()} {
		for uri, verdict := range map[string]probe.Verdict{"/": probe.SignIn, "/feed": probe.Allowed, "nonsense": probe.Refused, "/" + strings.Repeat("x", 8000): probe.SignIn} {
			answer := guard.Ask("/authrequest", probe.Header, good, "X-Forwarded-Uri", uri)
			Equal(t, "status", answer.Code, http.StatusUnauthorized)
			report := probe.Read(&http.Response{Header: answer.Header()}, "id")
			Equal(t, "verdict", report.Verdict, verdict)
			Equal(t, "client", report.Client.String(), "192.0.2.1")
			Equal(t, "fits nginx's buffer", HeaderSize(answer.Header()) < 4096, true)
		}
	}
	for _, header := range []string{probe.Header, "X-Token"} {
		Equal(t, "as a credential", w.Ask("/authrequest", header, strings.TrimPrefix(good, "doctor.")).Code, http.StatusUnauthorized)
	}
	request := httptest.NewRequest(http.MethodGet, WikiURL+"/feed", nil)
	request.Header.Set(probe.Header, good)
	seen, _ := w.Guarded(request)
	Equal(t, "what the application saw", seen, nil)
}

func TestAStrangerLearnsNothing(t *testing.T) {
	w := NewWorld(t)
	good := proof(w, w.Now())
	Equal(t, "a good proof", greet(w, good).Code, http.StatusOK)
	otherKind, err := w.Parts.Installation.Keys.Ring().Sign(token.Revocations, token.ES256, new(token.NewStandard("", "id", w.Now(), w.Now().Add(time.Minute))))
	Must(t, err)
	for name, bad := range map[string]string{
		"expired": proof(w, w.Now().Add(-probe.Lifetime)), "from the future": proof(w, w.Now().Add(time.Hour)),
		"altered": good[:len(good)-8] + "AAAAAAAA", "of another kind": "doctor." + otherKind, "empty": "doctor.",
	} {
		Equal(t, name+", at the login host", greet(w, bad).Code, http.StatusNotFound)
		for _, uri := range []string{"/", "/feed"} {
			with := w.Ask("/authrequest", probe.Header, bad, "X-Forwarded-Uri", uri)
			without := w.Ask("/authrequest", "X-Forwarded-Uri", uri)
			Equal(t, name, []any{with.Code, with.Header(), with.Body.String()}, []any{without.Code, without.Header(), without.Body.String()})
		}
	}
	w.Rotate(true)
	Equal(t, "with a retired key", greet(w, good).Code, http.StatusNotFound)
}
