// Package gate judges requests to guarded sites. A request flows one way:
//
//	describe it (package proxy) → find who it is (credentials.go)
//	→ decide (package policy) → write the answer (answer.go)
package gate

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// Gate is safe for concurrent use.
type Gate struct {
	Trust proxy.Trust

	env      *core.Env
	callers  *identity.Cache
	codes    Redeemer // nil in a verifier
	witness  *probe.Witness
	cookies  *cookie.Specs
	counters [outcomes]prometheus.Counter
}

// New returns a gate. A verifier passes no codes.
func New(env *core.Env, callers *identity.Cache, codes Redeemer, witness *probe.Witness) *Gate {
	g := &Gate{
		env:     env,
		Trust:   proxy.NewTrust(env.Settings),
		callers: callers,
		codes:   codes,
		witness: witness,
		cookies: cookie.NewSpecs(env.Settings),
	}
	for outcome, name := range outcomeNames {
		g.counters[outcome] = env.Metrics.Decisions.WithLabelValues(name)
	}
	return g
}

// ServeHTTP answers /authrequest.
func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.answer(w, r, g.Trust.Describe, r.URL.RawQuery)
}

// ServeExtAuthz answers /ext-authz/PATH. Its query is the client's, so it holds
// no options, and Envoy hands every refusal on as it is.
func (g *Gate) ServeExtAuthz(w http.ResponseWriter, r *http.Request) {
	g.answer(w, r, g.Trust.DescribeExtAuthz, "redirect=1")
}

func (g *Gate) answer(w http.ResponseWriter, r *http.Request, describe func(*http.Request) (proxy.Request, error), proxyQuery string) {
	var decision Decision
	request, err := describe(r)
	if err != nil {
		decision = g.refuseDescription(request, err)
		g.counters[forbidden].Inc()
	} else {
		decision = g.judge(r.Context(), request, proxyQuery)
	}
	decision = g.ForDoctor(decision, &request, r)
	if !decision.Allowed() {
		options, _ := url.ParseQuery(proxyQuery) // what is malformed is left out
		g.writeDenial(w, decision, options.Get("redirect") == "1")
		return
	}
	forbidCaching(w.Header())
	// No body, or nginx and Caddy would drop the connection.
	decision.headers().Set(w.Header())
	decision.setExtra(w.Header())
}

// deniedQuery is that of nginx's second call, for the page of a 403. It lacks the
// first call's ?require=, and a yes would hand the client its identity headers.
const deniedQuery = "postern_denied"

// visit is a request whose description has been vetted.
type visit struct {
	proxy.Request
	host, port  string
	path, query string
	proxyQuery  string       // that of /authrequest
	site        *policy.Site // nil for an unlisted host
	now         time.Time

	caller  *identity.Caller
	ignored error // why a credential of ours did not count
}

// Check judges a request. For a known credential it does no I/O and takes no
// lock, unless the request brings a hand-off code.
func (g *Gate) Check(ctx context.Context, request proxy.Request) Decision {
	return g.judge(ctx, request, "")
}

func (g *Gate) judge(ctx context.Context, request proxy.Request, proxyQuery string) Decision {
	var began time.Time
	if rand.Uint32()%16 == 0 { // timing every request would cost a tenth of it
		began = time.Now()
	}
	decision := g.check(ctx, &visit{Request: request, proxyQuery: proxyQuery, now: g.env.Now()})
	g.counters[decision.outcome].Inc()
	if !began.IsZero() {
		g.env.Metrics.DecisionSeconds.Observe(time.Since(began).Seconds())
	}
	return decision
}

func (g *Gate) check(ctx context.Context, v *visit) Decision {
	if err := v.vet(); err != nil {
		return g.refuse(v, forbidden, err)
	}
	if !g.env.View.Trusted() {
		return g.refuse(v, unavailable, g.env.View.WhyDistrusted())
	}
	required, err := g.required(v)
	if err != nil {
		return g.refuseRequired(v, err)
	}
	rules := g.env.Snapshot()
	v.site = rules.Find(v.host, v.port)
	preflight := v.site != nil && v.site.Preflight && v.isPreflight()
	if !preflight {
		if err := g.identify(ctx, v); err != nil {
			return g.refuse(v, unavailable, err)
		}
	}
	if g.env.Snapshot() != rules { // they changed while the credential waited for the store
		return g.check(ctx, &visit{Request: v.Request, proxyQuery: v.proxyQuery, now: g.env.Now()})
	}
	if v.site != nil && strings.Contains(v.query, CodeParameter) {
		if decision, handled := g.finishHandoff(ctx, v, required); handled {
			return decision
		}
	}

	asked := policy.Request{Method: v.Method, Path: v.path, Address: v.Client, Preflight: preflight, Require: required}
	if v.caller != nil {
		asked.Who = &v.caller.Subject
	}
	switch verdict := v.site.Decide(asked); verdict.Outcome {
	case policy.Allow:
		if v.proxyQuery == deniedQuery {
			return g.forbid(v, policy.Verdict{Reason: "the proxy requires more than the site's rules do"})
		}
		// On a public path, an admin who lacks their second factor passes as nobody.
		if v.caller != nil && v.caller.OwesFactor() {
			v.caller = nil
		}
		return g.allow(v)
	case policy.SignIn, policy.StepUp:
		return g.sendToLogin(v, Trip{SecondFactor: verdict.Outcome == policy.StepUp}, verdict.Reason)
	default:
		return g.forbid(v, verdict)
	}
}

func (v *visit) vet() error {
	var ok bool
	v.host, v.port, ok = policy.SplitHost(v.Host)
	if !ok {
		return errors.New("the request's host is malformed")
	}
	switch {
	case v.Scheme != "https" && v.Scheme != "http":
		return errors.New("the request's scheme is neither http nor https")
	case v.Method != "" && !policy.IsMethod(v.Method):
		return errors.New("the request's method is malformed")
	case len(v.URI) > weburl.MaxLength:
		return errors.New("the request's URI is longer than 16 KB")
	case !strings.HasPrefix(v.URI, "/") || weburl.HasControl(v.URI):
		return errors.New("the request's URI is malformed")
	case v.Scheme == "https" && asksForTunnel(v.Header["Upgrade"]):
		return errors.New("the request asks to upgrade to h2c, which no client does over https")
	}
	v.port = cmp.Or(v.port, weburl.DefaultPort(v.Scheme))
	v.path, v.query, _ = strings.Cut(v.URI, "?")
	v.Client = v.Client.Unmap().WithZone("")
	return nil
}

// asksForTunnel spots an upgrade to HTTP/2, after which the proxy would relay
// further requests unjudged.
func asksForTunnel(upgrade []string) bool {
	return slices.ContainsFunc(upgrade, func(value string) bool { return strings.Contains(policy.Fold(value), "h2") })
}

func (v *visit) isPreflight() bool {
	return v.Method == http.MethodOptions && v.Header.Get("Origin") != "" && v.Header.Get("Access-Control-Request-Method") != ""
}

// isNavigation reports that a person would see the answer, so a redirect helps.
func isNavigation(header http.Header) bool {
	mode := header.Get("Sec-Fetch-Mode")
	// A service worker that repeats a page load with options of its own changes the mode, and nothing else.
	if mode != "" && (mode != "same-origin" || header.Get("Upgrade-Insecure-Requests") != "1") {
		return mode == "navigate"
	}
	return strings.Contains(policy.Fold(strings.Join(header["Accept"], ",")), "text/html")
}
