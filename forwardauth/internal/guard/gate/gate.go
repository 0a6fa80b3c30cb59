// Package gate decides whether a request to a guarded site may pass. Start reading at [Gate.ServeHTTP],
// which answers a proxy's subrequest to /authrequest. A request goes through these steps, in order:
//
//  1. [proxy.Trust.Describe] reads the client's request from the proxy's forwarding headers.
//  2. guardedRequest.validate rejects a malformed host, scheme, method or URI (request.go).
//  3. Gate.authenticate finds the caller from a cookie, a token or a certificate (credentials.go).
//  4. Gate.authorize applies the site's rules, with [policy.Site.Decide], and returns a [Decision] (decision.go).
//  5. Gate.writeDenial writes a redirect or an error (response.go), or else the response gets the identity headers.
//
// A guard that runs in the application's own process calls [Gate.Check] for steps 2 to 4, and then either
// [Decision.Admit] or [Gate.Deny]. The redirect to the login host, and the way back, are in handoff.go.
//
// The gate fails closed: if it cannot tell who the caller is or which rules are current, it responds with 503.
package gate

import (
	"context"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// Gate checks requests to guarded sites. It is safe for concurrent use.
type Gate struct {
	// Trust reads the forwarding headers of trusted proxies.
	Trust proxy.Trust

	env      *core.Env
	callers  *identity.Cache
	codes    Redeemer // nil in a verifier
	probes   *probe.Responder
	cookies  *cookie.Specs
	counters [outcomeCount]prometheus.Counter
}

// New returns a gate. A verifier cannot redeem hand-off codes, and passes nil for codes.
func New(env *core.Env, callers *identity.Cache, codes Redeemer, probes *probe.Responder) *Gate {
	g := &Gate{
		Trust:   proxy.NewTrust(env.Settings),
		env:     env,
		callers: callers,
		codes:   codes,
		probes:  probes,
		cookies: cookie.NewSpecs(env.Settings),
	}
	for outcome, name := range outcomeNames {
		g.counters[outcome] = env.Metrics.Decisions.WithLabelValues(name)
	}
	return g
}

// Queries with which a proxy calls /authrequest.
const (
	// redirectQuery says that the proxy passes a denial on to the client unchanged, so a redirect can have a 3xx status.
	redirectQuery = "redirect=1"
	// deniedPageQuery marks the second subrequest that nginx makes after a 403, to fetch the error page.
	deniedPageQuery = "postern_denied"
)

// ServeHTTP answers a proxy's subrequest to /authrequest.
func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.serveSubrequest(w, r, g.Trust.Describe, r.URL.RawQuery)
}

// ServeExtAuthz answers Envoy's subrequest to /ext-authz/PATH. The query of that subrequest is the client's, so no
// options are read from it. Envoy passes every denial on to the client unchanged.
func (g *Gate) ServeExtAuthz(w http.ResponseWriter, r *http.Request) {
	g.serveSubrequest(w, r, g.Trust.DescribeExtAuthz, redirectQuery)
}

// describeFunc reads the client's request from a proxy's subrequest.
type describeFunc func(subrequest *http.Request) (proxy.Request, error)

// serveSubrequest decides on the request that r describes, and writes the response. proxyQuery holds the proxy's options.
func (g *Gate) serveSubrequest(w http.ResponseWriter, r *http.Request, describe describeFunc, proxyQuery string) {
	var decision Decision
	request, err := describe(r)
	if err != nil {
		decision = g.refuseSubrequest(request, err)
		g.counters[forbidden].Inc()
	} else {
		decision = g.decideWithMetrics(r.Context(), request, proxyQuery)
	}
	decision = g.AnswerProbe(decision, &request, r)

	if !decision.Allowed() {
		options, _ := url.ParseQuery(proxyQuery) // malformed parameters are left out
		g.writeDenial(w, decision, options.Get("redirect") == "1")
		return
	}
	// The response has no body, because a body would make nginx and Caddy close the connection.
	forbidCaching(w.Header())
	decision.identityHeaders().Set(w.Header())
	decision.setSiteHeaders(w.Header())
}

// Check decides on a request for a guard in the same process. For a cached credential it does no I/O and takes no
// lock, unless the request carries a hand-off code.
func (g *Gate) Check(ctx context.Context, request proxy.Request) Decision {
	return g.decideWithMetrics(ctx, request, "")
}

// timingSampleRate means that one decision in 16 is timed. Timing all would make each a tenth slower.
const timingSampleRate = 16

// decideWithMetrics calls decide, counts the outcome and samples the duration.
func (g *Gate) decideWithMetrics(ctx context.Context, request proxy.Request, proxyQuery string) Decision {
	var began time.Time
	timed := rand.Uint32()%timingSampleRate == 0
	if timed {
		began = time.Now()
	}
	decision := g.decide(ctx, &guardedRequest{Request: request, proxyQuery: proxyQuery, now: g.env.Now()})
	g.counters[decision.outcome].Inc()
	if timed {
		g.env.Metrics.DecisionSeconds.Observe(time.Since(began).Seconds())
	}
	return decision
}

// decide validates a request, finds its site and its caller, and applies the rules.
func (g *Gate) decide(ctx context.Context, req *guardedRequest) Decision {
	if err := req.validate(); err != nil {
		return g.refuse(req, forbidden, err)
	}
	// A replica that has lost contact with the store may have missed a revocation.
	if !g.env.View.IsFresh() {
		return g.refuse(req, unavailable, g.env.View.StaleError())
	}
	required, err := g.requiredRules(req)
	if err != nil {
		return g.refuseRequiredRules(req, err)
	}
	req.required = required

	snapshot := g.env.Snapshot()
	req.site = snapshot.Find(req.host, req.port)
	req.preflight = req.site != nil && req.site.Preflight && req.isCORSPreflight()
	if !req.preflight {
		if err := g.authenticate(ctx, req); err != nil {
			return g.refuse(req, unavailable, err)
		}
	}
	// The rules can change while an uncached credential waits for the store. Start again under the new ones.
	if g.env.Snapshot() != snapshot {
		return g.decide(ctx, &guardedRequest{Request: req.Request, proxyQuery: req.proxyQuery, now: g.env.Now()})
	}

	if req.site != nil && strings.Contains(req.query, CodeParameter) {
		_, code, found := cutParameter(req.URI, CodeParameter)
		if found {
			return g.finishHandoff(ctx, req, code)
		}
	}
	return g.authorize(req)
}

// authorize applies the site's rules to a request whose caller, if it has one, is known.
func (g *Gate) authorize(req *guardedRequest) Decision {
	verdict := req.site.Decide(req.policyRequest())
	switch verdict.Outcome {
	case policy.Allow:
		// nginx's subrequest for an error page lacks the ?require= that caused the denial, and its response goes to the
		// client. Allowing it would show the client its identity headers.
		if req.proxyQuery == deniedPageQuery {
			return g.forbid(req, policy.Verdict{Reason: "the proxy requires more than the site's rules do"})
		}
		// On a public path, an admin who has not yet shown a required second factor passes as anonymous.
		if req.caller != nil && req.caller.OwesFactor() {
			req.caller = nil
		}
		return g.allow(req)
	case policy.SignIn:
		return g.requireLogin(req, LoginParams{}, verdict.Reason)
	case policy.StepUp:
		return g.requireLogin(req, LoginParams{SecondFactor: true}, verdict.Reason)
	default:
		return g.forbid(req, verdict)
	}
}
