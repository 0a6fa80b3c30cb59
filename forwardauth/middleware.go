package forwardauth

import (
	"context"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// The permission evaluator, which POST /api/check and the served JavaScript share.
type (
	// Identity is a caller, with their roles and permissions. It is also what
	// GET /api/me returns, so a program without an engine can decode one and
	// call its Evaluate(cases ...Case) Result.
	Identity = policy.Identity
	// Rights is roles and the permissions that they hold, within one team.
	Rights = policy.Rights
	// Case is one way to be allowed, or a point at which to stop.
	Case = policy.Case
	// Result says which case decided, and which permission matched.
	Result = policy.Result
)

type decisionKey struct{}

// Middleware guards next by the config's rules for each request's host, and
// puts the identity in the request's context. It believes the forwarding
// headers of the config's trusted proxies.
func (e *Engine) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		decision := e.Check(r.Context(), e.Describe(r, e.gate.Trust.FromProxy(r)))
		if !decision.Allowed() {
			decision.Deny(w)
			return
		}
		r = r.Clone(context.WithValue(r.Context(), decisionKey{}, decision))
		decision.Admit(r)
		next.ServeHTTP(w, r)
	})
}

// IdentityFrom returns who passed [Engine.Middleware], or nil for nobody.
// Evaluate refuses a nil Identity, so the two can be chained.
func IdentityFrom(ctx context.Context) *Identity {
	decision, _ := ctx.Value(decisionKey{}).(Decision)
	return decision.Identity()
}
