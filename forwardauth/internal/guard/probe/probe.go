// Package probe lets "postern doctor" see a request as the server saw it after it passed through the proxy.
//
// The doctor sends a proof, made with [Sign]: a short-lived token that is signed with the installation's key. A request
// that carries a valid proof is always denied, and the denial carries a [Report], which the doctor gets with [Read].
// [Responder] is the server's side. Without a valid proof, this package changes no response.
package probe

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

const (
	// Header carries the proof. Proxies are already set up to pass this header to Postern and to hide it from applications.
	Header = "X-Postern-Token"
	// Path is where the login host answers a proof, relative to its URL.
	Path = "/doctor"
	// Lifetime is how long a proof is valid. It is also the most by which the doctor's and the server's clocks may differ.
	Lifetime = 2 * time.Minute

	// proofPrefix distinguishes a proof from a credential without parsing it.
	proofPrefix = "doctor."
	// reportName is the name of both the query parameter and the cookie that hold a report.
	reportName = "postern_report"
)

// Report says how a server understood one request, and what it decided.
type Report struct {
	ID  string // the id of the proof
	Now int64  // the server's clock, in Unix seconds

	Method         string
	Scheme         string
	Host           string
	URI            string
	Client         netip.Addr
	LastHop        string // the last entry of the forwarding header that names the client
	HasCertificate bool

	// Peer is the address that called /authrequest.
	Peer string
	// InProcess means that there was no such call, because the guard runs inside the proxy.
	InProcess bool

	// Verdict is what would have happened without the proof, and Reason says why.
	Verdict Verdict
	Reason  string
}

// Verdict is the kind of response that an anonymous request gets.
type Verdict string

// The verdicts.
const (
	Allowed Verdict = "allowed"
	SignIn  Verdict = "sign in"
	Denied  Verdict = "denied"  // by the rules
	Refused Verdict = "refused" // whatever the rules say
)

// LoginHostReport is the login host's response to a proof at [Path].
type LoginHostReport struct {
	Report
	// Earlier is the report on a request to a site with the same proof, if this process made one.
	Earlier *Report
}

// Sign returns a proof to send in [Header]. The id comes back in the report.
func Sign(sign func(token.Kind, string, token.Payload) (string, error), id string, now time.Time) (string, error) {
	claims := token.NewStandard("", id, now, now.Add(Lifetime))
	proof, err := sign(token.Doctor, token.ES256, &claims)
	if err != nil {
		return "", err
	}
	return proofPrefix + proof, nil
}

// Encode returns the report both as a Location and as a cookie, because a proxy may pass on only one of the two.
func (r *Report) Encode(loginURL string) (location string, cookie *http.Cookie) {
	data, _ := json.Marshal(r) // every field can be encoded
	encoded := base64.RawURLEncoding.EncodeToString(data)
	location = loginURL + "/login?" + reportName + "=" + encoded
	cookie = &http.Cookie{Name: reportName, Value: encoded, MaxAge: -1}
	return location, cookie
}

// Read returns the report on the proof with the given id from a proxy's response, or nil if the response has none.
func Read(response *http.Response, id string) *Report {
	var candidates []string
	if location, err := url.Parse(response.Header.Get("Location")); err == nil {
		candidates = location.Query()[reportName]
	}
	for _, cookie := range response.Cookies() {
		if cookie.Name == reportName {
			candidates = append(candidates, cookie.Value)
		}
	}
	for _, encoded := range candidates {
		data, err := base64.RawURLEncoding.DecodeString(encoded)
		if err != nil {
			continue
		}
		var report Report
		if err := json.Unmarshal(data, &report); err != nil {
			continue
		}
		if report.ID == id {
			return &report
		}
	}
	return nil
}
