package oauth

import (
	"errors"
	"net/url"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

const (
	logoutEvent         = "http://schemas.openid.net/event/backchannel-logout"
	logoutTokenLifetime = 2 * time.Minute
)

// EndSessionRequest is an app's request to sign its user out (RP-initiated logout).
type EndSessionRequest struct {
	App *registry.App // nil if the request names no registered app
	// SessionID comes from a valid id_token_hint, which proves that the app itself sent the request.
	SessionID string
	// Return is the URL to redirect to afterwards, or "".
	Return string
}

// ReadEndSession validates the parameters of an RP-initiated logout.
func (s *Server) ReadEndSession(query url.Values) (EndSessionRequest, error) {
	var request EndSessionRequest
	appName := query.Get("client_id")
	if hint, ok := s.readHint(query.Get("id_token_hint")); ok {
		if appName != "" && appName != hint.Audience {
			return request, refusal.Invalid("The application's logout request names two different clients.")
		}
		appName = hint.Audience
		request.SessionID = hint.SessionID
	}
	request.App = s.env.Snapshot().App(appName)
	uri := query.Get("post_logout_redirect_uri")
	if uri == "" {
		return request, nil
	}
	if request.App == nil || !allowsPostLogoutURI(request.App, uri) {
		return request, refusal.Invalid(`The application asked to send you to %.300q, which is not among its "post_logout_redirect_uris".`, uri)
	}
	request.Return = weburl.AddQuery(weburl.PercentEncode(uri, ""), map[string]string{"state": query.Get("state")})
	return request, nil
}

// allowsPostLogoutURI accepts the app's registered URIs of either kind, and anything under the app's URL.
func allowsPostLogoutURI(app *registry.App, uri string) bool {
	if isRegisteredURI(app.PostLogoutRedirectURIs, uri) || isRegisteredURI(app.RedirectURIs, uri) {
		return true
	}
	parsed, err := weburl.Parse(uri)
	if err != nil {
		return false
	}
	return app.URL != "" && parsed.Under(app.Home)
}

// hintClaims are the claims that are read from an id_token_hint.
type hintClaims struct {
	token.Standard
	SessionID string `json:"sid,omitempty"`
}

// readHint verifies an id_token_hint. It accepts an expired token, because apps keep the one from the sign-in.
func (s *Server) readHint(idToken string) (hintClaims, bool) {
	var hint hintClaims
	err := s.keys.Ring().Verify(token.ID, idToken, s.env.Now(), &hint)
	return hint, err == nil || errors.Is(err, token.ErrExpired)
}

// MinimalHint returns a replacement for an id_token_hint that is safe to put in a URL. An ID
// token contains a profile, and some apps accept it as a credential. The replacement has
// already expired and has only the claims of a hint. It is empty if the hint would be ignored.
func (s *Server) MinimalHint(idToken string, withSession bool) (string, error) {
	hint, ok := s.readHint(idToken)
	if !ok {
		return "", nil
	}
	hint.IssuedAt = 1
	hint.Expires = 1
	if !withSession {
		hint.SessionID = ""
	}
	return s.keys.Ring().Sign(token.ID, token.ES256, &hint)
}

// logoutClaims is the payload of a back-channel logout token.
type logoutClaims struct {
	token.Standard
	ID        string              `json:"jti"`
	SessionID string              `json:"sid"`
	Events    map[string]struct{} `json:"events"`
}

// LogoutToken signs the back-channel logout token that tells an app that a session has ended.
func (s *Server) LogoutToken(app *registry.App, notice session.LogoutNotice) (string, error) {
	now := s.env.Now()
	return s.keys.Ring().Sign(token.Logout, app.SigningAlg, &logoutClaims{
		Standard:  token.NewStandard(notice.Subject, app.Name, now, now.Add(logoutTokenLifetime)),
		ID:        token.Random(),
		SessionID: notice.SessionID,
		Events:    map[string]struct{}{logoutEvent: {}},
	})
}
