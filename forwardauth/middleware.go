package forwardauth

import (
	"context"
	"net/http"

	"github.com/postern/postern/forwardauth/permission"
)

// The permission evaluator. Package [permission] documents each field.
type (
	// Identity is a caller, with their roles and permissions. See [permission.Identity].
	Identity = permission.Identity
	// Rights is what a caller holds within one team. See [permission.Rights].
	Rights = permission.Rights
	// Case is one step of an evaluation. See [permission.Case].
	Case = permission.Case
	// Result is the outcome of an evaluation. See [permission.Result].
	Result = permission.Result
)

type decisionKey struct{}

// Middleware guards next with the rules for each request's host, and puts the caller's identity in the request's
// context. It accepts forwarding headers from the config's trusted proxies.
func (e *Engine) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		decision := e.Check(r.Context(), e.Describe(r, e.gate.Trust.FromProxy(r)))
		if !decision.Allowed() {
			decision.Deny(w)
			return
		}
		//nolint:forbidigo // the context is how a middleware passes the caller to its handler
		r = r.Clone(context.WithValue(r.Context(), decisionKey{}, decision))
		decision.Admit(r)
		next.ServeHTTP(w, r)
	})
}

// IdentityFrom returns the caller that [Engine.Middleware] allowed, or nil for an anonymous request.
// Evaluate denies a nil Identity, so the two calls can be chained.
func IdentityFrom(ctx context.Context) *Identity {
	decision, _ := ctx.Value(decisionKey{}).(Decision)
	return decision.Identity()
}
