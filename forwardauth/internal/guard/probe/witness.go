package probe

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

const (
	// MaxText bounds each text of a report, so that two copies fit nginx's 4 KB.
	MaxText = 256
	// maxKept bounds the reports that wait for a doctor whose proxy passes on nothing.
	maxKept = 64
)

// Verify checks a token, as [token.Keyring.Verify] does.
type Verify func(kind token.Kind, raw string, now time.Time, into token.Payload) error

// Witness is the server's side. It is safe for concurrent use.
type Witness struct {
	env    *core.Env
	verify Verify

	mutex sync.Mutex
	kept  []*Report
}

// NewWitness returns a Witness. It needs public keys only, so a verifier has one too.
func NewWitness(env *core.Env, verify Verify) *Witness { return &Witness{env: env, verify: verify} }

// Proven returns the id of a request's proof, or "" if it has no good one.
func (w *Witness) Proven(header http.Header) string {
	values := header[Header]
	if len(values) != 1 || !strings.HasPrefix(values[0], prefix) || len(values[0]) > token.MaxJWT {
		return ""
	}
	var claims token.Standard
	now := w.env.Now()
	// A doctor whose clock runs ahead must not make a proof that lasts.
	if w.verify(token.Doctor, values[0][len(prefix):], now, &claims) != nil || claims.Expires > now.Add(2*Lifetime).Unix() {
		return ""
	}
	return claims.Audience
}

// Record finishes a report with a request's description, and keeps it for [Witness.Before].
func (w *Witness) Record(report Report, request proxy.Request) *Report {
	clean := func(text string) string { return plaintext.Clean(text, MaxText) }
	report.Method = clean(request.Method)
	report.Scheme = clean(request.Scheme)
	report.Host = clean(request.Host)
	report.URI = clean(request.URI)
	report.Client = request.Client
	report.HasCertificate = len(request.Certificate) > 0
	report.LastHop, report.Reason, report.Now = clean(report.LastHop), clean(report.Reason), w.env.Now().Unix()
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.kept = append(w.kept[max(len(w.kept)-maxKept+1, 0):], &report)
	return &report
}

func (w *Witness) recall(id string) *Report {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if i := slices.IndexFunc(w.kept, func(report *Report) bool { return report.ID == id }); i >= 0 {
		return w.kept[i]
	}
	return nil
}

// Before answers a proof at [Path]. To anyone else, that path is as unknown as any.
func (w *Witness) Before(routes http.Handler) http.Handler {
	trust := proxy.NewTrust(w.env.Settings)
	return http.HandlerFunc(func(response http.ResponseWriter, r *http.Request) {
		var id string
		if r.URL.Path == Path {
			id = w.Proven(r.Header)
		}
		if id == "" {
			routes.ServeHTTP(response, r)
			return
		}
		own := Report{ID: id, Now: w.env.Now().Unix(), Client: trust.Client(r), LastHop: trust.LastHop(r.Header), Peer: r.RemoteAddr}
		response.Header().Set("Content-Type", "application/json")
		response.Header().Set("Cache-Control", "no-store")
		_ = json.NewEncoder(response).Encode(Greeting{Report: own, Earlier: w.recall(id)}) // fails only if the doctor has gone
	})
}
