package oauth

import (
	"context"
	"maps"
	"net/url"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	requestURIPrefix = "urn:ietf:params:oauth:request_uri:"
	pushedPurpose    = "pushed authorization request"
	// pushedLifetime is long enough for a sign-in, because the request is read again at each of its steps.
	pushedLifetime = 10 * time.Minute
)

// pushedRequest is a pushed authorization request (RFC 9126). Anyone can push in the name
// of a public app, so the request is not stored. It is sealed into its request_uri, and
// the store only records that it has been used.
type pushedRequest struct {
	ID      string `json:"i"`
	Query   string `json:"q"`
	Expires int64  `json:"x"`
	// AppTag binds the request to the app that pushed it, so that a later app with
	// the same name cannot use it. It is empty for an MCP client.
	AppTag string `json:"a,omitempty"`
}

const usedPushedRequests store.Ticket[struct{}] = "spent pushed request"

// PushResponse is the response to a pushed authorization request.
type PushResponse struct {
	ExpiresIn  int    `json:"expires_in"`
	RequestURI string `json:"request_uri"`
}

// IsPushed reports whether a request_uri has the form of those that [Server.Push] returns.
func IsPushed(requestURI string) bool { return strings.HasPrefix(requestURI, requestURIPrefix) }

// Push validates an authorization request, and returns a request_uri that replaces its parameters.
func (s *Server) Push(ctx context.Context, r Request) (*PushResponse, error) {
	if _, err := s.authenticate(ctx, r); err != nil {
		return nil, err
	}
	query := maps.Clone(r.Form)
	query.Del("client_secret")
	if query.Has("request_uri") {
		return nil, InvalidRequest("a pushed request cannot hold a request_uri")
	}
	request, err := s.ReadAuthRequest(query)
	if refused := refusal.As(err); refused != nil {
		return nil, InvalidRequest(refused.Message)
	}
	if err != nil {
		return nil, err
	}
	if invalid := request.validate(); invalid != nil {
		return nil, invalid
	}
	sealed, err := s.keys.Vault().Seal(pushedPurpose, pushedRequest{
		ID:      token.Random(),
		Query:   query.Encode(),
		Expires: s.env.Now().Add(pushedLifetime).Unix(),
		AppTag:  s.appTag(query.Get("client_id")),
	})
	if err != nil {
		return nil, err
	}
	return &PushResponse{ExpiresIn: int(pushedLifetime.Seconds()), RequestURI: requestURIPrefix + sealed}, nil
}

// appTag returns a value that changes with an app's secret. It is empty if there is no such app.
func (s *Server) appTag(name string) string {
	snapshot := s.env.Snapshot()
	app := snapshot.App(name)
	if app == nil {
		return ""
	}
	return snapshot.SecretTag(s.keys.Vault(), app)
}

// resolveRequestURI returns the parameters of the pushed request that a query refers to.
// The browser cannot add any to them. A query that refers to none is returned unchanged.
func (s *Server) resolveRequestURI(query url.Values) (url.Values, *pushedRequest, error) {
	sealed, isPushed := strings.CutPrefix(query.Get("request_uri"), requestURIPrefix)
	if !isPushed {
		return query, nil, nil
	}
	var pushed pushedRequest
	isAuthentic := s.keys.Vault().Open(pushedPurpose, sealed, &pushed) == nil
	if !isAuthentic || len(query["request_uri"]) > 1 {
		return nil, nil, refusal.Invalid("The application's request_uri is not one that Postern gave out.")
	}
	parameters, err := url.ParseQuery(pushed.Query)
	if err != nil {
		return nil, nil, err
	}
	clientID := parameters.Get("client_id")
	if query.Get("client_id") != clientID || len(query["client_id"]) > 1 {
		return nil, nil, refusal.Invalid("The application's request_uri was given to another client.")
	}
	if pushed.AppTag != s.appTag(clientID) {
		return nil, nil, refusal.Invalid("The application's request has expired. Go back to the application, and start again.")
	}
	return parameters, &pushed, nil
}

// checkPushed refuses a pushed request that has expired or has already produced a code.
func (s *Server) checkPushed(reader *store.Reader, pushed *pushedRequest) error {
	now := s.env.Now()
	if now.Unix() >= pushed.Expires {
		return refusal.Invalid("The application's request has expired. Go back to the application, and start again.")
	}
	used, err := usedPushedRequests.Exists(reader, pushed.ID, now)
	if err != nil {
		return err
	}
	if used {
		return refusal.Invalid("The application's request has been used already. Go back to the application, and start again.")
	}
	return nil
}

// consumePushed marks a pushed request as used, so that it produces only one code.
func (s *Server) consumePushed(tx *store.Tx, pushed *pushedRequest) error {
	// The transaction locks only one user, and two users may present the same request at once.
	tx.Lock(string(usedPushedRequests) + " " + pushed.ID)
	if err := s.checkPushed(tx.Reader, pushed); err != nil {
		return err
	}
	// The record belongs to no user, or else signing out everywhere would delete it and make the
	// request usable again. It outlasts the request, in case another replica's clock is behind.
	keepUntil := time.Unix(pushed.Expires, 0).Add(pushedLifetime)
	return usedPushedRequests.Put(tx, pushed.ID, "", struct{}{}, keepUntil)
}
