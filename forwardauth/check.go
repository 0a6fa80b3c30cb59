package forwardauth

import (
	"context"
	"net/http"
	"net/netip"

	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// Request describes a client's request to a guarded site. [Engine.Describe] makes one.
type Request struct {
	// Method is the HTTP method, in capitals.
	Method string
	// Scheme is http or https.
	Scheme string
	// Host is the host that the client asked for. It may have a port.
	Host string
	// URI is the path and the query, exactly as the client sent them.
	URI string
	// Client is the client's address, or the zero value if that is unknown.
	Client netip.Addr
	// Header holds the client's headers. The engine does not change them.
	Header http.Header
	// Certificate is the DER encoding of a client certificate whose chain and key have been verified.
	Certificate []byte
	// LongAnswers says that the proxy accepts 16 KB of response headers, and not only nginx's default of 4 KB.
	LongAnswers bool
}

// Describe describes a request that this process received. X-Forwarded-For and
// X-Forwarded-Proto are used if the config's TrustedProxies is set and lists the
// peer, or if you know the peer to be a proxy and pass behindProxy.
func (e *Engine) Describe(r *http.Request, behindProxy bool) Request {
	return Request(e.gate.Trust.Direct(r, behindProxy))
}

// Check decides whether a request may pass. For a cached credential it does no
// I/O and takes no lock, and a revocation still takes effect on the next call.
func (e *Engine) Check(ctx context.Context, request Request) Decision {
	described := proxy.Request(request)
	decision := e.gate.Check(ctx, described)
	return Decision{made: e.gate.AnswerProbe(decision, &described, nil), engine: e}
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

// Identity returns the caller who was allowed. It is nil after a denial, and for a request
// that passed with nobody signed in.
func (d Decision) Identity() *Identity {
	if d.made.Caller == nil {
		return nil
	}
	return d.made.Caller.Identity(d.engine.env.Snapshot().Roles)
}

// Admit prepares an allowed request for the application. It removes every
// spelling of the identity headers and Postern's own credentials, then sets the
// Remote-* headers and any that the site configures.
func (d Decision) Admit(r *http.Request) { d.made.Admit(r) }

// Deny answers a request that may not pass: a redirect to sign in, 401, 403 or 503.
// On a site with mcp, it also serves the server's OAuth metadata, with 200.
func (d Decision) Deny(w http.ResponseWriter) { d.engine.gate.Deny(w, d.made) }
