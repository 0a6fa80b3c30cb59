package gate

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// ForDoctor returns the decision as it is, unless the request brings a proof from
// "postern doctor": then it returns a denial that carries a report. call is the
// proxy's question, or nil for a guard in the proxy's own process.
func (g *Gate) ForDoctor(decision Decision, request *proxy.Request, call *http.Request) Decision {
	if decision.Caller != nil { // the doctor is nobody, so those who are signed in pay nothing
		return decision
	}
	header := request.Header
	if call != nil { // a description that was refused may lack it
		header = call.Header
	}
	id := g.witness.Proven(header)
	if id == "" {
		return decision
	}
	report := probe.Report{ID: id, InProcess: call == nil, LastHop: g.Trust.LastHop(header), Verdict: probe.Refused, Reason: decision.Reason()}
	switch {
	case decision.outcome == allowed:
		report.Verdict = probe.Allowed
	case decision.outcome == unauthenticated:
		report.Verdict = probe.SignIn
	case decision.outcome == forbidden && decision.denial != nil && decision.denial.page.Place != "":
		report.Verdict = probe.Denied
	}
	if call != nil {
		report.Peer = call.RemoteAddr
	}
	d := &denial{reason: "the request is the doctor's"}
	d.location, d.cookie = g.witness.Record(report, *request).Carry(g.env.Settings.URL)
	return Decision{outcome: unauthenticated, denial: d}
}
