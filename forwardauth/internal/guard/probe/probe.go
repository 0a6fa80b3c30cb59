// Package probe is how a server tells "postern doctor" what it was told.
//
// The doctor sends a proof: a short-lived token, signed with the installation's
// key. A request that brings one is denied, and the denial carries a [Report].
// Without a good proof, nothing here changes any answer.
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
	// Header carries the proof. Proxies already show it to Postern, and keep it from applications.
	Header = "X-Postern-Token"
	// Path is where the login host answers a proof, below its URL.
	Path = "/doctor"
	// Lifetime is how long a proof counts. It is also the most that two clocks may differ.
	Lifetime = 2 * time.Minute

	// prefix tells a proof from a credential without parsing it.
	prefix = "doctor."
	// carrier names the query parameter and the cookie that hold a report.
	carrier = "postern_report"
)

// Report is what a server made of one request.
type Report struct {
	ID  string // the proof's
	Now int64  // the server's clock

	Method, Scheme, Host, URI string
	Client                    netip.Addr
	LastHop                   string // the last entry of the header that names the client
	HasCertificate            bool

	// Peer called /authrequest. InProcess says that nobody did: the guard is in the proxy.
	Peer      string
	InProcess bool

	// Verdict is what would have happened without the proof, and Reason is why.
	Verdict Verdict
	Reason  string
}

// Verdict is the kind of answer that a stranger gets.
type Verdict string

// The verdicts.
const (
	Allowed Verdict = "allowed"
	SignIn  Verdict = "sign in"
	Denied  Verdict = "denied" // by the rules
	Refused Verdict = "refused"
)

// Greeting is the login host's answer to a proof.
type Greeting struct {
	Report
	// Earlier is the report on a site's request with the same proof, if this process made one.
	Earlier *Report
}

// Sign makes the value of [Header]. The id comes back in the report.
func Sign(sign func(token.Kind, string, token.Payload) (string, error), id string, now time.Time) (string, error) {
	proof, err := sign(token.Doctor, token.ES256, new(token.NewStandard("", id, now, now.Add(Lifetime))))
	return prefix + proof, err
}

// Carry spells a report as both a Location and a cookie: a proxy may pass on only one.
func (r *Report) Carry(loginURL string) (location string, cookie *http.Cookie) {
	data, _ := json.Marshal(r) // every field can be encoded
	text := base64.RawURLEncoding.EncodeToString(data)
	return loginURL + "/login?" + carrier + "=" + text, &http.Cookie{Name: carrier, Value: text, MaxAge: -1}
}

// Read finds the report on the proof with an id in a proxy's answer, or returns nil.
func Read(response *http.Response, id string) *Report {
	var texts []string
	if location, err := url.Parse(response.Header.Get("Location")); err == nil {
		texts = location.Query()[carrier]
	}
	for _, cookie := range response.Cookies() {
		if cookie.Name == carrier {
			texts = append(texts, cookie.Value)
		}
	}
	for _, text := range texts {
		var report Report
		if data, err := base64.RawURLEncoding.DecodeString(text); err == nil && json.Unmarshal(data, &report) == nil && report.ID == id {
			return &report
		}
	}
	return nil
}
