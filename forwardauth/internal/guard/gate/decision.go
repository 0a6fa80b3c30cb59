package gate

import (
	"errors"
	"net/http"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/wire/page"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// outcome is the kind of a decision.
type outcome uint8

// The outcomes. The zero value forbids, so a decision that nobody filled in denies the request.
const (
	forbidden outcome = iota
	unauthenticated
	handedOff   // the request carried a hand-off code, and is redirected to its URL without the code
	unavailable // the gate could not decide
	allowed
	outcomeCount
)

// outcomeNames are the labels of the outcomes in the metrics.
var outcomeNames = [outcomeCount]string{"forbidden", "unauthenticated", "handed_off", "unavailable", "allowed"}

// Decision is the gate's answer to a request. The zero value denies.
type Decision struct {
	// Caller is who was allowed. It is nil if the request is anonymous or was denied.
	Caller  *identity.Caller
	outcome outcome
	denial  *denial // nil if the request is allowed

	siteHeaders *policy.Extra // the headers that the site configures beyond the standard ones; nil for none
	assertion   string        // the signed JWT, if one of those headers carries it
}

// denial holds what is needed to write the response to a request that may not pass.
type denial struct {
	reason string

	// These describe the request.
	navigation     bool   // a browser is loading a page
	unsafeMethod   bool   // the method is neither GET nor HEAD, so a redirect must not repeat it
	mcp            bool   // the site is an MCP server
	acceptLanguage string // the Accept-Language header

	// These describe the response.
	location       string       // where to redirect; empty for no redirect
	cookie         *http.Cookie // set together with the redirect
	basicChallenge bool         // ask for Basic authentication in place of Bearer
	bearerParams   string       // further parameters of the Bearer challenge
	mcpResource    string       // the MCP server whose metadata was requested
	oversized      bool         // the rules allow the request, but its identity headers do not fit in a response
	advice         string       // shown in place of a reference to the log
	page           page.Denied
}

// isByRules reports whether the rules denied the request, as opposed to the gate refusing to apply them.
func (d *denial) isByRules() bool {
	return d.page.Place != ""
}

// Allowed reports whether the request may pass.
func (d Decision) Allowed() bool {
	return d.outcome == allowed
}

// Reason says why a request may not pass. It is empty for an allowed request.
func (d Decision) Reason() string {
	if d.denial == nil {
		return ""
	}
	return d.denial.reason
}

// identityHeaders returns the values of the standard identity headers. They are empty for an anonymous request.
func (d Decision) identityHeaders() *identity.Headers {
	if d.Caller == nil {
		return new(identity.Headers)
	}
	return &d.Caller.Headers
}

func (d Decision) setSiteHeaders(to http.Header) {
	if d.siteHeaders != nil {
		identity.SetSiteHeaders(to, d.siteHeaders, d.Caller, d.assertion)
	}
}

// allow returns the decision for a request that the rules allow. It still denies the request if the headers that the
// site configures cannot be produced.
func (g *Gate) allow(req *guardedRequest) Decision {
	decision := Decision{outcome: allowed, Caller: req.caller, siteHeaders: req.site.Extra}
	if decision.siteHeaders == nil || req.caller == nil {
		return decision
	}
	assertion, err := g.callers.PrepareSiteHeaders(req.caller, decision.siteHeaders, req.host, req.now)
	if errors.Is(err, identity.ErrOversized) {
		refused := g.refuse(req, forbidden, err)
		refused.denial.oversized = true
		return refused
	}
	if err != nil {
		return g.refuse(req, unavailable, err)
	}
	decision.assertion = assertion
	return decision
}

// forbid logs a request that the rules deny, and returns its decision.
func (g *Gate) forbid(req *guardedRequest, verdict policy.Verdict) Decision {
	d := newDenial(req, verdict.Reason)
	d.page = page.Denied{
		ID:       page.NewID(),
		Place:    req.host,
		URL:      Shorten(req.cleanURL(), FitsEscaped),
		Unlisted: req.site == nil,
		MayAsk:   verdict.Reason == policy.ReasonNoMatch,
	}
	if d.unsafeMethod {
		d.page.Method = req.Method
	}
	if req.caller != nil {
		d.page.User = req.caller.Headers.Plain(identity.UserHeader)
	}
	if d.page.Unlisted && d.page.User != "" {
		g.env.Rejections.Record(rejections.UnknownHost, req.host, d.page.User)
	}
	fields := append(req.logFields(), zap.String("id", d.page.ID), zap.String("reason", verdict.Reason), zap.String("rule", verdict.Rule))
	g.env.Log.Info("request denied", fields...)
	return Decision{outcome: forbidden, denial: d}
}

// refuse logs a request that is denied whatever the rules say, because it is malformed or because something failed,
// and returns its decision.
func (g *Gate) refuse(req *guardedRequest, result outcome, cause error) Decision {
	d := newDenial(req, cause.Error())
	d.page.ID = page.NewID()
	log := g.env.Log.Warn
	if result == unavailable {
		log = g.env.Log.Error
	}
	fields := append(req.logFields(), zap.String("id", d.page.ID), zap.Error(cause))
	log("request refused", fields...)
	return Decision{outcome: result, denial: d}
}

// refuseSubrequest returns the decision for a subrequest that comes from an untrusted peer or describes no request.
func (g *Gate) refuseSubrequest(request proxy.Request, cause error) Decision {
	decision := g.refuse(&guardedRequest{Request: request}, forbidden, cause)
	// ingress-nginx does not show the body of a 403, so the browser is sent to the login host for the explanation.
	if errors.Is(cause, proxy.ErrTwoHosts) && decision.denial.navigation {
		decision.denial.location = g.loginURL(LoginParams{Why: WhyTwoHosts})
	}
	return decision
}

func newDenial(req *guardedRequest, reason string) *denial {
	d := &denial{
		reason:         reason,
		navigation:     isNavigation(req.Header),
		unsafeMethod:   req.Method != "" && req.Method != http.MethodGet && req.Method != http.MethodHead,
		mcp:            req.isForMCPServer(),
		acceptLanguage: req.Header.Get("Accept-Language"),
		basicChallenge: req.wantsBasicChallenge(),
	}
	// Some WebDAV clients accept HTML, but no browser navigates with a WebDAV method.
	if d.basicChallenge && d.unsafeMethod && req.Method != http.MethodPost {
		d.navigation = false
	}
	return d
}

// AnswerProbe returns the decision unchanged, unless the request carries a valid proof from "postern doctor". In that
// case it returns a denial that carries a report on the decision. subrequest is the proxy's request to the gate, or
// nil for a guard in the proxy's own process.
func (g *Gate) AnswerProbe(decision Decision, request *proxy.Request, subrequest *http.Request) Decision {
	// The doctor is always anonymous, so authenticated requests skip the check.
	if decision.Caller != nil {
		return decision
	}
	header := request.Header
	if subrequest != nil { // the description of a refused subrequest may have no headers
		header = subrequest.Header
	}
	id := g.probes.VerifyProof(header)
	if id == "" {
		return decision
	}
	report := probe.Report{
		ID:        id,
		InProcess: subrequest == nil,
		LastHop:   g.Trust.LastHop(header),
		Verdict:   decision.probeVerdict(),
		Reason:    decision.Reason(),
	}
	if subrequest != nil {
		report.Peer = subrequest.RemoteAddr
	}
	d := &denial{reason: "the request is the doctor's"}
	d.location, d.cookie = g.probes.Record(report, *request).Encode(g.env.Settings.URL)
	return Decision{outcome: unauthenticated, denial: d}
}

func (d Decision) probeVerdict() probe.Verdict {
	switch {
	case d.outcome == allowed:
		return probe.Allowed
	case d.outcome == unauthenticated:
		return probe.SignIn
	case d.outcome == forbidden && d.denial != nil && d.denial.isByRules():
		return probe.Denied
	default:
		return probe.Refused
	}
}
