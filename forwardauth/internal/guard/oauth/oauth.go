// Package oauth is the logic of Postern's OAuth 2.0 and OpenID Connect server.
// It reads no HTTP request and writes no response. Package openid does that for
// the endpoints that clients call, and package portal for the pages.
//
// To follow the authorization code flow, start at [Server.ReadAuthRequest], which
// validates the client and its redirect URI. [Server.Decide] then issues a code,
// and [Server.Token] exchanges the code for a grant and its tokens. A grant comes
// from a session of package session, which also decides when the grant ends.
//
// There are two kinds of client. An app is registered by the operator. An MCP
// client registers itself, so it is not trusted: it needs the user's consent (see
// [Server.AskConsent]), and its tokens are valid at one site only.
//
// A method that serves a client returns an [*Error] when the protocol defines the
// failure, and a refusal when a rate limit is reached. A method that serves a page
// returns a refusal for the user to read. Any other error means that something broke.
package oauth

import (
	"context"
	"errors"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

// Dependencies are the services that a Server uses. All are required.
type Dependencies struct {
	Env      *core.Env
	Store    *store.Store
	Keys     *keys.Current
	Sessions *session.Manager
	Audit    *audit.Log
	Limits   *throttle.Limiter
	Callers  *identity.Cache
	// FetchDocument downloads an MCP client's metadata document.
	FetchDocument func(ctx context.Context, documentURL string) ([]byte, error)
}

// Server is the authorization server. It is safe for concurrent use.
type Server struct {
	env           *core.Env
	store         *store.Store
	keys          *keys.Current
	sessions      *session.Manager
	audit         *audit.Log
	limits        *throttle.Limiter
	callers       *identity.Cache
	fetchDocument func(ctx context.Context, documentURL string) ([]byte, error)
}

// New returns a Server.
func New(deps Dependencies) *Server {
	return &Server{
		env:           deps.Env,
		store:         deps.Store,
		keys:          deps.Keys,
		sessions:      deps.Sessions,
		audit:         deps.Audit,
		limits:        deps.Limits,
		callers:       deps.Callers,
		fetchDocument: deps.FetchDocument,
	}
}

// Error is an OAuth error response (RFC 6749, section 5.2). It is safe to send to the client.
type Error struct {
	Status      int    `json:"-"` // the HTTP status, unless the error is sent to a redirect URI
	Code        string `json:"error"`
	Description string `json:"error_description,omitempty"`
}

func (e *Error) Error() string { return e.Code + ": " + e.Description }

// newError returns an error with status 400, which is the protocol's default.
func newError(code, description string) *Error {
	return &Error{Status: http.StatusBadRequest, Code: code, Description: description}
}

// InvalidRequest returns the error for a missing or malformed parameter.
func InvalidRequest(description string) *Error { return newError("invalid_request", description) }

func invalidGrant(description string) *Error { return newError("invalid_grant", description) }

func invalidTarget(description string) *Error { return newError("invalid_target", description) }

func invalidClient(description string) *Error {
	return &Error{Status: http.StatusUnauthorized, Code: "invalid_client", Description: description}
}

// isGone reports whether err means that a code, a grant or a session does not exist any more.
func isGone(err error) bool {
	return errors.Is(err, store.ErrNotFound) || errors.Is(err, session.ErrEnded)
}
