package probe

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

const (
	// MaxText limits each string in a report, so that two copies of the report fit in nginx's 4 KB of headers.
	MaxText = 256
	// maxRecentReports limits the reports that are kept for a doctor whose proxy passes on neither copy.
	maxRecentReports = 64
)

// Verify checks a token, as [token.Keyring.Verify] does.
type Verify func(kind token.Kind, raw string, now time.Time, into token.Payload) error

// Responder verifies the doctor's proofs and makes the reports. It is safe for concurrent use.
type Responder struct {
	env    *core.Env
	verify Verify

	mutex  sync.Mutex
	recent []*Report // the oldest first
}

// NewResponder returns a Responder. It needs only public keys, so a verifier has one too.
func NewResponder(env *core.Env, verify Verify) *Responder {
	return &Responder{env: env, verify: verify}
}

// VerifyProof returns the id of the proof in a request's headers, or "" if there is no valid proof.
func (p *Responder) VerifyProof(header http.Header) string {
	values := header[Header]
	if len(values) != 1 || len(values[0]) > token.MaxJWT {
		return ""
	}
	proof, isProof := strings.CutPrefix(values[0], proofPrefix)
	if !isProof {
		return ""
	}
	var claims token.Standard
	now := p.env.Now()
	if err := p.verify(token.Doctor, proof, now, &claims); err != nil {
		return ""
	}
	// A doctor whose clock runs far ahead would otherwise make a long-lived proof.
	if claims.Expires > now.Add(2*Lifetime).Unix() {
		return ""
	}
	return claims.Audience
}

// Record completes a report with the description of a request, and keeps it for [Responder.Middleware].
func (p *Responder) Record(report Report, request proxy.Request) *Report {
	report.Now = p.env.Now().Unix()
	report.Method = plaintext.Clean(request.Method, MaxText)
	report.Scheme = plaintext.Clean(request.Scheme, MaxText)
	report.Host = plaintext.Clean(request.Host, MaxText)
	report.URI = plaintext.Clean(request.URI, MaxText)
	report.Client = request.Client
	report.HasCertificate = len(request.Certificate) > 0
	report.LastHop = plaintext.Clean(report.LastHop, MaxText)
	report.Reason = plaintext.Clean(report.Reason, MaxText)

	p.mutex.Lock()
	defer p.mutex.Unlock()
	if len(p.recent) == maxRecentReports {
		p.recent = p.recent[1:]
	}
	p.recent = append(p.recent, &report)
	return &report
}

func (p *Responder) findRecent(id string) *Report {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for _, report := range p.recent {
		if report.ID == id {
			return report
		}
	}
	return nil
}

// Middleware answers a request for [Path] that carries a valid proof, and passes every other request to next. So
// without a proof, that path looks like any unknown path.
func (p *Responder) Middleware(next http.Handler) http.Handler {
	trust := proxy.NewTrust(p.env.Settings)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id string
		if r.URL.Path == Path {
			id = p.VerifyProof(r.Header)
		}
		if id == "" {
			next.ServeHTTP(w, r)
			return
		}
		report := Report{
			ID:      id,
			Now:     p.env.Now().Unix(),
			Client:  trust.Client(r),
			LastHop: trust.LastHop(r.Header),
			Peer:    r.RemoteAddr,
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		_ = json.NewEncoder(w).Encode(LoginHostReport{Report: report, Earlier: p.findRecent(id)}) // fails only if the doctor has gone
	})
}
