package forwardauth

import (
	"context"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// Request describes a client's request to a guarded site: Method, Scheme, Host,
// URI, Client, Header and Certificate. [Engine.Describe] makes one.
type Request = proxy.Request

// Describe describes a request that this process received. X-Forwarded-For and
// X-Forwarded-Proto count if the config's TrustedProxies is set and lists the
// peer, or if you know the peer to be a proxy and pass behindProxy.
func (e *Engine) Describe(r *http.Request, behindProxy bool) Request {
	return e.gate.Trust.Direct(r, behindProxy)
}

// Check judges a request. For a credential that it has seen before it does no
// I/O and takes no lock, and a revocation still takes effect on the next call.
func (e *Engine) Check(ctx context.Context, request Request) Decision {
	return Decision{made: e.gate.ForDoctor(e.gate.Check(ctx, request), &request, nil), engine: e}
}

// Decision is the answer of [Engine.Check].
type Decision struct {
	made   gate.Decision
	engine *Engine
}

// Allowed reports whether the request may pass.
func (d Decision) Allowed() bool { return d.made.Allowed() }

// Reason says why the request may not pass.
func (d Decision) Reason() string { return d.made.Reason() }

// Identity returns who was allowed. It is nil after a denial, and for a request
// that passed with nobody signed in.
func (d Decision) Identity() *Identity {
	if d.made.Caller == nil {
		return nil
	}
	return d.made.Caller.Identity(d.engine.env.Snapshot().Roles)
}

// Admit readies an allowed request for the application. It removes every
// spelling of the identity headers and Postern's own credentials, then sets the
// Remote-* headers and the site's own.
func (d Decision) Admit(r *http.Request) { d.made.Admit(r) }

// Deny answers a request that may not pass: a redirect to sign in, 401, 403 or 503.
// On a site with mcp, it also serves the server's OAuth metadata, with 200.
func (d Decision) Deny(w http.ResponseWriter) { d.engine.gate.Deny(w, d.made) }
